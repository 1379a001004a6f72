"""The tuning rule of the spatial model: which levels are tried, which is chosen, and the fit there."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.spatial.weights import WeightedFields
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.cross_validation import CrossValidation, Scores
from svcqr_cvx.tuning.held_out import HeldOut
from svcqr_cvx.tuning.levels import Levels, given_grids
from svcqr_cvx.tuning.settings import Settings

SMOOTHNESS_STEP, MOST_STEPS = 3.0, 7
SMALLEST_ALPHA, SMALLEST_ALPHA_CONSTANT = 1e-3, 1e-4
"""The ends of the automatic grids, as fractions of their starts."""
MANY_SITES = 2500
"""With as many, fields that passed their test gain little from a norm. So the smoothness is chosen at the least one."""
ERRORS, MARGIN = 2.0, 0.03
"""A simpler candidate wins within this many standard errors. A field of pure noise softens the loss's corner and
so predicts a percent or two better, reliably enough to pass any test of significance: hence the margin for fields."""


class Trial(NamedTuple):
    levels: Levels
    fields: WeightedFields
    problem: Problem
    solution: Solution


def choose_levels(
    settings: Settings, fields: WeightedFields, gamma: float | None, search: CrossValidation, tested: bool
) -> tuple[Trial, pd.DataFrame | None]:
    """The fit at the chosen levels, and a row for each candidate if there was a choice.

    Where the fields were ``tested``, all that is left is to predict best.
    """
    (alphas, smoothnesses, constants), sparse = given_grids(settings), settings.selection != "min"
    centre, fit_at = fields.plausible_smoothness(), _fitter(settings.path_solver(), fields, gamma)
    if alphas is None:
        alphas = 1.01 * fields.alpha_max * np.geomspace(1, SMALLEST_ALPHA, settings.n_alphas)
    constant = float(constants[0]) if constants is not None and len(constants) == 1 else None
    levels = Levels(float(alphas[0]), float(centre if smoothnesses is None else smoothnesses[0]), constant or 0.0)
    tables, first_stage = [], None
    if has_choice(fields) and (smoothnesses is None or len(alphas) * len(smoothnesses) > 1):
        if tested and smoothnesses is None and fields.geometry.size >= MANY_SITES:
            results, held_out = _search(search, [levels._replace(alpha=alphas[-1])], None, centre)
            smoothnesses = np.array([_levels(results, held_out.best).smoothness])
            first_stage = results.drop(index=held_out.best), np.delete(held_out.losses, held_out.best, axis=0)
        results, held_out = _search(search, [levels._replace(alpha=alpha) for alpha in alphas], smoothnesses, centre)
        levels = _mark(results, _fewest_fields(results, held_out, fit_at) if sparse and not tested else held_out.best)
        if first_stage:  # all rows are then paired against the same best one
            errors = HeldOut(np.vstack([first_stage[1], held_out.losses]), held_out.weights).excess_error
            results = pd.concat([first_stage[0].assign(chosen=False), results]).assign(std_error=errors)
        tables.append(results)
    if constant is None and fields.model.x.shape[1]:
        if constants is None:
            largest = (fields.model.weights @ abs(fields.model.x)).max() / 2 or 1.0
            constants = largest * np.geomspace(1, SMALLEST_ALPHA_CONSTANT, settings.n_alphas + 2)
        path = [levels._replace(alpha_constant=level) for level in constants]
        results, held_out = _search(search, path, np.array([levels.smoothness]), centre)
        levels = _mark(results, held_out.simplest(results["n_nonzero"].to_numpy(), ERRORS) if sparse else held_out.best)
        tables = [*(table.assign(chosen=False) for table in tables), results]
    return fit_at(levels), pd.concat(tables, ignore_index=True) if tables else None


def has_choice(fields: WeightedFields) -> bool:
    """Without a field to fit, or with nothing left for one to explain, all candidates are the same fit."""
    return bool(not fields.is_out.all() and fields.geometry.size > 1 and fields.constant_fit.dual.rows.any())


def _fitter(solver: PathSolver, fields: WeightedFields, gamma: float | None) -> Callable[[Levels], Trial]:
    @cache
    def pilot(smoothness: float, gamma: float) -> tuple[WeightedFields, Solution]:
        # The pilot is part of the declaration, so it must not depend on the choice of solver.
        return fields.adapted(PathSolver().solve, fields.alpha_max, smoothness, gamma)

    @cache
    def fit_at(levels: Levels) -> Trial:
        weighted, start = fields, None
        if gamma is not None and (levels.alpha or levels.alpha_constant):
            weighted, start = pilot(levels.smoothness, gamma)
        problem = weighted.problem(levels)
        return Trial(levels, weighted, problem, solver.solve(problem, start))

    return fit_at


def _search(
    search: CrossValidation, path: list[Levels], grid: Array | None, centre: float
) -> tuple[pd.DataFrame, HeldOut]:
    """Try a falling path at each smoothness of ``grid``; without one, walk from ``centre`` while the loss falls."""
    tried: dict[float, Scores] = {}
    pending = list(centre * SMOOTHNESS_STEP ** np.arange(-1.0, 2.0) if grid is None else grid)
    while pending:
        # Folds go upwards, since the pilot is nearest to the smallest level.
        found = search.run_each([[levels._replace(smoothness=s) for levels in path[::-1]] for s in pending])
        tried |= {smoothness: scores.backwards() for smoothness, scores in zip(pending, found, strict=True)}
        pending = _next_smoothness(tried, centre) if grid is None else []
    order = sorted(tried, reverse=True)
    scores = Scores.joined([tried[smoothness] for smoothness in order])
    rows = [(smoothness, levels.alpha, levels.alpha_constant) for smoothness in order for levels in path]
    results = pd.DataFrame(rows, columns=["smoothness", "alpha", "alpha_constant"]).join(scores.table())
    worst = scores.measures["relative_gap"].max(axis=1)
    return results.assign(std_error=scores.held_out.excess_error, relative_gap=worst), scores.held_out


def _next_smoothness(tried: dict[float, Scores], centre: float) -> list[float]:
    """One step further, if the loss is lowest at an end and still falling there by a part in a thousand."""
    levels = sorted(tried)
    # Fits without any field are alike at every smoothness, and so say nothing about it.
    lowest = [tried[s].held_out.mean[tried[s].measures["n_varying"].any(axis=1)].min(initial=np.inf) for s in levels]
    for end, inner, step in ((0, 1, 1 / SMOOTHNESS_STEP), (-1, -2, SMOOTHNESS_STEP)):
        within = abs(np.log(levels[end] * step / centre)) < (MOST_STEPS + 0.5) * np.log(SMOOTHNESS_STEP)
        if within and lowest[end] == min(lowest) and lowest[end] < (1 - 1e-3) * lowest[inner]:
            return [levels[end] * step]
    return []


def _fewest_fields(results: pd.DataFrame, held_out: HeldOut, fit_at: Callable[[Levels], Trial]) -> int:
    """All the rows can let in a field that no fold had. The candidate is then charged for it."""
    complexity = results["n_varying"].to_numpy(copy=True)
    while True:
        chosen = held_out.simplest(complexity, ERRORS, MARGIN)
        found = fit_at(_levels(results, chosen))
        if (count := found.fields.count_varying(found.solution.coefs)) <= complexity[chosen]:
            return chosen
        complexity[chosen] = count


def _levels(results: pd.DataFrame, row: int) -> Levels:
    return Levels(*(float(results.at[row, name]) for name in Levels._fields))


def _mark(results: pd.DataFrame, row: int) -> Levels:
    results["chosen"] = results.index == row
    return _levels(results, row)
