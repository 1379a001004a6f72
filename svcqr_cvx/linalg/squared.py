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
from svcqr_cvx.linalg.supernodal import Pattern
from svcqr_cvx.linalg.threads import shared


class SquaredSystem:
    """Rows are numbered in the ``order`` of elimination."""

    def __init__(self, root: Sparse) -> None:
        factors = ShiftedSystem(root).factors(float(abs(root).max()) or 1.0)
        factors.lower.sort_indices()
        self.order, self._pattern = factors.order, Pattern(factors.lower)
        lower = sparse.csc_array(sparse.tril(root[self.order][:, self.order]) + 1j * sparse.eye_array(len(self.order)))
        self._lower, self._entries = (lower.indptr.astype(np.intp), lower.indices.astype(np.uint32)), lower.data

    def factor(self, shift: float) -> "SquaredFactor":
        starts, below, root = self._pattern.starts.view(np.uint64), self._pattern.rows, np.sqrt(shift)
        values, pivots = np.empty(len(below), complex), np.empty(len(self.order), complex)
        self._pattern.factorise(*self._lower, self._entries.real + 1j * root * self._entries.imag, values, pivots)
        return SquaredFactor((starts, below, values.view(float), (1 / pivots).view(float)), root)


class SquaredFactor:
    def __init__(self, arrays: tuple[Array, ...], root: float) -> None:
        self.arrays, self._root = arrays, root

    def solve_in_place(self, b: Array, count: int = WIDTH) -> None:
        """For the first ``count`` of four columns. The others must be zero."""

        def pair(first: int) -> None:
            _solve_pair(*self.arrays, -1 / self._root, b, first, np.empty_like(b))

        shared(pair, range(0, count, 2), len(b))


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
