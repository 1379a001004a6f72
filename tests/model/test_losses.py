"""Value, derivative, conjugate, proximal map and CVXPY expression of every loss, checked against each other."""

import cvxpy as cp
import numpy as np
import pytest

from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.squared import SquaredLoss

LOSSES = [CheckLoss(0.5), CheckLoss(0.07), SquaredLoss()]
R = np.random.default_rng(0).normal(size=40) * 2
pytestmark = pytest.mark.parametrize("loss", LOSSES, ids=repr)


def test_derivative_is_the_slope(loss):
    np.testing.assert_allclose(loss.derivative(R), (loss.value(R + 1e-6) - loss.value(R - 1e-6)) / 2e-6, atol=1e-7)


def test_conjugate_is_tight_at_the_derivative(loss):
    u = loss.derivative(R)
    np.testing.assert_allclose(loss.conjugate(u), u * R - loss.value(R), atol=1e-9)


def test_prox_minimises(loss):
    found = loss.prox(R, 0.8)
    cost = lambda r: 0.8 * loss.value(r) + (r - R) ** 2 / 2  # noqa: E731
    assert (cost(found) <= np.minimum(cost(found + 1e-5), cost(found - 1e-5))).all()


def test_expression_has_the_value(loss):
    weights, r = np.linspace(0, 2, len(R)), cp.Variable(len(R))
    value = cp.Problem(cp.Minimize(loss.expression(r, weights, needs := [r == R])), needs).solve("CLARABEL")
    assert value == pytest.approx(weights @ loss.value(R), rel=1e-7)


def test_rescaling(loss):
    other, factor = loss.rescaled(1e3)
    np.testing.assert_allclose(loss.value(R), factor * other.value(R / 1e3))
