"""BLAS and LAPACK from compiled loops, by the symbols of SciPy's. Numba's own wrappers take seconds to compile."""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import allocating_helper

UPPER, PLAIN, TRANSPOSED = b"UNT"


def _routine(library: str, name: str, n_arguments: int) -> types.ExternalFunction:
    binding.add_symbol(f"svcqr_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"svcqr_{name}", types.void(*[types.voidptr] * n_arguments))


_dpotrf, _sgemm, _dgemm = _routine("lapack", "dpotrf", 5), _routine("blas", "sgemm", 13), _routine("blas", "dgemm", 13)


@allocating_helper
def factorise(matrix: Array) -> bool:
    """Overwrite the lower triangle with its factor, the diagonal holding reciprocals. False if there is none."""
    numbers = np.empty(3, np.int32)
    numbers[0], numbers[1] = UPPER, len(matrix)  # by rows, Fortran's upper triangle is our lower one
    _dpotrf(numbers.ctypes, numbers[1:].ctypes, matrix.ctypes, numbers[1:].ctypes, numbers[2:].ctypes)
    for a in range(len(matrix)):
        matrix[a, a] = 1 / matrix[a, a]
    return numbers[2] == 0


@allocating_helper
def add_products(out: Array, left: Array, right: Array, height: int, width: int, depth: int, one: Array) -> None:
    """``out[:height, :width] += left[:height, :depth] @ right[:width, :depth].T``. ``one`` is 1 in their type."""
    n = np.empty(7, np.int32)
    n[0], n[1], n[2], n[3], n[4], n[5], n[6] = TRANSPOSED, PLAIN, width, height, depth, left.shape[1], out.shape[1]
    how, sizes, stride = (n.ctypes, n[1:].ctypes), (n[2:].ctypes, n[3:].ctypes, n[4:].ctypes), n[5:].ctypes
    rest = one.ctypes, right.ctypes, stride, left.ctypes, stride, one.ctypes, out.ctypes, n[6:].ctypes
    if out.itemsize == 8:
        _dgemm(*how, *sizes, *rest)
    else:
        _sgemm(*how, *sizes, *rest)
    n[0] = 0  # keeps the numbers alive until the call has returned
