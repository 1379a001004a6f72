"""What a multiscale fit with a time shows: over what each effect varies, at what scales, and its maps and courses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.maps import Map
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.estimators.multiscale.levels import significant_ways
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.variogram import half_distance
from svcqr_cvx.inference.bands import Bands
from svcqr_cvx.io.training import Places
from svcqr_cvx.report.marks import drawn_bands
from svcqr_cvx.report.plots import chosen_effects, label_of
from svcqr_cvx.report.shapes import captions_of
from svcqr_cvx.results.fit import VERDICTS, Fit
from svcqr_cvx.terms.bases import line_panel
from svcqr_cvx.terms.space_time import SPACE, TIME

BOTH, NEITHER = "space and time", "neither"
MAPPED_TIMES, COURSE_POINTS, PROBED_SITES = (0.05, 0.5, 0.95), 101, 15
"""The first are quantiles of the distinct times."""


def has_time(fit: Fit) -> bool:
    return len(fit.places) > 1


def varies_over(fit: Fit) -> pd.Series:
    """That of the intercept is at the means of the covariates."""
    return pd.Series({name: _word(_found_ways(fit, name)) for name in fit.names}, name="varies over", dtype=object)


def _found_ways(fit: Fit, name: str) -> set[str]:
    if name in fit.details.get(VERDICTS, ()):
        return set()
    return {way for stage in fit.stages for way in significant_ways(stage.levels.get(name))}


def _word(found: set[str]) -> str:
    return NEITHER if not found else found.pop() if found in ({SPACE}, {TIME}) else BOTH


def at_means(fit: Fit, places: Places) -> pd.DataFrame:
    """The varying effects, with the intercept taken at the mean of the covariates."""
    return fit.shown_effects(places)[fit.varying]


def scales(fit: Any) -> pd.DataFrame:
    """In space at some times, and in time at some sites. Each is the median of those."""
    coords, over = fit.sites.coords, varies_over(fit)[fit.varying]
    probed, times = coords[np.random.default_rng(0).permutation(len(coords))[:PROBED_SITES]], _course_times(fit)
    in_space = [
        half_distance(fit.sites, at_means(fit, _grid(fit, coords, at[None])).to_numpy()) for at in _mapped_times(fit)
    ]
    courses = at_means(fit, _grid(fit, probed, times)).to_numpy().reshape(len(times), -1)
    in_time = half_distance(Sites(times[:, None]), courses).reshape(len(probed), -1)
    found = pd.DataFrame({"scale": np.median(in_space, axis=0), "time scale": np.median(in_time, axis=0)}, fit.varying)
    return found.where(np.column_stack([over != TIME, over != SPACE]))


def _grid(fit: Fit, coords: Array, times: Array) -> Places:
    """Each site at the first time, then each at the second, and so on."""
    points = np.column_stack([np.tile(coords, (len(times), 1)), np.repeat(times, len(coords))])
    return dict(zip(fit.places, (points[:, :-1], points[:, -1:], points), strict=True))


def _times(fit: Fit) -> Array:
    return np.unique(list(fit.places.values())[1])


def _mapped_times(fit: Fit) -> Array:
    return np.unique(np.quantile(_times(fit), MAPPED_TIMES, method="nearest"))


def _course_times(fit: Fit) -> Array:
    times = _times(fit)
    return np.linspace(times[0], times[-1], COURSE_POINTS) if len(times) > COURSE_POINTS or len(times) < 2 else times


def panels_in_time(fit: Any, effects: Any, bands: Bands | None, deviation: bool = False) -> list[Panel]:
    """An effect gets maps at several times, one map, or its course, by what it varies over."""
    (space, time, _), coords, mapped = fit.places, fit.sites.coords, _mapped_times(fit)
    views = {"maps": _grid(fit, coords, mapped), "course": _grid(fit, coords[:1], _course_times(fit))}
    values = {key: fit.shown_effects(places) for key, places in views.items()}
    band_in = {key: drawn_bands(fit, key, places) for key, places in views.items()}
    captions = {} if deviation else captions_of(fit)
    labels, rows, others = time.frame(mapped[:, None]).iloc[:, 0], list[Panel](), list[Panel]()
    for name in chosen_effects(fit, effects, fit.names):
        axes = {function.basis.axes for function in fit.functions if function.column == name}
        held = {{space: SPACE, time: TIME}.get(each, BOTH) for each in axes}
        is_mixture = name == fit.names[0] and not fit.has_typical_intercept
        over = _word(held if is_mixture else _found_ways(fit, name) or held)
        view, title = "course" if over == TIME else "maps", f"{name}{' − its global value' * deviation}"
        own = values[view][name].to_numpy() - fit.global_value(name) * deviation
        band, caption = band_in[view](name) if bands else None, captions.get(name, "")
        if over == TIME:
            others.append(replace(line_panel(time, title, views[view][time], own, band), caption=caption))
            continue
        style = {"centre": 0.0 if deviation else fit.global_value(name), "label": label_of(fit, name), "scaled_by": own}
        style |= {"label": "deviation"} if deviation else {}
        for k in range(len(mapped)) if over == BOTH else [len(mapped) // 2]:
            when = f", {time.names[0]} {labels[k]:{'%Y-%m-%d' if time.dates else '.6g'}}" * (over == BOTH)
            layer = slice(k * len(coords), (k + 1) * len(coords))
            own_band = band and band.at(layer)
            drawn = Map.of_rows(title + when, coords, space.names, own[layer], fit.sites.lonlat, band=own_band, **style)
            (rows if over == BOTH else others).append(replace(drawn, caption=caption))
    return rows + others
