"""How fast the effects of a local linear fit change along each coordinate."""

from typing import Any

import pandas as pd

from svcqr_cvx.estimators.local.result import GRADIENTS, LocalFit, slope_names
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.io.training import Places
from svcqr_cvx.io.writing import rounded_if_large


def gradients(fit: LocalFit, places: Places, index: pd.Index) -> pd.DataFrame:
    """A row for each point, and a column for each effect and direction. New places are treated as for effects."""
    if not fit.details["windows"]["degree"]:
        raise ValueError("A fit with degree=0 is constant within each window, so it has no gradients. Use degree=1.")
    if GRADIENTS not in fit.details:
        raise ValueError("This fit was saved by a release that kept no gradients. Fit it again to get them.")
    ((axes, coords),) = places.items()
    sites, at_sites = fit.sites, fit.details[GRADIENTS]
    assert sites is not None
    columns = pd.MultiIndex.from_product([fit.names, slope_names(axes, sites)], names=["effect", "along"])
    if not len(coords):
        return pd.DataFrame(index=index, columns=columns, dtype=float)
    found = interpolation_weights(sites, coords) @ at_sites
    if fit.fitter and (new := fit.is_new(coords)).any():
        found[new] = fit.fitter.gradients_at(coords[new], fit.options)
    return pd.DataFrame(found, index, columns)


def gradient_table(fit: Any) -> pd.DataFrame:
    """The sites and the gradients there, for a file."""
    ((axes, coords),) = fit.places.items()
    table = gradients(fit, fit.places, pd.RangeIndex(len(coords)))
    table = table.set_axis([f"{effect} along {axis}" for effect, axis in table.columns], axis=1)
    return pd.concat([axes.frame(coords), rounded_if_large(table)], axis=1)
