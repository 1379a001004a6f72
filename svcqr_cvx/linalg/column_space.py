"""The span of some columns, which may be collinear, badly scaled or sparse."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr

from svcqr_cvx.arrays import Array, Matrix, Sparse

# Least squares leaves out a combination of unit-length columns that is shorter than this.
RANK_TOLERANCE = 1e-12
# Past this many sparse columns, a dense Gram matrix costs more than iterating.
WIDEST_GRAM = 2000


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def times(matrix: Matrix, scale: Matrix | float) -> Matrix:
    """The product with a matrix or a number."""
    return matrix * scale if np.isscalar(scale) else matrix @ scale


def row_products(first: Array, second: Array) -> Array:
    """Each column of the first times each column of the second, in the order of a Kronecker product."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), first.shape[1] * second.shape[1])


def rows_times(matrix: Matrix, factors: Array) -> Matrix:
    return sparse.diags_array(factors) @ matrix if sparse.issparse(matrix) else matrix * factors[:, None]


def column_norms(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        return np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=0)).ravel())
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def gram(matrix: Matrix, weights: Array | None = None) -> Array:
    """The dense matrix A' diag(weights) A, for non-negative weights."""
    if weights is not None:
        matrix = rows_times(matrix, np.sqrt(weights))
    return dense(matrix.T @ matrix)


def side_by_side(blocks: list[Matrix], n_rows: int) -> Matrix:
    """The blocks joined, sparse if any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    if any(sparse.issparse(block) for block in blocks):
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.hstack([np.empty((n_rows, 0)), *blocks])


def with_columns(matrix: Matrix, positions: Array, values: Matrix) -> Matrix:
    """A copy with other values in some columns. A sparse matrix stays sparse."""
    if not sparse.issparse(matrix):
        changed = np.array(matrix)
        changed[:, positions] = dense(values)
        return changed
    identity = sparse.eye_array(matrix.shape[1], format="csr")
    kept = sparse.diags_array(1.0 * ~np.isin(np.arange(matrix.shape[1]), positions))
    return sparse.csr_array(matrix @ kept + sparse.csr_array(values) @ identity[positions])


def triangular_factor(matrix: Matrix) -> Array:
    """R of the QR decomposition, taken a slab of rows at a time so that a sparse matrix stays sparse."""
    rows = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    factor, height = np.empty((0, rows.shape[1])), max(4096, 2 * rows.shape[1])
    for start in range(0, rows.shape[0], height):
        slab = rows[start : start + height]
        factor = linalg.qr(np.vstack([factor, dense(slab)]), mode="r")[0][: rows.shape[1]]
    return factor


class ColumnSpace:
    """Least squares on fixed columns, and projection away from them."""

    def __init__(self, columns: Matrix) -> None:
        self.columns = columns
        norms = column_norms(columns)
        self.norms = np.where(norms > 0, norms, 1.0)
        self._iterative = sparse.issparse(columns) and columns.shape[1] > WIDEST_GRAM

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Singular values and right singular vectors of the unit-length columns, without the null ones."""
        n, width = self.columns.shape
        if width <= n:
            values, vectors = np.linalg.eigh(gram(self.columns) / np.outer(self.norms, self.norms))
            if values.min(initial=1.0) > 1e-7:
                return np.sqrt(values), vectors
        # Squaring hides whether a short combination is collinearity or only a large offset.
        _, values, rows = linalg.svd(triangular_factor(self.columns) / self.norms, full_matrices=False)
        keep = values > RANK_TOLERANCE
        return values[keep], rows[keep].T

    @cached_property
    def whitener(self) -> Array:
        """T such that ``columns @ T`` is an orthonormal basis of the span."""
        values, vectors = self._spectrum
        return vectors / values / self.norms[:, None]

    @property
    def ill_conditioned(self) -> bool:
        values = self._spectrum[0]
        return len(values) < len(self.norms) or values.min(initial=1.0) < 1e-3

    @property
    def is_clear(self) -> bool:
        """Whether it is known that no combination of the columns comes anywhere near cancelling."""
        return not (self._iterative or self.ill_conditioned)

    def coefficients(self, target: Array) -> Array:
        """Least-squares coefficients, shared evenly among collinear columns."""
        if self._iterative:
            return self._iterate(np.ones(len(target)), target, adjoint=False) / self.norms
        return self.whitener @ (self.whitener.T @ (self.columns.T @ target))

    def overlap(self, u: Array) -> float:
        """The largest cosine between ``u`` and a column."""
        return float(np.abs(self.columns.T @ u / self.norms).max(initial=0) / (np.linalg.norm(u) or 1.0))

    def remove(self, u: Array, weights: Array) -> Array:
        """The nearest vector to ``u`` that is orthogonal to the columns, moving row i at cost 1/weightsᵢ."""
        if self._iterative:
            root = np.sqrt(weights)
            return u - root * self._iterate(root, self.columns.T @ u / self.norms, adjoint=True)
        movable = np.flatnonzero(weights)
        rows, whitener = self.columns[movable], self.whitener
        if self.ill_conditioned and not sparse.issparse(rows):
            inner = gram(rows @ whitener, weights[movable])
        else:
            inner = whitener.T @ gram(rows, weights[movable]) @ whitener
        step = np.linalg.pinv(inner, rcond=1e-14, hermitian=True) @ (whitener.T @ (self.columns.T @ u))
        moved = u.copy()
        moved[movable] -= weights[movable] * (rows @ (whitener @ step))
        return moved

    def _iterate(self, row_scale: Array, target: Array, adjoint: bool) -> Array:
        scaled = sparse.diags_array(row_scale) @ self.columns @ sparse.diags_array(1 / self.norms)
        return lsmr(scaled.T if adjoint else scaled, target, atol=1e-14, btol=1e-14, conlim=0, maxiter=2000)[0]


def summing(labels: Array) -> Sparse:
    """The matrix that sums the rows of each label."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
