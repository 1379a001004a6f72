"""A problem as one vector of coefficients, with everything scaled to order 1."""

from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix, Sparse
from svcqr_cvx.linalg.column_space import dense, times
from svcqr_cvx.model.penalties.separable import Separable
from svcqr_cvx.model.penalties.variation import Fused, chain_differences
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual
from svcqr_cvx.model.solver import free_fit, typical_size
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows


class Stacked:
    """Σ loss(y − Aβ) + Σ boxed rows(target − Mβ) + ½β'Hβ + Σ_g level_g‖β_g‖ + own penalties, with Cβ = c.

    A term's coefficients are its origin plus ``unit`` times its ``maps`` entry applied to its part of β. Multipliers
    are in units of ``weight``. The lasso and the fused penalty become boxed rows, after the linear constraints.
    """

    def __init__(self, problem: Problem, windows: bool = True) -> None:
        self.problem = problem
        plain = Problem(problem.y, problem.loss, [term for term in problem.terms if term.is_plain])
        self.origin = problem.zeros() | (free_fit(plain) if plain.terms else {})
        residual = problem.residual(self.origin)
        self.unit = max(typical_size(residual), 1e-9 * typical_size(problem.y))
        self.y, slopes = residual / self.unit, np.abs(problem.loss.derivative(np.full_like(residual, self.unit)))
        self.weight = typical_size(problem.weights) * (1.0 if np.isfinite(problem.loss.domain).all() else slopes.mean())
        self._stack_designs(windows)
        self._stack_rows()
        self._stack_groups()
        blocks = {
            t.name: (2 * t.quadratic.level * self.maps[t.name] ** 2 * self.unit / self.weight)
            * t.quadratic.roughness.matrix
            for t in self.terms
            if t.quadratic
        }
        empty = {term.name: sparse.csr_array((self._width(term),) * 2) for term in self.terms}
        self.hessian = sparse.block_diag(list((empty | blocks).values()), format="csr") if blocks else None

    def _width(self, term: Term) -> int:
        return self.parts[term.name].stop - self.parts[term.name].start

    def _stack_designs(self, windows: bool) -> None:
        terms, self.maps = self.problem.terms, dict[str, Any]()
        self.windows = terms[0].design if len(terms) == 1 and isinstance(terms[0].design, Windows) else None
        if windows and self.windows and _stands_alone(self.problem):
            self.terms, self.size = list(terms), terms[0].size
            self.maps, self.parts = {terms[0].name: 1.0}, {terms[0].name: slice(0, self.size)}
            return
        self.windows, blocks = None, {}
        for term in terms:
            self.maps[term.name] = term.natural_scale()
            blocks[term.name] = times(term.design.matrix(), self.maps[term.name])
        # Full columns go last, where a sparse factor wants them.
        self.terms = sorted(terms, key=lambda term: not sparse.issparse(blocks[term.name]))
        ordered = [blocks[term.name] for term in self.terms]
        ends = np.cumsum([0, *(block.shape[1] for block in ordered)]).tolist()
        self.size, self.parts = ends[-1], {t.name: slice(*ends[k : k + 2]) for k, t in enumerate(self.terms)}
        if sum(block.size for block in ordered) > 0.2 * self.size * len(self.y):
            self.a: Matrix = np.hstack([dense(block) for block in ordered]) if len(ordered) > 1 else dense(ordered[0])
        else:
            self.a = sparse.hstack([sparse.csr_array(block) for block in ordered], format="csr")
        self._transposed = self.a.T

    def _placed(self, name: str, matrix: Sparse) -> Sparse:
        """Rows on one term's coefficients, as rows on β."""
        rows = sparse.csr_array(times(matrix, self.maps[name]))
        return sparse.csr_array(
            (rows.data, rows.indices + self.parts[name].start, rows.indptr), (rows.shape[0], self.size)
        )

    def _stack_rows(self) -> None:
        constraints, pieces = self.problem.linear_constraints, []
        if constraints:
            rows = sum(self._placed(name, matrix) for name, matrix in constraints.matrices.items())
            pieces.append((rows, constraints.residual(self.origin) / self.unit, constraints.low, constraints.high))
        for term in self.terms:
            norm, extra = term.norm, []
            if isinstance(norm, Fused):
                extra.append((chain_differences(term.size), np.full(term.size - 1, norm.level)))
            elif isinstance(norm, Separable) and not self.windows and (single := _singles(norm, term.size)).any():
                extra.append((sparse.eye_array(term.size, format="csr")[single > 0], norm.level * single[single > 0]))
            if term.centring:
                extra.append((term.centring.matrix, np.full(term.centring.matrix.shape[0], np.inf)))
            pieces += [(self._placed(term.name, m), np.zeros(len(high)), -high, high) for m, high in extra]
        matrices, *vectors = zip((sparse.csr_array((0, self.size)), *np.empty((3, 0))), *pieces, strict=True)
        rows = sparse.vstack(matrices, format="csr") if pieces else matrices[0]
        target, low, high = map(np.concatenate, vectors)
        self._lengths = np.sqrt(np.add.reduceat(np.r_[rows.data**2, 0.0], rows.indptr[:-1])) if pieces else np.empty(0)
        self._lengths[(np.diff(rows.indptr) == 0) | (self._lengths == 0)] = 1.0
        rows.data /= np.repeat(self._lengths, np.diff(rows.indptr))
        self._equal = equal = np.isinf(low)
        self.m, self.c = (rows[~equal], rows[equal]) if pieces else (rows, rows)
        # Products are quicker along the shorter side, and M has many rows of few entries.
        self._m_columns = sparse.csc_array(self.m)
        self._m_transposed, self._c_transposed = self._m_columns.T, self.c.T
        self.target, self.c_target = (target / self._lengths)[~equal], (target / self._lengths)[equal]
        self.low, self.high = ((end * self._lengths / self.weight)[~equal] for end in (low, high))

    def _stack_groups(self) -> None:
        members, owners, levels = [np.empty(0, np.intp)], [np.empty(0, np.intp)], [np.empty(0)]
        for term in self.terms:
            if isinstance(norm := term.norm, Separable):
                _, groups, joint = norm.parts(term.size)
                used = (joint > 0) & (np.bincount(groups, minlength=len(joint)) > (not self.windows))
                inside = np.flatnonzero(used[groups])
                inside = inside[np.argsort(groups[inside], kind="stable")]
                members.append(self.parts[term.name].start + inside)
                owners.append(sum(map(len, levels)) + (np.cumsum(used) - 1)[groups[inside]])
                levels.append(norm.level * joint[used] * self.maps[term.name] / self.weight)
        self.members, self.owners, self.levels = np.concatenate(members), np.concatenate(owners), np.concatenate(levels)

    def fit(self, beta: Array) -> Array:
        """Aβ and then Mβ."""
        fit = self.windows.apply(beta) if self.windows else self.a @ beta
        return np.concatenate([fit, self._m_columns @ beta]) if len(self.target) else fit

    def adjoint(self, u: Array, nu: Array | None = None) -> Array:
        """A'u + M'u, and with ``nu`` the equations' C'ν too. At the multipliers, it is the negative gradient."""
        n = len(self.y)
        total = self.windows.adjoint(u[:n]) if self.windows else self._transposed @ u[:n]
        if len(self.target):
            total += self._m_transposed @ u[n:]
        return total if nu is None or not len(nu) else total + self._c_transposed @ nu

    def coefs(self, beta: Array) -> Coefs:
        moves = {k: m @ beta[self.parts[k]] if np.ndim(m) else m * beta[self.parts[k]] for k, m in self.maps.items()}
        return {name: self.origin[name] + self.unit * move for name, move in moves.items()}

    def dual(self, u: Array, nu: Array) -> Dual:
        n, multipliers = len(self.y), np.empty(len(self._equal))
        multipliers[~self._equal], multipliers[self._equal] = u[n:], nu
        mu = (self.weight * multipliers / self._lengths)[: len(self.problem.linear_constraints)]
        return Dual(self.weight * u[:n], links=mu if len(mu) else None)


def _stands_alone(problem: Problem) -> bool:
    """Whether nothing but group norms acts on the one term, so that its normal equations fall into blocks."""
    (term,) = problem.terms
    grouped = term.norm is None or (isinstance(term.norm, Separable) and not term.norm.parts(term.size).single.any())
    return grouped and not (problem.linear_constraints or term.quadratic or term.constraint)


def _singles(norm: Separable, size: int) -> Array:
    """The weight on each coefficient's absolute value. A group of one needs no cone."""
    single, groups, joint = norm.parts(size)
    return single + np.where(np.bincount(groups, minlength=len(joint)) == 1, joint, 0.0)[groups]
