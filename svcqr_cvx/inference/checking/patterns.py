"""Pattern that is left in the residuals: over space, over time, and along a curve more finely than its basis bends."""

from collections.abc import Iterator

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.freedom import FEW
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.checking.bend import shown_profile
from svcqr_cvx.inference.checking.blocks import WEAK_CORRELATION, Likeness, clearest, likeness
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.rows import FEWEST_ROWS, CheckedRows, equal_parts, profile
from svcqr_cvx.inference.diagnostics import morans_i, neighbour_weights
from svcqr_cvx.terms.estimates import FittedFunction

MOST_DRAWN = 5000
"""Sites on the map of the residuals. More dots would hide each other."""
FINER = (2, 4, 8)
"""Blocks for each function of a basis. A wave that the basis just cannot follow has about two functions to a period,
and shows in blocks of a quarter of that. The others catch faster waves."""
MOST_CURVES = 30
"""No more are checked, so that the check stays quick beside the fit."""


def over_space(rows: CheckedRows, sites: Sites, names: list[str]) -> CheckOutcome:
    """Moran's I of the sites' scores. The test is one-sided, as a penalised fit leaves neighbours unlike each other."""
    if len(sites) < FEWEST_ROWS:
        raise NoInterval("there are too few sites")
    values = np.bincount(sites.of_row, rows.scores) / np.sqrt(np.bincount(sites.of_row))
    statistic, two_sided = morans_i(values, neighbour_weights(sites))
    p_value = two_sided / 2 if statistic > -1 / (len(sites) - 1) else 1 - two_sided / 2
    drawn = np.unique(np.linspace(0, len(sites) - 1, min(len(sites), MOST_DRAWN)).astype(int))
    facts = {"names": names, "lonlat": sites.lonlat, "coords": sites.coords[drawn], "values": values[drawn]}
    return CheckOutcome(statistic, p_value, statistic > WEAK_CORRELATION, facts)


def over_time(rows: CheckedRows, times: Array, name: str, are_dates: bool) -> CheckOutcome:
    """Within stretches of time: quarters of the rows, then quarters of those, and so on down to a few rows."""
    if not np.ptp(times):
        raise NoInterval("all rows have one time")
    n_times, counts = len(np.unique(times)), [4]
    while counts[-1] < min(n_times, len(times) // 4):
        counts.append(min(4 * counts[-1], len(times) // 4))
    units = _shared_units(rows)
    _, found = clearest(likeness(rows.scores, equal_parts(times, count), units) for count in counts)
    facts = {"name": name, "are_dates": are_dates, **shown_profile(rows, times)}
    return CheckOutcome(*found, found.correlation > WEAK_CORRELATION, facts)


def basis(rows: CheckedRows) -> CheckOutcome:
    """Within stretches of each curve's axis that are shorter than its basis can tell apart, as in mgcv's k.check."""
    curves = [function for function in rows.fit.functions if _sizes(function) and function.by in rows.fit.present]
    tests = [(function, found) for function in curves[:MOST_CURVES] for found in _along(rows, function)]
    position, found = clearest(found for _, found in tests)
    function = tests[position][0]
    size = max(_sizes(function))
    facts = {"name": function.column, "size": size, "is_in_formula": function.basis.stands_alone}
    axes, scores = function.basis.axes, _scores_of(rows, function)
    axis = int(bool(axes.labels))
    count = min(FINER[1] * size, len(scores) // FEW)
    facts |= {"axis": axes.names[axis], "are_dates": axes.part(axis).dates is True}
    facts |= profile(rows.data.places[axes][:, axis], scores, np.ones(len(scores)), count)
    return CheckOutcome(*found, found.correlation > WEAK_CORRELATION, facts)


def _sizes(function: FittedFunction) -> list[int]:
    """The number of splines along each of its axes, if it is made of splines."""
    sides = getattr(function.basis, "sides", None) or [getattr(function.basis, "splines", None)]
    return [side.size for side in sides if side]


def _along(rows: CheckedRows, function: FittedFunction) -> Iterator[Likeness | None]:
    own, sizes = function.basis, _sizes(function)
    points = rows.data.places[own.axes]
    has_groups = bool(own.axes.labels)
    axes = points[:, has_groups : has_groups + len(sizes)].T
    if all(len(np.unique(axis)) <= size for axis, size in zip(axes, sizes, strict=True)):
        return
    scores, units = _scores_of(rows, function), _shared_units(rows)
    for factor in FINER:
        blocks = points[:, 0].astype(int) * has_groups
        for axis, size in zip(axes, sizes, strict=True):
            count = round(factor ** (1 / len(sizes)) * size)
            blocks = blocks * count + equal_parts(axis, count)
        yield likeness(scores, blocks, units)


def _scores_of(rows: CheckedRows, function: FittedFunction) -> Array:
    """Those of the rows, times what the function multiplies."""
    if function.by:
        by = rows.covariates(np.array([function.by]))[:, 0]
    elif function.basis.is_effect:
        by = function.basis.multiplies(rows.data.places[function.basis.axes])
    else:
        return rows.scores
    scores = rows.scores * (by - by.mean())
    return scores / (np.sqrt(np.mean(scores**2)) or 1.0)


def _shared_units(rows: CheckedRows) -> Array | None:
    """Those of the rows, unless each row is its own."""
    return rows.units if rows.units.max() + 1 < len(rows.units) else None
