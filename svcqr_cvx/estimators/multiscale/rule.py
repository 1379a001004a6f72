"""The tuning rule of the multiscale model: the mixed model says which effects vary and which are zero, and how much."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.estimators.multiscale.levels import CLASS, Levels, from_mixed, into_mixed, significant_ways
from svcqr_cvx.inference.memory import note_limits, remember
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import MixedFit, Plan, fit_mixed
from svcqr_cvx.results.fit import FINDINGS, IS_DEPARTURE, OWN, TESTS, Fit
from svcqr_cvx.results.staged import StagedFit
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.scaling import level_factor
from svcqr_cvx.terms.space_time import way_of
from svcqr_cvx.tuning.settings import Settings

LENIENCY = 5.0
"""An effect varies in the fit if its p-value is within this many times the significance. REML shrinks such a surface
to little if it is idle, and leaving it out costs more if it is not. It was chosen on the league's open data sets."""
NO_EVIDENCE = 0.5
"""Beyond this p-value the rows show less pattern than chance would, and REML would give the surface no variance."""


def choose_levels(
    settings: Settings, data: Training, model: DeclaredModel, candidates: Sequence[Piece]
) -> tuple[Levels, MixedFit]:
    """An effect's ways of varying share its significance."""
    n_ways = max(len(_ways_of([piece for piece in candidates if not piece.is_random])), 1)
    significance = settings.significance / n_ways if settings.significance < 1 else 1.0
    is_departure = IS_DEPARTURE in settings.params
    plan = Plan(
        significance=significance,
        # An idle surface would draw a departure towards the median.
        kept_up_to=0.0 if is_departure else min(LENIENCY * significance, NO_EVIDENCE),
        keeps_intercept=False,
        is_departure=is_departure,
        standardize=settings.standardize,
        seed=settings.random_state,
        n_jobs=1 if "position" in settings.params else settings.n_jobs,  # several quantiles are the tasks themselves
    )
    mixed = fit_mixed(data, model.loss, [*model.functions, *candidates], plan)
    settings.warn(mixed.caveat)
    lost = [name for j, name in enumerate(model.names) if j and j not in mixed.rows.free]
    if lost:
        settings.warn(f"The effects {listing(lost)} are set to zero: other columns explain theirs to seven digits.")
    levels = from_mixed(mixed, level_factor(model.loss, model.y_scale, 2), significance)
    constant = [j for j in mixed.rows.free.tolist() if j and not significant_ways(levels.get(model.names[j]))]
    for j in mixed.insignificant(constant, settings.significance):
        levels[model.names[j]] = levels.get(model.names[j], {}) | {CLASS: "zero"}
    levels |= dict.fromkeys(lost, "zero")
    return {name: levels[name] for name in model.names if name in levels}, mixed


def own_model(fit: Fit) -> MixedFit:
    """The mixed model at the fit's levels. It comes with the tuning, or for given levels when it is first asked for."""
    return remember(fit, OWN, "summary()", partial(_at_given_levels, fit))


def _at_given_levels(fit: Fit) -> MixedFit:
    source = fit.source
    plan = Plan(
        levels=into_mixed(fit.levels, source.functions, level_factor(fit.loss, source.model.y_scale, 2)),
        zeros=tuple(j for j, name in enumerate(fit.names) if fit.levels.get(name) == "zero"),
        is_departure=IS_DEPARTURE in source.settings.params,
        standardize=source.settings.standardize,
        seed=source.settings.random_state,
    )
    mixed = fit_mixed(source.data, fit.loss, source.functions, plan)
    note_limits(fit, mixed)
    return mixed


def findings(fit: Fit) -> dict[str, Any]:
    """The tests and each effect's degrees of freedom, in the form that is saved."""
    if isinstance(fit, StagedFit):
        first, second = map(findings, fit.stages)
        df = first["df"] + np.maximum(second["df"] - 1, 0)  # the two constants are one
        return {"df": df, "tests": tests_of_both(first["tests"], second["tests"])}

    def work() -> dict[str, Any]:
        mixed = own_model(fit)
        df = np.zeros(len(fit.names))
        df[np.setdiff1d(mixed.rows.free, mixed.zeros).astype(int)] = 1.0
        for piece in (piece for piece in mixed.pieces if piece.fixed is None):
            df[piece.effects] += mixed.df[piece.name]
        candidates = [piece for piece in fit.source.functions if not piece.is_random]
        return {"df": df, "tests": fit.known.get(TESTS) or _tests(candidates, mixed, fit)}

    return remember(fit, FINDINGS, "summary()", work)


def tests_of_both(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """That an effect varies in either of two stages, with Bonferroni's correction."""
    p_values = {key: np.minimum(2 * np.fmin(first[key], second[key]), 1) for key in first if key.startswith("p_")}
    return first | {"statistic": np.fmax(first["statistic"], second["statistic"])} | p_values


def _ways_of(candidates: Sequence[Piece]) -> list[str]:
    return list(dict.fromkeys(way_of(piece.term) for piece in candidates))


def _tests(candidates: Sequence[Piece], mixed: MixedFit, fit: Fit) -> dict[str, Any]:
    """Where an effect may vary in several ways, each p-value has Bonferroni's correction. Its own is the least."""
    ways = _ways_of(candidates)
    count = max(len(ways), 1)
    outcomes = np.array([mixed.tests.get(piece.name, (np.nan, np.nan)) for piece in candidates]).reshape(-1, count, 2)
    statistics, p_values = outcomes[:, :, 0], np.minimum(count * outcomes[:, :, 1], 1)
    tests = {
        "effects": [piece.column for piece in candidates[::count]],
        "statistic": np.fmax.reduce(statistics, axis=1),
        "p_value": np.fmin.reduce(p_values, axis=1),
    }
    has_time = len(fit.places) > 1
    return tests | {f"p_{way}": p_values[:, k] for k, way in enumerate(ways) if has_time}
