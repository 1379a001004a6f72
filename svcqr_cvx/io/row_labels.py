"""The labels of a table's rows, in a form that a saved fit can hold."""

from typing import Any

import numpy as np
import pandas as pd

PLAIN = (str, bool, int, float, type(None))


def export_labels(labels: pd.Index) -> dict[str, Any]:
    """Numbers, text and dates are kept as they are, and anything else as its text."""
    name = _plain(labels.name)
    if isinstance(labels, pd.MultiIndex):
        return {"levels": [export_labels(labels.get_level_values(k)) for k in range(labels.nlevels)]}
    if isinstance(labels, pd.RangeIndex):
        return {"name": name, "range": [labels.start, labels.stop, labels.step]}
    if isinstance(labels, pd.DatetimeIndex):
        if labels.tz is None:
            return {"name": name, "values": labels.to_numpy()}
        return {"name": name, "values": labels.tz_convert(None).to_numpy(), "zone": str(labels.tz)}
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufm":
        return {"name": name, "values": labels.to_numpy()}
    return {"name": name, "values": [_plain(label) for label in labels.tolist()]}


def restore_labels(state: dict[str, Any]) -> pd.Index:
    if "levels" in state:
        return pd.MultiIndex.from_arrays([restore_labels(level) for level in state["levels"]])
    if "range" in state:
        start, stop, step = state["range"]
        return pd.RangeIndex(start, stop, step, name=state["name"])
    labels = pd.Index(state["values"], name=state["name"])
    if "zone" not in state:
        return labels
    moments = pd.DatetimeIndex(labels).tz_localize("UTC")
    try:
        return moments.tz_convert(state["zone"])
    except (LookupError, ValueError):  # a zone without a name that is known here
        return moments


def _plain(value: Any) -> Any:
    return value if isinstance(value, PLAIN) else str(value)
