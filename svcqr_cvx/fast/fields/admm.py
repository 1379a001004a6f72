"""Over-relaxed ADMM with a symmetric Gauss–Seidel sweep: that of Hou, Meng and Tian, corrected so that it converges.

    s = prox_{loss/ρ}(a),  z = prox_{norms/κρ}(b),  a ← a + 1.6(y − fit − s),  b ← b + 1.6(δ − z)

In between, one sweep over θ and δ lowers roughness(δ) + ½ρ‖y − fit + a − 2s‖² + ½κρ‖δ + b − 2z‖². κ is ``tie``.

The centring is inside each field's linear solve, not a projection after it. The sweep over the free columns and
the fields runs forward and then back, which makes them one block of a two-block method. It stops on the gap.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields.finish import Finisher
from svcqr_cvx.fast.fields.structure import Fields, FieldSolver
from svcqr_cvx.fast.rebalancing import Schedule, checkpoints
from svcqr_cvx.linalg.cholesky import ShiftedSystem
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution, first_certified

RELAXATION = 1.6
SCHEDULE = Schedule(steps_per_round=5, rounds_per_check=4, slowing=25, memory=10)


class ADMM(FieldSolver):
    name = "admm"

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        fields, limit = Fields(problem), max_iter or 200_000
        iterate, finisher = _Iterate(fields, start), Finisher(fields, self.name, tol)
        return first_certified(finisher.check(*iterate.point(), k) for k in checkpoints(iterate, SCHEDULE, limit))


class _Iterate:
    """The paper's s, z and scaled duals u, v, held as the sums s + u and z + v from which they follow.

    Fields are multiplied by their scale, so that one ρ serves for all.
    """

    def __init__(self, fields: Fields, start: Solution | None) -> None:
        self.fields, n = fields, len(fields.site)
        self.scale = fields.scale[:, None]
        self.x = fields.x / self.scale
        self.free_part, deviations, u = fields.start(start)
        self.state = np.empty(n + 2 * deviations.size)
        self.row_sum = self.state[:n]
        self.field_sum, self.delta = self.state[n:].reshape(2, *deviations.shape)
        empty = sparse.csr_array((fields.n_sites, fields.n_sites))
        rough = fields.roughness.matrix if fields.roughness else empty
        self.systems = [ShiftedSystem(2 * level * rough) for level in fields.smoothness / fields.scale**2]
        self._use(fields.curvature())
        self.row_sum[:] = fields.problem.y - self.free_part - fields.fit(deviations) + u / self.rho
        self.delta[:] = deviations * self.scale
        self.field_sum[:] = self.delta + (fields.negative_gradient(u) - fields.roughness_gradient(deviations)) / (
            self.rho * self.scale
        )
        self._earlier = self._halves()

    def _use(self, rho: float) -> None:
        fields, self.rho = self.fields, rho
        # A field without a norm needs no copy z, and is held to it only lightly.
        self.tie = np.where(fields.alpha > 0, 0.3, 1e-4)
        self.solves: list[Callable[[Array], Array]] = []
        for term, system, x, tie in zip(fields.terms, self.systems, self.x, self.tie, strict=True):
            assert term.constraint is not None
            shift = rho * (np.bincount(fields.site, x * x, fields.n_sites) + tie)
            self.solves.append(term.constraint.restrict(partial(system.solve, shift)))

    def _proximal_points(self) -> tuple[Array, Array]:
        problem = self.fields.problem
        s = problem.loss.prox(self.row_sum, problem.weights / self.rho)
        return s, self.fields.shrink(self.field_sum, 1 / (self.rho * self.tie * self.fields.scale))

    def step(self) -> None:
        fields, site = self.fields, self.fields.site
        s, z = self._proximal_points()
        response = fields.problem.y + self.row_sum - 2 * s
        rest = response - np.einsum("ji,ji->i", self.x, self.delta.take(site, axis=1))
        self.free_part = fields.project(rest)
        rest -= self.free_part
        forward = range(len(self.x))
        for j in (*forward, *forward[-2::-1]):
            rest += self.x[j] * self.delta[j, site]
            right_side = np.bincount(site, self.x[j] * rest, fields.n_sites) + self.tie[j] * (
                2 * z[j] - self.field_sum[j]
            )
            self.delta[j] = self.solves[j](self.rho * right_side)
            rest -= self.x[j] * self.delta[j, site]
        correction = fields.project(rest)
        self.free_part += correction
        self.row_sum += RELAXATION * (rest - correction + s - self.row_sum)
        self.field_sum += RELAXATION * (self.delta - z)

    def point(self) -> tuple[Array, Array, Array]:
        s, z = self._proximal_points()
        return self.free_part, self.delta * np.any(z, axis=1, keepdims=True) / self.scale, self.rho * (self.row_sum - s)

    def _halves(self) -> tuple[Array, Array]:
        s, z = self._proximal_points()
        primal = np.r_[s, z.ravel()]
        return primal, self.state[: len(primal)] - primal

    def rebalance(self) -> bool:
        """Change ρ if one of the primal and dual variables has moved much further than the other."""
        (primal, dual), earlier = self._halves(), self._earlier
        self._earlier = primal, dual
        moved = np.linalg.norm(primal - earlier[0]), np.linalg.norm(dual - earlier[1])
        if min(moved) == 0 or 1 / 5 < moved[1] / moved[0] < 5:
            return False
        factor = float(np.clip(np.sqrt(moved[1] / moved[0]), 1 / 3, 3))
        self.state[: len(primal)] = primal + dual / factor
        self._use(self.rho * factor)
        self._earlier = self._halves()
        return True
