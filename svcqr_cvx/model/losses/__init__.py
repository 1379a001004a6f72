"""Losses of a residual, one to a file."""

from typing import Any

from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss

LOSSES: dict[str, Any] = {"check": CheckLoss, "smoothed": SmoothedLoss, "squared": SquaredLoss}
"""The built-in losses, by the names that ``loss=`` and the files use. Each is a dataclass, and an estimator fills
those of its fields that are called ``quantile``, ``kernel`` and ``bandwidth``."""
