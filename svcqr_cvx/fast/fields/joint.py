"""Douglas–Rachford splitting for several quantiles that may not cross, with pool-adjacent-violators in each row.

    a = prox_{graph/ρ}(w),  b = prox_{rows/ρ}(2a − w) subject to r₁ ≥ r₂ ≥ … in each row,  w ← w + 1.8(b − a)

The quantiles meet only in their rows, so each keeps its own half on the graph. Within a row, pooling those that
would cross gives the constraints' multipliers μ, which merely shift the interval of each quantile's own.
"""

from dataclasses import replace
from itertools import count
from typing import cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields.driver import count_deviations, drive
from svcqr_cvx.fast.fields.finish import anchors, pliancy
from svcqr_cvx.fast.fields.smoother import Smoother
from svcqr_cvx.fast.fields.splitting import Splitting
from svcqr_cvx.fast.fields.structure import Fields, FieldSolver
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.joint import Joint, JointProblem
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.proof.repair import feasible_multipliers
from svcqr_cvx.model.solution import Dual, Solution

# With fewer deviations than this, the interior point is the quicker.
FEWEST_DEVIATIONS = 3000


class JointFields(FieldSolver):
    name, rank, general = "splitting", 55, True

    def refusal(self, problem: Problem) -> str | None:
        parts = problem.joint.parts if isinstance(problem, JointProblem) else []
        if not parts or any(part.is_unusual or not count_deviations(part) for part in parts):
            return "it needs several quantiles of a model with fields"
        return next(filter(None, map(super().refusal, parts)), None)

    def suits(self, problem: Problem) -> bool:
        return count_deviations(problem) >= FEWEST_DEVIATIONS

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        quantiles, checks = _Quantiles(cast(JointProblem, problem).joint, start), count(1)
        bounded = all(iterate.fields.alpha.all() for iterate in quantiles.each)

        def check(n_iter: int) -> Solution:
            coefs, dual = quantiles.finish()
            certificate = problem.certify(coefs, dual, tol, quick=bounded and next(checks) % 6 != 0)
            return Solution(coefs, dual, certificate, self.name, n_iter)

        return drive(quantiles, check, tol, max_iter)


class _Quantiles:
    """One iterate for each quantile, with their states end to end."""

    def __init__(self, joint: Joint, start: Solution | None) -> None:
        self.joint, models = joint, [Fields(part) for part in joint.parts]
        self.problem: Problem = joint.problem
        self.rho, self.each = 1.5 * float(np.mean([fields.curvature() for fields in models])), list[Splitting]()
        for k, fields in enumerate(models):
            rows = start and Dual(start.dual.rows.reshape(len(models), -1)[k])
            own = start and replace(start, coefs=joint.split(start.coefs)[k], dual=cast(Dual, rows))
            smoother = Smoother(fields.roughness, cast(Centred, fields.terms[0].constraint))
            self.each.append(Splitting(fields, smoother, self.rho, own))
        self.state = np.concatenate([iterate.state for iterate in self.each])
        ends = np.cumsum([len(iterate.state) for iterate in self.each])
        for iterate, state in zip(self.each, np.split(self.state, ends[:-1]), strict=True):
            iterate.keep_state_in(state)
        self.low, self.high = (end.reshape(len(models), -1) for end in self.problem.box)

    def step(self) -> float:
        wanted, stiffness = np.empty((2, *self.low.shape))
        for k, iterate in enumerate(self.each):
            iterate.graph_half()
            wanted[k, iterate.rows], stiffness[k, iterate.rows] = iterate.rows_at_rest()
        self.u, self.mu = pooled_multipliers(wanted, stiffness, self.low, self.high)
        for iterate, low, high, net in zip(self.each, self.low, self.high, _net(self.mu), strict=True):
            iterate.low, iterate.high = (low + net)[iterate.rows], (high + net)[iterate.rows]
        return sum(iterate.row_half() for iterate in self.each)

    def objective(self) -> float:
        return sum(iterate.objective() for iterate in self.each)

    def parts(self) -> tuple[Array, Array]:
        primal = np.concatenate([iterate.parts()[0] for iterate in self.each])
        return primal, self.state - primal

    def change_rho(self, rho: float) -> None:
        self.rho = rho
        for iterate in self.each:
            iterate.change_rho(rho)

    def finish(self) -> tuple[dict[str, Array], Dual]:
        """The iterate with the two corrections of :class:`Finisher`."""
        free_parts, deviations, totals = zip(*(iterate.point() for iterate in self.each), strict=True)
        u, mu = feasible_multipliers(self.problem, self.u.ravel(), self.mu.ravel())
        feasible = u.reshape(self.u.shape) + _net(mu.reshape(self.mu.shape))
        tangents = [anchors(e.fields, d, f, e.newton) for e, d, f in zip(self.each, deviations, feasible, strict=True)]
        settled = self._settle(np.array(free_parts), list(deviations), np.array(totals))
        coefs = [e.fields.coefs(free, d) for e, free, d in zip(self.each, free_parts, settled, strict=True)]
        return self.joint.merge(coefs), Dual(u, self.joint.merge(tangents), mu)

    def _settle(self, free_parts: Array, deviations: list[Array], totals: Array) -> list[Array]:
        """Move each site's deviations until its residuals that belong at zero, or at the next one, are there."""
        models, targets = [iterate.fields for iterate in self.each], self.problem.y.reshape(totals.shape) - free_parts
        gives = [pliancy(fields, d) for fields, d in zip(models, deviations, strict=True)]
        crowds = [np.bincount(fields.site)[fields.site] for fields in models]
        softness = np.array([(f.x**2 * give[:, f.site]).sum(axis=0) for f, give in zip(models, gives, strict=True)])
        stiffness = 1 / (crowds * softness + 1e-9 * softness.mean() + 1e-100)
        for _ in range(4 if np.max(crowds) == 1 else 20):
            residuals = targets - [fields.fit(d) for fields, d in zip(models, deviations, strict=True)]
            u, mu = pooled_multipliers(totals + stiffness * residuals, stiffness, self.low, self.high)
            changes = u + _net(mu) - totals
            totals = totals + changes
            moves = zip(models, deviations, gives, changes, strict=True)
            deviations = [
                fields.centre(d + give * fields.negative_gradient(change)) for fields, d, give, change in moves
            ]
        return deviations


def _net(mu: Array) -> Array:
    """For each quantile, the multiplier of the constraint below it less that of the one above."""
    return -np.diff(mu, axis=0, prepend=0.0, append=0.0)


@compiled
def pooled_multipliers(wanted: Array, stiffness: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The multipliers of each quantile's loss, and of the constraints between quantiles. Arrays are quantiles by rows.

    A total multiplier f leaves a residual of (wanted − f) / stiffness. Residuals must fall as the quantile rises,
    so neighbours that would rise are pooled.
    """
    n_quantiles, n = wanted.shape
    u, mu = np.empty((n_quantiles, n)), np.zeros((n_quantiles - 1, n))
    first, residual, sums = np.empty(n_quantiles + 1, np.intp), np.empty(n_quantiles), np.empty((n_quantiles, 4))
    for i in range(n):
        pools = 0
        for k in range(n_quantiles):
            first[pools], want, stiff, least, most = k, wanted[k, i], stiffness[k, i], low[k, i], high[k, i]
            while True:
                residual[pools] = (want - min(max(want, least), most)) / stiff
                if pools == 0 or residual[pools] <= residual[pools - 1]:
                    break
                pools -= 1
                want, stiff = want + sums[pools, 0], stiff + sums[pools, 1]
                least, most = least + sums[pools, 2], most + sums[pools, 3]
            sums[pools, 0], sums[pools, 1], sums[pools, 2], sums[pools, 3] = want, stiff, least, most
            pools += 1
        first[pools] = n_quantiles
        for pool in range(pools):
            # The lowest quantiles take all they can of the pool's total, which keeps every μ non-negative.
            spare, running = min(max(sums[pool, 0], sums[pool, 2]), sums[pool, 3]) - sums[pool, 2], 0.0
            for k in range(first[pool], first[pool + 1]):
                u[k, i] = min(low[k, i] + max(spare, 0.0), high[k, i])
                spare -= u[k, i] - low[k, i]
                running += u[k, i] - wanted[k, i] + stiffness[k, i] * residual[pool]
                if k + 1 < first[pool + 1]:
                    mu[k, i] = max(running, 0.0)
    return u, mu
