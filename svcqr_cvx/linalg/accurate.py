"""Products whose terms cancel, to about twice the usual number of digits.

Each factor is cut into slices so short that BLAS multiplies them without rounding (Ozaki's scheme).
"""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix

EPS = float(np.finfo(float).eps)
ENTRIES_PER_SLAB = 2_000_000


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what rounding took from it."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def accurate_product(matrix: Matrix, right: Array) -> tuple[Array, Array]:
    """``matrix @ right`` as the sum of a rounded part and a small one. The error is about 1e-28 of the largest term."""
    if is_sparse := sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float)
    largest = abs(matrix).max(axis=0).toarray().ravel() if is_sparse else np.abs(matrix).max(axis=0, initial=0)
    width = int(np.diff(matrix.indptr).max(initial=1)) if is_sparse else matrix.shape[1]
    bits, by_column = (52 - max(width, 1).bit_length()) // 2, _power_of_two(largest)
    scaled = right.reshape(len(right), -1) * (by_column * (largest > 0))[:, None]
    unit = _power_of_two(np.abs(scaled).max(axis=0, initial=0))
    first, second, third = _slices(scaled / unit, bits)
    high, low = np.empty((2, matrix.shape[0], len(unit)))
    height = max(ENTRIES_PER_SLAB // max(width, 1), 1)
    for start in range(0, len(high), height):
        slab = matrix[rows := slice(start, start + height)]
        if is_sparse:
            entries = _slices(slab.data / by_column[slab.indices], bits)
            a, b, c = (sparse.csr_array((data, slab.indices, slab.indptr), slab.shape) for data in entries)
        else:
            a, b, c = _slices(slab / by_column, bits)
        total, left = two_sum(a @ first, a @ second + b @ first)
        high[rows], low[rows] = two_sum(total, left + (a @ third + b @ (second + third) + c @ (scaled / unit)))
    shape = (len(high), *right.shape[1:])
    return (high * unit).reshape(shape), (low * unit).reshape(shape)


def _power_of_two(sizes: Array) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _slices(values: Array, bits: int) -> tuple[Array, Array, Array]:
    """Of values below 1: multiples of 2^−bits, multiples of 2^−2·bits, and the rest."""
    first = np.rint(values * 2.0**bits) / 2.0**bits
    second = np.rint((rest := values - first) * 4.0**bits) / 4.0**bits
    return first, second, rest - second
