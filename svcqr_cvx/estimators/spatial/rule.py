"""The tuning rule of the spatial model: which levels are tried, which is chosen, and the fit there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.spatial.declaration import Levels, PenaltyWeights, SpatialModel
from svcqr_cvx.estimators.spatial.search import Search
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.held_out import HeldOut

SMALLEST_ALPHA, SMALLEST_ALPHA_CONSTANT = 1e-3, 1e-4
"""The ends of the automatic grids, as fractions of their starts."""
ERRORS, MARGIN = 2.0, 0.03
"""A simpler candidate wins within this many standard errors. A field of pure noise softens the loss's corner and
so predicts a percent or two better, reliably enough to pass any test of significance: hence the margin for fields."""


class Grids(NamedTuple):
    alpha: Array | None
    smoothness: Array | None
    alpha_constant: Array | None


class Fit(NamedTuple):
    levels: Levels
    weights: PenaltyWeights
    problem: Problem
    solution: Solution


@dataclass(frozen=True)
class Rule:
    """``gamma`` is None for unit weights. ``solver`` holds the name, tol and max_iter."""

    grids: Grids
    n_alphas: int
    gamma: float | None
    sparse: bool
    solver: tuple[str, float, int | None]
    n_jobs: int | None
    verbose: bool

    def apply(
        self, model: SpatialModel, units: Array, splits: Callable[[], list[Split]]
    ) -> tuple[Fit, pd.DataFrame | None]:
        """The fit at the chosen levels, and a row for each candidate if there was a choice."""
        constant_fit = PathSolver().solve(model.without_fields)
        top, centre = model.zeroing_alpha(constant_fit), model.plausible_smoothness(constant_fit)
        alphas, smoothnesses, constants = self.grids
        if alphas is None:
            alphas = 1.01 * top * np.geomspace(1, SMALLEST_ALPHA, self.n_alphas)
        constant = float(constants[0]) if constants is not None and len(constants) == 1 else None
        fit_at = self._fitter(model, top)

        def search(pairs: Array, grid: Array | None) -> tuple[pd.DataFrame, HeldOut]:
            candidates = Search(model.data, splits(), units, pairs, top, self.gamma, *self.solver)
            return candidates.run(grid, centre, self.n_jobs, self.verbose)

        levels = Levels(float(alphas[0]), float(centre if smoothnesses is None else smoothnesses[0]), constant or 0.0)
        tables = []
        # Without a field to fit, or with nothing left for one to explain, all candidates are the same fit.
        differ = model.data.field_names and len(model.sites) > 1 and constant_fit.dual.rows.any()
        if differ and (smoothnesses is None or len(alphas) * len(smoothnesses) > 1):
            results, held_out = search(np.c_[alphas, np.full(len(alphas), levels.alpha_constant)], smoothnesses)
            levels = _mark(results, self._choose_fields(model, results, held_out, fit_at))
            tables.append(results)
        if constant is None and model.data.columns.shape[1] > 1:
            if constants is None:
                largest = (model.data.weights @ abs(model.data.columns))[1:].max() / 2 or 1.0
                constants = largest * np.geomspace(1, SMALLEST_ALPHA_CONSTANT, self.n_alphas + 2)
            pairs = np.c_[np.full(len(constants), levels.alpha), constants]
            results, held_out = search(pairs, np.array([levels.smoothness]))
            complexity = results["n_nonzero"].to_numpy()
            levels = _mark(results, held_out.simplest(complexity, ERRORS) if self.sparse else held_out.best)
            tables = [*(table.assign(chosen=False) for table in tables), results]
        return fit_at(levels), pd.concat(tables, ignore_index=True) if tables else None

    def _fitter(self, model: SpatialModel, zeroing_alpha: float) -> Callable[[Levels], Fit]:
        solver = PathSolver(*self.solver)

        @cache
        def pilot(smoothness: float, gamma: float) -> tuple[PenaltyWeights, Solution]:
            # The pilot is part of the declaration, so it must not depend on the choice of solver.
            return model.adaptive_weights(PathSolver(), zeroing_alpha, smoothness, gamma)

        @cache
        def fit_at(levels: Levels) -> Fit:
            weights, start = model.unit_weights, None
            if self.gamma is not None and (levels.alpha or levels.alpha_constant):
                weights, start = pilot(levels.smoothness, self.gamma)
            problem = model.problem(levels, weights)
            return Fit(levels, weights, problem, solver.solve(problem, start))

        return fit_at

    def _choose_fields(
        self, model: SpatialModel, results: pd.DataFrame, held_out: HeldOut, fit_at: Callable[[Levels], Fit]
    ) -> int:
        """All the rows can let in a field that no fold had. The candidate is then charged for it."""
        if not self.sparse:
            return held_out.best
        complexity = results["n_varying"].to_numpy(copy=True)
        while True:
            chosen = held_out.simplest(complexity, ERRORS, MARGIN)
            count = model.deviations(fit_at(_levels(results, chosen)).solution).any(axis=0).sum()
            if count <= complexity[chosen]:
                return chosen
            complexity[chosen] = count


def _levels(results: pd.DataFrame, row: int) -> Levels:
    return Levels(*(float(results.at[row, name]) for name in Levels._fields))


def _mark(results: pd.DataFrame, row: int) -> Levels:
    results["chosen"] = results.index == row
    return _levels(results, row)
