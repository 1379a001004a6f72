"""The tuning rule of the multiscale model: the mixed model says which effects vary and which are zero, and how much."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.estimators.multiscale.levels import CLASS, Levels, from_mixed, into_mixed, significant_ways
from svcqr_cvx.inference.memory import note_limits, remember
from svcqr_cvx.inference.variation import SHAPES, with_shapes
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import MixedFit, Outcome, Plan, fit_mixed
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


def selected(
    settings: Settings, data: Training, model: DeclaredModel, candidates: Sequence[Piece], is_lenient: bool
) -> MixedFit:
    """The mixed model with the effects that pass their tests. If it ``is_lenient``, it keeps weak variation too."""
    significance = _significance(settings, candidates)
    plan = Plan(
        significance=significance,
        kept_up_to=is_lenient * min(LENIENCY * significance, NO_EVIDENCE),
        keeps_intercept=False,
        is_departure=IS_DEPARTURE in settings.params,
        standardize=settings.standardize,
        seed=settings.random_state,
        n_jobs=1 if "position" in settings.params else settings.n_jobs,  # several quantiles are the tasks themselves
    )
    return fit_mixed(data, model.loss, [*model.functions, *candidates], plan)


def _significance(settings: Settings, pieces: Sequence[Piece]) -> float:
    """An effect's ways of varying share the one that the user gave."""
    n_ways = max(len(_ways_of([piece for piece in pieces if not piece.is_random])), 1)
    return settings.significance / n_ways if settings.significance < 1 else 1.0


def choose_levels(
    settings: Settings, data: Training, model: DeclaredModel, candidates: Sequence[Piece]
) -> tuple[Levels, MixedFit]:
    # An idle surface would draw a departure towards the median.
    mixed = selected(settings, data, model, candidates, is_lenient=IS_DEPARTURE not in settings.params)
    settings.warn(mixed.caveat)
    lost = [name for j, name in enumerate(model.names) if j and j not in mixed.rows.free]
    if lost:
        settings.warn(f"The effects {listing(lost)} are set to zero: other columns explain theirs to seven digits.")
    levels = from_mixed(mixed, level_factor(model.loss, model.y_scale, 2), _significance(settings, candidates))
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
        significance=_significance(source.settings, source.functions),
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
        tabulate, source = partial(_tests, candidates, len(fit.places) > 1), fit.source
        return {"df": df, "tests": fit.known.get(TESTS) or with_shapes(tabulate, mixed, source.settings, source.data)}

    return remember(fit, FINDINGS, "summary()", work)


def tests_of_both(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """That an effect varies in either of two stages, with Bonferroni's correction."""
    p_values = {key: np.minimum(2 * np.fmin(first[key], second[key]), 1) for key in first if key.startswith("p_")}
    if SHAPES in first and not first[SHAPES]["explained"]:
        first = first | {SHAPES: second[SHAPES]}
    return first | {"statistic": np.fmax(first["statistic"], second["statistic"])} | p_values


def _ways_of(candidates: Sequence[Piece]) -> list[str]:
    return list(dict.fromkeys(way_of(piece.term) for piece in candidates))


def _tests(candidates: Sequence[Piece], has_time: bool, found: Mapping[str, Outcome]) -> dict[str, Any]:
    """Where an effect may vary in several ways, each p-value has Bonferroni's correction. Its own is the least."""
    ways = _ways_of(candidates)
    count = max(len(ways), 1)
    outcomes = np.array([found.get(piece.name, (np.nan, np.nan)) for piece in candidates]).reshape(-1, count, 2)
    statistics, p_values = outcomes[:, :, 0], np.minimum(count * outcomes[:, :, 1], 1)
    tests = {
        "effects": [piece.column for piece in candidates[::count]],
        "statistic": np.fmax.reduce(statistics, axis=1),
        "p_value": np.fmin.reduce(p_values, axis=1),
    }
    return tests | {f"p_{way}": p_values[:, k] for k, way in enumerate(ways) if has_time}
