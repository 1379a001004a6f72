"""The values of some functions at the rows, and weighted products of two such tables."""

from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.column_space import dense, rows_times, summing
from svcqr_cvx.linalg.compiling import compiled

SLAB, RUN = 8192, 512
"""Rows that are multiplied at a time by BLAS, and by our own loops."""
FEWEST_PRODUCTS = 500_000
"""A Gram matrix that takes fewer multiplications than this is not worth a shortcut."""


class Tabulated:
    """``values`` has a column for each function. Unless it ``is_stored``, it is made only when asked for."""

    is_stored = True

    def __init__(self, values: Matrix) -> None:
        self.values, (self.n_rows, self.size), self.is_sparse = values, values.shape, sparse.issparse(values)

    def begins_with(self, other: "Tabulated") -> bool:
        """Whether both hold cosines, and the other's are the first of these."""
        return False

    def gram(self, other: "Tabulated", weights: Array) -> Array:
        """Σᵢ weightsᵢ aᵢbᵢ', for the rows a of this table and b of the other."""
        if (not self.is_stored, self.size) > (not other.is_stored, other.size):
            return Tabulated.gram(other, self, weights).T
        if not other.is_stored:
            slabs = (dense(self.values[:, first : first + 8]).T * weights for first in range(0, self.size, 8))
            return np.vstack([np.empty((0, other.size)), *map(other.sums, slabs)])
        return dense(rows_times(self.values, weights).T @ other.values)

    def combine(self, coefs: Array) -> Array:
        """For each row of ``coefs``, that combination of the functions."""
        return (
            _combine(np.ascontiguousarray(coefs), self.values.T) if self._is_thin(len(coefs)) else coefs @ self.values.T
        )

    def sums(self, vectors: Array) -> Array:
        """For each row of ``vectors``, its products with the functions."""
        return (
            _sums(np.ascontiguousarray(vectors), self.values.T)
            if self._is_thin(len(vectors))
            else vectors @ self.values
        )

    def sums_by_group(self, groups: Array, vector: Array) -> Array:
        """A row for each group of rows."""
        return summing(groups) @ sparse.diags_array(vector) @ self.values

    def squares(self, weights: Array) -> Array:
        """The diagonal of the Gram matrix."""
        if self.is_sparse:
            return weights @ self.values**2
        slabs = (slice(start, start + 1024) for start in range(0, len(weights), 1024))
        return np.sum([weights[rows] @ self.values[rows] ** 2 for rows in slabs], axis=0)

    def _is_thin(self, count: int) -> bool:
        """For a few vectors, BLAS spends longer rearranging the table than our own loops take to read it once."""
        is_large = self.values.size > FEWEST_PRODUCTS and not sparse.issparse(self.values)
        return 1 < count < 24 and self.size % 4 == 0 and is_large and self.values.flags.f_contiguous


class Cosines(Tabulated):
    """Πₖ cos(π·ordersₖ·unitₖ), each scaled to a mean square of 1 over the unit cube.

    A product of two cosines is the mean of two others. A Gram matrix of m² entries can therefore be read off about
    4m weighted sums, in two dimensions.
    """

    def __init__(self, unit: Array, orders: Array) -> None:
        self.unit, self.orders, self._scale = unit, orders, np.sqrt(2.0) ** (orders > 0).sum(axis=1)
        self.n_rows, self.size, self.is_sparse, self._places = len(unit), len(orders), False, dict[bytes, Array]()

    @cached_property
    def _waves(self) -> list[Array]:
        pairs = zip(self.orders.T, self.unit.T, strict=True)
        return [np.cos(np.pi * np.outer(np.arange(2 * orders.max() + 1), places)) for orders, places in pairs]

    @cached_property
    def values(self) -> Array:
        values = self._scale[:, None] * self._waves[0][self.orders[:, 0]]
        for waves, along in zip(self._waves[1:], self.orders.T[1:], strict=True):
            values *= waves[along]
        return values.T

    def begins_with(self, other: Tabulated) -> bool:
        if not isinstance(other, Cosines):
            return False
        return np.array_equal(self.orders[: other.size], other.orders) and np.array_equal(self.unit, other.unit)

    def gram(self, other: Tabulated, weights: Array) -> Array:
        if not isinstance(other, Cosines) or len(weights) * self.size * other.size < FEWEST_PRODUCTS:
            return super().gram(other, weights)
        if self.size < other.size and other.begins_with(self):
            return other.gram(self, weights).T
        shape = self.orders.max(axis=0) + other.orders.max(axis=0) + 1
        if not self.begins_with(other) or len(shape) > 4 or 4 * np.prod(shape) > self.size * other.size:
            return super().gram(other, weights)
        sums = np.zeros((np.prod(shape[:-1], dtype=int), shape[-1]))
        for rows in (slice(first, first + SLAB) for first in range(0, len(weights), SLAB)):
            *leading, last = (waves[:count, rows] for waves, count in zip(self._waves, shape, strict=True))
            sums += reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), leading, weights[None, rows]) @ last.T
        return sums.ravel()[self._places_of(other, shape)].mean(axis=0) * np.outer(self._scale, other._scale)

    def _places_of(self, other: "Cosines", shape: Array) -> Array:
        """Where the sums and differences of each pair's orders lie among the weighted sums."""
        if (key := other.orders.tobytes()) not in self._places:
            strides = np.cumprod([1, *shape[:0:-1]])[::-1]
            pairs = zip(self.orders.T, other.orders.T, strides, strict=True)
            steps = [(stride * (a[:, None] + b), stride * np.abs(a[:, None] - b)) for a, b, stride in pairs]
            self._places[key] = np.array([sum(choice) for choice in product(*steps)], dtype=np.intp)
        return self._places[key]


@compiled
def _combine(coefs: Array, table: Array) -> Array:
    out = np.zeros((len(coefs), table.shape[1]))
    for first in range(0, table.shape[1], RUN):
        rows = slice(first, first + RUN)
        for j in range(0, len(table), 4):
            a, b, c, d = table[j, rows], table[j + 1, rows], table[j + 2, rows], table[j + 3, rows]
            for k in range(len(coefs)):
                x, p, q, r, s = out[k, rows], coefs[k, j], coefs[k, j + 1], coefs[k, j + 2], coefs[k, j + 3]
                for i in range(len(x)):
                    x[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    return out


@compiled
def _sums(vectors: Array, table: Array) -> Array:
    out = np.zeros((len(vectors), len(table)))
    for first in range(0, table.shape[1], RUN):
        rows = slice(first, first + RUN)
        for j in range(0, len(table), 4):
            a, b, c, d = table[j, rows], table[j + 1, rows], table[j + 2, rows], table[j + 3, rows]
            for k in range(len(vectors)):
                x, p, q, r, s = vectors[k, rows], 0.0, 0.0, 0.0, 0.0
                for i in range(len(x)):
                    p, q, r, s = p + x[i] * a[i], q + x[i] * b[i], r + x[i] * c[i], s + x[i] * d[i]
                for offset, total in enumerate((p, q, r, s)):
                    out[k, j + offset] += total
    return out
