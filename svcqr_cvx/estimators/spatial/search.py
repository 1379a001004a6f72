"""Cross-validation of alpha and smoothness. Each fold builds its own graph and pilot from its training rows."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.spatial.declaration import GLOBAL, Levels, SpatialData, SpatialModel
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.solving import SEARCH_TOL, PathSolver
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.held_out import HeldOut, batch_sums
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar

SMOOTHNESS_STEP, MOST_STEPS = 3.0, 7


class _FoldPath(NamedTuple):
    losses: Array
    n_varying: Array
    n_nonzero: Array
    gaps: Array


@dataclass(frozen=True, eq=False)
class Search:
    """``alphas`` has rows of alpha and alpha_constant, in falling order. ``gamma`` is None for unit weights.

    ``units`` numbers the distinct rows.
    """

    data: SpatialData
    splits: list[Split]
    units: Array
    alphas: Array
    zeroing_alpha: float
    gamma: float | None
    solver: str
    tol: float
    max_iter: int | None

    def run(self, grid: Array | None, centre: float, n_jobs: int | None, verbose: bool) -> tuple[pd.DataFrame, HeldOut]:
        """Try every alpha at each smoothness of ``grid``; without one, walk from ``centre`` while the loss falls."""
        tried: dict[float, list[_FoldPath]] = {}
        pending = list(centre * SMOOTHNESS_STEP ** np.arange(-1.0, 2.0) if grid is None else grid)
        with progress_bar("Cross-validating", verbose) as progress:
            while pending:
                tasks = [(smoothness, split) for smoothness in pending for split in self.splits]
                for (smoothness, _), path in zip(tasks, parallel_map(self._path, tasks, n_jobs, progress), strict=True):
                    tried.setdefault(smoothness, []).append(path)
                pending = _next_smoothness(tried, centre) if grid is None else []
        return self._collect(dict(sorted(tried.items(), reverse=True)))

    def _path(self, task: tuple[float, Split]) -> _FoldPath:
        smoothness, (train, test) = task
        training, held = self.data.split(train, test)
        model = SpatialModel(training)
        between = interpolation_weights(model.sites, held.coords)
        tol = max(self.tol, SEARCH_TOL)
        solver = PathSolver(self.solver, tol, self.max_iter)
        weights, solution = model.unit_weights, None
        if self.gamma is not None and self.alphas.any():
            pilot_solver = solver if self.solver == "auto" else PathSolver(tol=tol)
            weights, solution = model.adaptive_weights(pilot_solver, self.zeroing_alpha, smoothness, self.gamma)
        results = []
        for alpha, alpha_constant in self.alphas[::-1]:  # upwards, since the pilot is nearest to the smallest
            solution = solver.solve(model.problem(Levels(alpha, smoothness, alpha_constant), weights), solution)
            deviations = model.deviations(solution)
            fit = held.columns @ solution.coefs[GLOBAL] + (held.local * (between @ deviations)).sum(axis=1)
            losses = batch_sums(held.weights * model.without_fields.loss.value(held.y - fit), self.units[test])
            counts = deviations.any(axis=0).sum(), np.count_nonzero(solution.coefs[GLOBAL][1:])
            results.append((losses, *counts, solution.certificate.relative_gap))
        return _FoldPath(*(np.array(part) for part in zip(*results[::-1], strict=True)))

    def _collect(self, tried: dict[float, list[_FoldPath]]) -> tuple[pd.DataFrame, HeldOut]:
        held_out = HeldOut(
            np.vstack([np.hstack([path.losses for path in paths]) for paths in tried.values()]),
            np.concatenate([batch_sums(self.data.weights[test], self.units[test]) for _, test in self.splits]),
        )
        results = pd.DataFrame(
            {
                "smoothness": np.repeat(list(tried), len(self.alphas)),
                "alpha": np.tile(self.alphas[:, 0], len(tried)),
                "alpha_constant": np.tile(self.alphas[:, 1], len(tried)),
                "loss": held_out.mean,
                "std_error": held_out.excess_error,
                "n_varying": np.ravel([np.mean([p.n_varying for p in paths], axis=0) for paths in tried.values()]),
                "n_nonzero": np.ravel([np.mean([p.n_nonzero for p in paths], axis=0) for paths in tried.values()]),
                "relative_gap": np.ravel([np.max([p.gaps for p in paths], axis=0) for paths in tried.values()]),
            }
        )
        if (short := results["relative_gap"] > max(self.tol, SEARCH_TOL)).any():
            warnings.warn(
                f"In cross-validation, {short.sum()} of {len(results)} candidates stopped short in some fold, at a "
                f"relative gap of up to {results['relative_gap'].max():.2e}. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return results, held_out


def _next_smoothness(tried: dict[float, list[_FoldPath]], centre: float) -> list[float]:
    """One step further, if the loss is lowest at an end and still falling there by a part in a thousand."""
    levels, lowest = sorted(tried), []
    for level in levels:
        losses = np.sum([path.losses.sum(axis=1) for path in tried[level]], axis=0)
        # Fits without any field are alike at every smoothness, and so say nothing about it.
        informative = np.sum([path.n_varying for path in tried[level]], axis=0) > 0
        lowest.append(losses[informative].min(initial=np.inf))
    for end, inner, step in ((0, 1, 1 / SMOOTHNESS_STEP), (-1, -2, SMOOTHNESS_STEP)):
        within = abs(np.log(levels[end] * step / centre)) < (MOST_STEPS + 0.5) * np.log(SMOOTHNESS_STEP)
        if within and lowest[end] == min(lowest) and lowest[end] < (1 - 1e-3) * lowest[inner]:
            return [levels[end] * step]
    return []
