"""Rows that lie outside what a fit has seen are counted in a warning, and others draw none."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from tests.cases import CASES, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*basis functions")


def said(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [str(own.message) for own in caught if str(own.message).startswith("Outside the data")]


@pytest.mark.parametrize("method", CASES)
def test_every_estimator_tells_of_each_column_in_other_units(method, tmp_path):
    X, y = CASES[method].data()
    (fresh := CASES[method].model().fit(X, y)).save(tmp_path / "fit")
    for model in (fresh, sv.load(tmp_path / "fit")):
        assert said(model.predict, X) == []
        for name in X.columns.drop("id", errors="ignore"):
            (message,) = said(model.predict, X.assign(**{name: X[name].mask(X.index.isin([4, 7]), 1000.0)}))
            assert "2 of 90 rows" in message and "row 4." in message
            assert ("far from every site" if name in "uv" else f"have {name!r}") in message


def test_every_way_of_asking_tells():
    X, y = sample(150, 0)
    model = sv.MultiscaleRegressor(["u", "v"], time="t", formula="y ~ vary(a) + re(id)").fit(rows := X.assign(y=y))
    far = rows[:3].assign(u=5.0, t=3.0, id=[0, 77, 77])
    for ask in (model.predict, model.score, model.coef_at, model.bands):
        sites, times, groups = said(ask, far)
        assert "same units, order and system" in sites and "'t' beyond the fit's range" in times
        assert "2 of 3 rows have a new 'id', such as '77'" in groups


def test_new_rows_like_the_old_are_seldom_told_of():
    counts = []
    for seed in range(10):
        X, y = sample(440, seed)
        model = sv.Model([sv.Field(["u", "v"], "a", sv.Smooth(1)), sv.Curve("t", "a", sv.Smooth(1)), sv.Linear("b")])
        counts.append(len(said(model.fit(X[:400], y[:400]).predict, X[400:])))
    assert sum(counts) <= 1


def test_a_cycle_has_no_end_and_the_next_year_is_outside():
    rows = pd.DataFrame({"month": np.arange(120) % 12, "year": 2000 + np.arange(120) // 12})
    rows["y"] = np.cos(rows["month"] / 2) + np.sin(rows["year"] / 3) + 0.1 * np.cos(np.arange(120) ** 2)
    model = sv.Model.from_formula("y ~ s(month, cyclic=12) + s(year)", loss="squared").fit(rows)
    assert said(model.predict, rows.assign(month=30)) == []
    assert "2000 to 2009" in said(model.predict, rows.assign(year=2010))[0]


def test_a_fit_of_an_earlier_release_knows_its_sites_and_times():
    X, _ = sample(5, 0)
    for name, change in {"spatial": {"u": 50.0}, "time": {"t": 50.0}}.items():
        model = sv.load(Path(__file__).parents[1] / "fixtures" / "v1" / f"{name}.svcqr")
        assert "5 of 5 rows" in said(model.coef_at, X.assign(**change))[0]


COURSES = {"line": lambda t: 3 * t, "bend": lambda t: 3 * t**2, "wave": lambda t: np.sin(7 * t), "growth": np.exp}


@pytest.mark.filterwarnings("ignore:Outside")
@pytest.mark.parametrize("name", COURSES)
def test_a_band_widens_beyond_the_data_and_holds_a_course_that_goes_on(name):
    rng, truth = np.random.default_rng(0), COURSES[name]
    rows = pd.DataFrame({"t": np.r_[0, 1, rng.random(400)]})
    rows["y"] = truth(rows["t"]) + 0.2 * rng.normal(size=len(rows))
    model, t = sv.Model.from_formula("y ~ s(t)", loss="squared").fit(rows), np.array([1, 1.05, 1.25, 1.5, 3, -0.25])
    for method in ("posterior", "bootstrap"):
        bands = model.bands(pd.DataFrame({"t": t}), method=method, n_boot=20)
        lower, upper = (model.intercept_ + end["s(t)"].to_numpy() for end in (bands.lower, bands.upper))
        assert (np.diff((upper - lower)[:5]) > 0).all() and "bands widen" in bands.note
        assert ((lower < truth(t)) & (truth(t) < upper))[[1, 2, 3, 5]].all()
    assert "widen" not in model.bands(rows[:5]).note


def test_no_exposure_means_no_count():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=200), "people": rng.integers(50, 500, 200)})
    rows["cases"] = rng.poisson(0.05 * rows["people"] * np.exp(0.3 * rows["x"]))
    model = sv.Model.from_formula(formula := "cases ~ x + offset(log(people))", loss="poisson").fit(rows)
    new = pd.DataFrame({"x": 0.0, "people": [0, 100], "cases": [0, 4]})
    assert model.predict(new).tolist() == [0, model.predict(new[1:])[0]]
    assert model.predict_interval(new).tolist() == [[0, 0], model.predict_interval(new[1:])[0].tolist()]
    assert model.score(new) == pytest.approx(model.score(new[1:]) / 2)
    assert model.score(new.assign(cases=1)) == -np.inf
    with pytest.raises(ValueError, match="offset cannot be used"):
        model.predict(new.assign(people=-1))
    with pytest.raises(ValueError, match="offset cannot be used"):
        sv.Model.from_formula(formula, loss="squared").fit(rows).predict(new)


@pytest.mark.parametrize("method", ["multiscale", "spatial", "gw"])
@pytest.mark.parametrize("stray", [(0, 0), (60.3, 24.9)])
def test_a_few_stray_sites_are_named(method, stray):
    X, y = CASES[method].data(100)
    X[["u", "v"]] += [24.5, 60]
    X.loc[[3, 50], ["u", "v"]] = stray
    with pytest.warns(UserWarning, match="in row 3, 50, such as .* lie far from all others"):
        CASES[method].model(lonlat=True).fit(X, y)


@pytest.mark.filterwarnings("error:The coordinates in row")
def test_the_corner_of_a_grid_is_no_stray():
    X, y = CASES["spatial"].data(100)
    assert CASES["spatial"].model().fit(X.assign(u=X.index // 10, v=X.index % 10), y).certificate_.certified
