"""Errors of constant effects in the tails, on ties, with rare levels and with clusters."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import svcqr_cvx as sv
from reference.replications.intervals import panel_data, skewed
from tests.cases import CASES

every = pytest.mark.parametrize("method", CASES)


def heaped():
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 500)
    y = np.where(rng.random(1000) < np.where(group, 0.2, 0.35), 0, rng.lognormal(6, 1, 1000))
    return pd.DataFrame({"g": group, "t": rng.random(1000), "u": rng.random(1000), "y": y})


@pytest.mark.filterwarnings("ignore:.*rest on fewer")
@pytest.mark.slow
def test_intervals_hold_under_skewed_errors():
    covered = pd.DataFrame([skewed("lognormal", None, seed) for seed in range(40)]).mean()
    assert covered.min() > 85  # three standard errors below 94


def test_the_bandwidth_follows_the_spread_near_the_quantile_and_the_papers_stays():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    y = X[:, 0] + 100 * rng.lognormal(size=2000)
    low, high = (sv.SmoothedQuantileRegressor(q, alpha=0).fit(X, y).bandwidth_ for q in (0.1, 0.9))
    assert high > 4 * low
    papers = sv.SmoothedQuantileRegressor(alpha=0, bandwidth="paper").fit(X, y).bandwidth_
    assert papers == pytest.approx(0.5 * (np.log(3) / 2000) ** 0.25)
    with pytest.raises(ValueError, match=r"bandwidth.*'paper'"):
        sv.SmoothedQuantileRegressor(bandwidth="papers").fit(X, y)


@pytest.mark.parametrize(
    "model",
    [
        sv.SmoothedQuantileRegressor(0.1, alpha=0, formula="y ~ g"),
        sv.FusedAdditiveRegressor(quantile=0.1, alpha=0.001, formula="y ~ g"),
        sv.TimeVaryingRegressor("t", loss="smoothed", quantile=0.1, alpha=0.1, smoothness=0.1, formula="y ~ g"),
        sv.MultiscaleRegressor(["t", "u"], loss="smoothed", quantile=0.1, levels={}, formula="y ~ g"),
        sv.Model([sv.Linear(["g"])], "y", loss="smoothed", quantile=0.1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_quantile_in_a_heap_of_zeros_is_not_smoothed_away(model):
    with pytest.warns(UserWarning, match="exactly 0.*exact check loss"):
        model.fit(heaped())
    np.testing.assert_allclose(model.predict(heaped()), 0, atol=0.01)


def test_ties_give_a_reason_and_no_p_value_but_only_at_their_quantile():
    tied, above = (sv.SmoothedQuantileRegressor(q, alpha=0, bandwidth=0, formula="y ~ g") for q in (0.1, 0.7))
    assert "tied at the fitted quantile" in str(tied.fit(heaped()).summary())
    assert above.set_params(bandwidth=None).fit(heaped()).bandwidth_ > 0
    difference, found = np.diff(heaped().groupby("g")["y"].quantile(0.7))[0], above.standard_errors().loc["g"]
    assert abs(found["estimate"] - difference) < found["std_error"] / 2


def test_too_few_rows_beyond_the_quantile_are_told():
    X, y = CASES["linear"].data(300)
    with pytest.warns(UserWarning, match="fewer than 5 rows beyond the quantile 0.99"):
        (fit := sv.SmoothedQuantileRegressor(0.99, alpha=0).fit(X, y)).standard_errors()
    assert "rough" in str(fit.summary())
    assert "rough" not in str(fit.set_params(quantile=0.5).fit(X, y).summary())


@pytest.mark.parametrize("bandwidth", [0, None])
def test_a_cubic_in_the_year_has_the_errors_of_the_centred_one(bandwidth):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"year": rng.integers(1990, 2021, 600), "x": rng.normal(size=600)})
    rows["y"] = rows.x + 0.002 * (rows.year - 2005) ** 3 + rng.normal(size=600)
    model = sv.SmoothedQuantileRegressor(formula="y ~ x + year + I(year**2) + I(year**3)", alpha=0, bandwidth=bandwidth)
    raw, centred = (model.fit(rows.assign(year=rows.year - c)).standard_errors()["std_error"] for c in (0, 2005))
    assert len(raw) == 5
    np.testing.assert_allclose(raw.iloc[[1, 4]], centred.iloc[[1, 4]], rtol=0.02)


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_a_missing_error_has_a_reason():
    X, y = CASES["linear"].data(100)
    assert "no error for 'a', 'copy'" in str(
        sv.SmoothedQuantileRegressor(alpha=0).fit(X.assign(copy=X["a"]), y).summary()
    )


@pytest.mark.filterwarnings("ignore:Some columns are constant")
@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize(
    "model",
    [
        sv.SmoothedQuantileRegressor(alpha=0, formula="y ~ x + g"),
        sv.SmoothedQuantileRegressor(alpha=0, bandwidth=2.0, formula="y ~ x + g"),
        sv.TimeVaryingRegressor("u", "id", alpha=0.1, smoothness=0.1, alpha_constant=0, formula="y ~ vary(x) + g"),
        sv.SpatialQuantileRegressor(["u", "v"], alpha=1, smoothness=1, formula="y ~ vary(x) + g"),
        sv.MultiscaleRegressor(["u", "v"], levels={}, formula="y ~ vary(x) + g"),
        sv.Model([sv.Linear(["x", "g"])], "y", loss="squared"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_level_with_a_handful_of_rows_gets_no_tiny_p_value(model, count):
    rng = np.random.default_rng(count)
    rows = pd.DataFrame(
        {"x": rng.normal(size=400), "u": rng.random(400), "v": rng.random(400), "id": np.arange(400) // 4}
    )
    rows = rows.assign(g=1.0 * (rows.index < count), y=rows.x + rng.normal(size=400))
    rows.loc[: count - 1, "y"] = rows.x + 3 + 0.01 * rng.normal(size=400)  # by chance, they agree closely
    found = model.fit(rows).standard_errors(n_boot=20).loc["g"]
    assert found["p_value"] > 1e-3
    assert found["std_error"] > 0.7 / np.sqrt(count)


@pytest.mark.parametrize("errors", [None, "sandwich", "conley", "block_bootstrap"])
def test_a_trait_of_repeated_sites_has_the_error_of_that_many_sites(errors):
    fit = sv.SpatialQuantileRegressor(["u", "v"], alpha=0.5, smoothness=0.5, formula="y ~ trait + vary(a)")
    assert fit.fit(panel_data(0)).standard_errors(errors, n_boot=10)["std_error"]["trait"] > 0.8 / np.sqrt(60)


@every
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # near copies leave next to no noise
@pytest.mark.slow
def test_clustering_undoes_what_near_copies_of_the_rows_seem_to_add(method):
    X, y = CASES[method].data(120)
    rng, copies = np.random.default_rng(0), np.repeat(np.arange(120), 5)
    many = X.iloc[copies].reset_index(drop=True), y[copies] + 0.01 * rng.normal(size=600)
    clustered = (
        CASES[method].model(cluster="family").fit(many[0].assign(family=[f"f{k // 3}" for k in copies]), many[1])
    )
    single = CASES[method].model().fit(X, y).standard_errors(n_boot=40)["std_error"]
    assert clustered.standard_errors(n_boot=40)["std_error"]["a"] > 0.6 * single["a"]
    assert "family" not in "".join(clustered.structure_.index)
    assert len(clustered.predict(X)) == 120


def test_the_command_clusters_and_writes_tests_and_bands(svcqr, tmp_path):
    panel_data(0).to_csv(path := tmp_path / "panel.csv", index=False)
    linear = ["fit", "linear", path, "--formula", "y ~ trait + b", "--alpha", 0, "--bandwidth", "paper", "--json"]
    plain, clustered = (json.loads(svcqr(*linear, *more)[1])["errors"] for more in ([], ["--cluster", "site"]))
    assert clustered["trait"]["std_error"] > 1.5 * plain["trait"]["std_error"]
    local = ["fit", "gw", path, "--formula", "y ~ a", "--coords", "u", "v", "--neighbors", 30, "--alpha", 0]
    svcqr(*local, "--quantile", 0.3, 0.7, "--simultaneous", "--errors", "posterior", "--out", out := tmp_path / "out")
    assert {"a adjusted_p_value", "a std_error"} <= set(pd.read_csv(out / "local_effects.csv"))
    assert {"a t", "local R²", "a VIF"} <= set(pd.read_csv(out / "local_report.csv"))
    assert pd.read_csv(out / "quantile_tests.csv")["effect"].tolist() == ["a", "(all)"]
    assert (out / "quantiles.png").exists()


@every
def test_the_test_across_quantiles_finds_an_effect_on_the_spread(method, tmp_path):
    X, y = CASES[method].data(600)
    y = y + np.exp(0.7 * X["a"]) * np.random.default_rng(5).normal(size=600)
    fit = CASES[method].model(quantile=[0.2, 0.8], **{"loss": "check"} if method in ("time", "local") else {}).fit(X, y)
    found = fit.quantile_tests(n_boot=30)
    assert found["p_value"]["a"] < 0.01 < found["p_value"].get("b", 1)
    assert fit.plot("quantile", "a").axes[0].get_xlabel() == "quantile"
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(sv.load(tmp_path / "fit").quantile_tests(), found)
    lower = fit.estimators_[0]  # if it is staged, it has a median to be compared with
    for ask in (lambda: lower.plot("quantile"), *[lower.quantile_tests] * (method != "multiscale")):
        with pytest.raises(ValueError, match="several quantiles"):
            ask()


def test_the_test_across_quantiles_keeps_its_level_on_a_small_sample():
    rejected = []
    for seed in range(40):
        x = np.random.default_rng(seed).normal(size=(200, 4))
        fit = sv.SmoothedQuantileRegressor([0.05, 0.5, 0.95], alpha=0).fit(x[:, 1:], x[:, 0] + x[:, 1])
        with pytest.warns(UserWarning, match="tests are rough"):
            rejected.append(fit.quantile_tests()["p_value"] <= 0.05)
    assert np.mean(rejected, axis=0).max() <= 0.15  # three standard errors above 5%


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("kind", ["counts", "bounded"])
def test_counts_and_bounded_scores_are_heaps_too(kind, standardize):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    y = (
        rng.poisson(np.exp(x[:, 0] / 4))
        if kind == "counts"
        else np.clip(1 + x[:, 0] / 2 + 2 * rng.normal(size=500), 0, 2)
    )
    with pytest.warns(UserWarning, match="exactly 0"):
        fit = sv.SmoothedQuantileRegressor(0.1, alpha=0, standardize=standardize).fit(x, y)
    np.testing.assert_allclose(fit.coef_, 0, atol=1e-5)


def test_chance_ties_at_repeated_sites_count_as_the_observations_that_they_are():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((25, 2))[rng.integers(25, size=1000)], columns=["u", "v"])
    rows["a"] = rng.integers(2, size=1000)
    rows["y"] = 1.0 * (rng.random(1000) < 0.15 + 0.3 * rows.a)
    model = sv.MultiscaleRegressor(["u", "v"], loss="squared", formula="y ~ a")
    counted = rows.value_counts().reset_index()
    x = rows.a - rows.a.mean()
    loads = x * (rows.y - rows.groupby("a").y.transform("mean")) / (x @ x)
    textbook = max(np.linalg.norm(loads), np.linalg.norm(loads.groupby(rows.u).sum()))  # by row, or by site
    for fit in (model.fit(rows), clone(model).set_params(weighting="counts").fit(counted, sample_weight="count")):
        assert fit.standard_errors()["std_error"]["a"] == pytest.approx(textbook, rel=0.1)


def test_the_posterior_estimates_what_the_sampling_weights_ask_for():
    X, y = CASES["spatial"].data(600)
    is_heavy = np.arange(600) % 2
    fit = CASES["spatial"].model().fit(X, y + 2 * is_heavy * X["b"], np.where(is_heavy, 20.0, 1.0))
    found = fit.standard_errors().loc["b"]
    assert found["lower"] < 3 - 2 / 21 < found["upper"] < found["lower"] + 0.5


@every
def test_a_bad_cluster_column_is_refused_at_once(method):
    X, y = CASES[method].data()
    for values, message in ((np.arange(90) % 2, "at least 5 distinct"), ([None, *"abcdefghij" * 9][:90], "missing")):
        with pytest.raises(ValueError, match=message):
            CASES[method].model(cluster="g").fit(X.assign(g=values), y)


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_the_local_report_says_what_it_cannot_do():
    X, y = CASES["gw"].data(150)
    fit = CASES["gw"].model(alpha=0, cluster="g").fit(X.assign(c=2 * X["b"], g=np.arange(150) // 3), y)
    with pytest.warns(UserWarning, match="take the rows as independent"):
        report = fit.local_report()
    assert report.std_error[["b", "c"]].isna().all(axis=None)
    assert report.std_error["a"].notna().all()
    is_dropped = fit.structure_["c"] == "zero"  # which is as optimal as any other split, and depends on rounding
    assert is_dropped or (np.isinf(fit.bands().upper["c"]).all() and "collinear" in fit.bands().note)
    assert fit.plot(bands=True).axes


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_effects_that_are_all_collinear_get_a_reason_and_no_test_across_quantiles():
    X, y = CASES["linear"].data(100)
    fit = sv.SmoothedQuantileRegressor([0.3, 0.7], alpha=0).fit(X[["a"]].assign(copy=X["a"]), y)
    with pytest.raises(ValueError, match="no tests across quantiles: the data separate no effect"):
        fit.quantile_tests()
