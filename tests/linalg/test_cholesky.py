"""Sparse factors of a matrix plus a changing diagonal, against dense ones."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from svcqr_cvx.linalg.cholesky import ShiftedSystem

DIFFERENCES = np.diff(np.eye(20), axis=0)
LAPLACIAN = np.pad(DIFFERENCES.T @ DIFFERENCES, (0, 1))  # the last site has no neighbour, and so no stored diagonal


def test_each_shift_is_solved_with_also_after_pickling():
    rng, system = np.random.default_rng(0), ShiftedSystem(sparse.csr_array(LAPLACIAN))
    for shift in (1.0, 1.0, rng.uniform(0.1, 2, 21), 0.01, 1.0):
        b = rng.normal(size=21)
        wanted = np.linalg.solve(LAPLACIAN + shift * np.eye(21), b)
        np.testing.assert_allclose(system.solve(shift, b), wanted, rtol=1e-10)
        np.testing.assert_allclose(pickle.loads(pickle.dumps(system)).solve(shift, b), wanted, rtol=1e-10)


def test_a_singular_matrix_solves_what_is_in_its_range():
    b = LAPLACIAN @ np.random.default_rng(0).normal(size=21)
    np.testing.assert_allclose(LAPLACIAN @ ShiftedSystem(sparse.csr_array(LAPLACIAN)).solve(0.0, b), b, atol=1e-10)


@pytest.mark.parametrize("most_held", [0, 10**6])
def test_the_factors_multiply_to_the_reordered_matrix(most_held, monkeypatch):
    monkeypatch.setattr("svcqr_cvx.linalg.cholesky.MOST_HELD_TWICE", most_held)
    system = ShiftedSystem(sparse.csr_array(LAPLACIAN))
    for shift in (0.5, 0.5, 2.0):
        lower, pivots, order = system.factors(shift)
        unit = np.eye(21) + lower.toarray()
        np.testing.assert_allclose(
            unit * pivots @ unit.T, (LAPLACIAN + shift * np.eye(21))[order][:, order], atol=1e-13
        )
