"""The test of variation: its level under hard nulls, its power, and every estimator that offers it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svcqr_cvx as sv
from reference.replications.multiscale_designs import random_field
from tests.cases import CASES

UV = ["u", "v"]


def holds_its_level(p_values):
    """A test of exactly 10% would fail this once in a thousand."""
    p_values = np.ravel(p_values)
    return (p_values <= 0.1).sum() <= stats.binom.isf(0.001, p_values.size, 0.1) and 0.35 < p_values.mean() < 0.65


def hard_null(seed, n=300):
    """Clustered covariates, a rough intercept, and heavy-tailed noise that grows eastwards and with a covariate."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    x = np.column_stack([share * random_field(rng, points, 0.15) + rng.normal(size=n) for share in (0, 1, 2)])
    noise = (0.2 + points[:, 0]) * (0.5 + np.abs(x[:, 0])) * rng.standard_t(3, n) / 2
    y = random_field(rng, points, 0.2, rough=True) + x.sum(axis=1) + noise
    return pd.DataFrame(np.c_[points, x], columns=[*UV, "a", "b", "c"]), y


@pytest.mark.parametrize("loss", ["check", "squared"])
@pytest.mark.slow
def test_it_holds_its_level_under_a_hard_null(loss):
    model = sv.MultiscaleRegressor(UV, loss=loss)
    assert holds_its_level([model.fit(*hard_null(seed)).variation_tests()["p_value"][1:] for seed in range(25)])


@pytest.mark.parametrize(("loss", "power"), [("check", 0), ("check", 1), ("squared", 0), ("squared", 1)])
@pytest.mark.slow
def test_weights_may_be_those_of_a_survey_or_inverse_variances(loss, power):
    p_values = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, weights = pd.DataFrame(rng.normal(size=(300, 5)), columns=[*UV, *"abc"]), 10 ** rng.uniform(-2, 2, 300)
        y = X["a"] + rng.normal(size=300) / weights ** (power / 2)
        p_values.append(sv.MultiscaleRegressor(UV, loss=loss).fit(X, y, weights).variation_tests()["p_value"])
    assert holds_its_level(p_values)


@pytest.mark.slow
def test_a_covariate_of_repeated_sites_does_not_borrow_their_differences():
    p_values = []
    for seed in range(25):
        rng, site = np.random.default_rng(seed), np.arange(400) % 50
        X = pd.DataFrame(rng.normal(size=(50, 5))[site], columns=[*UV, *"abc"])
        y = X["a"] + rng.normal(size=50)[site] + 0.5 * rng.normal(size=400)
        p_values.append(sv.MultiscaleRegressor(UV).fit(X, y).variation_tests()["p_value"][1:])
    assert holds_its_level(p_values)


def test_a_quantile_with_too_few_rows_beyond_it_is_judged_further_in():
    (X, y), (new, new_y) = CASES["spatial"].data(200), CASES["spatial"].data(2000, 1)
    with pytest.warns(UserWarning, match="judged at the quantile 0.9 instead"):
        extreme = sv.MultiscaleRegressor(UV, quantile=0.99).fit(X, y)
    milder = sv.MultiscaleRegressor(UV, quantile=0.9).fit(X, y)
    pd.testing.assert_frame_equal(extreme.variation_tests(), milder.variation_tests())
    assert np.mean(new_y < extreme.predict(new)) > max(0.93, np.mean(new_y < milder.predict(new)))


def test_a_test_that_cannot_pass_says_so():
    with pytest.warns(UserWarning, match="no p-value below 0.0005"):
        sv.MultiscaleRegressor(UV, significance=1e-4).fit(*CASES["spatial"].data())
    X, y = CASES["time"].data()
    with pytest.warns(UserWarning, match="With 5 subjects"):
        CASES["time"].model().fit(X.assign(id=X["id"] % 5), y).variation_tests()


@pytest.mark.slow
def test_visits_of_one_subject_are_not_independent_evidence():
    """Each subject has its own slopes and is seen for a short spell, which row by row would look like change."""
    p_values = []
    for seed in range(25):
        rng, subject = np.random.default_rng(seed), np.arange(600) // 12
        x, slopes = rng.normal(size=(600, 3)), rng.normal(1, 1, (50, 3))[subject]
        X = pd.DataFrame(x, columns=list("abc")).assign(t=rng.random(50)[subject] + rng.random(600) / 20, id=subject)
        y = (x * slopes).sum(axis=1) + rng.normal(size=50)[subject] + 0.3 * rng.normal(size=600)
        p_values.append(CASES["time"].model().fit(X, y).variation_tests()["p_value"][list("abc")])
    assert holds_its_level(p_values)


@pytest.mark.parametrize("name", ["multiscale", "spatial", "time", "gw", "local"])
def test_every_estimator_tells_varying_from_constant(name, tmp_path):
    model = CASES[name].model().fit(*CASES[name].data(240))
    tests = model.variation_tests()
    assert list(tests.columns) == ["statistic", "p_value", "p_beyond_shape"]
    assert tests.loc["a", "p_value"] < 0.002 < tests.loc[["b", "c"], "p_value"].min()
    model.save(tmp_path / "fit.svcqr")
    pd.testing.assert_frame_equal(sv.load(tmp_path / "fit.svcqr").variation_tests(), tests)


@pytest.mark.parametrize(
    "term",
    [
        lambda by: sv.Field(UV, by, sv.Smooth(1)),
        lambda by: sv.Field(UV, by, sv.Smooth(1), time="year"),
        lambda by: sv.Surface(UV, by, sv.Matern(1)),
        lambda by: sv.Detail(UV, by, sv.Smooth(1)),
        lambda by: sv.Curve("t", by, sv.Smooth(1)),
        lambda by: sv.Steps("t", by, sv.TotalVariation(1)),
    ],
)
def test_a_declared_model_tests_each_function(term):
    X, y = CASES["spatial"].data(240)
    X["t"] = CASES["time"].data(240)[0]["t"]
    tests = sv.Model([term("a"), term("b")]).fit(X.assign(year=(3 * X["t"]).round()), y).variation_tests()
    assert tests.loc["a", "p_value"] < 0.002 < tests.loc["b", "p_value"]


@pytest.mark.parametrize("kind", [sv.MultiscaleRegressor, sv.SpatialQuantileRegressor])
def test_the_indicators_of_a_factor_are_tested_together(kind):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((400, 2)), columns=UV)
    frame["wall"], frame["roof"] = rng.choice(["brick", "stone", "wood"], 400), rng.choice(["a", "b", "c"], 400)
    frame["y"] = 4 * frame["u"] * (frame["wall"] == "wood") + (frame["roof"] == "b") + 0.3 * rng.normal(size=400)
    quick = {"n_alphas": 3, "cv": 2} if kind is sv.SpatialQuantileRegressor else {}
    p_values = kind(UV, formula="y ~ wall + roof", **quick).fit(frame).variation_tests()["p_value"]
    walls, roofs = p_values.filter(like="wall"), p_values.filter(like="roof")
    assert (len(walls), walls.nunique(), len(roofs), roofs.nunique()) == (2, 1, 2, 1)
    assert walls.max() < 0.002 < roofs.min()


def test_the_spatial_model_keeps_only_fields_that_pass():
    X, y = CASES["spatial"].data(200)
    model = sv.SpatialQuantileRegressor(UV, n_alphas=4, cv=3).fit(X, y)
    passed = model.variation_tests()["p_value"][model.structure_.index] <= 0.05
    assert passed.to_dict() == (model.structure_ == "varying").to_dict()
    assert passed["a"] and not passed.all()
    given = sv.SpatialQuantileRegressor(UV, alpha=1e-3, smoothness=1, adaptive=False).fit(X, y)
    assert set(given.structure_) == {"varying"}


def test_too_few_rows_give_constant_effects_and_say_why():
    with pytest.warns(UserWarning, match="No effect could be tested"):
        model = sv.MultiscaleRegressor(UV).fit(*CASES["spatial"].data(10))
    assert set(model.structure_) == {"constant"}
    with pytest.raises(ValueError, match="too few"):
        model.variation_tests()
