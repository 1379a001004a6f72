"""Declarations as plain values, for a saved fit. A user's own penalty is code, and is kept by name and level only."""

from typing import Any

import numpy as np

from svcqr_cvx.estimators.declared import penalties, terms
from svcqr_cvx.geometry.graphs import export_graph, restore_graph

_KINDS: dict[str, Any] = {name: getattr(terms, name) for name in ("Linear", "Field", "Curve", "Steps")} | {
    name: getattr(penalties, name)
    for name in ("Sum", "Lasso", "Ridge", "Group", "Smooth", "TotalVariation", "CustomPenalty")
}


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
