"""Towns, cities, stations and dates; and tests that give verdicts without changing the fit."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import svcqr_cvx as sv
from reference.replications.shared_noise import DESIGNS, at_stations, is_significant
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.stations import Stations

UV = ["u", "v"]


def mean_model(formula, **params):
    return sv.MultiscaleRegressor(UV, formula=formula, **{"loss": "squared"} | params)


def test_neither_a_dense_town_nor_noisy_coordinates_spoil_predictions_in_the_country():
    rng = np.random.default_rng(1)

    def rows(points):
        data = pd.DataFrame(points, columns=UV).assign(x=rng.normal(size=len(points)))
        data["mean"] = 2 * np.sin(data.u / 30) + data.v / 40 + (1 + data.u / 50) * data.x
        return data.assign(y=data["mean"] + rng.normal(0, 0.5, len(data)))

    def error(data):
        return np.sqrt(np.mean((mean_model("y ~ vary(x)").fit(data).predict(new) - new["mean"]) ** 2))

    new, country = rows(rng.uniform(5, 95, (500, 2))), rows(rng.uniform(0, 100, (300, 2)))
    assert error(pd.concat([country, rows(rng.normal(50, 1, (600, 2)))])) < 1.2 * error(country)
    stations = rows(np.repeat(rng.uniform(0, 100, (80, 2)), 10, axis=0))
    noisy = stations.assign(u=stations.u + rng.normal(0, 0.005, 800), v=stations.v + rng.normal(0, 0.005, 800))
    assert error(noisy) == pytest.approx(error(stations), rel=0.1)


def test_a_slope_that_varies_within_every_city_is_found_and_mapped():
    rng = np.random.default_rng(11)
    centres, within = rng.uniform(0, 1000, (8, 2)), rng.uniform(-5, 5, (1200, 2))
    data = pd.DataFrame(centres[np.arange(1200) % 8] + within, columns=UV).assign(x=rng.normal(size=1200))
    slope = 1 + np.hypot(*within.T) / 2.5
    model = mean_model("y ~ vary(x)").fit(data.assign(y=slope * data.x + rng.normal(0, 0.5, 1200)))
    assert model.variation_tests()["p_value"]["x"] < 0.005
    assert np.sqrt(np.mean((model.coef_at(data)["x"] - slope) ** 2)) < 0.5 * slope.std()


def test_a_covariate_that_is_called_zero_keeps_its_estimate_and_biases_no_neighbour():
    estimates, covered, classes = [], [], set()
    for seed in range(100, 160):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.random((300, 2)), columns=UV).assign(income=rng.normal(size=300))
        data["schooling"] = 0.9 * data.income + 0.436 * rng.normal(size=300)
        data["y"] = 0.25 * (data.income + data.schooling) + np.sin(4 * data.u) + rng.normal(size=300)
        model = mean_model("y ~ income + schooling").fit(data)
        errors = model.standard_errors().loc[["income", "schooling"]]
        estimates += errors["estimate"][model.structure_ != "zero"].tolist()
        covered += (errors["lower"] < 0.25).mul(errors["upper"] > 0.25).tolist()
        classes.add(tuple(sorted(model.structure_)))
    assert ("constant", "zero") in classes and ("zero", "zero") not in classes
    assert np.mean(covered) > 0.85
    assert np.mean(estimates) < 0.4  # alone, the one that stays would have 0.475


@pytest.mark.filterwarnings("ignore:The effects of .* have no finite estimate")
@pytest.mark.parametrize(("n", "slope"), [(200, 1e9), (60, 30)])
def test_a_covariate_that_separates_yes_from_no_is_never_zero(n, slope):
    for seed in range(100, 108):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(np.c_[rng.random((n, 2)), rng.normal(size=(n, 2))], columns=[*UV, "x", "z"])
        data["y"] = 1 * (slope * data.x + rng.logistic(size=n) > 0)
        assert mean_model("y ~ x + z", loss="binomial").fit(data).structure_["x"] != "zero"


def test_an_idle_intercept_stays_and_shrinks_unless_it_is_turned_off():
    spreads, classes = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(np.c_[rng.random((500, 2)), rng.normal(size=(500, 3))], columns=[*UV, "a", "b", "y"])
        model = mean_model("y ~ a + b", varying=[]).fit(data)
        spreads.append(model.coef_at(data)["intercept"].std())
        classes.append(
            (model.summary().table["structure"].iloc[0], model.varies_over_.iloc[0], model.bands().upper.empty)
        )
    assert min(spreads) > 0 and np.mean(np.square(spreads)) < 0.01  # what it adds to the noise's variance of 1
    assert classes.count(("constant", "neither", True)) >= 8
    assert list(model.set_params(varying_intercept=False).fit(data).solution_.coefs) == ["global"]


def test_weak_variation_is_in_the_fit_but_not_in_the_class_and_levels_repeat_both():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.c_[rng.random((400, 2)), rng.normal(size=(400, 2))], columns=[*UV, "a", "b"])
    data["y"] = (1 + 0.4 * data.u) * data.a + rng.normal(size=400)
    p_value = mean_model("y ~ vary(a) + b", significance=1).fit(data).variation_tests()["p_value"]["a"]
    model = mean_model("y ~ vary(a) + b", significance=p_value / 2).fit(data)
    assert model.structure_.tolist() == ["constant", "zero"] and model.coef_at(data)["a"].std() > 0
    assert "keeps some variation of 'intercept', 'a'" in str(model.summary())
    again = clone(model).set_params(levels=json.loads(json.dumps(model.levels_))).fit(data)
    assert again.structure_.equals(model.structure_) and again.levels_ == model.levels_
    np.testing.assert_allclose(again.predict(data), model.predict(data), atol=1e-9)
    assert again.standard_errors()["std_error"].to_numpy() == pytest.approx(
        model.standard_errors()["std_error"], rel=0.05
    )


@pytest.mark.parametrize("noise", [0, 0.005])
def test_what_a_station_shares_is_in_the_fit_and_found_again_there(noise):
    data, new = at_stations(0, noise)[:480], at_stations(0, noise)[480:]
    model = mean_model("y ~ null", varying=[]).fit(data)
    assert model.solution_.coefs["shared[intercept]"].shape == (60,)
    assert -model.score(new) < 1.3
    np.testing.assert_allclose(model.predict(new.round({"u": 3, "v": 3})), model.predict(new), atol=0.01)
    assert "60 stations" in model.summary().facts["Shared noise"] and "intercept" in model.bands().upper
    assert model.standard_errors()["std_error"]["null"] > 0.8 / np.sqrt(60)


def test_a_pattern_over_stations_or_over_a_few_years_is_found():
    rng, station, year = np.random.default_rng(0), np.arange(150) % 30, np.arange(150) // 30
    data = pd.DataFrame(rng.random((30, 2))[station], columns=UV).assign(year=year)
    data["y"] = np.sin(5 * data.u) + 0.6 * rng.normal(size=30)[station] + 0.3 * year + 0.3 * rng.normal(size=150)
    assert mean_model("y ~ 1", time="year").fit(data).varies_over_["intercept"] == "space and time"


def test_random_intercepts_of_the_stations_keep_all_of_their_variance():
    data = at_stations(0, 0).assign(station=np.arange(600) % 60)
    model = mean_model("y ~ re(station)", varying=[]).fit(data)
    assert "shared" not in model.levels_["intercept"] and "Shared noise" not in model.summary().facts


def test_stations_are_told_from_towns():
    rng = np.random.default_rng(0)
    assert Stations.of(Sites(at_stations(0, 0.005)[UV].to_numpy())).size == 60
    for spread in (0.03, 0.3, 3):
        town = np.r_[rng.uniform(0, 100, (400, 2)), rng.normal(50, spread, (300, 2))]
        assert Stations.of(Sites(town)).size == 700


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_a_null_covariate_of_stations_or_dates_is_seldom_significant(design):
    alarms = [is_significant(design, "squared", 1000 + seed)["significant"] for seed in range(30)]
    assert np.mean(alarms) <= 17  # three standard errors above 5%


def test_a_covariate_that_goes_with_a_varying_one_may_share_its_variation():
    kept = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(np.c_[rng.random((300, 2)), rng.normal(size=(300, 3))], columns=[*UV, "x", "like", "apart"])
        data["like"] += data.x
        data["y"] = 4 * data.u * data.x + rng.normal(size=300)
        model = mean_model("y ~ vary(x) + vary(like) + vary(apart)").fit(data)
        assert "surface" in model.levels_["like"] and np.ptp(model.coef_at(data)["like"]) < 1
        kept.append("surface" in model.levels_.get("apart", {}))
    assert not all(kept)


def test_tuning_settles_on_amounts_with_many_zeros_and_a_few_huge_values(shared_data):
    hauls = pd.read_csv(shared_data("pcod.csv")).query("fold != 3")
    model = sv.MultiscaleRegressor(["x", "y"], [], formula="density ~ C(year) + s(logdepth)", loss="poisson")
    assert model.fit(hauls).converged_
