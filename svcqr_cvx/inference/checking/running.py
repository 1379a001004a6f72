"""Makes every check that a fit's rows allow, once, and keeps what they found with the fit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.checking.bend import bend
from svcqr_cvx.inference.checking.influence import influence
from svcqr_cvx.inference.checking.law import dispersion, zeros
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.overlap import overlap
from svcqr_cvx.inference.checking.patterns import basis, over_space, over_time
from svcqr_cvx.inference.checking.rows import CheckedRows
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.io.table import as_times
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.terms.bases import FieldBasis

CHECKS = "checks"
"""The key of ``known``."""
ORDER = ("dispersion", "zeros", "bend", "space", "time", "basis", "overlap", "influence")


def has_checks(fit: Fit) -> bool:
    """A file of an earlier release has none."""
    return fit.source is not None or CHECKS in fit.known


def outcomes(fit: Fit, coords: Any = None, time: Any = None) -> dict[str, CheckOutcome]:
    """``coords`` and ``time`` name columns of the training table, which take the place of the fit's own."""
    found = dict(remember(fit, CHECKS, "check()", partial(_own_checks, fit)))
    for name, argument, keys, prepare in (("space", "coords", coords, _in_space), ("time", "time", time, _in_time)):
        if keys is not None:
            listed = [keys] if isinstance(keys, str) or not np.iterable(keys) else list(keys)
            wanted = f"check({argument}={[str(key) for key in listed]})"
            found.pop(name, None)
            found |= remember(fit, wanted, wanted, partial(_named_check, fit, name, prepare, listed))
    return {name: CheckOutcome(**found[name]) for name in ORDER if name in found}


def _own_checks(fit: Fit) -> dict[str, Any]:
    checks = {
        "dispersion": dispersion,
        "zeros": zeros,
        "bend": bend,
        "basis": basis,
        "overlap": overlap,
        "influence": influence,
    }
    return _made(fit, checks | _own_space(fit) | _own_time(fit))


def _named_check(fit: Fit, name: str, prepare: Callable[[Fit, list[Any]], Any], keys: list[Any]) -> dict[str, Any]:
    return _made(fit, {name: prepare(fit, keys)})


def _made(fit: Fit, checks: Mapping[str, Callable[[CheckedRows], CheckOutcome]]) -> dict[str, Any]:
    """A check that the rows do not allow is left out. So is one whose arithmetic breaks down on them, since a report
    and a saved fit must not depend on it."""
    rows, found = CheckedRows(fit), {}
    for name, check in checks.items():
        try:
            with np.errstate(all="ignore"):
                outcome = check(rows)
        except (ValueError, ArithmeticError):
            continue
        if np.isfinite([outcome.value, outcome.p_value or 0.0]).all():
            found[name] = outcome._asdict()
    return found


def _own_space(fit: Fit) -> dict[str, Any]:
    """The coordinates of the first map."""
    for own in (fit.canvas, *(function.basis for function in fit.functions)):
        if isinstance(own, FieldBasis) and own.axes.names != fit.source.data.schema.roles.get("time"):
            n_coords = own.coords.shape[1]
            sites = Sites(fit.source.data.places[own.axes][:, :n_coords], own.lonlat)
            return {"space": partial(over_space, sites=sites, names=own.axes.names[:n_coords])}
    return {}


def _own_time(fit: Fit) -> dict[str, Any]:
    """The column that is called ``time``, or else the first of dates that a function is over."""
    data = fit.source.data
    if names := data.schema.roles.get("time"):
        return {"time": _in_time(fit, names)}
    for axes, points in data.places.items():
        for position, name in enumerate(axes.names):
            are_dates = axes.part(position).dates is True
            if are_dates or (position == len(axes.names) - 1 and _has_times(fit, axes)):
                return {"time": partial(over_time, times=points[:, position], name=name, are_dates=are_dates)}
    return {}


def _has_times(fit: Fit, axes: Any) -> bool:
    """Whether a field over these axes has a layer for each time."""
    return any(f.basis.axes == axes and getattr(f.basis, "times", None) is not None for f in fit.functions)


def _in_space(fit: Fit, keys: list[Any]) -> Callable[[CheckedRows], CheckOutcome]:
    data = fit.source.data
    is_geometry = keys == ["geometry"] and data.table.geometry
    if not (names := data.table.geometry if is_geometry else data.table.resolve("coords", keys)):
        raise ValueError("coords must name the columns of X that hold the coordinates, such as ['x', 'y'].")
    sites = Sites(data.table.numbers(names), data.is_lonlat(names, False))
    return partial(over_space, sites=sites, names=names)


def _in_time(fit: Fit, keys: list[Any]) -> Callable[[CheckedRows], CheckOutcome]:
    table = fit.source.data.table
    if len(names := table.resolve("time", keys)) != 1:
        raise ValueError(f"time must name one column of X, got {keys!r:.60}.")
    times, are_dates = as_times(table.column(names[0]))
    return partial(over_time, times=times, name=names[0], are_dates=are_dates)
