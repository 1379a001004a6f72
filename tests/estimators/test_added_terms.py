"""Offsets, models without an intercept, smooth curves, random intercepts and trends."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from tests.cases import CASES

UV = ["u", "v"]
WITH_TERMS = ["multiscale", "spatial", "time", "linear", "additive"]


def sample(n=300, seed=0, n_groups=10):
    rng, shared = np.random.default_rng(seed), np.random.default_rng(0).normal(size=n_groups)
    data = pd.DataFrame(np.c_[rng.random((n, 4)), rng.normal(size=(n, 2))], columns=[*UV, "t", "age", "a", "b"])
    group = np.arange(n) % n_groups
    data = data.assign(id=np.arange(n) // 3, group=[f"g{k}" for k in group], shared=shared[group])
    data["curve"] = np.sin(6 * data["age"]) - np.sin(6 * data["age"]).mean()
    return data.assign(y=1 + data["a"] + data["curve"] + data["shared"] + 0.3 * rng.normal(size=n))


DATA = sample()


def model_of(method, formula, **params):
    return sv.Model(formula=formula, **params) if method == "model" else CASES[method].model(formula=formula, **params)


@pytest.mark.parametrize("method", [*CASES, "model"])
def test_an_offset_is_taken_from_the_response_and_added_to_predictions(method, tmp_path):
    model, plain = (model_of(method, text).fit(DATA) for text in ("y ~ a + offset(2 * b)", "I(y - 2 * b) ~ a"))
    np.testing.assert_allclose(model.predict(DATA), plain.predict(DATA) + 2 * DATA["b"], atol=1e-9)
    np.testing.assert_allclose(
        model.predict_interval(DATA[:5]), plain.predict_interval(DATA[:5]) + 2 * DATA[["b"]][:5].to_numpy()
    )
    assert model.score(DATA) == pytest.approx(plain.score(DATA))
    model.save(tmp_path / "fit.svcqr")
    np.testing.assert_allclose(sv.load(tmp_path / "fit.svcqr").predict(DATA), model.predict(DATA))


@pytest.mark.parametrize("method", [name for name in (*CASES, "model") if name != "additive"])
def test_without_an_intercept_the_fit_goes_through_zero(method):
    data = DATA.assign(a=DATA["a"] + 3, y=2 * (DATA["a"] + 3) + DATA["b"] / 3)
    model, same = model_of(method, "y ~ a - 1").fit(data), model_of(method, "y ~ a", fit_intercept=False).fit(data)
    assert (model.intercept_, model.certificate_.certified) == (0, True)
    assert not model.predict(data.assign(a=0.0)).any()
    np.testing.assert_array_equal(model.coef_, same.coef_)
    assert model.coef_[0] == pytest.approx(2, abs=0.1)
    assert list(model.summary().table.index) == list(model.standard_errors(n_boot=10).index) == ["a"]


def test_without_an_intercept_it_is_least_squares_and_a_factor_keeps_its_levels():
    model = sv.Model.from_formula("y ~ 0 + group + a", loss="squared", standardize=True).fit(DATA)
    x = np.c_[pd.get_dummies(DATA["group"]), DATA["a"]].astype(float)
    np.testing.assert_allclose(model.coef_, np.linalg.lstsq(x, DATA["y"])[0], atol=1e-7)
    tuned = sv.MultiscaleRegressor(UV, formula="y ~ C(id < 50) + a + s(age) + re(group) - 1", significance=0.01).fit(
        DATA
    )
    assert set(tuned.structure_) == {"constant"}


@pytest.mark.parametrize("method", [*WITH_TERMS, "model"])
def test_curves_and_groups_are_found_drawn_and_saved(method, tmp_path):
    params = {"levels": None} if method == "multiscale" else {}
    model = model_of(method, "y ~ a + s(age) + re(group)", **params).fit(DATA)
    effects, bands = model.coef_at(DATA), model.bands(DATA)
    assert model.certificate_.certified
    assert np.std(effects["s(age)"] - DATA["curve"]) < 0.1 and np.std(effects["re(group)"] - DATA["shared"]) < 0.12
    assert DATA["curve"].between(bands.lower["s(age)"], bands.upper["s(age)"]).mean() > 0.75
    unseen = model.predict(DATA.assign(group="new"))
    np.testing.assert_allclose(unseen, model.predict(DATA) - effects["re(group)"], atol=1e-9)
    assert "10 random intercepts" in str(model.summary())
    assert model.standard_errors().loc["intercept", "std_error"] > 0.15  # ten groups know little of their mean
    titles = [ax.get_title() for ax in model.plot("effect", bands=True).axes]
    assert {"s(age)", "re(group)"} <= set(titles)
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    np.testing.assert_allclose(loaded.predict(DATA), model.predict(DATA))
    assert [ax.get_title() for ax in loaded.plot("effect", bands=True).axes] == titles
    assert sv.verify(model.problem_, model.solution_, tol=1e-5)


def test_points_need_only_the_columns_of_what_is_asked_for():
    model = sv.MultiscaleRegressor(UV, formula="y ~ a + s(age) + re(group)", significance=1).fit(DATA)
    whole = model.coef_at(DATA)
    pd.testing.assert_frame_equal(model.coef_at(DATA[UV].to_numpy()), whole[["intercept", "a"]])
    pd.testing.assert_frame_equal(model.coef_at(DATA[["age"]]), whole[["s(age)"]])
    with pytest.raises(ValueError, match="'v' is missing"):
        model.coef_at(DATA[["u", "age"]])


def test_levels_repeat_a_fit_with_its_added_terms():
    model = sv.MultiscaleRegressor(UV, formula="y ~ a + s(age) + re(group)").fit(DATA)
    again = sv.MultiscaleRegressor(UV, formula=model.formula, levels=model.levels_).fit(DATA)
    assert again.objective_ == pytest.approx(model.objective_, rel=1e-6)
    np.testing.assert_allclose(again.standard_errors()["std_error"], model.standard_errors()["std_error"], rtol=0.15)


def test_a_curve_keeps_a_clustered_covariate_from_seeming_to_vary():
    rng = np.random.default_rng(0)
    data = sample(1000).assign(age=lambda data: data["u"] + 0.15 * rng.normal(size=1000))
    data["y"] = 4 * (data["age"] - 0.5) ** 2 + 0.3 * rng.normal(size=1000)
    plain, curved = (sv.MultiscaleRegressor(UV, formula=text).fit(data) for text in ("y ~ age", "y ~ age + s(age)"))
    assert plain.structure_["age"] == "varying" != curved.structure_["age"]


@pytest.mark.parametrize("quantile", [0.5, [0.4, 0.5]])
def test_a_monotone_curve_beside_surfaces(quantile):
    data = DATA.assign(y=DATA["y"] - DATA["shared"] + 3 * DATA["age"] + 2 * DATA["u"] * DATA["b"])
    model = sv.MultiscaleRegressor(UV, formula="y ~ a + b + s(age, monotone=increasing)", quantile=quantile).fit(data)
    curves = model.coef_at(pd.DataFrame({"age": np.linspace(-1, 2, 300)})).filter(like="s(age)")
    assert (model.solver_, model.certificate_.certified) == ("inexact_newton", True)
    assert curves.diff().min().min() > -1e-6 and (curves.iloc[-1] - curves.iloc[0]).min() > 1
    assert model.objective_ == pytest.approx(sv.solve(model.problem_, "clarabel").certificate.objective, rel=2e-6)


@pytest.mark.parametrize("kind", ["months", "dates", "term"])
def test_a_cycle_repeats_and_joins_smoothly(kind):
    rng = np.random.default_rng(0)
    x, period = (rng.integers(1, 13, 400), 12) if kind != "dates" else (rng.uniform(0, 1000, 400), 365.2425)
    as_given = (lambda x: pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D")) if kind == "dates" else np.asarray
    data = pd.DataFrame({"x": as_given(x), "y": np.sin(2 * np.pi * x / period + 1) + 0.2 * rng.normal(size=400)})
    model = sv.Model.from_formula("y ~ s(x, cyclic=True)", loss="squared")
    if kind == "term":
        model = sv.Model([sv.Curve("x", penalty=sv.Smooth(), cyclic=True)], "y", loss="squared")
    grid = np.linspace(-period, 4 * period, 501)
    found = model.fit(data).predict(pd.DataFrame({"x": as_given(grid)}))
    np.testing.assert_allclose(found[100:], found[:-100], atol=1e-6)
    np.testing.assert_allclose(found, np.sin(2 * np.pi * grid / period + 1), atol=0.1)


@pytest.mark.parametrize("n_groups", [40, 600])
def test_random_intercepts_are_shrunk_as_in_the_closed_form(n_groups):
    data = sample(4 * n_groups, n_groups=n_groups).assign(y=lambda data: data["shared"] + data["b"])
    model = sv.Model.from_formula("y ~ re(group)", loss="squared").fit(data)
    means = data.groupby("group")["y"].transform("mean")
    within = ((data["y"] - means) ** 2).sum() / (3 * n_groups)
    share = 1 - within / (4 * data.groupby("group")["y"].mean().var())
    np.testing.assert_allclose(model.coef_at(data)["re(group)"], share * (means - means.mean()), rtol=0.04, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_trend_is_trend_filtering(order):
    rng, x = np.random.default_rng(0), np.arange(60.0)
    y = np.abs(x - 20) / 10 - (np.maximum(x - 40, 0) / 10) ** 2 + 0.1 * rng.normal(size=60)
    trend = sv.Trend("x", penalty=sv.TotalVariation(2 / 59**order), order=order)
    model, fit = sv.Model([trend], loss="squared", tol=1e-9).fit(pd.DataFrame({"x": x}), y), cp.Variable(60)
    wanted = cp.Problem(cp.Minimize(cp.sum_squares(y - fit) + 2 * cp.norm1(cp.diff(fit, order + 1)))).solve("CLARABEL")
    assert model.objective_ == pytest.approx(wanted, rel=1e-6)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": x})), fit.value, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_a_polynomial_on_uneven_values_costs_nothing_and_holds_between_them(order):
    data, new = (pd.DataFrame({"x": np.random.default_rng(seed).lognormal(size=300)}) for seed in (0, 1))
    new = new[new["x"].between(data["x"].min(), data["x"].max())]
    model = sv.Model([sv.Trend("x", penalty=sv.TotalVariation(1), order=order)], loss="squared").fit(
        data, data["x"] ** order
    )
    np.testing.assert_allclose(model.predict(new), new["x"] ** order, atol=1e-3)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_tuned_trend_follows_a_break(order):
    data = sample(500).assign(
        curve=lambda data: 4 * np.abs(data["age"] - 0.3), y=lambda data: data["curve"] + data["b"] / 4
    )
    model = sv.Model.from_formula(f"y ~ trend(age, order={order})").fit(data)
    assert model.certificate_.certified and np.std(model.predict(data) - data["curve"]) < (0.05 if order else 0.1)


@pytest.mark.parametrize(
    ("method", "formula", "words"),
    [
        ("local", "y ~ a + s(age)", "does not take.*multiscale"),
        ("gw", "y ~ a + re(group)", "does not take"),
        ("multiscale", "y ~ trend(age)", "svcqr fit model"),
        ("additive", "y ~ a - 1", "needs its intercept"),
        ("model", "y ~ vary(a)", "does not know what over"),
        ("model", "y ~ s(age) - 1", "at least one covariate"),
        ("model", "y ~ a:s(age)", "term of its own"),
        ("multiscale", "y ~ vary(s(age))", "term of its own"),
        ("model", "y ~ a - offset(b)", "term of its own"),
        ("model", "y ~ s(u, v, t)", "one or two columns"),
        ("model", "y ~ s(u, group)", "write by=group"),
        ("model", "y ~ s(u, u)", "must differ"),
        ("model", "y ~ s(u, v, by=group)", "at most two columns"),
        ("model", "y ~ s(u, v, cyclic=True)", "cannot be cyclic"),
        ("model", "y ~ s(u, v, k=40)", "limit is 1,000"),
        ("model", "y ~ s(u, by=C(id), k=20)", "random slopes"),
        ("model", "y ~ s(u, by=group, monotone=increasing)", "cannot be monotone"),
        ("model", "y ~ s(u, I(v > 0.5))", "in by="),
        ("model", "y ~ s(u, by=grup)", "Did you mean 'group'"),
        ("model", "y ~ s(u, jump=soon)", "needs a number"),
        ("model", "y ~ s(u, jump=7)", "no rows on one side"),
        ("model", "y ~ s(u, jump=0.5, cyclic=True)", "has a jump"),
        ("model", "y ~ s(u) + s(u, jump=0.5)", "twice"),
        ("model", "y ~ re(group, slope=I(0 * a))", "to differ between rows"),
        ("model", "y ~ a + (1 + a | group)", r"re\(group, slope=x\)"),
        ("model", "y ~ C(group, ref=g33)", "no level 'g33'"),
        ("model", "y ~ C(group, Treatment('g3'))", "ref='brick'"),
        ("model", "y ~ C(group, ref=g3) + a:C(group, ref=g4)", "two reference levels"),
        ("model", "y ~ s(age, cylic=True)", "Did you mean 'cyclic'"),
        ("model", "y ~ s(age, k=1)", "at least 2"),
        ("model", "y ~ s(age, cyclic=yes)", "cyclic must be"),
        ("model", "y ~ s(age, monotone=up)", "monotone='up'"),
        ("model", "y ~ s(age, cyclic=True, monotone=increasing)", "both monotone and cyclic"),
        ("model", "y ~ age + s(age, monotone=increasing)", "effect of its own"),
        ("model", "y ~ s(age) + s(age, k=5)", "twice"),
        ("model", "y ~ s(group)", "should hold numbers"),
        ("model", "y ~ re(grup)", "Did you mean 'group'"),
        ("model", "y ~ s(age", "never closed"),
        ("model", "y ~ trend(age, order=3)", "1 or 2"),
        ("model", "cbind(a, b) ~ age", "trials"),
    ],
)
def test_bad_formulas_are_named(method, formula, words):
    with pytest.raises(ValueError, match=words):
        model_of(method, formula).fit(DATA)


def test_a_dot_leaves_out_what_the_calls_use():
    model = sv.Model.from_formula("y ~ . + s(`the age`) + re(group) + offset(b)").fit(
        DATA[["y", "a", "b", "age", "group"]].rename(columns={"age": "the age"})
    )
    assert list(model.structure_.index) == ["a"]


@pytest.mark.parametrize("flags", ["model", "multiscale --coords u v", "linear"])
def test_the_command(flags, svcqr, tmp_path):
    data = DATA.assign(group=DATA["group"].str.replace("g", "0"))
    data.to_csv(path := tmp_path / "data.csv", index=False)
    formula, (method, *rest) = "y ~ a + s(Age, k=12) + re(group) + offset(b / 100)", flags.split()
    status, out, err = svcqr("fit", method, path, *rest, "--formula", formula, "--bands", "--out", tmp_path / "fit")
    assert (status, "10 random intercepts" in out) == (0, True), err
    table = pd.read_csv(tmp_path / "fit" / ("curves_and_groups.csv" if rest else "local_effects.csv"))
    assert table.filter(like="upper").notna().all().all() and (tmp_path / "fit" / "effects.png").exists()
    data.assign(group=data["group"].mask(data.index < 5, "elsewhere")).to_csv(path, index=False)
    assert svcqr("predict", tmp_path / "fit", path, "--out", tmp_path / "p.csv")[0] == 0
    assert np.std((pd.read_csv(tmp_path / "p.csv")["prediction"] - data["y"])[5:]) < 0.35
