"""The effects at a fit's own places, for files."""

from typing import Any

import pandas as pd

from svcqr_cvx.inference.bands import bands_of_view, has_bands, shown_bands
from svcqr_cvx.results.fit import Fit


def local_table(fit: Fit) -> pd.DataFrame | None:
    """The places and the effects there, with the ends, errors and p-values of any bands that were asked for."""
    if not fit.places:
        return None
    effects = fit.effects(fit.places)
    places = pd.concat([axes.frame(points) for axes, points in fit.places.items()], axis=1)
    places = places.loc[:, ~places.columns.duplicated()]
    parts = [effects, *(values.add_suffix(f" {end}") for end, values in _ends(has_bands(fit) and shown_bands(fit)))]
    return pd.concat([places.rename(columns=lambda name: f"at {name}" if name in effects else name), *parts], axis=1)


def added_table(fit: Fit) -> pd.DataFrame | None:
    """The same for a formula's curves and random intercepts, one below the other, where that table lacks them."""
    tables = []
    for name, places in fit.views.items():
        ((axes, points),) = places.items()
        ends = {end: values[name] for end, values in _ends(has_bands(fit) and bands_of_view(fit, name, places))}
        at, values = axes.frame(points).iloc[:, 0].astype(str), fit.effects(places)[name]
        tables.append(pd.DataFrame({"term": name, "at": at, "effect": values, **ends}))
    return pd.concat(tables, ignore_index=True) if tables else None


def _ends(bands: Any) -> list[tuple[str, pd.DataFrame]]:
    return [(end, getattr(bands, end)) for end in ("lower", "upper", "std_error", "adjusted_p_value") if bands]
