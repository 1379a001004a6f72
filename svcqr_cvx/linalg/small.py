"""Cholesky factors of matrices too small to be worth a call to LAPACK, for use inside compiled loops."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import helper


@helper
def dot(a: Array, b: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@helper
def add_multiple(out: Array, factor: float, a: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * a[i]


@helper
def copy(out: Array, a: Array, n: int) -> None:
    for i in range(n):
        out[i] = a[i]


@helper
def fill(out: Array, value: float, n: int) -> None:
    for i in range(n):
        out[i] = value


@helper
def longest_run(starts: Array) -> int:
    longest = 0
    for k in range(len(starts) - 1):
        longest = max(longest, starts[k + 1] - starts[k])
    return longest


@helper
def cholesky(a: Array, n: int, floor: float) -> None:
    """Overwrite the lower triangle of ``a[:n, :n]`` with its factor, the diagonal holding reciprocals.

    A column whose pivot falls to ``floor`` of its diagonal depends on earlier ones. Solves leave it at zero.
    """
    for j in range(n):
        pivot = a[j, j]
        for k in range(j):
            pivot -= a[j, k] * a[j, k]
        reciprocal = a[j, j] = 1 / np.sqrt(pivot) if pivot > floor * a[j, j] and pivot > 0 else 0.0
        # Three rows at a time, whose sums do not wait for one another. Near the end the last is taken again.
        for i in range(j + 1, n, 3):
            p, q, r = np.uint64(i), np.uint64(min(i + 1, n - 1)), np.uint64(min(i + 2, n - 1))
            first, second, third = a[p, j], a[q, j], a[r, j]
            for k in range(j):
                first -= a[p, k] * a[j, k]
                second -= a[q, k] * a[j, k]
                third -= a[r, k] * a[j, k]
            a[p, j], a[q, j], a[r, j] = first * reciprocal, second * reciprocal, third * reciprocal


@helper
def forward(factor: Array, n: int, b: Array) -> None:
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= factor[i, k] * b[k]
        b[i] = total * factor[i, i]


@helper
def backward(factor: Array, n: int, b: Array) -> None:
    for i in range(n - 1, -1, -1):
        value = b[i] * factor[i, i]
        b[i] = value
        for k in range(i):
            b[k] -= value * factor[i, k]
