"""Splitting for several quantiles that may not cross.

The levels meet only in their rows, so each keeps its own half on the graph. Within a row, pooling the levels that
would cross gives the constraints' multipliers, and those merely shift the interval of each level's own.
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
        levels, checks = _Levels(cast(JointProblem, problem).joint, start), count(1)
        bounded = all(level.fields.alpha.all() for level in levels.each)

        def check(n_iter: int) -> Solution:
            coefs, dual = levels.finish()
            certificate = problem.certify(coefs, dual, tol, quick=bounded and next(checks) % 6 != 0)
            return Solution(coefs, dual, certificate, self.name, n_iter)

        return drive(levels, check, tol, max_iter)


class _Levels:
    """One iterate for each level, with their states end to end."""

    def __init__(self, joint: Joint, start: Solution | None) -> None:
        self.joint, models = joint, [Fields(part) for part in joint.parts]
        self.problem: Problem = joint.problem
        self.rho, self.each = 1.5 * float(np.mean([fields.curvature() for fields in models])), list[Splitting]()
        for k, fields in enumerate(models):
            rows = start and Dual(start.dual.rows.reshape(len(models), -1)[k])
            own = start and replace(start, coefs=joint.split(start.coefs)[k], dual=cast(Dual, rows))
            smoother = Smoother(fields.roughness, cast(Centred, fields.terms[0].constraint))
            self.each.append(Splitting(fields, smoother, self.rho, own))
        self.state = np.concatenate([level.state for level in self.each])
        ends = np.cumsum([len(level.state) for level in self.each])
        for level, state in zip(self.each, np.split(self.state, ends[:-1]), strict=True):
            level.keep_state_in(state)
        self.low, self.high = (end.reshape(len(models), -1) for end in self.problem.box)

    def step(self) -> float:
        wanted, stiffness = np.empty((2, *self.low.shape))
        for k, level in enumerate(self.each):
            level.graph_half()
            wanted[k, level.rows], stiffness[k, level.rows] = level.rows_at_rest()
        self.u, self.links = pooled_multipliers(wanted, stiffness, self.low, self.high)
        for level, low, high, push in zip(self.each, self.low, self.high, _pushes(self.links), strict=True):
            level.low, level.high = (low + push)[level.rows], (high + push)[level.rows]
        return sum(level.row_half() for level in self.each)

    def objective(self) -> float:
        return sum(level.objective() for level in self.each)

    def parts(self) -> tuple[Array, Array]:
        primal = np.concatenate([level.parts()[0] for level in self.each])
        return primal, self.state - primal

    def change_rho(self, rho: float) -> None:
        self.rho = rho
        for level in self.each:
            level.change_rho(rho)

    def finish(self) -> tuple[dict[str, Array], Dual]:
        """The iterate with the two corrections of :class:`Finisher`."""
        free_parts, deviations, totals = zip(*(level.point() for level in self.each), strict=True)
        u, links = feasible_multipliers(self.problem, self.u.ravel(), self.links.ravel())
        forces = u.reshape(self.u.shape) + _pushes(links.reshape(self.links.shape))
        tangents = [anchors(e.fields, d, f, e.newton) for e, d, f in zip(self.each, deviations, forces, strict=True)]
        settled = self._settle(np.array(free_parts), list(deviations), np.array(totals))
        coefs = [e.fields.coefs(free, d) for e, free, d in zip(self.each, free_parts, settled, strict=True)]
        return self.joint.merge(coefs), Dual(u, self.joint.merge(tangents), links)

    def _settle(self, free_parts: Array, deviations: list[Array], totals: Array) -> list[Array]:
        """Move each site's deviations until its residuals that belong at zero, or level with the next, are there."""
        models, targets = [level.fields for level in self.each], self.problem.y.reshape(totals.shape) - free_parts
        gives = [pliancy(fields, d) for fields, d in zip(models, deviations, strict=True)]
        crowds = [np.bincount(fields.site)[fields.site] for fields in models]
        softness = np.array([(f.x**2 * give[:, f.site]).sum(axis=0) for f, give in zip(models, gives, strict=True)])
        stiffness = 1 / (crowds * softness + 1e-9 * softness.mean() + 1e-100)
        for _ in range(4 if np.max(crowds) == 1 else 20):
            residuals = targets - [fields.fit(d) for fields, d in zip(models, deviations, strict=True)]
            u, links = pooled_multipliers(totals + stiffness * residuals, stiffness, self.low, self.high)
            changes = u + _pushes(links) - totals
            totals = totals + changes
            moves = zip(models, deviations, gives, changes, strict=True)
            deviations = [fields.centre(d + give * fields.force(change)) for fields, d, give, change in moves]
        return deviations


def _pushes(links: Array) -> Array:
    """On each level, the push from the constraint below it less that from the one above."""
    return -np.diff(links, axis=0, prepend=0.0, append=0.0)


@compiled
def pooled_multipliers(wanted: Array, stiffness: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The multipliers of each level's loss, and of the constraints between levels. Arrays are levels by rows.

    A total force f leaves a residual of (wanted − f) / stiffness. Residuals must fall from level to level, so
    neighbours that would rise are pooled.
    """
    n_levels, n = wanted.shape
    u, links = np.empty((n_levels, n)), np.zeros((n_levels - 1, n))
    first, residual, sums = np.empty(n_levels + 1, np.intp), np.empty(n_levels), np.empty((n_levels, 4))
    for i in range(n):
        pools = 0
        for k in range(n_levels):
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
        first[pools] = n_levels
        for pool in range(pools):
            # The lowest levels take all they can of the pool's force, which keeps every link non-negative.
            spare, link = min(max(sums[pool, 0], sums[pool, 2]), sums[pool, 3]) - sums[pool, 2], 0.0
            for k in range(first[pool], first[pool + 1]):
                u[k, i] = min(low[k, i] + max(spare, 0.0), high[k, i])
                spare -= u[k, i] - low[k, i]
                link += u[k, i] - wanted[k, i] + stiffness[k, i] * residual[pool]
                if k + 1 < first[pool + 1]:
                    links[k, i] = max(link, 0.0)
    return u, links
