"""Value, derivative, conjugate, proximal map and CVXPY expression of every loss, checked against each other."""

import cvxpy as cp
import numpy as np
import pytest

from svcqr_cvx.fast.smooth_losses import evaluate, loss_code
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.dispersed import GammaLoss, NegativeBinomialLoss, TweedieLoss
from svcqr_cvx.model.losses.families import BinomialLoss, PoissonLoss
from svcqr_cvx.model.losses.smoothed import KERNELS, SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.losses.stacked import StackedLoss

LOSSES = [CheckLoss(0.5), CheckLoss(0.07), SquaredLoss(), *(SmoothedLoss(0.3, kernel, 1.7) for kernel in KERNELS)]
LOSSES.append(StackedLoss((SmoothedLoss(0.2, "uniform", 0.5), SmoothedLoss(0.9, "uniform", 2.0)), 20))
LOSSES += [PoissonLoss().at(np.arange(40.0) % 5), BinomialLoss().at(np.arange(40) % 5 / 4, 4)]
LOSSES += [NegativeBinomialLoss().with_shape(2).at(np.arange(40.0) % 5), GammaLoss().at(0.3 + np.arange(40) % 5)]
LOSSES += [TweedieLoss().with_shape(power).at(np.arange(40) % 5 * 0.7) for power in (1.2, 1.8)]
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
    if not loss.has_conic_form:
        with pytest.raises(ValueError, match="sequence of programs"):
            loss.expression(r, weights, [])
        return
    if loss.is_paired:  # it has no variables of its own, so no solver's accuracy need come in
        assert loss.expression(cp.Constant(R), weights, []).value == pytest.approx(weights @ loss.value(R), rel=1e-12)
        return
    value = cp.Problem(cp.Minimize(loss.expression(r, weights, needs := [r == R])), needs).solve("CLARABEL")
    assert value == pytest.approx(weights @ loss.value(R), rel=1e-7)


def test_curvature_and_the_inverse_of_the_derivative(loss):
    np.testing.assert_allclose(
        loss.curvature(R), (loss.derivative(R + 1e-6) - loss.derivative(R - 1e-6)) / 2e-6, atol=1e-6
    )
    if loss.is_paired:  # only the interior point inverts it, and that sees least-squares problems
        return
    curved = loss.curvature(R) > 1e-3
    residual, slope = loss.residual_at(loss.derivative(R))
    np.testing.assert_allclose(residual[curved], R[curved], atol=1e-7)
    np.testing.assert_allclose(slope[curved] * loss.curvature(R)[curved], 1, rtol=1e-6)


def test_the_compiled_form_agrees(loss):
    if (code := loss_code(loss)) is None:
        assert isinstance(loss, CheckLoss | StackedLoss) or loss.is_paired
        return
    slope, curvature = np.empty((2, len(R)))
    assert evaluate(code, R, np.ones(len(R)), slope, curvature) == pytest.approx(loss.value(R).sum())
    np.testing.assert_allclose([slope, curvature], [loss.derivative(R), loss.curvature(R)], atol=1e-12)


def test_rescaling(loss):
    (other, factor), scale = (loss.of_order_one(), 1) if loss.is_paired else (loss.rescaled(1e3), 1e3)
    np.testing.assert_allclose(loss.value(R), factor * other.value(R / scale))
