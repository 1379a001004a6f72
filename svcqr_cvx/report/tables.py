"""The effects at a fit's own places, for files."""

import pandas as pd

from svcqr_cvx.inference.bands import has_bands, shown_bands
from svcqr_cvx.results.fit import Fit


def local_table(fit: Fit) -> pd.DataFrame | None:
    """The places and the effects there, with the ends, errors and p-values of any bands that were asked for."""
    if not fit.places:
        return None
    parts = [effects := fit.effects(fit.places)]
    if has_bands(fit):
        found = shown_bands(fit)
        ends = {" lower": found.lower, " upper": found.upper, " std_error": found.std_error}
        ends[" adjusted_p_value"] = found.adjusted_p_value
        parts += [values.add_suffix(suffix) for suffix, values in ends.items()]
    places = pd.concat([axes.frame(points) for axes, points in fit.places.items()], axis=1)
    return pd.concat([places.rename(columns=lambda name: f"at {name}" if name in effects else name), *parts], axis=1)
