"""Weighted normal equations, stored in each of three ways, against a dense solve."""

import numpy as np
import pytest
from scipy import sparse

from svcqr_cvx.linalg import normal
from svcqr_cvx.linalg.normal import NormalSystem, refine

SIZE = 30


@pytest.fixture(params=["dense rows", "dense factor", "sparse factor", "sparse factor, few places"])
def stored(request, monkeypatch):
    """What turns the rows into the form under test."""
    if request.param.startswith("sparse"):
        monkeypatch.setattr(normal, "SMALL", 0)
        monkeypatch.setattr(normal, "LARGEST_DENSE", 0)
    if request.param.endswith("places"):
        monkeypatch.setattr(normal, "MOST_PLACES", 25)
    return np.asarray if request.param == "dense rows" else sparse.csr_array


def scattered(rng, n_rows):
    return rng.normal(size=(n_rows, SIZE)) * (rng.random((n_rows, SIZE)) < 0.15)


@pytest.mark.parametrize("n_equations", [0, 1, 3])
def test_every_piece_of_the_system_as_the_weights_change(stored, n_equations):
    rng = np.random.default_rng(0)
    a, m, root, c = scattered(rng, 2100), scattered(rng, 10), scattered(rng, 8), rng.normal(size=(n_equations, SIZE))
    members, owners = np.array([3, 7, 20, 1, 9]), np.array([0, 0, 0, 1, 1])
    system = NormalSystem(stored(a), *map(sparse.csr_array, (m, root.T @ root, c)), members, owners)
    for _ in range(3):
        weights, diagonal, border = rng.uniform(0.001, 0.02, 2110), rng.uniform(1, 2, SIZE), rng.uniform(-0.5, 0.5, 5)
        rows, edge = np.vstack([a, m]), np.zeros((SIZE, 2))
        edge[members, owners] = border
        matrix = rows.T * weights @ rows + root.T @ root + np.diag(diagonal) - edge @ edge.T
        b = rng.normal(size=SIZE + n_equations)
        wanted = np.linalg.solve(np.block([[matrix, c.T], [c, np.zeros((n_equations,) * 2)]]), b)
        found = system.factor(weights, diagonal, border)(b[:SIZE], b[SIZE:])
        np.testing.assert_allclose(np.concatenate(found), wanted, rtol=0, atol=1e-9)


def test_a_singular_system_solves_what_is_in_its_range(stored):
    rng = np.random.default_rng(1)
    a = scattered(rng, 100)
    a[:, 1], a[:, 2] = a[:, 0], 0.0
    b = a.T @ rng.normal(size=100)
    x, _ = NormalSystem(stored(a)).factor(np.ones(100))(b, np.empty(0))
    np.testing.assert_allclose(a.T @ a @ x, b, rtol=0, atol=1e-9)


def test_an_indefinite_dense_system_is_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        NormalSystem(np.eye(3)).factor(np.ones(3), -2.0)


def test_refinement_improves_a_rough_solve_and_does_not_follow_a_divergent_one():
    diagonal, b = np.arange(1.0, 6.0), np.ones(5)
    np.testing.assert_allclose(refine(lambda r: 1.01 * r / diagonal, diagonal.__mul__, b), b / diagonal, rtol=1e-10)
    np.testing.assert_array_equal(refine(lambda r: 3 * r / diagonal, diagonal.__mul__, b), 3 * b / diagonal)
