"""What the bands of a fit add to a panel."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from svcqr_cvx.drawing.panels import Band
from svcqr_cvx.inference.bands import TYPICAL, Bands, bands_of_view, has_bands, shown_bands
from svcqr_cvx.io.training import Places
from svcqr_cvx.results.fit import Fit

BandOf = Callable[[str], Band | None]


def drawn_bands(fit: Fit, view: str, places: Places) -> BandOf:
    """Gives each effect's band, at the ``places`` of a view, or without a ``view`` at the fit's own."""

    @cache
    def in_view(view: str) -> list[Bands | None]:
        return [bands_of_view(fit, view, places, on) if view else shown_bands(fit, on) for on in (False, True)]

    def band_of(name: str) -> Band | None:
        is_intercept = name == fit.names[0]
        is_typical = is_intercept and fit.has_typical_intercept and name in fit.drawn
        plain, moved = in_view(f"{TYPICAL} {view}".rstrip() if is_typical else view)
        if plain is None or moved is None or name not in plain.upper:
            return None
        margin = np.column_stack([plain.estimate[name] - plain.lower[name], plain.upper[name] - plain.estimate[name]])
        # An intercept's zero is only that of the response's units.
        significant = None if is_intercept else plain.significant[name].to_numpy()
        return Band(margin, significant, moved.significant[name].to_numpy())

    return band_of


def with_intercept_band(fit: Fit) -> Fit:
    """A file may have the band of the intercept only at zero covariates. The intercept is then drawn there."""
    if fit.source is not None or not has_bands(fit) or any(key.startswith(f"view {TYPICAL}") for key in fit.known):
        return fit
    return replace(fit, details={name: value for name, value in fit.details.items() if name != "centre"})
