"""The manual's recipe for a new loss, followed for the asymmetric squared loss of expectile regression."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import svcqr_cvx as sv
from svcqr_cvx.model.losses import LOSSES
from svcqr_cvx.model.losses.base import Loss
from tests.cases import CASES


@dataclass(frozen=True)
class ExpectileLoss(Loss):
    quantile: float = 0.5
    domain = (-np.inf, np.inf)

    def _weight(self, r):
        return np.where(r < 0, 1 - self.quantile, self.quantile)

    def value(self, r):
        return self._weight(r) * r**2

    def derivative(self, r):
        return 2 * self._weight(r) * r

    def curvature(self, r):
        return 2 * self._weight(r)

    def residual_at(self, u):
        return u / self.curvature(u), 1 / self.curvature(u)

    def conjugate(self, u):
        return u**2 / (4 * self._weight(u))

    def prox(self, v, step):
        return v / (1 + step * self.curvature(v))

    def expression(self, r, weights, needs):
        return weights @ (self.quantile * cp.square(cp.pos(r)) + (1 - self.quantile) * cp.square(cp.neg(r)))

    def rescaled(self, scale):
        return self, scale**2


@pytest.fixture(autouse=True)
def _listed(monkeypatch):
    monkeypatch.setitem(LOSSES, "expectile", ExpectileLoss)


def test_a_model_of_one_constant_is_the_expectile():
    X, y = CASES["linear"].data()
    fit = sv.Model([], loss="expectile", quantile=0.8, tol=1e-10).fit(X, y)
    assert fit.intercept_ == pytest.approx(stats.expectile(y, 0.8), abs=1e-4)


@pytest.mark.parametrize("method", ["additive", "time"])
def test_presets_tune_certify_and_save_under_it(method, tmp_path):
    case = CASES[method]
    X, y = case.data()
    fit = case.model(True, loss="expectile", quantile=0.8).fit(X, y)
    assert (fit.solver_, fit.certificate_.certified) == ("interior_point", True)
    assert sv.solve(fit.problem_, "clarabel").certificate.objective == pytest.approx(fit.objective_, rel=2e-6)
    fit.save(tmp_path / "fit")
    assert sv.load(tmp_path / "fit").score(X, y) == fit.score(X, y)
    sv.save_problem(fit.problem_, tmp_path / "problem")
    assert sv.load_problem(tmp_path / "problem").loss == ExpectileLoss(0.8)


def test_the_command_takes_it(svcqr, tmp_path):
    X, y = CASES["additive"].data()
    X.assign(y=y).to_csv(tmp_path / "data.csv", index=False)
    status, out, err = svcqr("fit", "additive", tmp_path / "data.csv", "--formula", "y ~ a", "--loss", "expectile")
    assert (status, "ExpectileLoss" in out) == (0, True), err
