"""Parameters as plain values, for a saved fit. A user's own penalty is code, and is kept by name and level only."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.geometry.graphs import export_graph, restore_graph
from svcqr_cvx.terms import kinds, penalties
from svcqr_cvx.terms.layout import check_terms

_KINDS: dict[str, Any] = {
    name: getattr(kinds, name) for name in ("Linear", "Field", "Curve", "Steps", "Trend", "Surface", "Detail")
} | {
    name: getattr(penalties, name)
    for name in ("Sum", "Lasso", "Ridge", "Group", "Smooth", "Matern", "Exponential", "TotalVariation", "CustomPenalty")
}


def export_param(name: str, value: Any) -> Any:
    """A parameter of an estimator as JSON values and arrays, or a TypeError."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    if name == "graph":
        return export_graph(value)
    if name == "terms":
        return export_spec(check_terms(value))
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: export_param("", item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return [export_param("", item) for item in value]
    raise TypeError(name)


def restore_param(name: str, state: Any) -> Any:
    return restore_graph(state) if name == "graph" and state else restore_spec(state) if name == "terms" else state


def export_spec(value: Any) -> Any:
    if isinstance(value, penalties.CustomPenalty):
        return {"spec": "CustomPenalty", "level": export_spec(value.level), "name": value.name}
    if type(value) in _KINDS.values():
        fields = {
            k: export_graph(v) if k == "graph" and v is not None else export_spec(v) for k, v in vars(value).items()
        }
        return {"spec": type(value).__name__, **fields}
    return [export_spec(item) for item in value] if np.iterable(value) and not isinstance(value, str) else value


def restore_spec(state: Any) -> Any:
    if not isinstance(state, dict):
        return [restore_spec(item) for item in state] if isinstance(state, list) else state
    fields: dict[str, Any] = {
        k: restore_graph(v) if k == "graph" and v else restore_spec(v) for k, v in state.items() if k != "spec"
    }
    if state["spec"] == "CustomPenalty":
        fields["expression"] = _unsaved
    return penalties.Sum(tuple(fields["parts"])) if state["spec"] == "Sum" else _KINDS[state["spec"]](**fields)


def _unsaved(x: Any) -> Any:
    raise ValueError("it was code of your own, which a saved fit does not hold")
