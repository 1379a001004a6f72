"""Our fits beside the stored answers of conquer, quantreg, mgwr and esda. ask.py made them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv

DATA = pd.read_csv(Path(__file__).with_name("data.csv"))
ANSWERS = json.loads(Path(__file__).with_name("answers.json").read_text())
X, Y, PLACED = DATA.iloc[:, 3:], DATA["y"], DATA[["u", "v", "x0", "x1"]]
EXACT = {"standardize": False, "tol": 1e-9}


def coefficients(fit):
    return np.r_[fit.intercept_, fit.coef_]


@pytest.mark.parametrize("name", [name for name in ANSWERS if name.startswith("conquer")])
def test_conquer(name):
    _, kernel, penalty = name.split()
    fit = sv.SmoothedQuantileRegressor(
        0.3, kernel=kernel, bandwidth=0.6, penalty=penalty, alpha=0.04, groups=list("aabbcc"), **EXACT
    ).fit(X, Y)
    assert sv.verify(fit.problem_, ANSWERS[name]).passed
    np.testing.assert_allclose(coefficients(fit), ANSWERS[name], atol=2e-4)


@pytest.mark.parametrize("quantile", [0.3, 0.5, 0.9])
def test_quantreg_and_its_kernel_errors(quantile):
    fit = sv.SmoothedQuantileRegressor(quantile, bandwidth=0, alpha=0, tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(coefficients(fit), ANSWERS[f"rq {quantile}"], atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors("ker")["std_error"], ANSWERS[f"rq ker {quantile}"], rtol=1e-4)


def test_quantreg_with_weights_and_with_a_lasso():
    fit = sv.SmoothedQuantileRegressor(0.3, bandwidth=0, alpha=0, **EXACT).fit(X, Y, 0.2 + DATA["u"])
    np.testing.assert_allclose(coefficients(fit), ANSWERS["rq weighted"], atol=1e-6)
    np.testing.assert_allclose(coefficients(fit.set_params(alpha=0.04).fit(X, Y)), ANSWERS["rq lasso"], atol=1e-5)


def test_verify_accepts_quantreg_at_its_own_quantile_only():
    problem = sv.SmoothedQuantileRegressor(0.3, bandwidth=0, alpha=0, standardize=False).fit(X, Y).problem_
    assert sv.verify(problem, pd.Series(ANSWERS["rq 0.3"], ["(Intercept)", *X]).iloc[::-1], tol=1e-9)
    assert not sv.verify(problem, ANSWERS["rq 0.5"])


@pytest.mark.parametrize("standardize", [False, True])
def test_gwqr_is_weighted_rq_at_each_site(standardize):
    fit = sv.GWQuantileRegressor(["u", "v"], quantile=0.3, bandwidth=0.6, alpha=0, standardize=standardize).fit(
        PLACED, Y
    )
    np.testing.assert_allclose(fit.coef_at(PLACED).to_numpy().ravel(), ANSWERS["rq local"], atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "rule", "width"),
    [("bisquare", "n_neighbors", 40), ("bisquare", "bandwidth", 0.5), ("gaussian", "bandwidth", 0.25)],
)
def test_local_constant_gwr_is_mgwr(kernel, rule, width):
    fit = sv.LocalLassoRegressor(["u", "v"], kernel=kernel, degree=0, alpha=0, **{rule: width}).fit(PLACED, Y)
    np.testing.assert_allclose(fit.coef_at(PLACED).to_numpy().ravel(), ANSWERS[f"mgwr {kernel} {width}"], atol=1e-8)


def test_morans_i_is_esdas():
    found = sv.SpatialQuantileRegressor(["u", "v"], varying_intercept=False).fit(DATA[["u", "v"]], Y).diagnostics()
    np.testing.assert_allclose(found[["Moran's I", "p-value of Moran's I"]], ANSWERS["esda"], rtol=1e-8)


@pytest.mark.parametrize(
    ("kernel", "rule", "width"),
    [("bisquare", "n_neighbors", 40), ("bisquare", "bandwidth", 0.5), ("gaussian", "bandwidth", 0.25)],
)
def test_the_local_report_is_mgwrs(kernel, rule, width):
    fit = sv.LocalLassoRegressor(["u", "v"], kernel=kernel, degree=0, alpha=0, **{rule: width}).fit(PLACED, Y)
    report, wanted = fit.local_report(), dict(ANSWERS[f"report {kernel} {width}"])
    whole = report.effective_parameters, report.aicc, report.sigma, report.adjusted_alpha, report.critical_t
    np.testing.assert_allclose(whole, wanted.pop("whole"), rtol=1e-5)
    rows = pd.MultiIndex.from_frame(report.sites).get_indexer(pd.MultiIndex.from_frame(PLACED[["u", "v"]]))[::5]
    for name, values in wanted.items():
        np.testing.assert_allclose(getattr(report, name).to_numpy()[rows].ravel(), values, rtol=1e-4, err_msg=name)


def test_the_tests_across_quantiles_are_anova_rqs():
    fit = sv.SmoothedQuantileRegressor([0.3, 0.5, 0.9], bandwidth=0, alpha=0, tol=1e-10).fit(X.iloc[:, :3], Y)
    found, (counts, statistic, p_value) = fit.quantile_tests("ker"), np.reshape(ANSWERS["anova ker"], (3, -1))
    assert list(found.index) == ["x0", "x1", "x2", "(all)"]
    np.testing.assert_allclose(found[["df", "statistic", "p_value"]].T, [counts, statistic, p_value], rtol=1e-4)
