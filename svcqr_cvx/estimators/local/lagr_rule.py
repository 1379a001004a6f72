"""LAGR at a batch of sites: the adaptive weights, and each site's level by AICc."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.local.declaration import LOCAL, Batch
from svcqr_cvx.fast.local.least_squares import LocalLeastSquares, site_groups
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.penalties.separable import GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.terms.scaling import level_factor
from svcqr_cvx.tuning.pilots import PILOT_TOL

SMALLEST_ALPHA = 1e-7
"""The end of a site's automatic grid, as a fraction of its start. Levels go as the cube of the effects."""


@dataclass(frozen=True, eq=False)
class SiteLasso:
    """Adds alphaₜ Σⱼ ‖ζ̃ⱼ‖^−gamma ‖ζⱼ‖ at each site, without the intercept. ``count`` turns weights into rows."""

    batch: Batch
    gamma: float
    y_scale: float
    count: float

    @cached_property
    def _solver(self) -> LocalLeastSquares | PathSolver:
        return LocalLeastSquares() if isinstance(self.batch.problem.loss, SquaredLoss) else PathSolver(tol=1e-6)

    def _solve(self, problem: Problem) -> tuple[Coefs, Array]:
        """The coefficients, and each site's loss."""
        if isinstance(solver := self._solver, LocalLeastSquares):
            return solver.estimate(problem, 1e-9, None) or {}, solver.site_losses()
        coefs = solver.estimate(problem)
        residual = problem.judged_residual(coefs)
        return coefs, self.batch.sums(problem.weights * problem.loss.value(residual))

    def _sizes(self, zeta: Array) -> Array:
        return np.linalg.norm(zeta.reshape(self.batch.design.layout), axis=1)

    @cached_property
    def _pilot(self) -> tuple[Array, Array]:
        if (problem := self.batch.problem).loss.is_paired:  # the weights must not depend on where a search stops
            coefs = PathSolver(tol=PILOT_TOL).solve(problem).coefs
            losses = self.batch.sums(problem.weights * problem.loss.value(problem.residual(coefs)))
        else:
            coefs, losses = self._solve(problem)
        return np.maximum(self._sizes(coefs[LOCAL]), 1e-9 * self.y_scale), losses

    @cached_property
    def _weights(self) -> Array:
        weights = np.minimum((self._pilot[0] / self.y_scale) ** -min(self.gamma, 20), 1e12)
        weights[:, 0] = 0.0
        return weights * level_factor(self.batch.problem.loss, self.y_scale, 1)

    def problem(self, alphas: Array) -> Problem:
        if not alphas.any():
            return self.batch.problem
        return self.batch.penalised(GroupNorm(1.0, self._groups, (alphas[:, None] * self._weights).ravel()))

    @cached_property
    def _groups(self) -> Array:
        return site_groups(self.batch.design)

    def _alphas_max(self) -> Array:
        """From the fit of the intercept alone. The check loss takes the bound that its multipliers' sizes give."""
        problem, design = self.batch.problem, self.batch.design
        if not problem.loss.kinked:
            residual = problem.residual(self._solve(self.problem(np.full(design.n_sites, 1e30)))[0])
            gradient = design.adjoint(problem.weights * problem.loss.derivative(residual))
        else:
            gradient = (
                np.sqrt(design.squares(problem.weights) * np.repeat(self.batch.sums(problem.weights), design.width)) / 2
            )
        return 1.001 * (self._sizes(gradient)[:, 1:] / self._weights[:, 1:]).max(axis=1, initial=0.0)

    def choose(self, grid: Array | None, n_alphas: int) -> Array:
        """Each site's level with the lowest AICc; among equals the largest."""
        (n_sites, order, p), (pilot, pilot_losses) = self.batch.design.layout, self._pilot
        levels = (
            np.outer(np.geomspace(1, SMALLEST_ALPHA, n_alphas), self._alphas_max())
            if grid is None
            else np.outer(grid, np.ones(n_sites))
        )
        rows, problem = self.count * self.batch.sums(self.batch.closeness), self.batch.problem
        loss = problem.loss
        floor = 1e-9 * self.batch.sums(problem.weights) * (1 if loss.is_paired else loss.value(np.array(self.y_scale)))
        # The deviance is the sum of squares over the variance, or twice the check loss over its mean.
        unit = np.maximum(pilot_losses, floor) / np.maximum(rows - p * order, 0.1 * rows) / (1 + problem.loss.kinked)
        if isinstance(loss, Family) and loss.is_whole:  # the dispersion is at least 1, and for yes or no just that
            unit = np.maximum(unit * (not loss.is_yes_or_no), self.batch.scale / (2 * self.count))
        criteria = np.empty(levels.shape)
        for k, alphas in enumerate(levels):
            coefs, losses = self._solve(self.problem(alphas))
            sizes = self._sizes(coefs[LOCAL])[:, 1:]
            df = order + ((sizes > 0) + np.minimum(sizes / pilot[:, 1:], 1) * (order - 1)).sum(axis=1)
            criteria[k] = losses / unit + 2 * df + 2 * df * (df + 1) / np.maximum(rows - df - 1, 1e-3)
        return levels[np.argmax(criteria <= criteria.min(axis=0) + 1e-4, axis=0), np.arange(n_sites)]
