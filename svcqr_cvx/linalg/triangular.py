"""Solves with a sparse LDL' factor, four columns at a time."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.cholesky import Factors
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.lanes import load, splat, store


def triangle_of(factors: Factors) -> tuple[Array, Array, Array, Array]:
    """The first arguments of :func:`solve_in_place`."""
    lower = factors.lower
    return lower.indptr.astype(np.uint64), lower.indices.astype(np.uint32), lower.data, 1 / factors.pivots


class RealFactor:
    def __init__(self, factors: Factors) -> None:
        self.arrays = triangle_of(factors)

    def solve_in_place(self, b: Array, count: int = 4) -> None:
        """Fewer than four columns cost as much as all."""
        solve_in_place(*self.arrays, b)


@compiled
def solve_in_place(starts: Array, below: Array, values: Array, reciprocals: Array, b: Array) -> None:
    """Solve (I + L) D (I + L)' x = b, with L stored by column."""
    n, one = len(reciprocals), np.uint64(1)
    for column in range(n):
        x = load(b, column)
        for entry in range(starts[column], starts[column + 1]):
            store(b, below[entry], load(b, below[entry]) - splat(values[entry]) * x)
    for column in range(n - 1, -1, -1):
        # Two sums, from the far end, leave the least waiting for the column just solved.
        x, other = splat(reciprocals[column]) * load(b, column), splat(0.0)
        entry, first = starts[column + 1], starts[column]
        while entry > first + one:
            entry -= one
            other = other - splat(values[entry]) * load(b, below[entry])
            entry -= one
            x = x - splat(values[entry]) * load(b, below[entry])
        if entry > first:
            x = x - splat(values[first]) * load(b, below[first])
        store(b, column, x + other)
