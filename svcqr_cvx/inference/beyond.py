"""How far an effect may have moved beyond the range of the data, where the fit holds it at its last value."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.record import Span
from svcqr_cvx.io.training import Places
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.outside import ended_axes, spans_of

STEPS = 32
"""The range is cut into so many, to see how the effect moves within it."""
NOTE = "Beyond the range of the data, bands widen by as much as the effect moved over such a distance within it."

Values = Callable[[Places, Array], Array]
"""From the places of some rows, and the numbers of those rows, to a column for each quantity."""


def widened(fit: Fit, effects: Callable[[Places], pd.DataFrame], places: Places, names: list[str], std: Array) -> Array:
    """The errors ``std`` of the ``effects`` with these names, made larger at the places that lie outside."""
    spans, wide = spans_of(fit, fit.source.data.places), std
    for name, _, added in beyond_the_range(fit, spans, lambda at, _: effects(at)[names].to_numpy(float), places, std):
        depending = [function.column for function in fit.functions if name in function.basis.axes.names]
        wide = np.hypot(wide, np.isin(names, depending) * added)
    return wide


def beyond_the_range(
    fit: Fit, spans: dict[str, Span], values: Values, places: Places, std: Array
) -> Iterator[tuple[str, Array, Array]]:
    """For each axis that some places lie beyond: its name, by how many ranges they do, and the error that this adds."""
    ended = ended_axes(fit)
    for name, span in spans.items():
        columns = [(axes, k) for axes in places for k in ended.get(axes, ()) if axes.names[k] == name]
        if not columns or span.high == span.low:
            continue
        excess = span.excess(places[columns[0][0]][:, columns[0][1]]) / (span.high - span.low)
        if not len(rows := np.flatnonzero(excess)):
            continue
        courses, added = [], np.zeros_like(std)
        for value in np.linspace(span.low, span.high, STEPS + 1):
            moved = {axes: points[rows] for axes, points in places.items()}
            for axes, k in columns:
                moved[axes][:, k] = value
            courses.append(values(moved, rows))
        # Each end is known to within its error, so the slope between them is to within twice that.
        doubt = 2 * np.abs(excess[rows, None]) * np.where(np.isfinite(std[rows]), std[rows], 0.0)
        added[rows] = np.hypot(_movement(np.array(courses), excess[rows]), doubt)
        yield name, excess, added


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
