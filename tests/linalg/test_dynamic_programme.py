"""The proximal map of total variation, against SciPy's solution of its dual."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from svcqr_cvx.linalg.dynamic_programme import fuse


@pytest.mark.parametrize("n", [2, 3, 40])
@pytest.mark.parametrize("level", [0.01, 0.5, 5.0])
@pytest.mark.parametrize("tied", [False, True])
def test_against_the_dual_as_bounded_least_squares(n, level, tied):
    rng = np.random.default_rng(n)
    target, weights = rng.normal(size=n).cumsum().round(0 if tied else 9), rng.uniform(0.1, 3, n)
    adjoint, root = np.diff(np.eye(n), axis=0).T, np.sqrt(weights)
    dual = lsq_linear(adjoint / root[:, None], root * target, (-level, level), "bvls", tol=1e-14).x
    found = fuse(target, weights, level)
    np.testing.assert_allclose(found, target - adjoint @ dual / weights, rtol=0, atol=1e-10)
    assert not np.diff(found)[np.abs(dual) < level * (1 - 1e-9)].any()  # flat stretches are exactly flat


def test_the_extremes():
    rng = np.random.default_rng(0)
    target, weights = rng.normal(size=20), rng.uniform(0.1, 3, 20)
    np.testing.assert_allclose(fuse(target, weights, 0.0), target, rtol=0, atol=1e-13)
    np.testing.assert_allclose(fuse(target, weights, 1e3), np.average(target, weights=weights), rtol=0, atol=1e-12)
    assert fuse(target[:1], weights[:1], 1.0) == pytest.approx(target[:1])
