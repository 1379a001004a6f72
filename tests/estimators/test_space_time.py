"""The multiscale model with a time."""

import json

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv

UV, START = ["u", "v"], pd.Timestamp("2020-01-01")


def sample(n, seed):
    rng = np.random.default_rng(seed)
    (u, v, t), x = rng.random((3, n)), rng.normal(size=(n, 4))
    effects = pd.DataFrame({"a": np.sin(5 * u), "b": np.cos(7 * t), "c": 6 * (v - 0.5) * (t - 0.5), "d": 1.0})
    X = pd.DataFrame(x, columns=effects.columns).assign(u=u, v=v, date=START + pd.to_timedelta(900 * t, "D"))
    return X, (x * effects).sum(axis=1) + 0.5 * rng.normal(size=n), effects


X, Y, TRUTH = sample(900, 0)


@pytest.fixture(scope="module")
def model():
    return sv.MultiscaleRegressor(UV, time="date").fit(X, Y)


def test_it_says_what_each_effect_varies_over(model):
    assert model.varies_over_[1:].tolist() == ["space", "time", "space and time", "neither"]
    assert model.structure_.tolist() == ["varying"] * 3 + ["constant"]
    tests, table = model.variation_tests(), model.summary().table
    assert list(tests) == ["statistic", "p_value", "p_space", "p_time", "p_interaction", "p_beyond_shape"]
    assert (tests["p_value"] <= 0.05).tolist() == (model.varies_over_ != "neither").tolist()
    assert 0.1 < table.loc["a", "scale"] < 0.4 and 60 < table.loc["b", "time scale"] < 250
    assert table.loc["a", ["time scale"]].isna().all() and table.loc["b", ["scale"]].isna().all()


def test_effects_and_bands_hold_at_new_places_and_times(model):
    new, _, truth = sample(400, 1)
    bands, names = model.bands(new), list("abc")
    assert (model.coef_at(new)[truth.columns] - truth).std().max() < 0.15
    assert ((bands.lower[names] <= truth[names]) & (truth[names] <= bands.upper[names])).mean().min() > 0.85


def test_beyond_the_last_date_effects_stay(model):
    last, later = (model.coef_at(X.assign(date=date)) for date in (X["date"].max(), pd.Timestamp("2040-01-01")))
    pd.testing.assert_frame_equal(last, later)
    with pytest.raises(ValueError, match="must hold dates"):
        model.predict(X.assign(date=3.0))


def test_levels_repeat_the_fit_in_any_solver_and_numbers_do_as_dates(model):
    days = X.assign(date=(X["date"] - pd.Timestamp(0)) / pd.Timedelta(days=1))
    again = sv.MultiscaleRegressor(UV, time="date", levels=model.levels_, solver="clarabel").fit(days, Y)
    assert again.objective_ == pytest.approx(model.objective_, rel=1e-6)
    assert again.variation_tests().loc["c", "p_interaction"] < 0.01
    with pytest.raises(ValueError, match="has no time"):
        sv.MultiscaleRegressor(UV, levels=model.levels_).fit(days, Y)


def test_maps_at_several_times_and_a_saved_fit(model, tmp_path):
    titles = [ax.get_title() for ax in model.plot(bands=True).axes if ax.get_title()]
    assert sum(title.startswith("c, date 202") for title in titles) == 3 and {"a", "b"} <= set(titles)
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    np.testing.assert_allclose(loaded.predict(X), model.predict(X))
    assert str(loaded.summary()) == str(model.summary())
    assert all(loaded.plot(kind, bands=True).axes for kind in ("effect", "deviation", "residual"))
    assert json.loads(loaded.to_geojson())["features"][0]["properties"]["date"].startswith("202")
    sv.save_problem(model.problem_, tmp_path / "problem.json", model.solution_)
    assert sv.verify(tmp_path / "problem.json", model.solution_)


@pytest.mark.parametrize("times", [1, 2, 3])
def test_few_times_and_one_site(times):
    few = X.assign(date=np.minimum((X["date"] - START).dt.days * times // 900, times - 1))[:300]
    assert sv.MultiscaleRegressor(UV, time="date").fit(few, Y[:300]).varies_over_["a"].startswith("space")
    one_site = sv.MultiscaleRegressor(UV, time="date").fit(X[:300].assign(u=0.5, v=0.5), Y[:300])
    assert one_site.varies_over_["b"] == "time" and str(one_site.summary()) and one_site.plot().axes


def test_no_array_of_all_sites_by_all_times_is_built(model):
    assert sum(term.size for term in model.problem_.terms) < 3 * len(X)


@pytest.mark.slow
def test_the_command(svcqr, tmp_path):
    X.assign(y=Y, date=X["date"].dt.strftime("%d.%m.%Y")).to_csv(path := tmp_path / "data.csv", index=False)
    options = "--coords", "u", "v", "--time", "date", "--formula", "y ~ .", "--json", "--out", tmp_path / "fit"
    status, out, err = svcqr("fit", "multiscale", path, *options)
    assert status == 0, err
    assert json.loads(out)["varies_over"]["c"] == "space and time"
    assert list(pd.read_csv(tmp_path / "fit" / "local_effects.csv"))[:4] == [*UV, "date", "intercept"]
    assert svcqr("predict", tmp_path / "fit", path)[0] == 0
    assert svcqr("fit", "multiscale", path, *options[:-2], "--levels", tmp_path / "fit")[0] == 0
