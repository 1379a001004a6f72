"""What the bands of a fit add to a panel."""

from dataclasses import replace

import numpy as np

from svcqr_cvx.drawing.panels import Band
from svcqr_cvx.inference.bands import TYPICAL, bands_of_view, has_bands, shown_bands
from svcqr_cvx.io.training import Places
from svcqr_cvx.results.fit import Fit


def drawn_band(fit: Fit, name: str, view: str, places: Places) -> Band | None:
    """Of one effect, at the ``places`` of a view, or without a ``view`` at the fit's own."""
    is_intercept = name == fit.names[0]
    if is_intercept and fit.has_typical_intercept and name in fit.drawn:
        view = f"{TYPICAL} {view}".rstrip()
    plain, moved = (bands_of_view(fit, view, places, on) if view else shown_bands(fit, on) for on in (False, True))
    if plain is None or moved is None or name not in plain.upper:
        return None
    margin = np.column_stack([plain.estimate[name] - plain.lower[name], plain.upper[name] - plain.estimate[name]])
    # An intercept's zero is only that of the response's units.
    return Band(
        margin, None if is_intercept else plain.significant[name].to_numpy(), moved.significant[name].to_numpy()
    )


def with_intercept_band(fit: Fit) -> Fit:
    """A file may have the band of the intercept only at zero covariates. The intercept is then drawn there."""
    if fit.source is not None or not has_bands(fit) or any(key.startswith(f"view {TYPICAL}") for key in fit.known):
        return fit
    return replace(fit, details={name: value for name, value in fit.details.items() if name != "centre"})
