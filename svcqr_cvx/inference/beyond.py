"""How far an effect may have moved beyond the range of the data, where the fit holds it at its last value."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.training import Places
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.outside import ended_axes, spans_of

STEPS = 32
"""The range is cut into so many, to see how the effect moves within it."""
NOTE = "Beyond the range of the data, bands widen by as much as the effect moved over such a distance within it."

Effects = Callable[[Places], pd.DataFrame]


def widened(fit: Fit, effects: Effects, places: Places, names: list[str], std: Array) -> Array:
    """The errors ``std`` of the ``effects`` with these names, made larger at the places that lie outside."""
    added, ended = np.zeros_like(std), ended_axes(fit)
    for name, span in spans_of(fit, fit.source.data.places).items():
        columns = [(axes, axes.names.index(name)) for axes in places if name in axes.names]
        columns = [(axes, k) for axes, k in columns if k in ended.get(axes, ())]
        if not columns or span.high == span.low:
            continue
        excess = span.excess(places[columns[0][0]][:, columns[0][1]]) / (span.high - span.low)
        if not len(rows := np.flatnonzero(excess)):
            continue
        courses = []
        for value in np.linspace(span.low, span.high, STEPS + 1):
            moved = {axes: points[rows] for axes, points in places.items()}
            for axes, k in columns:
                moved[axes][:, k] = value
            courses.append(effects(moved)[names].to_numpy(float))
        depends = np.isin(names, _depending(fit, name))
        # Each end is known to within its error, so the slope between them is to within twice that.
        doubt = 2 * np.abs(excess[rows, None]) * np.where(np.isfinite(std[rows]), std[rows], 0.0)
        added[rows] += depends * (_movement(np.array(courses), excess[rows]) ** 2 + doubt**2)
    return np.hypot(std, np.sqrt(added))


def _depending(fit: Fit, name: str) -> list[str]:
    return [function.column for function in fit.functions if name in function.basis.axes.names]


def _movement(courses: Array, excess: Array) -> Array:
    """Over the distance ``excess``, in ranges: the most that a course moves on average, or next to its nearer end.

    ``courses`` runs over the steps, the places and the effects. Beyond one range, the movement grows in proportion.
    """
    from_end = np.where(excess[:, None] > 0, courses[::-1], courses)
    usual = [np.sqrt(np.mean((courses[lag:] - courses[: STEPS + 1 - lag]) ** 2, axis=0)) for lag in range(STEPS + 1)]
    by_lag = np.maximum.accumulate(np.maximum(usual, np.abs(from_end - from_end[0])), axis=0)
    lag = STEPS * np.minimum(np.abs(excess), 1.0)
    before, rows = np.minimum(lag.astype(int), STEPS - 1), np.arange(len(excess))
    share = (lag - before)[:, None]
    between = (1 - share) * by_lag[before, rows] + share * by_lag[before + 1, rows]
    return between * np.maximum(np.abs(excess), 1.0)[:, None]
