"""The effects at a fit's own places, for files."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from svcqr_cvx.inference.bands import bands_of_view, has_bands, shown_bands
from svcqr_cvx.io.writing import rounded_if_large
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits


def local_table(fit: Fit, varying_only: bool = False) -> pd.DataFrame | None:
    """The places and the effects there, with the ends, errors and p-values of any bands that were asked for."""
    if not fit.places:
        return None
    effects = _effects(fit, varying_only)
    places = pd.concat([axes.frame(points) for axes, points in fit.places.items()], axis=1)
    places = places.loc[:, ~places.columns.duplicated()]
    return pd.concat([places.rename(columns=lambda name: f"at {name}" if name in effects else name), effects], axis=1)


def _effects(fit: Fit, varying_only: bool) -> pd.DataFrame:
    effects = fit.effects(fit.places)
    effects = effects.loc[:, effects.nunique() > 1] if varying_only else effects
    ends = (values.add_suffix(f" {end}") for end, values in _ends(has_bands(fit) and shown_bands(fit)))
    return rounded_if_large(pd.concat([effects, *ends], axis=1))


def effects_by_row(fits: Fits, varying_only: bool) -> pd.DataFrame:
    """Those at the place of each training row, under the row's label, and with the intercept as a map shows it."""
    data, frames = fits.first.source.data, []
    for fit in fits.each:
        effects = _effects(fit, varying_only).add_prefix("effect ")
        if fit.has_typical_intercept:
            effects[f"effect {fit.names[0]} at means"] = fit.shown_effects(fit.places)[fit.names[0]]
        frames.append(effects.add_suffix(f" @{fit.quantile:g}" * fits.listed))
    own, rows = (np.hstack([places[axes] for axes in fits.first.places]) for places in (fits.first.places, data.places))
    return pd.concat(frames, axis=1).iloc[KDTree(own).query(rows)[1]].set_axis(data.table.labels)


def standalone_table(fit: Fit) -> pd.DataFrame | None:
    """The same for a formula's curves and random intercepts, one below the other, where that table lacks them."""
    tables = []
    for name, places in fit.views.items():
        ((axes, points),) = places.items()
        ends = {end: values[name] for end, values in _ends(has_bands(fit) and bands_of_view(fit, name, places))}
        basis = next(function.basis for function in fit.standalone if function.name == name)
        sides = axes.frame(points).iloc[:, : len(axes.factors) - basis.is_effect].astype(str)
        at = dict(zip(("at", "and at"), sides.to_numpy().T, strict=False))
        tables.append(pd.DataFrame({"term": name, **at, "effect": fit.effects(places)[name], **ends}))
    if not tables:
        return None
    table = pd.concat(tables, ignore_index=True)
    return table[list(max(tables, key=lambda own: "and at" in own).columns.union(table.columns, sort=False))]


def _ends(bands: Any) -> list[tuple[str, pd.DataFrame]]:
    return [(end, getattr(bands, end)) for end in ("lower", "upper", "std_error", "adjusted_p_value") if bands]
