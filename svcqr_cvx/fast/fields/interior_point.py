"""A primal-dual interior-point method, with Mehrotra's corrector and Nesterov–Todd scaling of the norms.

Without fields it is the Frisch–Newton method of linear quantile regression. With them, each step factorises a
system that couples all fields, which is slow but indifferent to degeneracy and scaling.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import linalg, sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.fast.fields.cones import Cone, longest_step
from svcqr_cvx.fast.fields.structure import Fields, FieldSolver
from svcqr_cvx.linalg.column_space import gram
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.model.solver import typical_size, with_exact_zeros


class InteriorPoint(FieldSolver):
    name = "interior_point"

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        iterate, limit = _Iterate(Fields(problem)), max_iter or 100
        found: list[Solution] = []
        for n_iter in range(1, limit + 1):
            moved = iterate.step()
            gap = iterate.complementarity() / max(iterate.objective(), 1e-12)
            last = not moved or n_iter == limit or gap < 1e-7 * tol
            if gap < 0.1 * tol or last:
                found.append(with_exact_zeros(problem, *iterate.point(), tol, self.name, n_iter))
                if found[-1].certificate.certified or last:
                    break
        return min(found, key=lambda solution: solution.certificate.relative_gap)


@dataclass
class _Direction:
    beta: Array
    nu: Array
    u: Array
    above: Array
    below: Array
    cones: list[tuple[Array, Array]]


class _Iterate:
    """Residuals are ``above − below``; the multipliers u stay inside their box. All is scaled to order 1."""

    def __init__(self, fields: Fields) -> None:
        self.fields, problem = fields, fields.problem
        self.rows = np.flatnonzero(problem.weights)
        self.weight = typical_size(problem.weights)
        self.unit = self.weight / fields.curvature()
        self.origin = fields.start(None)[0]
        self.y = ((problem.y - self.origin) / self.unit)[self.rows]
        self.low, self.high = (bound[self.rows] / self.weight for bound in problem.box)

        space, m = fields.space, fields.n_sites
        whiten = not sparse.issparse(space.columns) and space.ill_conditioned
        self.free = space.columns @ (space.whitener if whiten else sparse.diags_array(1 / space.norms))
        q = self.free.shape[1]
        self.blocks = [slice(q + j * m, q + (j + 1) * m) for j in range(len(fields.terms))]
        self.a: Matrix = self.free[self.rows]
        self.hessian, self.centring = sparse.csr_array((q, q)), sparse.csr_array((0, q))
        if fields.terms:
            self._add_fields()
        alphas = fields.alpha / (fields.scale * self.weight)
        self.cones = [Cone(block, alpha) for block, alpha in zip(self.blocks, alphas, strict=True) if alpha]

        self.beta, self.nu = np.zeros(self.a.shape[1]), np.zeros(self.centring.shape[0])
        self.u = (self.low + self.high) / 2
        self.above, self.below = np.maximum(self.y, 0) + 1, np.maximum(-self.y, 0) + 1

    def _add_fields(self) -> None:
        fields = self.fields
        designs = [term.design.matrix()[self.rows] / s for term, s in zip(fields.terms, fields.scale, strict=True)]
        self.a = sparse.hstack([sparse.csr_array(self.a), *designs], format="csr")
        rough = fields.roughness.matrix if fields.roughness else sparse.csr_array((fields.n_sites,) * 2)
        levels = 2 * fields.smoothness * self.unit / (fields.scale**2 * self.weight)
        self.hessian = sparse.block_diag([self.hessian, *(level * rough for level in levels)], format="csr")
        constraints = [term.constraint.matrix for term in fields.terms if term.constraint]
        self.centring = sparse.block_diag([self.centring, *constraints], format="csr")

    def complementarity(self) -> float:
        rows = self.above @ (self.high - self.u) + self.below @ (self.u - self.low)
        return float(rows + sum(cone.s @ cone.z for cone in self.cones))

    def objective(self) -> float:
        loss = self.above @ self.high - self.below @ self.low
        return float(loss + self.beta @ (self.hessian @ self.beta) / 2 + sum(c.s[0] * c.z[0] for c in self.cones))

    def point(self) -> tuple[Coefs, Array]:
        fields, u = self.fields, np.zeros(len(self.origin))
        u[self.rows] = self.weight * self.u
        beta = self.unit * self.beta
        deviations = np.array([beta[block] / s for block, s in zip(self.blocks, fields.scale, strict=True)])
        return fields.coefs(self.origin + self.free @ beta[: self.free.shape[1]], deviations), u

    def step(self) -> bool:
        """One predictor-corrector step. False when rounding leaves no way forward."""
        with np.errstate(all="ignore"):
            room_up, room_down = self.high - self.u, self.u - self.low
            try:
                direction = self._newton_system(room_up, room_down)
            except (RuntimeError, ValueError):  # a zero pivot, or a matrix that is no longer finite
                return False
            up, down = -self.above * room_up, -self.below * room_down
            d = direction(up, down, [cone.target(0.0) for cone in self.cones])
            length = self._longest(d)
            mu = (1 - length) ** 3 * self.complementarity() / (2 * len(self.y) + len(self.cones))
            targets = [cone.target(mu, *pair) for cone, pair in zip(self.cones, d.cones, strict=True)]
            d = direction(up + mu + d.above * d.u, down + mu - d.below * d.u, targets)
            length = 0.99 * self._longest(d)
        if not length > 1e-8 or not np.isfinite(d.u).all():
            return False
        for name in ("beta", "nu", "u", "above", "below"):
            setattr(self, name, getattr(self, name) + length * getattr(d, name))
        for cone, (ds, dz) in zip(self.cones, d.cones, strict=True):
            cone.s, cone.z = cone.s + length * ds, cone.z + length * dz
        return True

    def _longest(self, d: _Direction) -> float:
        ratios = (
            -d.above / self.above,
            -d.below / self.below,
            d.u / (self.high - self.u),
            d.u / (self.low - self.u),
        )
        length = 1 / max(1.0, *(float(ratio.max()) for ratio in ratios))
        for cone, (ds, dz) in zip(self.cones, d.cones, strict=True):
            length = min(length, longest_step(cone.s, ds), longest_step(cone.z, dz))
        return length

    def _newton_system(self, room_up: Array, room_down: Array) -> Callable[[Array, Array, list[Array]], _Direction]:
        stiffness = 1 / (self.above / room_up + self.below / room_down)
        misfit = self.y - self.a @ self.beta - self.above + self.below
        imbalance = self.a.T @ self.u - self.hessian @ self.beta - self.centring.T @ self.nu
        for cone in self.cones:
            cone.rescale()
            imbalance[cone.block] += cone.z[1:]
        solve = self._sparse_solver(stiffness) if self.blocks else _dense_solver(gram(self.a, stiffness))

        def direction(up: Array, down: Array, targets: list[Array]) -> _Direction:
            wanted = misfit - up / room_up + down / room_down
            b = imbalance + self.a.T @ (stiffness * wanted)
            for cone, target in zip(self.cones, targets, strict=True):
                b[cone.block] += cone.force(target)
            x = solve(np.r_[b, -self.centring @ self.beta, np.zeros(len(self.cones))])
            beta = x[: len(b)]
            u = stiffness * (wanted - self.a @ beta)
            cones = [cone.direction(target, beta[cone.block]) for cone, target in zip(self.cones, targets, strict=True)]
            above, below = (up + self.above * u) / room_up, (down - self.below * u) / room_down
            return _Direction(beta, x[len(b) : len(b) + len(self.nu)], u, above, below, cones)

        return direction

    def _sparse_solver(self, stiffness: Array) -> Callable[[Array], Array]:
        """A norm's Hessian is a multiple of I less a rank-one part, which gets a row and column of its own."""
        size = len(self.beta)
        diagonal, border = np.zeros(size), np.zeros((size, len(self.cones)))
        for column, cone in enumerate(self.cones):
            diagonal[cone.block], border[cone.block, column] = cone.hessian()
        normal = self.a.T @ sparse.diags_array(stiffness) @ self.a + self.hessian + sparse.diags_array(diagonal)
        edge = sparse.hstack([self.centring.T, sparse.csr_array(border)])
        corner = np.r_[np.zeros(len(self.nu)), np.ones(len(self.cones))]
        matrix = sparse.block_array([[normal, edge], [edge.T, sparse.diags_array(corner)]], format="csc")
        pivots = normal.diagonal() + 1e-4
        # A smaller pivot for the constraints would cost as many digits wherever it is eliminated first.
        nudge = np.r_[1e-13 * pivots, -1e-3 * (self.centring**2 @ (1 / pivots)), np.zeros(len(self.cones))]
        factor = qdldl.Solver(sparse.csc_matrix(matrix + sparse.diags_array(nudge)))
        return _refined(factor.solve, matrix)


def _dense_solver(matrix: Array) -> Callable[[Array], Array]:
    nudged = matrix + np.diag(1e-13 * matrix.diagonal() + 1e-100)
    factor = linalg.cho_factor(nudged)
    return _refined(lambda b: linalg.cho_solve(factor, b, check_finite=False), matrix)


def _refined(solve: Callable[[Array], Array], matrix: Matrix) -> Callable[[Array], Array]:
    def refined(b: Array) -> Array:
        x, left = np.zeros_like(b), b
        for _ in range(8):
            better = x + solve(left)
            remaining = b - matrix @ better
            if x.any() and not remaining @ remaining < left @ left:
                break
            x, left = better, remaining
            if left @ left <= 1e-26 * (b @ b):
                break
        return x

    return refined
