"""Cholesky factors of matrices too small to be worth a call to LAPACK, for use inside compiled loops."""

import numpy as np
from numba import njit

from svcqr_cvx.arrays import Array

compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
"""How the hot loops are compiled. Sums may be reordered, so that they vectorise; infinities keep their meaning."""


@compiled
def dot(a: Array, b: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@compiled
def add_multiple(out: Array, factor: float, a: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * a[i]


@compiled
def cholesky(a: Array, n: int, floor: float) -> None:
    """Overwrite the lower triangle of ``a[:n, :n]`` with its factor, the diagonal holding reciprocals.

    A column whose pivot falls to ``floor`` of its diagonal depends on earlier ones. Solves leave it at zero.
    """
    for i in range(n):
        for j in range(i):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            a[i, j] = total * a[j, j]
        pivot = a[i, i]
        for k in range(i):
            pivot -= a[i, k] * a[i, k]
        a[i, i] = 1 / np.sqrt(pivot) if pivot > floor * a[i, i] and pivot > 0 else 0.0


@compiled
def forward(factor: Array, n: int, b: Array) -> None:
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= factor[i, k] * b[k]
        b[i] = total * factor[i, i]


@compiled
def backward(factor: Array, n: int, b: Array) -> None:
    for i in range(n - 1, -1, -1):
        value = b[i] * factor[i, i]
        b[i] = value
        for k in range(i):
            b[k] -= value * factor[i, k]
