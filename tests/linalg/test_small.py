"""The compiled loops for small dense matrices, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import linalg

from svcqr_cvx.linalg.small import add_multiple, backward, cholesky, dot, forward


def test_products_read_only_the_first_entries():
    a, b = np.random.default_rng(0).normal(size=(2, 20))
    assert dot(a, b, 13) == pytest.approx(a[:13] @ b[:13], rel=1e-13)
    out = b.copy()
    add_multiple(out, 0.7, a, 13)
    np.testing.assert_allclose(out, np.r_[b[:13] + 0.7 * a[:13], b[13:]], rtol=0, atol=1e-15)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 17])
def test_the_factor_of_a_leading_block_and_its_solves(n):
    rng = np.random.default_rng(n)
    root, b = rng.normal(size=(40, n + 2)), rng.normal(size=n)
    matrix = root.T @ root
    lower, factor, wanted = np.linalg.cholesky(matrix[:n, :n]), matrix.copy(), matrix.copy()
    wanted[np.tril_indices(n)] = lower[np.tril_indices(n)]
    wanted[np.diag_indices(n)] = 1 / np.diag(lower)
    cholesky(factor, n, 1e-13)
    np.testing.assert_allclose(factor, wanted, rtol=0, atol=1e-12)
    x = b.copy()
    forward(factor, n, x)
    np.testing.assert_allclose(x, linalg.solve_triangular(lower, b, lower=True), rtol=0, atol=1e-13)
    backward(factor, n, x)
    np.testing.assert_allclose(x, np.linalg.solve(matrix[:n, :n], b), rtol=0, atol=1e-13)


def test_dependent_and_zero_columns_are_left_at_zero():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(30, 5)), rng.normal(size=30)
    a[:, 2], a[:, 3] = a[:, 0] - a[:, 1], 0.0
    factor, x = a.T @ a, a.T @ y
    cholesky(factor, 5, 1e-13)
    forward(factor, 5, x)
    backward(factor, 5, x)
    assert not x[2:4].any()
    np.testing.assert_allclose(x[[0, 1, 4]], np.linalg.lstsq(a[:, [0, 1, 4]], y)[0], rtol=1e-10)
