"""Weighted normal equations whose weights change while their pattern stays."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numba import njit
from scipy import sparse
from scipy.linalg import blas, lapack

from svcqr_cvx.arrays import Array, Matrix, Sparse
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.supernodal import Supernodal

Solve: TypeAlias = Callable[..., tuple[Array, Array]]
"""(b, c) ↦ (x, ν) with Nx + C'ν = b and Cx = c. A third argument of False skips the refinement."""
# A matrix up to the first size is always stored densely, and one up to the second if it is a twentieth full.
SMALL, LARGEST_DENSE = 400, 6000
MOST_PLACES = 20_000_000


class NormalSystem:
    """N = A'WA + M'VM + H + diag(d) − Σ_g b_g b_g', with equations C.

    ``rows`` (A) may be dense; ``more_rows`` (M) is sparse. Each b_g is non-zero on the coefficients ``members``
    whose ``owners`` entry is g.
    """

    def __init__(
        self,
        rows: Matrix,
        more_rows: Sparse | None = None,
        hessian: Sparse | None = None,
        equations: Sparse | None = None,
        members: Array | None = None,
        owners: Array | None = None,
    ) -> None:
        self.size = size = rows.shape[1]
        nothing = sparse.csr_array((0, size))
        self.equations = nothing if equations is None else sparse.csr_array(equations)
        self._squared_equations = self.equations**2
        self.members, self.owners = (np.empty(0, np.intp) if v is None else v for v in (members, owners))
        self.n_groups = int(self.owners.max(initial=-1)) + 1
        self._dense_rows = None if sparse.issparse(rows) else rows
        parts = [*([rows] if sparse.issparse(rows) else []), nothing if more_rows is None else more_rows]
        self._rows = sparse.vstack(parts, format="csr")
        self._rows.sum_duplicates()
        upper = sparse.csc_array((size, size)) if hessian is None else sparse.triu(hessian, format="csc")
        self._is_dense = self._dense_rows is not None or size <= SMALL
        if not self._is_dense:
            present = sparse.csr_array(
                (np.ones(self._rows.nnz), self._rows.indices, self._rows.indptr), self._rows.shape
            )
            pattern = sparse.triu(present.T @ present + abs(upper) + sparse.eye_array(size), format="csc")
            self._is_dense = size <= LARGEST_DENSE and pattern.nnz > size**2 / 40
        if self._is_dense:
            self._hessian, self._dense_equations = sparse.coo_array(upper), self.equations.toarray()
        else:
            self._lay_out(pattern, sparse.coo_array(upper))

    def _lay_out(self, pattern: Sparse, hessian: Sparse) -> None:
        """The upper triangle of [[N + bb', C', b], [C, 0, 0], [b', 0, I]], whose factor stays sparse."""
        size, count = self.size, self.equations.shape[0]
        marks = np.arange(1.0, len(self.members) + 1)
        border = sparse.csc_array((marks, (self.members, self.owners)), shape=(size, self.n_groups))
        edge = sparse.hstack([self.equations.T, border])
        matrix = sparse.block_array([[pattern, edge], [None, sparse.eye_array(count + self.n_groups)]], format="csc")
        matrix.sort_indices()
        self._matrix, self._diagonal = sparse.csc_matrix(matrix), matrix.indptr[1:] - 1
        places = np.setdiff1d(np.arange(matrix.indptr[size + count], matrix.nnz), self._diagonal)
        self._border = places[np.argsort(matrix.data[places])]
        self._fixed = matrix.data.copy()
        self._fixed[: matrix.indptr[size]] = 0.0
        self._fixed[self._diagonal[size : size + count]] = 0.0
        _add_entries(hessian.row, hessian.col, hessian.data, matrix.indptr, matrix.indices, self._fixed)
        self._solver: Any = None
        counts = np.diff(self._rows.indptr).astype(np.int64)
        self._places = np.full(min(counts @ (counts + 1) // 2, MOST_PLACES), -1, np.int64)

    def factor(self, weights: Array, diagonal: Array | float = 0.0, border: Array | None = None) -> Solve:
        """``weights`` covers the rows of A and then those of M. A singular N is nudged, and the solves refined."""
        border = np.empty(0) if border is None else border
        solve, multiply, length = (self._dense if self._is_dense else self._sparse)(weights, diagonal, border)
        size, count = self.size, self.equations.shape[0]

        def solve_both(b: Array, c: Array, refined: bool = True) -> tuple[Array, Array]:
            whole = np.concatenate([b, c, np.zeros(length - size - count)])
            # Equations are met only through refinement, unless a single one is eliminated last.
            x = refine(solve, multiply, whole) if refined or count > 1 else solve(whole)
            return x[:size], x[size : size + count]

        return solve_both

    def _nudges(self, diagonal: Array) -> tuple[Array, Array]:
        pivots = np.abs(diagonal)
        if len(pivots):
            pivots += 1e-10 * np.median(pivots[:: 1 + len(pivots) // 1000]) or 1e-100
        # A smaller pivot for the equations would cost as many digits wherever it is eliminated first.
        softness = 1e-3 * (self._squared_equations @ (1 / pivots)) if self.equations.shape[0] else np.empty(0)
        return 1e-14 * pivots, softness + 1e-200

    def _sparse(self, weights: Array, diagonal: Array | float, border: Array) -> tuple[Any, Any, int]:
        matrix, rows, size = self._matrix, self._rows, self.size
        matrix.data[:] = self._fixed
        _add_products(
            rows.indptr, rows.indices, rows.data, weights, matrix.indptr, matrix.indices, self._places, matrix.data
        )
        matrix.data[self._diagonal[:size]] += diagonal
        matrix.data[self._border] = border
        exact, on_diagonal = matrix.data.copy(), matrix.data[self._diagonal]
        nudge, softness = self._nudges(on_diagonal[:size])
        matrix.data[self._diagonal] += np.r_[10 * nudge, -softness, np.zeros(self.n_groups)]
        if self._solver is None:
            self._solver = Supernodal(matrix)
        else:
            self._solver.update(matrix.data)
        return self._solver.solve, partial(_multiply, matrix.indptr, matrix.indices, exact), len(on_diagonal)

    def _dense(self, weights: Array, diagonal: Array | float, border: Array) -> tuple[Any, Any, int]:
        size, rows, c = self.size, self._rows, self._dense_equations
        upper = np.zeros((size, size), order="F")
        if self._dense_rows is not None:
            dense_weights, weights = np.split(weights, [len(self._dense_rows)])
            for start in range(0, len(dense_weights), 2048):
                slab = self._dense_rows[start : start + 2048] * np.sqrt(dense_weights[start : start + 2048])[:, None]
                upper = blas.dsyrk(1.0, slab.T, 1.0, upper, overwrite_c=True)
        _add_dense_products(rows.indptr, rows.indices, rows.data, weights, upper.T)
        upper[self._hessian.row, self._hessian.col] += self._hessian.data
        along = np.diag_indices(size)
        upper[along] += diagonal
        nudge, softness = self._nudges(upper[along])
        starts = np.searchsorted(self.owners, np.arange(self.n_groups + 1))
        _add_dense_products(starts, self.members, border, -np.ones(self.n_groups), upper.T)
        stiffened = upper + (c.T / softness) @ c if len(c) else upper
        for growth in (1.0, 1e2, 1e4, 1e7):
            factor = np.array(stiffened, order="F")
            factor[along] += growth * nudge
            factor, failed = lapack.dpotrf(factor, overwrite_a=True, clean=False)
            if not failed:
                break
        else:
            raise ValueError("The normal equations are not positive definite.")

        def solve(b: Array) -> Array:
            x = lapack.dpotrs(factor, b[:size] + c.T @ (b[size:] / softness))[0]
            return np.concatenate([x, (c @ x - b[size:]) / softness])

        def multiply(x: Array) -> Array:
            return np.concatenate([blas.dsymv(1.0, upper, x[:size]) + c.T @ x[size:], c @ x[:size]])

        return solve, multiply, size + len(c)


def refine(solve: Callable[[Array], Array], multiply: Callable[[Array], Array], b: Array) -> Array:
    """Iterative refinement of a rough solve, for as long as it helps."""
    x = solve(b)
    left = b - multiply(x)
    for _ in range(8):
        if left @ left <= 1e-22 * (b @ b):
            break
        better = x + solve(left)
        remaining = b - multiply(better)
        if not remaining @ remaining < left @ left:
            break
        x, left, stalled = better, remaining, remaining @ remaining > 0.25 * (left @ left)
        if stalled:
            break
    return x


@compiled
def _multiply(starts: Array, rows: Array, values: Array, x: Array) -> Array:
    """By the symmetric matrix of which these are the upper triangle."""
    out = np.zeros(len(x))
    for j in range(len(x)):
        total = values[starts[j + 1] - 1] * x[j]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1] - 1)):
            i = np.uint64(rows[entry])
            total += values[entry] * x[i]
            out[i] += values[entry] * x[j]
        out[j] += total
    return out


@njit(inline="always")
def _place(row: int, column: int, starts: Array, rows: Array) -> int:
    low, high = starts[column], starts[column + 1] - 1
    if high - low == column:
        return low + row
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _add_entries(row: Array, column: Array, values: Array, starts: Array, rows: Array, out: Array) -> None:
    for k in range(len(values)):
        if values[k]:
            out[_place(row[k], column[k], starts, rows)] += values[k]


@compiled
def _add_products(
    first: Array, columns: Array, values: Array, weights: Array, starts: Array, rows: Array, places: Array, out: Array
) -> None:
    """``places`` remembers where the first products go."""
    count = 0
    for i in range(len(weights)):
        for a in range(np.uint64(first[i]), np.uint64(first[i + 1])):
            for b in range(np.uint64(first[i]), a + np.uint64(1)):
                place = places[count] if count < len(places) else -1
                if place < 0:
                    place = _place(columns[b], columns[a], starts, rows)
                    if count < len(places):
                        places[count] = place
                out[np.uint64(place)] += weights[i] * values[a] * values[b]
                count += 1


@compiled
def _add_dense_products(first: Array, columns: Array, values: Array, weights: Array, lower: Array) -> None:
    for i in range(len(weights)):
        for a in range(first[i], first[i + 1]):
            scaled, row = weights[i] * values[a], lower[columns[a]]
            for b in range(first[i], a + 1):
                row[columns[b]] += scaled * values[b]
