"""The pieces of the mixed-model equations, beside dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.spectra import Box
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.mixed import Blocks, DenseBlock, MixedSystem, SparseBlock
from svcqr_cvx.linalg.tabulated import Cosines, Tabulated


def covariance(rng, n, size):
    weights = sparse.csr_array(rng.random((n, size)) * (rng.random((n, size)) < 0.2))
    root = np.vstack([np.diff(np.eye(size), axis=0), 0.5 * np.eye(size)])
    return Covariance(weights, sparse.csr_array(root)), weights @ np.linalg.inv(root.T @ root) @ weights.T


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_products_of_cosines(dimensions):
    rng = np.random.default_rng(dimensions)
    box = Box.around(sites := Sites(rng.random((9000, dimensions)) * [1, 2, 3][:dimensions], False))
    large, small = (Cosines(box.unit(sites.points), box.orders(count)) for count in (128, 32))
    weights, coefs, vectors = rng.normal(size=9000), rng.normal(size=(3, 128)), rng.normal(size=(3, 9000))
    for a, b in ((large, large), (large, small), (small, large)):
        np.testing.assert_allclose(a.gram(b, weights), a.values.T * weights @ b.values, atol=1e-8)
    np.testing.assert_allclose(large.combine(coefs), coefs @ large.values.T, atol=1e-10)
    np.testing.assert_allclose(large.sums(vectors), vectors @ large.values, atol=1e-9)


@pytest.mark.parametrize("count", [1, 4, 7])
def test_covariance(count):
    rng = np.random.default_rng(count)
    (implicit, explicit), vectors = covariance(rng, 60, 25), rng.normal(size=(count, 60))
    np.testing.assert_allclose(implicit.times(vectors), vectors @ explicit, atol=1e-10)
    assert implicit.diagonal.sum() == pytest.approx(np.trace(explicit), rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_hendersons_equations(seed):
    rng, n = np.random.default_rng(seed), 70
    (implicit, explicit), table, by = covariance(rng, n, 30), rng.normal(size=(n, 6)), rng.normal(size=n)
    precision, weights = np.r_[0, 0, rng.random(4)], rng.random(n) + 0.1
    details = [SparseBlock(by, implicit, 2.0)] * (seed % 2)
    system = MixedSystem([Blocks([DenseBlock(by, Tabulated(table), precision)], details)], weights[:, None, None])
    a, b, z = rng.normal(size=(n, 2)), rng.normal(size=(6, 2)), by[:, None] * table
    rows = np.diag(1 / weights) + seed % 2 * 2 * np.outer(by, by) * explicit
    expected = np.linalg.solve(np.block([[rows, z], [z.T, -np.diag(precision)]]), np.vstack([a, b]))
    found = system.solve(a[None], b, tol=1e-10)
    np.testing.assert_allclose(np.vstack([found.u[0], found.theta]), expected, atol=1e-7)


def test_cosines_of_different_sizes_over_different_points():
    rng = np.random.default_rng(0)
    large, small = (Cosines(rng.random((600, 1)), np.arange(1, count)[:, None]) for count in (65, 33))
    np.testing.assert_allclose(large.gram(small, np.ones(600)), large.values.T @ small.values)
