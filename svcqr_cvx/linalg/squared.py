"""Solves with L² + shift·I for a sparse symmetric L, without factorising L².

    (L² + s)⁻¹b = −Im[(L + i√s)⁻¹b] / √s

A factor of the complex matrix has L's pattern, which on a graph of neighbours is about a quarter as full as that of L².
Its imaginary part is definite, so it needs no pivoting.
"""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.linalg.cholesky import ShiftedSystem
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.lanes import WIDTH, load, splat, store, times_i
from svcqr_cvx.linalg.threads import shared
from svcqr_cvx.linalg.triangular import triangle_of


class SquaredSystem:
    """Rows are numbered in the ``order`` of elimination."""

    def __init__(self, root: Sparse) -> None:
        factors = ShiftedSystem(root).factors(float(abs(root).max()) or 1.0)
        factors.lower.sort_indices()
        self.order, self._pattern = factors.order, triangle_of(factors)[:2]
        lower = sparse.tril(root[self.order][:, self.order], format="csc")
        self._lower = lower.indptr.astype(np.intp), lower.indices.astype(np.intp), lower.data

    def factor(self, shift: float) -> "SquaredFactor":
        (starts, below), n = self._pattern, len(self.order)
        values, pivots = np.empty(len(below), complex), np.empty(n, complex)
        lists = np.full((3, n), -1, np.intp)
        _factorise(
            *self._lower, np.sqrt(shift), starts.view(np.int64), below, values, pivots, np.zeros(n, complex), lists
        )
        return SquaredFactor((starts, below, values.view(float), (1 / pivots).view(float)), np.sqrt(shift))


class SquaredFactor:
    def __init__(self, arrays: tuple[Array, ...], root: float) -> None:
        self.arrays, self._root = arrays, root

    def solve_in_place(self, b: Array, count: int = WIDTH) -> None:
        """For the first ``count`` of four columns. The others must be zero."""

        def pair(first: int) -> None:
            _solve_pair(*self.arrays, -1 / self._root, b, first, np.empty_like(b))

        shared(pair, range(0, count, 2), len(b))


@compiled
def _factorise(
    ends: Array,
    rows: Array,
    entries: Array,
    root: float,
    starts: Array,
    below: Array,
    values: Array,
    pivots: Array,
    work: Array,
    lists: Array,
) -> None:
    """Column by column. Each earlier column waits in the list of the next row that it has an entry in."""
    first, following, place = lists[0], lists[1], lists[2]
    for j in range(len(pivots)):
        for entry in range(ends[j], ends[j + 1]):
            work[rows[entry]] = entries[entry]
        k = first[j]
        while k >= 0:
            after, at, end = following[k], place[k], starts[k + 1]
            factor = values[at] * pivots[k]
            for entry in range(np.uint64(at), np.uint64(end)):
                work[below[entry]] -= factor * values[entry]
            if at + 1 < end:
                place[k], following[k], first[below[at + 1]] = at + 1, first[below[at + 1]], k
            k = after
        pivots[j], work[j] = work[j] + 1j * root, 0.0
        reciprocal, at = 1 / pivots[j], starts[j]
        for entry in range(at, starts[j + 1]):
            values[entry], work[below[entry]] = work[below[entry]] * reciprocal, 0.0
        if at < starts[j + 1]:
            place[j], following[j], first[below[at]] = at, first[below[at]], j


@compiled
def _solve_pair(
    starts: Array, below: Array, values: Array, reciprocals: Array, factor: float, b: Array, first: int, x: Array
) -> None:
    """Two columns of ``b`` from the ``first``. A row of ``x`` holds their real parts, then the imaginary ones."""
    one = np.uint64(1)
    for row in range(len(b)):
        x[row, 0], x[row, 1], x[row, 2], x[row, 3] = b[row, first], b[row, first + 1], 0.0, 0.0
    for column in range(len(b)):
        own = load(x, column)
        turned = times_i(own)
        for entry in range(starts[column], starts[column + 1]):
            real, imaginary = splat(values[entry + entry]), splat(values[entry + entry + one])
            store(x, below[entry], load(x, below[entry]) - real * own - imaginary * turned)
    for column in range(len(b) - 1, -1, -1):
        own = load(x, column)
        plain, turned = splat(reciprocals[2 * column]) * own, splat(reciprocals[2 * column + 1]) * own
        more, more_turned, entry, start = splat(0.0), splat(0.0), starts[column + 1], starts[column]
        while entry > start + one:  # two sums of each kind, which do not wait for one another
            entry -= one
            own = load(x, below[entry])
            more = more - splat(values[entry + entry]) * own
            more_turned = more_turned - splat(values[entry + entry + one]) * own
            entry -= one
            own = load(x, below[entry])
            plain = plain - splat(values[entry + entry]) * own
            turned = turned - splat(values[entry + entry + one]) * own
        if entry > start:
            own = load(x, below[start])
            plain = plain - splat(values[start + start]) * own
            turned = turned - splat(values[start + start + one]) * own
        store(x, column, plain + more + times_i(turned + more_turned))
    for row in range(len(b)):
        b[row, first], b[row, first + 1] = factor * x[row, 2], factor * x[row, 3]
