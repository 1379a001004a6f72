"""Our fits beside the stored answers of conquer, quantreg, mgwr and esda. ask.py made them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.model.losses.compound import log_density

DATA = pd.read_csv(Path(__file__).with_name("data.csv"))
TERMS = pd.read_csv(Path(__file__).with_name("terms.csv"))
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


COUNTS = pd.read_csv(Path(__file__).with_name("counts.csv"))
GLMS = {
    "poisson": {"formula": "count ~ x0 + x1 + offset(log(size))", "loss": "poisson"},
    "binomial": {"formula": "yes ~ x0 + x1", "loss": "binomial"},
    "trials": {"formula": "wins ~ x0 + x1", "loss": "binomial", "trials": "size"},
}


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("name", GLMS)
def test_glm_and_its_errors(name, solver):
    fit, wanted = sv.Model(**GLMS[name], solver=solver, tol=1e-8).fit(COUNTS), ANSWERS[f"glm {name}"]
    np.testing.assert_allclose(coefficients(fit), wanted[:3], atol=1e-7 if solver == "auto" else 1e-4)
    np.testing.assert_allclose(fit.standard_errors("glm")["std_error"], wanted[3:6], rtol=1e-5)
    np.testing.assert_allclose(fit.diagnostics()[["deviance", "pseudo-R²"]], wanted[6:], rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors("quasi")["std_error"], ANSWERS[f"quasi {name}"], rtol=1e-4)
    assert sv.verify(fit.problem_, pd.Series(wanted[:3], ["(Intercept)", "x0", "x1"]))


FAMILIES = {
    "negative_binomial": ("many ~ x0 + x1 + offset(log(size))", ["theta_"]),
    "gamma": ("cost ~ x0 + x1", ["dispersion_"]),
    "tweedie": ("catch ~ x0 + x1", ["dispersion_", "power_"]),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_glm_nb_the_gamma_glm_and_mgcvs_tw(name):
    (formula, parameters), amounts = FAMILIES[name], pd.read_csv(Path(__file__).with_name("amounts.csv"))
    fit = sv.Model.from_formula(formula, loss=name, tol=1e-8).fit(amounts)
    found = [*coefficients(fit), *fit.standard_errors("glm")["std_error"], fit.diagnostics()["deviance"]]
    np.testing.assert_allclose([*found, *(getattr(fit, own) for own in parameters)], ANSWERS[f"family {name}"], 2e-5)


def test_tweedies_density_is_mgcvs():
    found = log_density(np.array([0, 0.01, 1, 30, 900]), np.log([2, 2, 2, 25, 1000]), np.full(5, 0.2), 1.3)
    np.testing.assert_allclose(found, ANSWERS["tweedie density"], rtol=1e-9)


def test_shares_with_weights_are_successes_in_trials():
    fit = sv.Model.from_formula("I(wins / size) ~ x0 + x1", loss="binomial").fit(COUNTS, sample_weight="size")
    found = np.r_[coefficients(fit), fit.standard_errors("glm")["std_error"]]
    np.testing.assert_allclose(found, ANSWERS["glm trials"][:6], rtol=1e-5)


@pytest.mark.parametrize("name", GLMS)
def test_the_presets_without_variation_are_glm(name):
    for model in (
        sv.MultiscaleRegressor(["u", "v"], levels={}, **GLMS[name]),
        sv.TimeVaryingRegressor("u", varying=[], varying_intercept=False, alpha=0, **GLMS[name]),
        sv.LocalLassoRegressor(["u", "v"], kernel="gaussian", bandwidth=1e4, degree=0, alpha=0, **GLMS[name]),
    ):
        np.testing.assert_allclose(coefficients(model.fit(COUNTS)), ANSWERS[f"glm {name}"][:3], atol=1e-6)


def test_glm_without_an_intercept():
    fit = sv.Model.from_formula("count ~ C(third) + x0 - 1", loss="poisson").fit(
        COUNTS.assign(third=COUNTS["group"] % 3)
    )
    np.testing.assert_allclose(fit.coef_, ANSWERS["glm without intercept"], atol=1e-7)
    assert fit.intercept_ == 0


@pytest.mark.parametrize(("name", "response"), [("poisson", "count"), ("binomial", "yes")])
def test_local_counts_and_shares_are_mgwrs(name, response):
    fit = sv.LocalLassoRegressor(["u", "v"], kernel="bisquare", n_neighbors=100, degree=0, alpha=0, **GLMS[name])
    report, wanted = fit.fit(COUNTS).local_report(), dict(ANSWERS[f"local {response}"])
    np.testing.assert_allclose([report.effective_parameters, report.aicc], wanted.pop("whole"), rtol=1e-5)
    rows = pd.MultiIndex.from_frame(report.sites).get_indexer(pd.MultiIndex.from_frame(COUNTS[["u", "v"]]))[::5]
    for key, values in wanted.items():
        np.testing.assert_allclose(getattr(report, key).to_numpy()[rows].ravel(), values, atol=1e-5, err_msg=key)


def test_random_slopes_are_lmers():
    fit, wanted = (
        sv.Model.from_formula("sloped ~ x + re(group, slope=x)", loss="squared").fit(TERMS),
        ANSWERS["lmer slopes"],
    )
    errors, facts = fit.standard_errors(), fit._fits.first.details["added"]
    np.testing.assert_allclose(errors["estimate"], wanted[:2], rtol=1e-3)
    np.testing.assert_allclose(errors["std_error"], wanted[2:4], rtol=0.02)
    np.testing.assert_allclose([own["std"] for own in facts.values()], wanted[4:6], rtol=5e-3)
    found = fit.coef_at(pd.DataFrame({"group": range(15), "x": 0.0}))[["re(group)", "re(group, slope=x)"]]
    np.testing.assert_allclose(found.T.to_numpy().ravel(), wanted[6:], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "tolerance"),
    [
        ("groups", "grouped ~ kind + s(a, by=kind)", 2e-3),
        ("groups", "grouped ~ s(a, by=kind)", 2e-3),
        ("groups", "grouped ~ a * kind + s(a, by=kind)", 2e-3),
        ("effect", "scaled ~ s(a, by=x)", 2e-3),
        ("effect", "scaled ~ x + a:x + s(a, by=x)", 2e-3),
        ("jump", "stepped ~ s(a, jump=0.4)", 2e-3),
        ("pair", "paired ~ s(a, b)", 0.03),  # mgcv's thin plate covers the whole plane, and has another basis
        ("pair", "paired ~ a + b + s(a, b)", 0.03),
    ],
)
def test_smooth_terms_are_mgcvs_whichever_term_holds_their_straight_parts(name, formula, tolerance):
    fit = sv.Model.from_formula(formula, loss="squared").fit(TERMS)
    assert np.sqrt(np.mean((fit.predict(TERMS[:60]) - ANSWERS[f"gam {name}"]) ** 2)) < tolerance


def test_random_intercepts_are_lmers():
    fit, wanted = sv.Model.from_formula("level ~ x0 + re(group)", loss="squared").fit(COUNTS), ANSWERS["lmer"]
    np.testing.assert_allclose(coefficients(fit), wanted[:2], atol=2e-3)
    np.testing.assert_allclose(fit.standard_errors()["std_error"], wanted[2:4], rtol=0.15)
    np.testing.assert_allclose(fit.coef_at(np.arange(12))["re(group)"], wanted[5:], atol=0.02)
    assert f"standard deviation {wanted[4]:.1f}"[:-1] in fit.summary().facts["re(group)"]


@pytest.mark.parametrize(("name", "options"), [("plain", ""), ("cyclic", ", cyclic=1")])
def test_a_smooth_curve_is_near_mgcvs(name, options):
    fit = sv.Model.from_formula(f"count ~ x0 + x1 + s(u{options}) + offset(log(size))", loss="poisson").fit(COUNTS)
    np.testing.assert_allclose(fit.coef_at(COUNTS)["s(u)"], ANSWERS[f"gam {name}"], atol=0.03)
