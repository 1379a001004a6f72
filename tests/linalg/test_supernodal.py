"""Repeated sparse factorisations against dense solves."""

import numpy as np
import pytest
from scipy import linalg, sparse

from svcqr_cvx.linalg.supernodal import WIDEST, Supernodal


def grid(side):
    path = np.eye(side, k=1)
    return np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)


def arrow(n, width):
    pattern = np.zeros((n, n))
    pattern[:, -width:] = 1
    return pattern


PATTERNS = {
    "one entry": np.ones((1, 1)),
    "diagonal": np.eye(5),
    "chain": np.eye(30, k=1),
    "grid": grid(12),
    "arrow": arrow(40, 6),
    "blocks of every remainder": linalg.block_diag(*(np.ones((k, k)) for k in range(1, 11))),
    "wider than a supernode": np.ones((2 * WIDEST + 3,) * 2),
    "random": np.random.default_rng(0).random((150, 150)) < 0.04,
}


def quasi_definite(rng, pattern, n_negative):
    upper = np.triu(pattern * rng.normal(size=pattern.shape), 1)
    signs = np.where(np.arange(len(upper)) < n_negative, -1, 1)
    matrix = upper + upper.T
    return matrix + np.diag(signs * (np.abs(matrix).sum(axis=1) + rng.uniform(0.1, 1, len(upper))))


@pytest.mark.parametrize("negative_share", [0, 0.3])
@pytest.mark.parametrize("name", PATTERNS)
def test_solves_before_and_after_each_update(name, negative_share):
    rng, pattern, solver = np.random.default_rng(1), PATTERNS[name], None
    for _ in range(4):
        matrix, b = quasi_definite(rng, pattern, int(negative_share * len(pattern))), rng.normal(size=len(pattern))
        upper, given = sparse.csc_matrix(np.triu(matrix)), b.copy()
        if solver is None:
            solver = Supernodal(upper)
        else:
            solver.update(upper.data)
        np.testing.assert_allclose(solver.solve(given), np.linalg.solve(matrix, b), rtol=0, atol=1e-12)
        np.testing.assert_array_equal(given, b)


def test_a_failed_update_does_not_spoil_the_next():
    rng = np.random.default_rng(2)
    matrix, b = quasi_definite(rng, grid(6), 0), rng.normal(size=36)
    solver = Supernodal(upper := sparse.csc_matrix(np.triu(matrix)))
    solver.update(0 * upper.data)
    assert not np.isfinite(solver.solve(b)).any()
    solver.update(2 * upper.data)
    np.testing.assert_allclose(solver.solve(b), np.linalg.solve(2 * matrix, b), rtol=0, atol=1e-12)
