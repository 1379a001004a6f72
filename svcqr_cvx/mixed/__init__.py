"""The Gaussian mixed model that stands in for a model under any loss. It tunes penalties, tests variation, and gives
the posterior behind errors and bands.

Other layers call :func:`fit_mixed`, and read the :class:`MixedFit` that it returns.
"""

from svcqr_cvx.mixed.fitting import fit_mixed
from svcqr_cvx.mixed.offers import MOST_SURFACES
from svcqr_cvx.mixed.plan import Plan
from svcqr_cvx.mixed.readers import TermReader
from svcqr_cvx.mixed.response import MOST_LEVERAGE
from svcqr_cvx.mixed.result import MixedFit
from svcqr_cvx.mixed.score_test import Outcome
from svcqr_cvx.mixed.shape_variables import shapes_named
from svcqr_cvx.mixed.shapes import SIGNIFICANCE, verdict_level
from svcqr_cvx.mixed.terms import TermLevels

__all__ = [
    "MOST_LEVERAGE",
    "MOST_SURFACES",
    "SIGNIFICANCE",
    "MixedFit",
    "Outcome",
    "Plan",
    "TermLevels",
    "TermReader",
    "fit_mixed",
    "shapes_named",
    "verdict_level",
]
