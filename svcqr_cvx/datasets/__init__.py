"""Bundled data and the papers' simulation designs."""

import importlib
from typing import Any

_HOMES = {
    "load_boston": "bundled",
    "load_lucas": "bundled",
    "load_sids": "bundled",
    "make_spatial": "spatial",
    "make_linear": "linear",
    "make_additive": "linear",
    "make_longitudinal": "longitudinal",
    "longitudinal_metrics": "longitudinal",
    "selection_stability": "longitudinal",
    "make_gw": "local",
    "make_lagr": "local",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
