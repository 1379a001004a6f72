"""Value, CVXPY expression, proximal map and dual bound of every penalty, checked against each other."""

import cvxpy as cp
import numpy as np
import pytest

from svcqr_cvx.model.penalties.base import Norm
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm, SparseGroup
from svcqr_cvx.model.penalties.variation import Fused

SIZE = 7
GROUPS = np.array([2, 0, 1, 0, 2, 3, 2])
PENALTIES = {
    "lasso": L1(0.7),
    "weighted lasso": L1(0.7, np.array([1, 0, 2, 0.5, 1, 3, 0])),
    "one group": GroupNorm(1.3),
    "groups": GroupNorm(0.6, GROUPS, np.array([1, 2, 0, 0.5])),
    "sparse groups": SparseGroup(0.6, np.array([1, 0, 2, 0.5, 0, 3, 1]), GROUPS, np.array([1, 0, 2, 0.5])),
    "fused": Fused(0.4),
    "ridge": Quadratic(0.8, Roughness(np.eye(SIZE))),
    "differences": Quadratic(2.0, Roughness(np.diff(np.eye(SIZE), axis=0), np.ones((SIZE, 1)))),
}
pytestmark = [pytest.mark.parametrize("name", PENALTIES), pytest.mark.parametrize("seed", range(3))]


def test_expression_has_the_value_and_degree(name, seed):
    penalty, point, x = PENALTIES[name], np.random.default_rng(seed).normal(size=SIZE), cp.Variable(SIZE)
    x.value = point
    assert penalty.level * penalty.expression(x).value == pytest.approx(penalty.value(point))
    assert penalty.value(3 * point) == pytest.approx(3**penalty.degree * penalty.value(point))


def test_prox_minimises(name, seed):
    penalty, v, x = PENALTIES[name], np.random.default_rng(seed).normal(size=SIZE), cp.Variable(SIZE)
    best = cp.Problem(cp.Minimize(0.9 * penalty.level * penalty.expression(x) + cp.sum_squares(x - v) / 2))
    found = penalty.prox(v, 0.9)
    assert 0.9 * penalty.value(found) + np.sum((found - v) ** 2) / 2 == pytest.approx(best.solve("CLARABEL"), abs=1e-7)


def test_dual_bound_is_exact(name, seed):
    penalty, v, x = PENALTIES[name], np.random.default_rng(seed).normal(size=SIZE), cp.Variable(SIZE)
    value = penalty.level * penalty.expression(x)
    if isinstance(penalty, Norm):
        v = (v - penalty.prox(v, 0.05)) * 7  # a multiple of a subgradient, so that the dual norm is finite
        support = cp.Problem(cp.Maximize(v @ x), [value <= 1]).solve("CLARABEL")
        assert penalty.dual_norm(v) == pytest.approx(support, rel=1e-6)
    else:
        conjugate = cp.Problem(cp.Maximize(penalty.gradient(v) @ x - value)).solve("CLARABEL")
        assert penalty.value(v) == pytest.approx(conjugate, rel=1e-6)
