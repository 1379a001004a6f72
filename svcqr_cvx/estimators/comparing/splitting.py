"""The folds of a comparison, and the independent units that its standard errors go by."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option, listing, warn_user
from svcqr_cvx.estimators.comparing.entrants import blamed, one_of
from svcqr_cvx.estimators.comparing.rows import Contest
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.matching import labelled, positions_among
from svcqr_cvx.io.table import as_times
from svcqr_cvx.io.training import GROUPING
from svcqr_cvx.terms.layout import axes_of, check_terms
from svcqr_cvx.tuning.folds import Split, block_folds, forward_folds, given_folds, is_fold_count, random_folds

READS = {"random": "groups", "groups": "groups", "blocks": "coords", "forward": "time"}
"""The argument that each kind of folds goes by."""


class Folding(NamedTuple):
    """``units`` numbers the independent ``unit`` of each row. If it is None, each fold's test rows are one."""

    splits: list[Split]
    unit: str
    units: Array | None = None

    @property
    def tested(self) -> Array:
        """The held-out rows, fold after fold."""
        return np.concatenate([test for _, test in self.splits])

    @property
    def tested_units(self) -> Array:
        """Numbers the unit of each of those from 0."""
        if self.units is None:
            return np.repeat(np.arange(len(self.splits)), [len(test) for _, test in self.splits])
        return np.unique(self.units[self.tested], return_inverse=True)[1]


def fold(contest: Contest, cv: Any, folds: str, named: dict[str, Any], seed: int) -> Folding:
    """``named`` holds the user's ``coords``, ``time`` and ``groups``."""
    check_option("folds", folds, READS)
    for argument, value in named.items():
        if value is not None and argument != READS[folds]:
            kind = next(kind for kind in reversed(READS) if READS[kind] == argument)
            raise ValueError(f"{argument} has no use under folds={folds!r}. It is for folds={kind!r}.")
    if isinstance(cv, str) and cv in READS:
        raise ValueError(f"cv is the number of folds. For their kind, write folds={cv!r}.")
    cv = list(cv) if isinstance(cv, Iterator) else cv
    if not is_fold_count(cv):
        if folds not in ("random", "groups"):
            raise ValueError(f"folds={folds!r} needs a number in cv. A splitter makes its own folds.")
        return _by_splitter(contest, cv, named["groups"], folds == "groups" or "Group" in type(cv).__name__)
    if folds == "blocks":
        sites = _sites(contest, named["coords"])
        _check_enough(cv, len(sites), "sites")
        return Folding(block_folds(sites.points, sites.of_row, cv), "block")
    if folds == "forward":
        times = _times(contest, named["time"])
        if (count := len(np.unique(times))) <= cv:
            raise ValueError(f"cv={cv} folds forward in time need {cv + 1} distinct times, and there are {count}.")
        return Folding(forward_folds(times, cv), "period")
    unit, units = _units(contest, named["groups"], needs_groups=folds == "groups")
    _check_enough(cv, units.max() + 1, f"{unit}s")
    return Folding(random_folds(units, cv, seed), unit, units)


def _check_enough(cv: int, count: int, things: str) -> None:
    if count < cv:
        raise ValueError(f"cv={cv} folds need at least {cv} {things}, and there are {count}.")


def _by_splitter(contest: Contest, cv: Any, groups: Any, needs_groups: bool) -> Folding:
    unit, units = _units(contest, groups, needs_groups)
    try:
        splits = given_folds(cv, contest.given.data, contest.given_y, contest.kept, units, unit == "group")
    except (IndexError, TypeError) as error:
        raise ValueError(f"cv must give pairs of the positions of rows to train and to test on: {error}") from error
    if any(np.isin(test, train).any() for train, test in splits):
        raise ValueError("cv has a fold that tests on rows which it also trains on.")
    if isinstance(cv, TimeSeriesSplit):
        return Folding(splits, "period")
    if any(np.isin(units[test], units[train]).any() for train, test in splits):
        warn_user("cv puts rows of one group on both sides of a fold. To score new groups, use GroupKFold or a number.")
    return Folding(splits, unit, units)


def _units(contest: Contest, groups: Any, needs_groups: bool) -> tuple[str, Array]:
    """The named groups, or our models' clusters or subjects. Failing those, ``re()`` serves if groups are needed."""
    table, outlines = contest.table, contest.outlines.values()
    if groups is None:
        names = [name for outline in outlines for name in _grouping(outline.roles)]
        if needs_groups and not names:
            calls = [call for outline in outlines for call in outline.formula.calls if call.kind == "re"]
            names = [call.factor.text for call in calls if not call.factor.computed]
        groups = one_of(names, "groups")
    if groups is None:
        if needs_groups:
            raise ValueError("These folds need groups, and no model has a cluster, a subject or re(). Give groups.")
        return "row", np.arange(len(table))
    if np.ndim(groups) == 0:
        column = table.column(table.resolve("groups", groups)[0])
    elif np.shape(groups) == contest.kept.shape:
        column = pd.Series(np.asarray(groups)[contest.kept], table.labels, name="groups")
    else:
        raise ValueError(f"groups must name one column, or hold a label for each of the {len(contest.kept)} rows.")
    return "group", labelled(column)[0]


def _grouping(roles: dict[str, list[str]]) -> list[str]:
    """As in a fit, a cluster goes before a subject."""
    return next((roles[role] for role in GROUPING if roles.get(role)), [])


def _maps(contest: Contest) -> Iterator[tuple[tuple[str, ...], bool]]:
    """The coordinates of each of our models and of their terms, and whether they are longitude and latitude."""
    for outline in contest.outlines.values():
        if names := outline.roles.get("coords"):
            yield tuple(names), bool(getattr(outline.estimator, "lonlat", False))
        for term in check_terms(getattr(outline.estimator, "terms", ())):
            if hasattr(term, "lonlat"):
                names = axes_of(contest.table, term).names
                yield tuple(names[:-1] if getattr(term, "time", None) else names), bool(term.lonlat)


def _sites(contest: Contest, coords: Any) -> Sites:
    table, maps = contest.table, dict(_maps(contest))
    if coords is None:
        coords = one_of(list(maps), "coords") or table.geometry
    elif table.geometry and str(coords) == "geometry":
        coords = table.geometry
    if not (names := table.resolve("coords", coords)):
        raise ValueError("folds='blocks' needs coordinates, and no model has any. Name their columns in coords.")
    lonlat = table.is_geographic if table.crs and names == table.geometry else maps.get(tuple(names), False)
    return Sites(table.numbers(names), lonlat)


def _times(contest: Contest, time: Any) -> Array:
    if time is None:
        names = []
        for outline in contest.outlines.values():
            names += outline.roles.get("time", [])
            terms = check_terms(getattr(outline.estimator, "terms", ()))
            names += filter(None, [getattr(term, "time", None) for term in terms])
        time = one_of(names, "time")
    if time is None:
        raise ValueError("folds='forward' needs a time, and no model has one. Name its column in time.")
    if len(names := contest.table.resolve("time", time)) != 1:
        raise ValueError(f"time must name one column, got {time!r:.60}.")
    return as_times(contest.table.column(names[0]))[0]


def without_new_levels(folding: Folding, contest: Contest, others: list[Factor]) -> Folding:
    """Less the test rows with a level that their fold did not train on, of our models' factors or these ``others``."""
    factors = list(others)
    for name, outline in contest.outlines.items():
        with blamed(name):
            levels = Encoder.learn(contest.table, outline.formula).levels
        factors += [factor for term in outline.formula.terms for factor in term if factor in levels]
    is_known = [np.ones(len(test), dtype=bool) for _, test in folding.splits]
    causes = dict[str, None]()
    for factor in factors:
        codes, labels = labelled(factor.values(contest.table))
        reference = positions_among(labels, [] if factor.reference is None else [factor.reference])
        for known, (train, test) in zip(is_known, folding.splits, strict=True):
            # A fold that lacks a formula's reference level cannot be fitted at all.
            is_seen = np.isin(codes[test], codes[train]) & np.isin(reference, codes[train]).all()
            known &= is_seen
            if not is_seen.all():
                causes[factor.text] = None
    if not causes:
        return folding
    splits = [(train, test[known]) for known, (train, test) in zip(is_known, folding.splits, strict=True)]
    left = [(train, test) for train, test in splits if len(test)]
    reason = f"their fold's training rows lack a level of {listing(causes)}"
    if not left:
        hint = "Use re() for such groups" + ", and handle_unknown='ignore' in a pipeline's encoder" * bool(others)
        raise ValueError(f"No held-out rows can be scored: {reason}. {hint}.")
    is_scored = np.concatenate(is_known)
    rows = listing(contest.table.labels[folding.tested[~is_scored]].tolist(), 4)
    count = f"{(~is_scored).sum():,} of {len(is_scored):,}"
    warn_user(f"{count} held-out rows are left out for all models: {reason}. See row {rows}.")
    return folding._replace(splits=left)
