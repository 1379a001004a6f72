"""The multiplier bootstrap: refits in which each row, subject or block gets a random weight of mean and variance 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.sandwich import NoInterval
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.solving import SEARCH_TOL, PathSolver, warn_unless_certified
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar

DRAWS_PER_TASK = 5


def reweighted(problem: Problem, start: Solution, multipliers: Array) -> Coefs:
    """The solution under other weights, from the one at hand."""
    other = Problem(problem.y, problem.loss, problem.terms, problem.weights * multipliers, problem.couplings)
    begin = Solution(start.coefs, Dual(start.dual.rows * multipliers), start.certificate, start.solver, 0)
    solution = PathSolver(tol=SEARCH_TOL).solve(other, begin)
    warn_unless_certified(solution.certificate, solution.solver)
    return solution.coefs


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """``statistic`` maps one multiplier per row to an array near ``centre``. Rows of one unit share a multiplier."""

    statistic: Callable[[Array], Array]
    centre: Array
    units: Array

    def spread(self, n_boot: int, seed: int | None, n_jobs: int | None, verbose: bool) -> Array:
        """The standard deviation over ``n_boot`` draws. Each has a seed of its own, so ``n_jobs`` changes nothing."""
        if self.units.max() < 4:
            raise NoInterval(f"{self.units.max() + 1} independent rows, subjects or blocks are too few to resample")
        seeds = np.random.SeedSequence(seed).spawn(n_boot)
        tasks = [seeds[first : first + DRAWS_PER_TASK] for first in range(0, n_boot, DRAWS_PER_TASK)]
        with progress_bar("Bootstrapping", verbose) as progress:
            total, squares = np.sum(parallel_map(self._moments, tasks, n_jobs, progress), axis=0)
        return np.sqrt(np.maximum(squares - total**2 / n_boot, 0) / (n_boot - 1))

    def _moments(self, seeds: list[np.random.SeedSequence]) -> Array:
        draws = [np.random.default_rng(seed).exponential(size=self.units.max() + 1)[self.units] for seed in seeds]
        deviations = np.array([self.statistic(multipliers) for multipliers in draws]) - self.centre
        return np.array([deviations.sum(axis=0), (deviations**2).sum(axis=0)])
