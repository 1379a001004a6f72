"""An inexact primal-dual interior-point method, whose Newton steps are solved by preconditioned conjugate gradients.

The sparse coefficients are never unknowns: they follow from the multipliers u, and add Ku to the fit. With S the rows'
stiffness and f the step that u would take if the fit stood still, each step solves the mixed-model equations

    (S⁻¹ + K) Δu + ZΔθ = S⁻¹f,    Z'Δu − HΔθ = Hθ − Z'u.

What conjugate gradients leave over shows as a misfit of the rows, which the next step corrects. Several quantiles that
may not cross are coupled only within each row, where S is then a small matrix. Bounds Mθ ≥ b on dense
coefficients are more rows, whose stiffness joins H.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.general.rows import Rows
from svcqr_cvx.linalg.column_space import column_norms, rows_times
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.mixed import Blocks, DenseBlock, MixedSystem, SparseBlock
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.designs import Columns, Multiplied
from svcqr_cvx.model.joint import JointProblem
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution, first_certified
from svcqr_cvx.model.solver import Solver, typical_size
from svcqr_cvx.model.terms import Term

MAX_ITER, MOST_CHECKS = 100, 10


class InexactNewton(Solver):
    name, rank, general = "inexact_newton", 15, True

    def refusal(self, problem: Problem) -> str | None:
        parts = _parts(problem)
        if not any(isinstance(term.design, Multiplied) for part in parts for term in part.terms):
            return "it needs a Surface or a Detail"
        if any(part.couplings or not part.is_built_in for part in parts) or not problem.weights.all():
            return "it takes no bound across terms, piece of your own or row of weight zero"
        for term in (term for part in parts for term in part.terms):
            has_rows = term.variations or any(limit.low or not _is_dense(term) for limit in term.limits)
            if term.norm or term.constraint or has_rows or not (_is_dense(term) or _is_sparse(term)):
                return (
                    f"term {term.name!r} is no Surface or Detail with a quadratic penalty, and no set of free columns"
                )
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        return first_certified(self._checked(problem, tol, max_iter or MAX_ITER))

    def _checked(self, problem: Problem, tol: float, limit: int) -> Iterator[Solution]:
        iterate, checks = _Iterate(problem), 0
        for n_iter in range(1, limit + 1):
            with np.errstate(all="ignore"):
                last = not iterate.step() or n_iter == limit
            if last or iterate.gap() <= 0.5 * tol:
                coefs, dual = iterate.point()
                yield Solution(coefs, dual, problem.certify(coefs, dual, tol), self.name, n_iter)
                if last or (checks := checks + 1) == MOST_CHECKS:
                    return


def _parts(problem: Problem) -> list[Problem]:
    return list(problem.joint.parts) if isinstance(problem, JointProblem) else [problem]


def _is_dense(term: Term) -> bool:
    diagonal = term.quadratic is None or term.quadratic.roughness.is_diagonal
    return isinstance(term.design, Columns | Multiplied) and diagonal and not _is_sparse(term)


def _is_sparse(term: Term) -> bool:
    definite = term.quadratic is not None and not term.quadratic.roughness.null_space.shape[1]
    return definite and isinstance(term.design, Multiplied) and term.design.table.is_sparse


class _Iterate:
    """Residuals are in ``unit`` and multipliers in ``weight``.

    The rows are those of the loss, then the bounds, and then those between quantiles.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.parts = problem, _parts(problem)
        self.y = np.array([part.y for part in self.parts])
        self.unit = typical_size(self.y - np.median(self.y))
        slope = (
            1.0 if np.isfinite(problem.loss.domain).all() else problem.loss.derivative(np.full(self.y.size, self.unit))
        )
        self.weight = typical_size(problem.weights) * float(np.mean(np.abs(slope)))
        self.blocks = [self._blocks(part) for part in self.parts]
        self.precision = np.concatenate([blocks.precision for blocks in self.blocks])[:, None]
        # The steps start from the least-squares fit of the free columns, so that an offset of y does not set the scale.
        self.theta = np.concatenate([self._origin(part) for part in self.parts])[:, None] / self.unit
        starts = zip(
            self.blocks, np.split(self.theta, np.cumsum([len(b.precision) for b in self.blocks])[:-1]), strict=True
        )
        self.residual = self.y / self.unit - np.array([blocks.apply(theta)[:, 0] for blocks, theta in starts])
        self.followed = np.zeros((*self.y.shape, 1))
        """The multipliers that the sparse coefficients follow from. Each step takes them towards the true ones."""
        self._stack_bounds()
        count = len(self.floors) + self.y.size - self.y.shape[1]
        low, high = (
            np.r_[end / self.weight, np.full(count, other)] for end, other in zip(problem.box, (0, np.inf), strict=True)
        )
        with np.errstate(invalid="ignore"):
            self.rows = Rows(self._residuals(), low, high, 0.3)

    def _stack_bounds(self) -> None:
        """As rows of unit length on θ."""
        blocks, floors = [], [np.empty(0)]
        for term in (term for part in self.parts for term in part.terms if _is_dense(term)):
            blocks.append(
                sparse.vstack([sparse.csr_array((0, term.size)), *(k.matrices[term.name] for k in term.limits)])
            )
            floors += [limit.target for limit in term.limits]
        bounds = sparse.block_diag(blocks, format="csr")
        self.lengths = np.maximum(column_norms(bounds.T), 1e-300)
        self.bounds, self.floors = (
            rows_times(bounds, 1 / self.lengths),
            np.concatenate(floors) / self.lengths / self.unit,
        )
        self.bounded = slice(self.y.size, self.y.size + len(self.floors))

    def _residuals(self) -> Array:
        return self._to_rows(self.residual, self.floors - self.bounds @ self.theta[:, 0])

    def _blocks(self, part: Problem) -> Blocks:
        dense, rough, ones, shared = [], [], np.ones(len(part.y)), {}
        for term in part.terms:
            design: Any = term.design
            stiffness = 2 * term.quadratic.level * self.unit / self.weight if term.quadratic else 0.0
            if _is_dense(term):
                by, table = (
                    (design.by, design.table) if isinstance(design, Multiplied) else (ones, Tabulated(design.values))
                )
                diagonal = term.quadratic.roughness.matrix.diagonal() if term.quadratic else np.zeros(term.size)
                dense.append(DenseBlock(by, table, stiffness * diagonal))
            elif term.quadratic:
                if (key := (design.table, term.quadratic.roughness)) not in shared:
                    shared[key] = Covariance(design.table.values, key[1].root, key[1].factors)
                rough.append(SparseBlock(design.by, shared[key], 1 / stiffness))
        return Blocks(dense, rough)

    @staticmethod
    def _origin(part: Problem) -> Array:
        reach, middle = 10 * typical_size(part.y - np.median(part.y)), np.median(part.y)
        coefs = part.zeros() | part.free_space.fit(np.clip(part.y, middle - reach, middle + reach))
        return np.concatenate([coefs[term.name] for term in part.terms if _is_dense(term)])

    @staticmethod
    def _to_rows(by_quantile: Array, by_bound: Array) -> Array:
        return np.r_[by_quantile.ravel(), by_bound, np.diff(by_quantile, axis=0).ravel()]

    def _totals(self, by_row: Array) -> Array:
        """The transpose of :meth:`_to_rows`, as one column."""
        own, between = np.split(np.delete(by_row, self.bounded).reshape(-1, self.y.shape[1]), [len(self.y)])
        return (own - np.diff(between, axis=0, prepend=0.0, append=0.0))[:, :, None]

    def _system(self) -> MixedSystem:
        loss, rows, size = self.problem.loss, self.rows, self.y.size
        residual, slope = self._residuals(), np.zeros(len(rows.u))
        if not loss.kinked:
            weights = self.problem.weights / self.weight
            at, change = loss.residual_at(rows.u[:size] / weights)
            residual[:size] -= at / self.unit
            slope[:size] = change / (self.unit * weights)
        rows.linearise(residual, slope)
        pattern = np.vstack([np.eye(len(self.y)), np.diff(np.eye(len(self.y)), axis=0)])
        stiffness = np.delete(rows.stiffness, self.bounded).reshape(len(pattern), -1)
        held = self.bounds.T @ rows_times(self.bounds, rows.stiffness[self.bounded]) if len(self.floors) else None
        return MixedSystem(self.blocks, np.einsum("ri,rj,rk->ijk", stiffness, pattern, pattern), held)

    def step(self) -> bool:
        """One predictor-corrector step. False when rounding leaves no way forward."""
        rows = self.rows
        try:
            system = self._system()
        except ValueError:
            return False
        totals, average = self._totals(rows.u), rows.complementarity / max(rows.count, 1)
        lag, b, mu = (
            system.covariance(totals - self.followed),
            self.precision * self.theta - system.adjoint(totals),
            0.0,
        )
        for tol, enough in ((0.05, average), (1e-4, 0.2 * average))[not rows.count :]:  # the predictor only steers
            pushed = self.bounds.T @ (rows.u + (dual_step := rows.dual_step(mu)))[self.bounded, None]
            du, theta, left, _ = system.solve(-lag, b - pushed, tol=tol, enough=enough, added=self._totals(dual_step))
            change = system.apply(theta) + system.covariance(du) + lag
            speed = max(rows.complete(self._to_rows((change + left)[:, :, 0], self.bounds @ theta[:, 0])))
            mu = (1 - 1 / max(speed, 1.0)) ** 3 * average
        length = 0.99 / max(speed, 0.99)
        if not length > 1e-8 or not np.isfinite(theta).all():
            return False
        self.theta, self.residual = self.theta + length * theta, self.residual - length * change[:, :, 0]
        self.followed += length * (totals + du - self.followed)
        rows.move(length, length)
        return True

    def gap(self) -> float:
        """Roughly, relative to the loss."""
        problem = self.problem
        loss = problem.weights @ problem.loss.value(self.unit * self.residual.ravel())
        penalty = (
            self.unit
            * self.weight
            * abs(self._totals(self.rows.u).ravel() @ (self.y / self.unit - self.residual).ravel())
            / 2
        )
        return self.unit * self.weight * self.rows.complementarity / max(loss + penalty, problem.gap_floor())

    def point(self) -> tuple[Coefs, Dual]:
        found, theta = list[Coefs](), self.unit * self.theta[:, 0]
        for part, blocks, followed in zip(self.parts, self.blocks, self.followed, strict=True):
            dense, rough = iter(blocks.parts), (self.unit * block.coefs(followed[:, 0]) for block in blocks.sparse)
            found.append({term.name: theta[next(dense)] if _is_dense(term) else next(rough) for term in part.terms})
            theta = theta[len(blocks.precision) :]
        rows, links = np.split(self.weight * self.rows.u, [self.y.size])
        links[: len(self.lengths)] /= self.lengths
        if isinstance(self.problem, JointProblem):
            return self.problem.joint.merge(found), Dual(rows, links=links)
        return found[0], Dual(rows, links=links if len(links) else None)
