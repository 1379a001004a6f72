"""Regression with effects that vary over space or time, at any quantile, with certified optima.

The names in ``__all__`` are the public interface. Each is imported on first use, so the command starts at once.
"""

import importlib
from typing import Any

from svcqr_cvx.estimators import ESTIMATORS as _ESTIMATORS

__version__ = "0.1.0"

_HOMES = {
    **_ESTIMATORS,
    "AdjacencyGraph": "svcqr_cvx.geometry.graphs",
    "KNNGraph": "svcqr_cvx.geometry.graphs",
    "Certificate": "svcqr_cvx.model.solution",
    "Solution": "svcqr_cvx.model.solution",
    "Problem": "svcqr_cvx.model.problem",
    **dict.fromkeys(["Linear", "Field", "Curve", "Steps", "Trend", "Surface", "Detail"], "svcqr_cvx.terms.kinds"),
    **dict.fromkeys(
        ["Lasso", "Ridge", "Group", "Smooth", "Matern", "Exponential", "TotalVariation", "CustomPenalty"],
        "svcqr_cvx.terms.penalties",
    ),
    "CustomLoss": "svcqr_cvx.model.losses.custom",
    **dict.fromkeys(["verify", "cross_check", "load_problem", "save_problem"], "svcqr_cvx.verifying"),
    "solve": "svcqr_cvx.solving",
    "compare": "svcqr_cvx.estimators.comparing.comparison",
    "load": "svcqr_cvx.estimators.loading",
}
__all__ = ["datasets", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("svcqr_cvx.datasets")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
