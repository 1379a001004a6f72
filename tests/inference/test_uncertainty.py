"""Standard errors, bands, prediction intervals and diagnostics. Their coverage is measured in reference/."""

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from tests.cases import CASES
from tests.test_hard_inputs import quietly_fit

every = pytest.mark.parametrize("method", CASES)


@every
def test_bootstraps_are_seeded_and_do_not_depend_on_n_jobs(method):
    case = CASES[method]
    fits = [case.model(**params).fit(*case.data()) for params in ({}, {"n_jobs": 2}, {"random_state": 1})]
    serial, parallel, other = (fit.standard_errors("bootstrap", n_boot=10) for fit in fits)
    pd.testing.assert_frame_equal(serial, parallel)
    assert not serial.equals(other)
    assert (serial["std_error"] > 0).all()
    assert "std err" in fits[0].summary("bootstrap").table


@pytest.mark.parametrize(
    ("method", "errors"),
    [("linear", "bootstrap"), ("time", "bootstrap"), ("spatial", "conley"), ("spatial", "block_bootstrap")],
)
def test_the_methods_roughly_agree(method, errors):
    fit = CASES[method].model().fit(*CASES[method].data(450))
    assert fit.standard_errors(errors, n_boot=40).at["b", "std_error"] == pytest.approx(
        fit.standard_errors().at["b", "std_error"], rel=0.5
    )


def test_clustered_errors_are_the_textbook_cr2():
    X, y = CASES["time"].data()
    fit = sv.TimeVaryingRegressor("t", "id", [], varying_intercept=False, alpha=0).fit(X, y)
    x = np.c_[np.ones(90), X[["a", "b", "c"]]]
    bread, residual, scores = np.linalg.inv(x.T @ x), y - fit.predict(X), []
    for rows in np.split(np.arange(90), 30):
        values, vectors = np.linalg.eigh(np.eye(3) - x[rows] @ bread @ x[rows].T)
        scores.append(bread @ x[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ residual[rows])
    np.testing.assert_allclose(fit.standard_errors()["std_error"], np.linalg.norm(scores, axis=0), rtol=1e-6)


def test_errors_after_selection_are_those_of_the_refit_and_say_so():
    X, y = CASES["linear"].data(300)
    fit = sv.SmoothedQuantileRegressor(alpha=0.1, bandwidth=0.4).fit(X, y)
    refit = sv.SmoothedQuantileRegressor(alpha=0, bandwidth=0.4).fit(X[["a", "b"]], y)
    pd.testing.assert_frame_equal(fit.standard_errors(), refit.standard_errors(), atol=1e-5)
    assert "refit" in fit.summary().table
    assert "refit" not in str(refit.summary())


def test_spatial_errors_are_not_those_of_the_interpolated_residuals():
    X, y, _ = sv.datasets.make_spatial(500, random_state=0)
    fit = sv.SpatialQuantileRegressor(["u", "v"], ["x1", "x3"], alpha=0.1, smoothness=0.5).fit(X, y)
    assert np.mean(np.abs(y - fit.predict(X)) < 1e-4) > 0.1
    assert fit.standard_errors().at["z1", "std_error"] > np.sqrt(np.pi / 2 / 500)  # what knowing the fields would give
    assert fit.diagnostics(held_out=True)["pseudo-R²"] < fit.diagnostics()["pseudo-R²"]


@pytest.mark.parametrize("method", [name for name in CASES if name != "linear"])
def test_bands_surround_the_fit_and_are_drawn(method):
    X, y = CASES[method].data(150)
    fit = CASES[method].model().fit(X, y)
    bands = fit.bands(X[:7], n_boot=10)
    pd.testing.assert_series_equal(bands.estimate["a"], fit.coef_at(X[:7])["a"])
    assert (bands.lower["a"] < bands.upper["a"]).all()
    assert fit.bands(n_boot=10).excludes_zero["a"].mean() > 0.5
    assert fit.plot("effect", bands=True).axes


@every
def test_prediction_intervals_cover_and_are_saved(method, tmp_path):
    case = CASES[method]
    fit, (X, y) = case.model().fit(*case.data(450)), case.data(1500, seed=1)
    lower, upper = (interval := fit.predict_interval(X, 0.8)).T
    assert np.mean((lower <= y) & (y <= upper)) == pytest.approx(0.8, abs=0.07)  # three standard errors
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(sv.load(tmp_path / "fit").predict_interval(X, 0.8), interval)
    with pytest.raises(ValueError, match="before saving"):
        sv.load(tmp_path / "fit").predict_interval(X, 0.5)


@every
@pytest.mark.parametrize("kind", ["three rows", "constant"])
def test_without_an_interval_there_is_a_reason(method, kind):
    X, y = CASES[method].data(3 if kind == "three rows" else 60)
    fit = quietly_fit(CASES[method].model(), X, y if kind == "three rows" else 0 * y + 4)
    with pytest.raises(ValueError, match=r"no standard errors: .*(too few|perfect)"):
        fit.standard_errors()
    assert "nan" not in str(fit.summary()).lower()
    assert "No standard errors" in str(fit.summary("bootstrap"))
    if kind == "three rows":
        with pytest.raises(ValueError, match="at least 9 rows"):
            fit.predict_interval(X)


def test_pseudo_r2_and_calibration():
    X, y = CASES["linear"].data(400)
    fit = sv.SmoothedQuantileRegressor(0.25, alpha=0, bandwidth=0).fit(X, y)
    constant = sv.SmoothedQuantileRegressor(0.25, alpha=9, bandwidth=0).fit(X, y)
    assert fit.diagnostics()["pseudo-R²"] == pytest.approx(1 - fit.objective_ / constant.objective_, abs=1e-5)
    assert fit.diagnostics()["share below the fit"] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_a_rare_category_gets_an_error_of_the_right_size(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=5000), np.arange(5000) < 8]
    fit = sv.SmoothedQuantileRegressor(alpha=0, bandwidth=0).fit(X, X[:, 0] + rng.normal(size=5000))
    of_a_median = np.sqrt(np.pi / 2 / 8)
    assert 1 / 3 < fit.standard_errors()["std_error"].iloc[-1] / of_a_median < 3
