"""Losses of a residual, or of the response and the linear predictor."""

from typing import Any

from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.dispersed import GammaLoss, NegativeBinomialLoss, TweedieLoss
from svcqr_cvx.model.losses.families import BinomialLoss, Family, PoissonLoss
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss

LOSSES: dict[str, Any] = {"check": CheckLoss, "smoothed": SmoothedLoss, "squared": SquaredLoss}
"""The losses of a residual, by the names that ``loss=`` and the files use. Each is a dataclass, and an estimator fills
those of its fields that are called ``quantile``, ``kernel`` and ``bandwidth``."""
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (PoissonLoss(), BinomialLoss(), NegativeBinomialLoss(), TweedieLoss(), GammaLoss())
}
