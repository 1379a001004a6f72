"""The kinds of plot. Each is a function of a fit, the effects that were asked for, and their bands."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_option
from svcqr_cvx.drawing.grounds import Grounds
from svcqr_cvx.drawing.lines import Dots, Line, Lines
from svcqr_cvx.drawing.maps import Map
from svcqr_cvx.drawing.panels import Panel, draw_panels
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.bands import Bands, shown_bands
from svcqr_cvx.inference.changes import compared
from svcqr_cvx.inference.errors import default_errors, standard_errors
from svcqr_cvx.inference.memory import comparable_residuals
from svcqr_cvx.report.marks import drawn_bands, with_intercept_band
from svcqr_cvx.report.shapes import captions_of
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.terms.estimates import columns_of

MOST_DOTS = 40


def plot(fits: Fits, kind: str | None, effects: Any, bands: bool, grounds: Grounds | None = None) -> Any:
    kinds = _kinds(fits.first)
    kind = check_option("kind", kind or next(iter(kinds)), [*kinds, "quantile", *["departure"] * bool(fits.staged)])
    if kind == "quantile":
        return draw_panels(fits.title, quantile_panels(fits, effects, bands))
    title, is_departure = fits.title, kind == "departure"
    if is_departure:
        fits, kind = tuned_departures(fits), "effect"
        title += ": each effect less that at the median"
    pictures, note = panels_by_quantile(fits, kind, effects, bands, grounds or Grounds(fits.outlines))
    panels = pictures[0]
    if fits.listed:
        labels = [f"τ = {fit.quantile:g}" for fit in fits.each]
        panels = [panel for alike in zip(*pictures, strict=False) for panel in alike[0].beside(alike, labels)]
    if is_departure:
        varying = [p for p in panels if not isinstance(p, Map) or np.ptp(p.values)]
        panels = varying if varying and effects is None else panels
        panels = [replace(p, label=f"change of {p.label}") if isinstance(p, Map) else p for p in panels]
    return draw_panels(title, panels, note)


def tuned_departures(fits: Fits) -> Fits:
    return replace(fits, each=tuple(stage for fit in compared(fits.staged) for stage in fit.stages[1:]))


def _kinds(fit: Fit) -> dict[str, Any]:
    kinds = {**fit.method.plots, "coefficient": coefficient_panels, "tuning": _tuning}
    return {"effect": effect_panels} | kinds if fit.standalone else kinds


def panels_by_quantile(
    fits: Fits, kind: str, effects: Any, bands: bool, grounds: Grounds
) -> tuple[list[list[Panel]], str]:
    """With the note on their bands."""
    if fits.listed and effects is None and kind in ("effect", "deviation", "selection"):
        effects = list(dict.fromkeys(name for fit in fits.each for name in fit.drawn))
        effects = [name for name in effects if kind == "effect" or name in fits.first.names] or None
    if bands and kind == "effect":
        fits = replace(fits, each=tuple(map(with_intercept_band, fits.each)))
    found = [shown_bands(fit) if bands and kind == "effect" and fit.places else None for fit in fits.each]
    draw = partial(_with_views, _kinds(fits.first)[kind]) if kind == "effect" else _kinds(fits.first)[kind]
    pictures = [
        [replace(panel, grounds=grounds) if isinstance(panel, Map) else panel for panel in draw(fit, effects, own)]
        for fit, own in zip(fits.each, found, strict=True)
    ]
    return pictures, " ".join(dict.fromkeys(own.note for own in found if own and own.note))


def _with_views(draw: Any, fit: Fit, effects: Any, bands: Bands | None) -> list[Panel]:
    """The panels of the effects at the fit's own places, and then of the functions that stand alone."""
    if not fit.standalone:
        return draw(fit, effects, bands)
    alone = {function.name: function for function in fit.standalone}
    names = chosen_effects(fit, effects, fit.columns)
    own = [name for name in names if name not in alone]
    panels = draw(fit, own, bands) if own else []
    for name in (name for name in names if name in alone):
        places, basis = fit.views.get(name, fit.places), alone[name].basis
        band = drawn_bands(fit, name * (name in fit.views), places)(name) if bands else None
        values = fit.effects(places)[name].to_numpy()
        panels += basis.panels(name, places[basis.axes], values, band, alone[name].coefs)
    return panels


def quantile_panels(fits: Fits, effects: Any, at_any_cost: bool) -> list[Panel]:
    """Each effect against the quantile. Its band is the 95% interval at each, around the refit if there is one."""
    if len(fits.each) < 2:
        raise ValueError("kind='quantile' needs a fit at several quantiles, such as quantile=[0.1, 0.5, 0.9].")
    names, quantiles = list(fits.first.names), np.array([fit.quantile for fit in fits.each])
    values = pd.DataFrame([fit.coef for fit in fits.each], columns=names)
    margins = values * np.nan
    for row, fit in enumerate(fits.each):
        with contextlib.suppress(NoInterval):
            if found := standard_errors(fit, default_errors(fit, at_any_cost)):
                table = found.table(fit.names, 0.95)
                values.loc[row, table.index], margins.loc[row, table.index] = (
                    table["estimate"],
                    table["upper"] - table["estimate"],
                )
    varying = {name for fit in fits.each for name in fit.varying}
    effects = (
        [*names[: fits.first.has_intercept], *fits.structure.index[fits.structure != "zero"]]
        if effects is None
        else effects
    )
    return [
        Lines(
            name,
            [Line(quantiles, values[name].to_numpy(), margins[name].to_numpy())],
            "quantile",
            "mean effect" if name in varying else "effect",
            dots=True,
        )
        for name in chosen_effects(fits.first, effects, names)
    ]


def chosen_effects(fit: Fit, effects: Any, valid: Any) -> list[str]:
    if effects is None:
        return [name for name in fit.drawn if name in valid] or list(valid)[:1]
    return [check_option("effects", name, valid) for name in ([effects] if isinstance(effects, str) else effects)]


def effect_panels(fit: Fit, effects: Any, bands: Bands | None) -> list[Panel]:
    if not fit.places:
        return coefficient_panels(fit, effects, None)
    values, panels = fit.shown_effects(fit.places), list[Panel]()
    band_of, captions = drawn_bands(fit, "", fit.places), captions_of(fit)
    for name in chosen_effects(fit, effects, fit.columns if fit.canvas else columns_of(fit.functions)):
        own = [function for function in fit.functions if function.column == name]
        if fit.canvas or len(own) == 1:
            basis, coefs = fit.canvas or own[0].basis, own[0].coefs if own else np.zeros(1)
            band = band_of(name) if bands else None
            drawn = basis.panels(name, fit.places[basis.axes], values[name].to_numpy(), band, coefs)
            drawn = [replace(panel, caption=captions.get(name, "")) for panel in drawn]
            style: dict[str, Any] = {"centre": fit.global_value(name), "label": label_of(fit, name)}
            if "selection" in fit.method.plots and isinstance(drawn[0], Map) and not drawn[0].values.all():
                style["selected"] = drawn[0].values != 0
            panels += [replace(panel, **style) if isinstance(panel, Map) else panel for panel in drawn]
            continue
        for title, basis, _, _, coefs in own:  # an effect that is the sum of several is drawn one function at a time
            points = fit.places[basis.axes]
            panels += basis.panels(title, points, basis.at(points) @ coefs, None, coefs)
    return panels


def label_of(fit: Fit, name: str) -> str:
    if name != fit.names[0]:
        return "effect"
    return f"intercept at {'mean' if fit.has_typical_intercept else 'zero'} covariates"


def deviation_maps(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    values = fit.shown_effects(fit.places)
    return [
        _map(fit, f"{name} − its global value", values[name] - fit.global_value(name), centre=0.0, label="deviation")
        for name in chosen_effects(fit, effects, fit.names)
    ]


def selection_maps(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    values, panels = fit.shown_effects(fit.places), []
    for name in chosen_effects(fit, effects, fit.columns):
        style = {"centre": fit.global_value(name), "label": label_of(fit, name)}
        panels.append(_map(fit, name, values[name], selected=values[name].to_numpy() != 0, **style))
    return panels


def residual_maps(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    assert fit.sites is not None
    title = "Pearson residuals" if fit.loss.is_paired else "observed − fitted"
    style = {"centre": 0.0, "label": "mean residual at the site", "is_smooth": False}
    return [_map(fit, title, comparable_residuals(fit), fit.sites.of_row, **style)]


MAPS: dict[str, Any] = {"effect": effect_panels, "deviation": deviation_maps, "residual": residual_maps}
"""The plots of a method whose effects vary over space."""


def _map(fit: Fit, title: str, values: Any, at: Any = slice(None), **style: Any) -> Panel:
    assert fit.sites is not None
    return Map.of_rows(title, fit.sites.coords[at], fit.axes[0].names, np.asarray(values), fit.sites.lonlat, **style)


def coefficient_panels(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    values, intervals = pd.Series(fit.coef, list(fit.names)), None
    if effects is None:
        present = np.array(fit.structure[1:], dtype=object) != "zero"
        shown = values.iloc[1:][present] if present.any() else values.iloc[:1]
        effects = shown.index[shown.abs().rank(ascending=False, method="first") <= MOST_DOTS]
    with contextlib.suppress(NoInterval):
        if found := standard_errors(fit):
            intervals = found.table(fit.names, 0.95)
    return [Dots("", values[chosen_effects(fit, effects, values.index)], intervals)]


def _tuning(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    if not (panels := fit.tuning_panels()):
        raise ValueError("Nothing was tuned, so there is no tuning curve.")
    return panels
