"""What each method is for: finding the structure, and its own options."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.model_selection import GroupKFold

import svcqr_cvx as sv
from reference.benchmarks.local import dublin
from reference.replications.printed_update import printed_update
from svcqr_cvx.datasets.bundled import LUCAS_FORMULA
from svcqr_cvx.datasets.spatial import ERROR_LAWS
from tests.cases import CASES


@pytest.mark.slow
def test_the_spatial_model_gives_all_three_classes():
    X, y, coef = sv.datasets.make_spatial(1000, random_state=0)
    fit = sv.SpatialQuantileRegressor(["u", "v"], ["x1", "x2", "x3", "x4"], alpha_constant=None).fit(X, y)
    assert fit.structure_.tolist() == ["constant", "constant", "varying", "zero", "varying", "zero"]
    assert ((fit.coef_at(X) - coef) ** 2).mean().max() < 0.4


def test_lucas_has_the_known_optimum():
    sales = sv.datasets.load_lucas()
    local = sales[["age", "rooms", "beds", "garagesqft"]].join(np.log(sales[["TLA", "lotsize"]]))
    X = sales[["x", "y", "baths", "halfbaths", "stories", "wall", "garage"]].join(
        [(local - local.mean()) / local.std(ddof=0), sales["syear"].astype("category")]
    )
    options = {"graph": sv.KNNGraph(), "adaptive": False, "varying_intercept": False, "standardize": False}
    fit = sv.SpatialQuantileRegressor(["x", "y"], list(local), alpha=10, smoothness=5, **options).fit(
        X, np.log(sales["price"])
    )
    assert fit.objective_ == pytest.approx(1870.049, abs=3e-3)


def test_a_loose_graph_at_alpha_zero_says_what_it_certifies():
    model = sv.SpatialQuantileRegressor(
        ["x", "y"], formula=LUCAS_FORMULA.split("~")[0] + "~ vary(age)", alpha=0, smoothness=5, graph=sv.KNNGraph()
    )
    with pytest.warns(UserWarning, match="beyond floating point"):
        assert model.fit(sv.datasets.load_lucas().sample(2500, random_state=0)).certificate_.certified


def test_spatial_blocks_and_a_graph_of_ones_own():
    case = CASES["spatial"]
    X, y = case.data()
    assert case.model(True, folds="blocks").fit(X, y).cv_results_["chosen"].sum() == 1
    chain = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(90, 90))
    assert case.model(True, graph=chain).fit(X, y).certificate_.certified
    with pytest.raises(ValueError, match=r"k=90.*90 distinct sites"):
        case.model(graph=sv.KNNGraph(90)).fit(X, y)


@pytest.mark.parametrize("errors", ERROR_LAWS)
def test_the_spatial_error_laws_have_median_zero(errors):
    X, y, coef = sv.datasets.make_spatial(20_000, errors, 0)
    assert np.median(y - (X.assign(intercept=1)[coef.columns] * coef).sum(axis=1)) == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize("options", [{"penalty": "scad"}, {"penalty": "mcp"}, {"adaptive": True}], ids=str)
def test_reweighting_removes_the_lassos_bias(options):
    X, y, coef = sv.datasets.make_linear(400, 60, random_state=0)
    lasso, other = (sv.SmoothedQuantileRegressor(cv=5, n_alphas=25, **params).fit(X, y) for params in ({}, options))
    assert np.linalg.norm(other.coef_ - coef[1:]) < np.linalg.norm(lasso.coef_ - coef[1:])
    assert ("global optimum" in str(other.summary())) == ("penalty" in options)


def test_one_standard_error_is_sparser_and_the_path_holds_the_fit():
    X, y, _ = sv.datasets.make_linear(150, 200, random_state=0)
    lowest, sparser = (sv.SmoothedQuantileRegressor(selection=rule, n_alphas=20).fit(X, y) for rule in ("min", "1se"))
    assert sparser.alpha_ > lowest.alpha_
    np.testing.assert_allclose(lowest.path_.loc[lowest.alpha_], lowest.coef_, atol=0.02)
    assert not lowest.path_.iloc[0].any()


def test_groups_may_be_scattered_and_named():
    X, y, _ = sv.datasets.make_linear(200, 60, "group", random_state=0)
    groups, order = np.array(X.attrs["groups"]), np.random.default_rng(0).permutation(60)
    plain = sv.SmoothedQuantileRegressor(penalty="group", groups=groups, alpha=0.06, tol=1e-10).fit(X, y)
    mixed = sv.SmoothedQuantileRegressor(
        penalty="group", groups=[f"g{g}" for g in groups[order]], alpha=0.06, tol=1e-10
    ).fit(X.iloc[:, order], y)
    np.testing.assert_allclose(mixed.coef_, plain.coef_[order], atol=1e-4)
    assert not plain.coef_[40:].any()


def peak_megabytes(work):
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("bandwidth", [0, None])
def test_sparse_columns_are_never_made_dense(bandwidth):
    X = sparse.random_array((5000, 4000), density=0.002, rng=0, format="csr")
    y = X[:, :5] @ np.full(5, 30.0) + np.random.default_rng(0).normal(size=5000)
    assert (
        peak_megabytes(lambda: sv.SmoothedQuantileRegressor(alpha=0.015, bandwidth=bandwidth).fit(X, y)) < 60
    )  # dense: 160


def test_steps_are_flat_beyond_the_data_and_jump_midway():
    fit = sv.FusedAdditiveRegressor("check", alpha=0.01).fit(
        np.repeat([[0.0], [1], [3]], 5, axis=0), np.repeat([1.0, 1, 4], 5)
    )
    np.testing.assert_allclose(fit.predict([[-9], [1.9], [2.1], [99]]), [1, 1, 4, 4], atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "ebic"}, {"loss": "check", "n_alphas": 6, "cv": 3}, {"cv": GroupKFold(3)}], ids=str
)
def test_the_time_model_finds_the_classes(options):
    X, y, _ = sv.datasets.make_longitudinal("A", 100, 6, 30, random_state=0)
    fit = sv.TimeVaryingRegressor("t", "id", **options).fit(X, y)
    metrics = sv.datasets.longitudinal_metrics(fit, sv.datasets.make_longitudinal("A", 200, 6, 30, random_state=1))
    assert metrics["accuracy"] >= 0.9
    assert metrics["MSPE"] < 1.5


def test_dates_are_times_and_curves_stay_put_beyond_them():
    case = CASES["time"]
    X, y = case.data()
    days = (X["t"] * 1000).round()
    dated = X.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    fit = case.model().fit(dated, y)
    np.testing.assert_allclose(
        fit.predict(dated), case.model().fit(X.assign(t=days), y).predict(X.assign(t=days)), atol=1e-6
    )
    np.testing.assert_allclose(fit.coef_at(["2050-01-01"]), fit.coef_at([dated["t"].max()]))
    with pytest.raises(ValueError, match="must hold dates"):
        fit.predict(X)


def test_demeaning_removes_subject_effects_and_says_what_else():
    X, y, truth = sv.datasets.make_longitudinal("E", 60, 6, 12, random_state=0)
    X["sex"] = X["id"] % 2
    shifted, model = y + 50 * np.sin(X["id"]), sv.TimeVaryingRegressor("t", "id", demean=True, n_alphas=5)
    with pytest.warns(UserWarning, match="constant effects of 'sex'"):
        np.testing.assert_allclose(model.fit(X, shifted).coef_[6:12], truth([0]).iloc[0, 7:], atol=0.35)
    assert "intercept" not in model.standard_errors().index


def test_the_papers_threshold_and_screen_and_refit():
    X, y, truth = sv.datasets.make_longitudinal("E", 150, 6, 14, random_state=0)
    shared = {
        "time": "t",
        "subject": "id",
        "alpha": 0.06,
        "smoothness": 0,
        "alpha_constant": 0,
        "adaptive": False,
        "standardize": False,
    }
    screened, refitted = (
        sv.TimeVaryingRegressor(refit=refit, threshold=0.2, **shared).fit(X, y) for refit in (False, True)
    )
    assert screened.coef_.all()
    assert screened.structure_[6:].equals(truth.structure[6:].astype(object).rename("structure"))
    assert refitted.structure_.equals(screened.structure_)
    assert refitted.score(X, y) > screened.score(X, y)


def test_memory_of_the_time_model_is_not_the_square_of_its_columns():
    X, y, _ = sv.datasets.make_longitudinal("A", 60, 5, 1500, random_state=0)
    model = sv.TimeVaryingRegressor(
        "t", "id", n_basis=10, alpha=0.05, smoothness=1e-6, alpha_constant=0.1, adaptive=False
    )
    assert peak_megabytes(lambda: model.fit(X, y)) < 100  # the square: 2,200


def test_the_basis_adapts_to_four_times(shared_data):
    fit = sv.TimeVaryingRegressor("time", "id", formula="y ~ .", n_alphas=4).fit(pd.read_csv(shared_data("yeast.csv")))
    assert (fit.n_basis_, fit.certificate_.certified) == (4, True)


def test_verify_rejects_the_printed_update():
    X, y, _ = sv.datasets.make_longitudinal("E", 60, 5, 12, random_state=0)
    options = {"adaptive": False, "varying_intercept": False, "standardize": False}
    fit = sv.TimeVaryingRegressor("t", "id", alpha=0.1, smoothness=1e-5, alpha_constant=0, **options).fit(X, y)
    verdict = sv.verify(fit.problem_, printed_update(fit.problem_, 100))
    assert not verdict
    assert verdict.excess > 0.05
    assert set(verdict.differences["given"]) == {"non-zero"}
    assert sv.verify(fit.problem_, fit.solution_)


def test_gw_lasso_finds_the_classes():
    X, y, _ = sv.datasets.make_gw("II", random_state=0)
    fit = sv.GWQuantileRegressor(["u", "v"]).fit(X, y)
    assert fit.structure_.tolist() == ["varying", "varying", "constant", "constant", "zero"]
    assert fit.coef_at([[0.03, 0.51], [0.9, 0.1]])["x4"].tolist() == pytest.approx([fit.coef_[2]] * 2)


def test_dublin_has_the_known_optimum(shared_data):
    model = sv.GWQuantileRegressor(["u", "v"], bandwidth=1, alpha=20, adaptive=False, standardize=False)
    assert model.fit(*dublin(shared_data("dublin.csv"))).objective_ == pytest.approx(71212.97, abs=0.08)


@pytest.mark.parametrize("loss", ["squared", "check"])
def test_lagr_selects_where_the_effect_is(loss):
    X, y, coef = sv.datasets.make_lagr("step", side=20, random_state=0)
    chosen = sv.LocalLassoRegressor(["u", "v"], loss=loss, n_neighbors=120, n_alphas=12).fit(X, y).coef_at(X) != 0
    assert chosen["x1"][coef["x1"] == 1].mean() > 0.95
    assert chosen[["x2", "x3", "x4", "x5"]].to_numpy().mean() < 0.4


@pytest.mark.parametrize(
    ("method", "options"),
    [("gw", {"alpha": 0}), ("gw", {}), ("local", {"alpha": 0}), ("local", {}), ("local", {"loss": "check"})],
)
def test_a_dummy_that_is_constant_in_some_windows(method, options):
    X, y = CASES[method].data(150)
    X["east"] = X["u"] > 0.8
    with pytest.warns(UserWarning, match=r"'east' at \d+ of 150 sites") as caught:
        fit = CASES[method].model(**options).fit(X, y)
    assert len(caught) == 1
    assert fit.certificate_.certified
    assert np.abs(fit.coef_at(X[X["u"] < 0.2]).to_numpy()).max() < 50


@pytest.mark.parametrize("method", ["gw", "local"])
def test_widths(method):
    case = CASES[method]
    X, y = case.data()
    free = {"neighbor_fraction": None, "alpha": 0}
    with pytest.raises(ValueError, match=r"n_neighbors=91.*90 distinct sites"):
        case.model(n_neighbors=91, **free).fit(X, y)
    with pytest.raises(ValueError, match="only one of"):
        case.model(bandwidth=1).fit(X, y)
    assert case.model(n_neighbors=[40, 500], **free).fit(X, y).bandwidth_results_["n_neighbors"].tolist() == [90, 40]
    fixed = case.model(bandwidth="auto", **free).fit(X, y)
    assert 0.2 < fixed.bandwidth_ < 2
    assert np.isfinite(fixed.coef_at([50.0, 50.0]).to_numpy()).all()
    np.testing.assert_allclose(fixed.coef_at(X[["u", "v"]] + 1e-9), fixed.coef_at(X), atol=1e-4)
