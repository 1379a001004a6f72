"""The time-varying model's extended BIC."""

import numpy as np
import pytest

import svcqr_cvx as sv

PAPER = {"adaptive": False, "varying_intercept": False, "criterion": "ebic", "alpha_constant": 0, "n_basis": 6}


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_it_is_the_papers_formula(gamma, tmp_path):
    X, y, _ = sv.datasets.make_longitudinal("A", 200, 5, 14, random_state=0)
    model = sv.TimeVaryingRegressor("t", "id", ebic_gamma=gamma, smoothness=1e-6, **PAPER).fit(X, y)
    n, p, curves = len(y), 14, (model.structure_ == "varying").sum()
    ebic = np.log(np.mean((y - model.predict(X)) ** 2)) + np.log(n) / n * (p + 6 * curves)
    assert curves
    assert model.cv_results_["criterion"].min() == pytest.approx(ebic + 2 * gamma * np.log(p) / n * curves, abs=2e-3)
    model.save(tmp_path / "fit.svcqr")
    assert sv.load(tmp_path / "fit.svcqr").ebic_gamma == gamma


@pytest.mark.parametrize("gamma", [-0.1, 1.5, "high"])
def test_gamma_lies_between_0_and_1(gamma):
    X, y, _ = sv.datasets.make_longitudinal("A", 20, 3, 12, random_state=0)
    with pytest.raises(ValueError, match="ebic_gamma must be"):
        sv.TimeVaryingRegressor("t", "id", ebic_gamma=gamma).fit(X, y)


def test_the_command_takes_gamma(svcqr, tmp_path):
    X, y, _ = sv.datasets.make_longitudinal("A", 40, 4, 12, random_state=0)
    X.assign(y=y).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--time", "t", "--subject", "id", "--criterion", "ebic", "--ebic-gamma", "1", "--out", tmp_path / "fit"]
    assert svcqr("fit", "time", tmp_path / "data.csv", "--formula", "y ~ x1 + x7", *flags)[0] == 0
    assert sv.load(tmp_path / "fit").ebic_gamma == 1
