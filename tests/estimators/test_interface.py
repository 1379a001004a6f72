"""Corners of the interface that every estimator shares."""

import io

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.geometry.splines import Splines
from tests.cases import CASES, sample

MODELS = {name: case.model(True, formula="y ~ a + b") for name, case in CASES.items()}
MODELS["declared"] = sv.Model([sv.Linear("b", sv.Lasso(), lower=0), sv.Curve("t", "a", sv.Smooth(1))], "y", cv=3)
every = pytest.mark.parametrize("method", MODELS)
X, Y = sample(90, 0)
DATA = X.assign(y=Y)


def model_of(method, **params):
    return type(MODELS[method])(**MODELS[method].get_params() | params)


@every
def test_several_quantiles_have_each_tuned_attribute_once_for_each(method, tmp_path):
    loss = {"loss": "check"} if "loss" in MODELS[method].get_params() else {}
    model = model_of(method, quantile=[0.4, 0.6], **loss).fit(DATA)
    model.save(tmp_path / "fit")
    shared = {"n_features_in_", "feature_names_in_", "structure_", "certificate_", "objective_", "solver_", "n_iter_"}
    shared |= {"converged_", "median_", "formula_"}
    names = {name for name in vars(model.estimators_[1]) if name.endswith("_")} - shared
    assert "cv_results_" in names and names & {"alpha_", "levels_"}
    for fit in (model, sv.load(tmp_path / "fit")):
        for name in names:
            assert len(getattr(fit, name)) == 2
            assert str(getattr(fit, name)[1]) == str(getattr(fit.estimators_[1], name))


@every
def test_weights_by_the_name_of_their_column(method):
    weights = np.random.default_rng(0).uniform(0.5, 2, 90)
    named, given = (
        model_of(method).fit(DATA.assign(w=weights), sample_weight="w"),
        model_of(method).fit(DATA, None, weights),
    )
    np.testing.assert_array_equal(named.predict(X), given.predict(X))
    assert named.score(DATA.assign(w=weights), sample_weight="w") == given.score(DATA, sample_weight=weights)
    with pytest.raises(ValueError, match=r"sample_weight names 'W'.*'w'"):
        named.fit(DATA.assign(w=weights), sample_weight="W")


def test_a_column_of_weights_is_no_covariate():
    model = sv.SmoothedQuantileRegressor(alpha=0).fit(X[["a", "u"]], Y, sample_weight="u")
    assert model.structure_.index.tolist() == ["a"]


@pytest.mark.parametrize("method", ["time", "declared"])
def test_periods_are_times(method):
    months = pd.period_range("2018-01", periods=30, freq="M")[(30 * X["t"]).astype(int)]
    periods, dates = (model_of(method).fit(DATA.assign(t=t)) for t in (months, months.to_timestamp()))
    np.testing.assert_array_equal(periods.predict(X.assign(t=months)), dates.predict(X.assign(t=months.to_timestamp())))
    np.testing.assert_array_equal(periods.coef_at([pd.Period("2019-03")]), dates.coef_at([pd.Timestamp("2019-03-01")]))


@every
@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
@pytest.mark.slow
def test_everything_prints_in_any_encoding(method, encoding, monkeypatch):
    name = (
        {"terms": [sv.Linear(["a", "цена"], sv.Ridge(1), lower=0)]}
        if method == "declared"
        else {"formula": "y ~ a + цена"}
    )
    model = model_of(method, **name).fit(DATA.assign(цена=X["b"]))
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    print(model.summary(), model.certificate_, model.problem_, [model.problem_], flush=True)
    assert b"Certificate: certified" in stream.buffer.getvalue()


def test_a_summary_spells_out_its_mathematics():
    assert b"sum_i w_i*rho[tau=0.5]" in str(model_of("declared").fit(DATA).summary()).encode("cp1252")


def test_a_declared_model_has_the_intervals_of_the_preset_that_it_spells_out():
    preset = sv.SmoothedQuantileRegressor(alpha=0.05, bandwidth=0, standardize=False, formula="y ~ a + b + c").fit(DATA)
    declared = sv.Model([sv.Linear(["a", "b", "c"], sv.Lasso(0.05 * 90))], "y").fit(DATA)
    for model in (preset, declared):
        model.predict_interval(X)
    ends = [[end.coef for end in model._fits.first.known["interval 0.9"]["models"]] for model in (preset, declared)]
    np.testing.assert_allclose(*ends, atol=0.01)


@pytest.mark.parametrize("method", ["time", "declared"])
@pytest.mark.parametrize("days", [[0, 1, 7, 30, 365], [0, 2, 4, 14, 90, 1000]])
def test_curves_follow_uneven_visits(method, days, tmp_path):
    rng, visit = np.random.default_rng(len(days)), np.tile(np.arange(len(days)), 200)
    data = pd.DataFrame(
        {"id": np.arange(len(visit)) // len(days), "t": np.take(days, visit), "a": rng.normal(size=len(visit))}
    )
    data = data.assign(b=rng.normal(size=len(visit)), y=-1.5 * visit * data["a"] + rng.normal(size=len(visit)))
    errors = {}
    for knots in ("auto", "even"):
        own = {"knots": knots} if method == "time" else {"terms": [sv.Curve("t", "a", sv.Smooth(), knots=knots)]}
        model_of(method, **own).fit(data).save(tmp_path / knots)
        errors[knots] = np.abs(sv.load(tmp_path / knots).coef_at(days)["a"] + 1.5 * np.arange(len(days))).max()
    assert errors["auto"] < 0.4 < errors["even"]


def test_times_that_are_about_even_keep_even_knots():
    rng = np.random.default_rng(0)
    for times in (rng.random(40), rng.normal(size=500), np.arange(6.0), np.array([0.0, 3, 6, 12, 24])):
        assert Splines.over(times, None, 500).marks is None
    splines = Splines.over(times := rng.lognormal(0, 2, 500), None, 500)
    assert (np.diff(splines.clock(np.sort(times))) >= 0).all()
    assert 0.1 < np.median(splines.clock(times)) < 0.5
