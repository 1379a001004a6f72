"""GWQlasso: norms that span all sites, their adaptive weights, and the choice of their level by BIC."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.local.declaration import LOCAL, Batch
from svcqr_cvx.model.penalties.separable import GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.parallel import parallel_map


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Adds Σⱼ λ₁ⱼ‖aⱼ‖ + λ₂ⱼ‖bⱼ‖ to the batch of all sites. Group j holds the values aⱼ, and group p + j the slopes."""

    batch: Batch
    adaptive: bool
    y_scale: float
    threshold: float
    row_weights: Array
    unit: float
    reweight: bool = False

    @cached_property
    def norm(self) -> GroupNorm:
        """At alpha = 1. The paper's (14) divides by the root mean square of the unpenalised fit, to the power 3/2.

        With ``reweight``, the fit at the end of the automatic grid takes the place of the unpenalised one. Its light
        penalty removes the noise that correlated covariates pass to each other.
        """
        _, order, column = np.indices(self.batch.design.layout).reshape(3, -1)
        norm = GroupNorm(1.0, (order > 0) * self.batch.design.layout[2] + column)
        if not self.adaptive:
            return norm
        problem, floor = self.batch.problem, 1e-6
        if self.reweight:
            first = replace(self, reweight=False)
            problem, floor = first.problem(float(first.grid(2)[-1])), 1e-4
        pilot, groups = PathSolver().estimate(problem)[LOCAL], norm.parts(0).groups
        sizes = norm.norms(pilot) / np.sqrt(np.bincount(groups)) / self.y_scale
        return GroupNorm(1.0, groups, np.maximum(sizes, floor * (sizes.max() or 1.0)) ** -1.5)

    def problem(self, alpha: float) -> Problem:
        return self.batch.penalised(self.norm.at(alpha)) if alpha else self.batch.problem

    def classes(self, zeta: Array) -> tuple[Array, Array]:
        """Which columns have a value and which have slopes, by exact zeros or by the paper's threshold."""
        n, order, _ = self.batch.design.layout
        zeta = zeta.reshape(self.batch.design.layout) / self.y_scale
        has_value = np.linalg.norm(zeta[:, 0], axis=0) > self.threshold * n
        slopes = np.sqrt((zeta[:, 1:] ** 2).sum(axis=(0, 1))) > self.threshold * n * (order - 1)
        return has_value, slopes if order > 1 else has_value

    def grid(self, n_alphas: int) -> Array:
        """From the level at which everything is zero to that at which even pure noise gets in."""
        problem, design = self.batch.problem, self.batch.design
        u = problem.weights * problem.loss.derivative(problem.y)
        top = self.norm.dual_norm(design.adjoint(u)) or 1.0
        noise = self.norm.norms(np.sqrt(design.squares(u**2 / self.row_weights[self.batch.rows]))) / self.norm.weights
        return np.geomspace(top, np.clip(noise[noise > 0].min(initial=top), 1e-4 * top, 0.1 * top), n_alphas + 1)[1:]

    def choose(
        self,
        alphas: Array,
        dimension: int | None,
        solver: tuple[str, float, int | None],
        n_jobs: int | None,
        progress: object,
    ) -> pd.DataFrame:
        """Without a ``dimension``, the paper's (15). It charges a varying effect by nh, as suits one coordinate, and
        a zero effect as much as a constant one. With it, the count is n·h^dimension and a zero effect is free."""
        rows = parallel_map(_Candidate(self, solver), alphas.tolist(), n_jobs, progress)
        results = pd.DataFrame(rows, columns=["alpha", "misfit", "n_varying", "n_constant"])
        n, h = self.row_weights.sum(), np.median(self.batch.bandwidths) / self.unit
        local = max(n * (min(h, 1.0) ** dimension if dimension else h), 3.0)
        constants = results["n_constant"] if dimension else self.batch.design.layout[2] - results["n_varying"]
        costs = results["n_varying"] * np.log(local) / local + constants * np.log(n) / n
        results.insert(1, "criterion", np.log(results.pop("misfit") / n**2) + costs)
        return results.assign(chosen=results.index == np.argmin(results["criterion"].round(7)))


@dataclass(frozen=True, eq=False)
class _Candidate:
    shrinkage: Shrinkage
    solver: tuple[str, float, int | None]

    def __call__(self, alpha: float) -> tuple[float, float, int, int]:
        problem = self.shrinkage.batch.problem
        coefs = PathSolver(*self.solver).estimate(self.shrinkage.problem(alpha))
        has_value, varies = self.shrinkage.classes(coefs[LOCAL])
        return (
            alpha,
            problem.loss_of(problem.judged_residual(coefs)) + problem.gap_floor(),
            int(varies.sum()),
            int((has_value & ~varies).sum()),
        )
