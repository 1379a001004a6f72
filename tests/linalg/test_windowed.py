"""The compiled loops over windows, against each window's design written out."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import linalg

from svcqr_cvx.linalg import windowed

# Columns go four to a pack, and their products 64 to a slab. Basis values go three at a time, and their products six.
shapes = pytest.mark.parametrize(("p", "d"), [(1, 1), (3, 3), (4, 2), (5, 4), (2, 6), (12, 1)])


def windows(p, d):
    """A generator, the arrays that the loops read, and each window's design."""
    rng, starts = np.random.default_rng(10 * p + d), np.cumsum([0, 31, 45, 38])
    x, basis = rng.normal(size=(60, p)), rng.normal(size=(starts[-1], d))
    rows = np.concatenate([rng.permutation(60)[:count] for count in np.diff(starts)])
    return rng, (x, starts, rows, basis), designs(x, starts, rows, basis)


def designs(x, starts, rows, basis):
    return [np.array([np.kron(basis[i], x[rows[i]]) for i in range(a, b)]) for a, b in pairwise(starts)]


@shapes
def test_products(p, d):
    rng, (x, starts, rows, basis), blocks = windows(p, d)
    whole, arrays = linalg.block_diag(*blocks), (windowed.padded(x), starts, rows, basis)
    coefs, u, weights = rng.normal(size=(3, d, p)), rng.normal(size=len(rows)), rng.random(len(rows))
    np.testing.assert_allclose(windowed.apply(*arrays, windowed.padded(coefs)), whole @ coefs.ravel(), atol=1e-12)
    np.testing.assert_allclose(windowed.adjoint(*arrays, u)[:, :, :p].ravel(), whole.T @ u, atol=1e-12)
    grams, gathered = np.full((3, p * d, p * d), np.nan), np.empty((p * d, 45))
    windowed.grams(*arrays, weights, p, grams)
    np.testing.assert_allclose(linalg.block_diag(*grams), whole.T * weights @ whole, atol=1e-12)
    windowed.gather(x, rows, basis, starts[1], 45, gathered, np.empty(45))
    np.testing.assert_array_equal(gathered, blocks[1].T)


@shapes
@pytest.mark.parametrize("dependent", [False, True])
def test_least_squares_and_shortest_solutions_on_the_free_columns(p, d, dependent):
    rng, arrays, _ = windows(p, d)
    if dependent:
        arrays[0][:, -1] = 2 * arrays[0][:, 0]
    free, scale, y = rng.random((3, p * d)) < 0.8, rng.uniform(0.5, 2, 114), rng.normal(size=114)
    z = scale[:, None] * linalg.block_diag(*designs(*arrays)) * free.ravel()
    projection = z @ np.linalg.lstsq(z, y)[0]
    beta = windowed.least_squares(*arrays, free, scale, y, False)
    assert not beta[~free.ravel()].any()
    np.testing.assert_allclose(z @ beta, projection, atol=1e-10)
    np.testing.assert_allclose(windowed.least_squares(*arrays, free, scale, z.T @ y, True), projection, atol=1e-10)


def test_a_column_is_constant_over_the_rows_that_count():
    x = np.array([[1.0, 0.0, 5.0], [1.0, 0.0, 6.0], [1.0, 2.0, 6.0]])
    starts, rows, weights = np.array([0, 3, 6]), np.tile(np.arange(3), 2), np.array([1, 1, 1e-9, 0, 1, 1])
    assert windowed.constant_columns(x, starts, rows, weights).tolist() == [[True, True, False], [True, False, True]]
