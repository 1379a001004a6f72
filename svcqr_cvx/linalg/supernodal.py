"""Repeated LDL' factorisations of one sparse pattern, several times faster than factorising column by column.

QDLDL finds the ordering and the pattern of the factor, once. Runs of columns with the same pattern (supernodes)
then update later columns through dense loops.
"""

import numpy as np
import qdldl
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.linalg.compiling import compiled, helper

WIDEST = 64
"""Longer runs are cut, so that one stays in cache."""
U = np.uint64
"""An unsigned index needs no check for wrapping around, and an offset costs less than a slice."""


class Pattern:
    """Where a factor has entries, by column. It serves any real or complex symmetric matrix that needs no pivoting."""

    def __init__(self, lower: Sparse) -> None:
        self.starts, self.rows, n = lower.indptr.astype(np.intp), lower.indices.astype(np.uint32), lower.shape[0]
        counts, below = np.diff(self.starts), np.r_[self.rows, 0][self.starts[:-1]]
        joins = np.r_[False, (counts[:-1] == counts[1:] + 1) & (below[:-1] == np.arange(1, n))]
        heads = np.flatnonzero(~joins)
        self._heads = np.r_[np.flatnonzero((np.arange(n) - heads[np.cumsum(~joins) - 1]) % WIDEST == 0), n]

    def factorise(self, starts: Array, rows: Array, entries: Array, values: Array, pivots: Array) -> None:
        """Fill in ``values`` and ``pivots``, for the lower triangle of a matrix in the order of elimination."""
        work, lists = np.zeros((2, len(pivots) + 1), values.dtype), np.full((3, len(pivots)), -1, np.intp)
        _factorise(starts, rows, entries, self._heads, self.starts, self.rows, values, pivots, work, lists)


class Supernodal:
    """For a quasi-definite matrix given by its upper triangle, with sorted indices and every diagonal entry stored."""

    def __init__(self, upper: Sparse) -> None:
        lower, self._pivots, order = qdldl.Solver(upper, upper=True).factors()
        self._order, self._pattern, self._values = order.astype(np.intp), Pattern(lower), lower.data
        place, entries = np.argsort(order), sparse.coo_array(upper)
        ends = place[entries.row], place[entries.col]
        moved = sparse.csc_array(
            (np.arange(1, upper.nnz + 1), (np.maximum(*ends), np.minimum(*ends))), shape=upper.shape
        )
        self._matrix, self._source = (moved.indptr.astype(np.intp), moved.indices.astype(np.uint32)), moved.data - 1

    def update(self, data: Array) -> None:
        """Factorise the matrix with these values in place of those of ``upper``."""
        self._pattern.factorise(*self._matrix, data[self._source], self._values, self._pivots)

    def solve(self, b: Array) -> Array:
        x, out = b[self._order], np.empty(len(b))
        _solve(self._pattern.starts, self._pattern.rows, self._values, self._pivots, x)
        out[self._order] = x
        return out


@helper
def _update(values: Array, starts: Array, pivots: Array, first: int, end: int, count: int, out: Array) -> None:
    """Σₖ LⱼₖDₖ·Lᵢₖ over the columns from ``first`` to ``end``, for their last ``count`` rows i, the first being j."""
    for i in range(U(count)):
        out[i] = 0.0
    for k in range(first, end, 4):
        # The last column stands in, at no weight, for any that are missing.
        second, third, fourth = min(k + 1, end - 1), min(k + 2, end - 1), min(k + 3, end - 1)
        a, b = U(starts[U(k + 1)] - count), U(starts[U(second + 1)] - count)
        c, d = U(starts[U(third + 1)] - count), U(starts[U(fourth + 1)] - count)
        fa, fb = values[a] * pivots[U(k)], values[b] * pivots[U(second)] * (second > k)
        fc, fd = values[c] * pivots[U(third)] * (third > second), values[d] * pivots[U(fourth)] * (fourth > third)
        for i in range(U(count)):
            out[i] += fa * values[a + i] + fb * values[b + i] + (fc * values[c + i] + fd * values[d + i])


@compiled
def _factorise(
    given_starts: Array,
    given_rows: Array,
    given: Array,
    heads: Array,
    starts: Array,
    rows: Array,
    values: Array,
    pivots: Array,
    room: Array,
    lists: Array,
) -> None:
    """Left-looking. Each finished supernode waits in a list for the next column in which it has a row."""
    work, sums, waiting, following, left = room[0], room[1], lists[0], lists[1], lists[2]
    for node in range(len(heads) - 1):
        for j in range(heads[node], heads[node + 1]):
            for entry in range(U(given_starts[j]), U(given_starts[j + 1])):
                work[given_rows[entry]] = given[entry]
            other = waiting[j]
            while other >= 0:
                count, after = left[other], following[other]
                first, end = heads[other], heads[other + 1]
                at = U(starts[end] - count)
                if end - first == 1:
                    factor = values[at] * pivots[first]
                    for i in range(U(count)):
                        work[rows[at + i]] -= factor * values[at + i]
                else:
                    _update(values, starts, pivots, first, end, count, sums)
                    for i in range(U(count)):
                        work[rows[at + i]] -= sums[i]
                if count > 1:
                    row = rows[at + U(1)]
                    left[other], following[other], waiting[row] = count - 1, waiting[row], other
                other = after
            count, at = starts[j + 1] - starts[j], U(starts[j])
            _update(values, starts, pivots, heads[node], j, count + 1, sums)
            pivots[j], work[j] = work[j] - sums[0], 0.0
            reciprocal = 1 / pivots[j]
            for i in range(U(count)):
                row = rows[at + i]
                values[at + i], work[row] = (work[row] - sums[i + U(1)]) * reciprocal, 0.0
        if count:
            left[node], following[node], waiting[rows[at]] = count, waiting[rows[at]], node


@compiled
def _solve(starts: Array, rows: Array, values: Array, pivots: Array, x: Array) -> None:
    for j in range(len(x)):
        value = x[j]
        for entry in range(U(starts[j]), U(starts[j + 1])):
            x[rows[entry]] -= values[entry] * value
    for j in range(len(x) - 1, -1, -1):
        value = x[j] / pivots[j]
        for entry in range(U(starts[j]), U(starts[j + 1])):
            value -= values[entry] * x[rows[entry]]
        x[j] = value
