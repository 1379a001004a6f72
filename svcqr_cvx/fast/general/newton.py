"""The steps of a primal-dual interior-point method, with Mehrotra's corrector and Nesterov–Todd scaling.

For the check loss with free columns it is the Frisch–Newton method of linear quantile regression.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from svcqr_cvx.fast.general.blocks import BlockSystem
from svcqr_cvx.fast.general.cones import Cones
from svcqr_cvx.fast.general.rows import Rows
from svcqr_cvx.fast.general.stacked import Stacked
from svcqr_cvx.linalg.normal import NormalSystem
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual


class Stop(NamedTuple):
    """An iterate worth looking at. After a ``last`` one, rounding or the limit allows no other."""

    coefs: Coefs
    dual: Dual
    gap: float
    n_iter: int
    last: bool


def interior_points(problem: Problem, gaps: tuple[float, ...], limit: int) -> Iterator[Stop]:
    """The first iterate within each of the falling relative ``gaps``, and then every further one."""
    iterate, pending = _Iterate(Stacked(problem)), list(gaps)
    objective = np.inf
    for n_iter in range(1, limit + 1):
        with np.errstate(all="ignore"):
            last = not iterate.step() or n_iter == limit
        stacked = iterate.stacked
        excess = stacked.unit * stacked.weight * iterate.complementarity()
        if excess <= pending[0] * objective or last:
            coefs = stacked.coefs(iterate.beta)
            objective = max(problem.objective(coefs), problem.gap_floor())
            gap = excess / objective
            last = last or (gap < 1e-7 * gaps[-1] and iterate.infeasibility < 1e-12)
            if gap <= pending[0] or last:
                yield Stop(coefs, stacked.dual(iterate.rows.u, iterate.nu), gap, n_iter, last)
                pending = [goal for goal in pending[:-1] if goal < gap] + pending[-1:]
        if last:
            return


class _Iterate:
    def __init__(self, stacked: Stacked) -> None:
        self.stacked, problem = stacked, stacked.problem
        self.counted = problem.weights > 0
        low, high = (
            np.where(self.counted, b / stacked.weight, s * np.inf) for b, s in zip(problem.box, (-1, 1), strict=True)
        )
        self.target = np.r_[stacked.y, stacked.target]
        with np.errstate(invalid="ignore"):
            start = 1.0 if len(stacked.levels) else 0.3
            self.rows = Rows(self.target, np.r_[low, stacked.low], np.r_[high, stacked.high], start)
        self.slope = np.r_[np.where(self.counted, 0.0, np.inf), np.zeros(len(stacked.target))]
        self.cones = Cones(stacked.members, stacked.owners, stacked.levels, len(stacked.y))
        self.beta, self.nu, self.fit = (
            np.zeros(stacked.size),
            np.zeros(len(stacked.c_target)),
            np.zeros(len(self.target)),
        )
        self.is_linear = problem.loss.kinked and not self.cones.count and stacked.hessian is None
        self.infeasibility = 1.0
        """The fraction of the starting point's infeasibility that is left."""
        self.system = (
            BlockSystem(stacked.windows, stacked.members, stacked.owners)
            if stacked.windows
            else NormalSystem(stacked.a, stacked.m, stacked.hessian, stacked.c, stacked.members, stacked.owners)
        )

    def complementarity(self) -> float:
        return self.rows.complementarity + self.cones.complementarity()

    def _linearise(self) -> None:
        stacked, residual = self.stacked, self.target - self.fit
        if not stacked.problem.loss.kinked:
            n, weights = len(stacked.y), np.where(self.counted, stacked.problem.weights / stacked.weight, 1.0)
            at, slope = stacked.problem.loss.residual_at(self.rows.u[:n] / weights)
            residual[:n] -= at / stacked.unit
            self.slope[:n] = np.where(self.counted, slope / (stacked.unit * weights), np.inf)
        self.rows.linearise(residual, self.slope)

    def step(self) -> bool:
        """One predictor-corrector step. False when rounding leaves no way forward."""
        stacked, rows, cones = self.stacked, self.rows, self.cones
        self._linearise()
        diagonal, border = np.zeros(stacked.size), None
        imbalance = np.zeros(stacked.size) if stacked.hessian is None else -(stacked.hessian @ self.beta)
        if cones.count:
            diagonal[cones.members], border = cones.rescale()
            imbalance[cones.members] += cones.z.tail
        try:
            solve = self.system.factor(rows.stiffness, diagonal, border)
        except (RuntimeError, ValueError):  # a zero pivot, or a matrix that is no longer finite
            return False
        misfit = stacked.c_target - stacked.c @ self.beta if len(self.nu) else self.nu
        mu, bent = 0.0, None
        for refined in (False, True):  # the predictor only steers
            b = imbalance + stacked.adjoint(rows.u + rows.dual_step(mu), self.nu)
            if cones.count:
                b[cones.members] += cones.dual_step(target := cones.target(mu, bent))
            beta, nu = solve(b, misfit, refined)
            speeds = np.array(rows.complete(change := stacked.fit(beta)))
            if cones.count:
                speeds = np.maximum(speeds, cones.speed(bent := cones.direction(target, beta[cones.members])))
            # Only in a linear program may the primal and the dual point take steps of different lengths.
            speeds = speeds if self.is_linear else np.full(2, speeds.max())
            mu = (
                np.mean(1 - 1 / np.maximum(speeds, 1.0)) ** 3
                * self.complementarity()
                / max(rows.count + cones.count, 1)
            )
        reach = 0.97 if cones.count else 0.999
        length, dual_length = reach / np.maximum(speeds, reach)
        if not max(length, dual_length) > 1e-8 or not np.isfinite(beta).all():
            return False
        self.beta, self.nu, self.fit = self.beta + length * beta, self.nu - dual_length * nu, self.fit + length * change
        self.infeasibility *= 1 - min(length, dual_length, 0.99)
        rows.move(length, dual_length)
        if bent:
            cones.move(bent, length)
        return True
