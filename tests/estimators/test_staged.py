"""Quantiles that are built on the median."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import svcqr_cvx as sv
from reference.replications.multiscale_designs import random_field
from reference.replications.quantiles import simulated
from svcqr_cvx.estimators.multiscale import stages
from svcqr_cvx.estimators.staging import N_FOLDS
from svcqr_cvx.inference.calibration import left_out_share
from svcqr_cvx.mixed import reml
from svcqr_cvx.tuning.folds import random_folds

UV = ["u", "v"]
BOSTON = {"formula": "log(CMEDV) ~ log(CRIM) + RM + log(LSTAT) + NOX", "coords": ["LON", "LAT"], "lonlat": True}


@pytest.fixture(scope="module")
def rows():
    return simulated("Spread", 0, 400)[:2]


@pytest.fixture(scope="module")
def three(rows):
    return sv.MultiscaleRegressor(UV, quantile=[0.1, 0.5, 0.9]).fit(*rows)


def test_a_quantile_is_the_plain_median_plus_a_fit_to_its_held_out_residuals(rows, three):
    (X, y), upper = rows, three.estimators_[2]
    median = sv.MultiscaleRegressor(UV).fit(X, y)
    np.testing.assert_allclose(three.median_.predict(X), median.predict(X), atol=1e-9)
    pd.testing.assert_frame_equal(upper.coef_at(X), median.coef_at(X) + upper.departure_.coef_at(X), atol=1e-9)
    residual = np.empty(len(y))
    for train, test in random_folds(np.argsort(np.argsort(y.to_numpy())), N_FOLDS, 0):
        refit = sv.MultiscaleRegressor(UV, levels=median.levels_).fit(X.iloc[train], y.iloc[train])
        residual[test] = y.iloc[test] - refit.predict(X.iloc[test])
    used = upper.problem_.y - np.mean(upper.problem_.y - residual)
    assert np.abs(used - residual).mean() < 0.01 * residual.std()
    left = used - upper.departure_.predict(X)
    assert np.mean(left < -0.02) <= 0.9 <= np.mean(left < 0.02)
    assert three.departure_[1] is None and median.median_ is None and median.departure_ is None


def test_each_stage_and_their_sum_are_certified_problems(three):
    upper = three.estimators_[2]
    assert three.certificate_.certified and three.problem_.objective(three.solution_.coefs) == pytest.approx(
        three.objective_
    )
    for stage in (upper, upper.median_):
        assert sv.solve(stage.problem_, solver="clarabel").certificate.objective == pytest.approx(
            stage.objective_, rel=3e-6
        )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_uncertified_median_leaves_the_sum_uncertified(rows, three):
    levels = three.levels_[2] | {"departure": {"levels": {}}}
    model = sv.MultiscaleRegressor(UV, quantile=0.9, levels=levels, max_iter=1).fit(*rows)
    assert model.certificate_.relative_gap >= model.median_.certificate_.relative_gap > 1e-6


def test_a_quantile_is_the_same_alone_or_with_others_and_its_levels_repeat_it(rows, three, monkeypatch):
    alone = sv.MultiscaleRegressor(UV, quantile=0.9).fit(*rows)
    np.testing.assert_allclose(alone.predict(rows[0]), three.estimators_[2].predict(rows[0]), atol=1e-9)
    monkeypatch.setattr(reml, "estimate", lambda *_, **__: pytest.fail("it was tuned again"))
    for model in (alone, three):
        again = clone(model).set_params(levels=json.loads(json.dumps(model.levels_))).fit(*rows)
        np.testing.assert_allclose(again.predict(rows[0]), model.predict(rows[0]), atol=1e-9)
        assert again.levels_ == model.levels_ and again.structure_.equals(model.structure_)


def test_levels_without_a_departure_give_the_direct_fit(rows):
    direct = sv.MultiscaleRegressor(UV, quantile=0.9, staged=False).fit(*rows)
    again = sv.MultiscaleRegressor(UV, quantile=0.9, levels=direct.levels_).fit(*rows)
    assert again.departure_ is None and again.objective_ == pytest.approx(direct.objective_)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"levels": {"departure": {"levels": {}}}, "staged": False}, "need staged=True"),
        ({"levels": [{"departure": {"levels": {}}}, {}], "quantile": [0.1, 0.9]}, "a departure for every quantile"),
        ({"levels": {"departure": 3}}, "must be a dict with the departure's 'levels'"),
        ({"levels": {"departure": {"levels": {}, "ridge": -1}}}, "ridge"),
        ({"levels": {"departure": {"levels": {}, "structure": {"a": "zero"}}}}, "a class for each of"),
        ({"staged": "yes"}, "staged"),
    ],
)
def test_bad_stages_are_refused(rows, params, message):
    with pytest.raises(ValueError, match=message):
        sv.MultiscaleRegressor(UV, **{"quantile": 0.9} | params).fit(*rows)


@pytest.mark.slow
def test_the_effects_of_the_sum_and_of_the_departure_each_verify_against_their_problem(rows, three, tmp_path):
    X, upper = rows[0], three.estimators_[2]
    for model in (three, upper, upper.departure_):
        sv.save_problem(model.problem_, path := tmp_path / "problem.json", overwrite=True)
        assert sv.verify(path, model.coef_at(X)).passed
    assert not sv.verify(upper.problem_, upper.coef_at(X).assign(b=0.0)).passed


def test_the_stages_add_up_beside_an_offset_and_repeat_without_a_seed(rows):
    X = rows[0][:150].assign(known=100.0)
    model = sv.MultiscaleRegressor(UV, ["a"], quantile=0.8, offset="known", random_state=None).fit(
        X, rows[1][:150] + 100
    )
    np.testing.assert_allclose(model.median_.predict(X) + model.departure_.predict(X), model.predict(X))
    again = clone(model).set_params(levels=model.levels_).fit(X, rows[1][:150] + 100)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-9)


def test_a_covariate_may_be_named_departure(rows):
    X = rows[0].rename(columns={"a": "departure"})[:150]
    model = sv.MultiscaleRegressor(UV, quantile=0.8).fit(X, rows[1][:150])
    assert "levels" in model.levels_["departure_"]
    again = clone(model).set_params(levels=model.levels_).fit(X, rows[1][:150])
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-9)


@pytest.mark.slow
def test_a_dense_grid_tunes_one_quantile_on_each_side_and_never_crosses(rows, three):
    grid = np.arange(1, 20) / 20
    model = sv.MultiscaleRegressor(UV, quantile=grid).fit(*rows)
    assert [fit.quantile for fit in model._fits.staged if "own model" in fit.departure.known] == [0.1, 0.9]
    assert (np.diff(model.predict(rows[0].assign(u=rows[0].v, w=5 - 3 * rows[0].w)), axis=1) >= 0).all()
    assert model.certificate_.certified
    pd.testing.assert_frame_equal(model.quantile_tests(), three.quantile_tests())
    left = model.departure_[0]._fits.first.source.data.y
    for quantile, departure in zip(grid, model.departure_, strict=True):
        if departure is not None:
            below = left < departure.predict(rows[0])
            assert below.mean() == pytest.approx(quantile, abs=0.04)


@pytest.mark.parametrize(
    ("noise", "sign", "verdict"),
    [
        ("Even", 1, "same"),
        ("Spread", 1, "widens the spread"),
        ("Tail", 1, "moves the upper tail"),
        ("Tail", -1, "moves the lower tail"),
    ],
)
def test_the_verdict_says_what_an_effect_does_to_the_distribution(noise, sign, verdict):
    X, y, _ = simulated(noise, 1)
    model = sv.MultiscaleRegressor(UV, ["a", "w"], quantile=[0.1, 0.9]).fit(X, sign * y)
    row = model.quantile_tests().loc["w"]
    assert row["verdict"] == verdict and (row["p_varies"] < 0.05) == (noise == "Spread")
    assert row["upper_change"] == pytest.approx(model.coef_[1, -1] - model.median_.coef_[-1], abs=0.2)
    assert (f"More w {verdict}" in model.to_html()) == (noise != "Even")


def test_one_staged_quantile_is_tested_against_its_median(three):
    alone = three.estimators_[0].quantile_tests()
    assert alone["verdict"]["w"] == "differs" and alone["df"]["w"] == 1 and alone["upper_change"].isna().all()
    assert three.quantile_tests()["df"]["w"] == 2


def test_errors_and_bands_carry_the_doubt_of_both_stages(three):
    upper = three.estimators_[2]
    whole, *each_stage = (each.standard_errors()["std_error"] for each in (upper, upper.median_, upper.departure_))
    assert (whole >= np.maximum(*each_stage) - 1e-12).all() and (whole < np.hypot(*each_stage)).all()
    whole, *each_stage = (each.bands().std_error["intercept"] for each in (upper, upper.median_, upper.departure_))
    assert whole.mean() == pytest.approx(np.hypot(*each_stage).mean(), rel=0.1)
    drawn = upper.standard_errors("bootstrap", n_boot=30)["std_error"]
    np.testing.assert_allclose(drawn[["b", "c"]], upper.standard_errors()["std_error"][["b", "c"]], rtol=0.5)


def test_a_saved_fit_keeps_both_stages_and_what_was_asked_of_them(rows, three, tmp_path):
    bands, interval = three.bands(), three.predict_interval(rows[0][:5])
    three.save(tmp_path / "fit")
    loaded = sv.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict(rows[0]), three.predict(rows[0]))
    np.testing.assert_array_equal(loaded.predict_interval(rows[0][:5]), interval)
    pd.testing.assert_frame_equal(loaded.bands().upper, bands.upper)
    pd.testing.assert_frame_equal(loaded.departure_[2].bands().upper, three.departure_[2].bands().upper)
    pd.testing.assert_frame_equal(loaded.quantile_tests(), three.quantile_tests())
    assert loaded.estimators_[0].quantile_tests().equals(three.estimators_[0].quantile_tests())
    assert repr(loaded.summary()) == repr(three.summary()) and loaded.levels_ == three.levels_
    assert "departure from the median" in loaded.departure_[0].summary().title
    assert "less that at the median" in loaded.plot("departure", bands=True).get_suptitle()
    assert "w, τ = 0.9" in [ax.get_title() for ax in loaded.plot("departure", "w").axes]


def test_a_level_with_one_row_is_not_counted_in_both_stages(rows):
    X, y = rows[0].assign(kind=["rare", *["usual"] * 399]), rows[1] + 50 * np.eye(1, 400)[0]
    model = sv.MultiscaleRegressor(UV, ["a"], quantile=0.9).fit(X, y)
    assert model.predict(X[:1])[0] == pytest.approx(y[0], abs=3)


def test_a_quantile_within_a_heap_of_ties_is_fitted_directly(rows):
    model = sv.MultiscaleRegressor(UV, [], quantile=0.1, varying_intercept=False).fit(rows[0], np.maximum(rows[1], 4))
    assert model.departure_ is None
    np.testing.assert_allclose(model.predict(rows[0]), 4, atol=1e-4)


def test_fresh_rows_of_small_groups_lie_below_the_quantile_as_often_as_it_says():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(300), 3)
    data = pd.DataFrame({"group": group, "x": rng.normal(size=900)})
    centre = (data.x + rng.normal(0, 2, 300)[group]).to_numpy()
    data["y"] = centre + rng.normal(size=900)
    for cluster in (None, "group"):
        model = sv.Model(formula="y ~ x + re(group)", quantile=0.9, cluster=cluster).fit(data)
        assert np.mean(centre + rng.normal(size=(100, 900)) < model.predict(data)) == pytest.approx(0.9, abs=0.035)
    assert "300 random intercepts" in model.summary().facts["re(group)"] and model.bands().upper.shape == (900, 1)


@pytest.mark.parametrize("formula", ["y ~ a + w", "y ~ a + s(w, monotone='increasing')"])
def test_a_model_without_a_flexible_part_or_with_a_constraint_keeps_its_one_objective(rows, formula):
    assert sv.Model(formula=formula, quantile=0.9).fit(rows[0].assign(y=rows[1])).departure_ is None


@pytest.mark.slow
def test_held_out_boston_tracts_lie_below_the_upper_quantile_as_often_as_it_says():
    data = sv.datasets.load_boston()
    fold, below = np.random.default_rng(1).permutation(len(data)) % 4, 0
    for k in range(4):
        model = sv.MultiscaleRegressor(**BOSTON, quantile=0.9).fit(data[fold != k])
        below += (np.log(data.CMEDV[fold == k]) < model.predict(data[fold == k])).sum()
    assert below / len(data) == pytest.approx(0.9, abs=2 * np.sqrt(0.09 / len(data)))


def test_the_summary_of_a_direct_fit_says_when_its_held_out_share_is_off(rows, tmp_path):
    model = sv.MultiscaleRegressor(**BOSTON, quantile=0.9, staged=False).fit(sv.datasets.load_boston())
    (note,) = (note for note in model.summary().notes if "refits did not see" in note)
    assert f"{model.diagnostics(held_out=True)['share below the fit']:.0%} lie below" in note
    model.save(tmp_path / "fit")
    assert html.escape(note) in sv.load(tmp_path / "fit").to_html()
    plain = sv.SmoothedQuantileRegressor(0.9, alpha=0, bandwidth=0).fit(*rows)
    assert not any("refits did not see" in note for note in plain.summary().notes)


@pytest.mark.slow
def test_the_command_writes_what_changes_and_repeats_the_fit_from_its_folder(rows, svcqr, tmp_path):
    rows[0].assign(y=rows[1]).to_csv(path := tmp_path / "rows.csv", index=False)
    fit = ["fit", "multiscale", path, "--coords", *UV, "--formula", "y ~ vary(a) + b + vary(w)", "--quantile", 0.9]
    status, out, _ = svcqr(*fit, "--out", tmp_path / "first", "--json")
    assert status == 0 and pd.read_csv(tmp_path / "first" / "quantile_tests.csv")["verdict"][2] == "differs"
    assert (tmp_path / "first" / "departures.png").exists()
    again = json.loads(svcqr(*fit, "--levels", tmp_path / "first", "--json")[1])
    assert again["coefficients"] == pytest.approx(json.loads(out)["coefficients"])
    assert "departure" not in json.loads(svcqr(*fit, "--no-staged", "--json")[1])["levels"]


def test_the_signs_of_the_multipliers_show_which_rows_lie_below_a_fit_without_them(rows):
    X, y = rows[0][:40][["a", "b", "c", "w"]], rows[1][:40]
    model = sv.Model([sv.Linear(list(X))], quantile=0.8, tol=1e-9)
    below = [y[i] < clone(model).fit(X.drop(i), y.drop(i)).predict(X.loc[[i]])[0] for i in X.index]
    assert left_out_share(model.fit(X, y)._fits.first) == pytest.approx(np.mean(below))


def test_a_departure_that_bends_to_its_rows_is_stiffened_and_one_that_stays_off_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((1000, 2)), columns=UV)
    y = np.exp(1.2 * random_field(rng, X.to_numpy(), 0.12)) * rng.normal(size=1000)
    model = sv.MultiscaleRegressor(UV, quantile=0.05)
    assert left_out_share(model.fit(X, y)._fits.first.departure) <= 0.06
    assert not any("of new rows will lie below" in note for note in model.summary().notes)
    monkeypatch.setattr(stages, "MOST_STIFFENINGS", 0)
    assert any("of new rows will lie below" in note for note in model.fit(X, y).summary().notes)


def test_an_effect_that_given_levels_leave_out_of_the_departure_is_still_compared(rows):
    model = sv.MultiscaleRegressor(UV, [], quantile=0.9, levels={"departure": {"levels": {"c": "zero"}}}).fit(*rows)
    assert model.departure_.coef_[2] == 0 and model.quantile_tests()["p_value"].between(0, 1).all()
    assert "c" in model.summary().table.index
