"""Spans of columns, dense and sparse, against NumPy's least squares."""

import numpy as np
import pytest
from scipy import sparse

from svcqr_cvx.linalg import column_space
from svcqr_cvx.linalg.column_space import ColumnSpace, column_norms, dense, gram, side_by_side, times, triangular_factor

forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])


def columns(kind):
    """Some columns, and well-conditioned ones with the same span."""
    x = np.random.default_rng(0).normal(size=(40, 4))
    return {"plain": x, "scaled": x * [1e-8, 1, 1e8, 1], "collinear": np.c_[x, x[:, 0] - x[:, 1], np.zeros(40)]}[
        kind
    ], x


@forms
def test_products_and_norms(form):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(5000, 3)), rng.random(5000)
    np.testing.assert_allclose(column_norms(form(x)), np.linalg.norm(x, axis=0))
    np.testing.assert_allclose(gram(form(x), weights), x.T * weights @ x)
    np.testing.assert_allclose(np.abs(triangular_factor(form(x))), np.abs(np.linalg.qr(x, "r")))
    np.testing.assert_array_equal(dense(times(form(x), 2.0)), dense(times(form(x), 2 * np.eye(3))))
    joined = side_by_side([x, form(x)], 5000)
    assert sparse.issparse(joined) == sparse.issparse(form(x))
    np.testing.assert_array_equal(dense(joined), np.c_[x, x])
    assert side_by_side([], 7).shape == (7, 0)


@forms
@pytest.mark.parametrize("kind", ["plain", "scaled", "collinear"])
def test_the_whitener_spans_the_columns(kind, form):
    x, basis = columns(kind)
    space = ColumnSpace(form(x))
    white = x @ space.whitener
    np.testing.assert_allclose(white @ white.T, basis @ np.linalg.pinv(basis), atol=1e-12)
    assert space.ill_conditioned == (kind == "collinear")


@pytest.mark.parametrize("kind", ["plain", "scaled", "collinear"])
@pytest.mark.parametrize("way", ["dense", "sparse", "iterative"])
def test_least_squares_and_the_weighted_projection(way, kind, monkeypatch):
    if way == "iterative":
        monkeypatch.setattr(column_space, "WIDEST_GRAM", 0)
    (x, basis), rng = columns(kind), np.random.default_rng(1)
    space, u = ColumnSpace(x if way == "dense" else sparse.csr_array(x)), rng.normal(size=40)
    np.testing.assert_allclose(x @ space.coefficients(u), basis @ np.linalg.lstsq(basis, u)[0], atol=1e-11)
    weights = rng.integers(0, 3, 40).astype(float)
    wanted = u - weights * (basis @ np.linalg.solve(basis.T * weights @ basis, basis.T @ u))
    np.testing.assert_allclose(space.remove(u, weights), wanted, atol=1e-11)


def test_overlap_is_the_largest_cosine():
    x, u = columns("scaled")[0], np.random.default_rng(1).normal(size=40)
    cosines = u @ x / np.linalg.norm(x, axis=0) / np.linalg.norm(u)
    assert ColumnSpace(x).overlap(u) == pytest.approx(np.abs(cosines).max())
    assert ColumnSpace(x).overlap(0 * u) == 0


def test_a_large_offset_is_not_collinearity():
    x = np.c_[np.ones(40), 1e8 + columns("plain")[0][:, 0]]
    space = ColumnSpace(x)
    assert (space.ill_conditioned, space.whitener.shape) == (True, (2, 2))
