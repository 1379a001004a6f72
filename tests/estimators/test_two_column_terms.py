"""Surfaces, curves by group, random slopes, jumps, dates and reference levels."""

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.io.formula import parse_formula
from svcqr_cvx.report.tables import standalone_table
from tests.estimators.test_added_terms import UV, WITH_TERMS, model_of, sample

TERMS = {
    "s(age, t)": lambda data: np.sin(5 * data["age"]) * (2 * data["t"] - 1),
    "s(age, by=kind)": lambda data: np.sin(5 * data["age"] + 2 * (data["kind"] == "p")),
    "s(age, by=b)": lambda data: np.cos(4 * data["age"]) * data["b"],
    "s(age, jump=0.4)": lambda data: data["age"] ** 2 - (data["age"] >= 0.4),
    "re(group, slope=b)": lambda data: data["shared"] * (data["b"] - data["b"].mean()),
}
DATA = sample().assign(kind=lambda data: np.where(data["id"] % 3, "p", "q"))
NOISE = 0.2 * np.random.default_rng(1).normal(size=len(DATA))


def with_term(term):
    truth = DATA["a"] + TERMS[term](DATA)
    return DATA.assign(y=truth + NOISE), truth


@pytest.mark.parametrize("term", TERMS)
def test_each_is_found_banded_drawn_and_saved(term, tmp_path):
    data, truth = with_term(term)
    model = sv.MultiscaleRegressor(UV, formula=f"y ~ vary(a) + {term}").fit(data)
    assert model.certificate_.certified and np.std(model.predict(data) - truth) < 0.1
    assert model.objective_ == pytest.approx(sv.solve(model.problem_, "clarabel").certificate.objective, rel=2e-6)
    bands = model.bands(data)
    assert 0 < (bands.upper[term] - bands.lower[term]).median() < 0.5 + (term[:2] == "re")
    assert term in model.summary().facts
    model.bands()
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    np.testing.assert_allclose(loaded.predict(data), model.predict(data))
    assert term in [ax.get_title() for ax in loaded.plot("effect", term, bands=True).axes]
    table = standalone_table(loaded._fits.first).query("term == @term")
    assert len(table) >= 10 and (table["lower"] <= table["effect"]).all()


@pytest.mark.parametrize("method", [*WITH_TERMS[1:], "model"])
def test_every_method_with_curves_takes_them_all(method):
    truth = DATA["a"] + TERMS["s(age, by=kind)"](DATA) + TERMS["re(group, slope=b)"](DATA)
    model = model_of(method, "y ~ a + s(age, by=kind) + re(group, slope=b)").fit(DATA.assign(y=truth + NOISE))
    slopes = model.coef_at(DATA)["re(group, slope=b)"]
    assert model.certificate_.certified and np.std(slopes - DATA["shared"]) < 0.1
    assert np.std(model.coef_at(DATA)["s(age, by=kind)"] - TERMS["s(age, by=kind)"](DATA)) < 0.15
    assert sv.verify(model.problem_, model.solution_, tol=1e-5)


@pytest.mark.parametrize("loss", ["poisson", "binomial"])
def test_counts_and_shares_take_them(loss):
    rng, eta = np.random.default_rng(0), TERMS["s(age, t)"](DATA) + TERMS["re(group, slope=b)"](DATA) / 3
    y = rng.poisson(20 * np.exp(eta)) if loss == "poisson" else rng.binomial(40, 1 / (1 + np.exp(-eta)))
    options = {"trials": "n"} if loss == "binomial" else {}
    model = sv.Model.from_formula("y ~ s(age, t) + re(group, slope=b)", loss=loss, **options).fit(
        DATA.assign(y=y, n=40)
    )
    assert np.std(model.predict(DATA, link=True) - eta) < 0.15
    assert model.objective_ == pytest.approx(sv.solve(model.problem_, "clarabel").certificate.objective, rel=2e-6)


def test_the_roughness_of_a_surface_is_a_thin_plates():
    """Of a²b on the unit square it is ∫∫ (2b)² + 2(2a)² = 4."""
    data = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T / 11, columns=["a", "b"]).assign(y=NOISE[:144])
    (function,) = sv.Model.from_formula("y ~ s(a, b)", loss="squared").fit(data)._fits.first.functions
    columns = np.column_stack([function.basis.at(data[["a", "b"]].to_numpy()), np.ones(144)])
    coefs = np.linalg.lstsq(columns, data["a"] ** 2 * data["b"])[0][:-1]
    assert function.basis.geometry.stiffness @ coefs**2 == pytest.approx(4)


def test_beside_the_curves_of_its_columns_a_surface_holds_only_their_interplay():
    data = DATA.assign(y=DATA["curve"] + DATA["t"] ** 2 + NOISE)
    effects = sv.Model.from_formula("y ~ s(age) + s(t) + s(age, t)", loss="squared").fit(data).coef_at(data)
    assert effects["s(age, t)"].std() < 0.03 and np.std(effects["s(age)"] - data["curve"]) < 0.06


def test_beside_the_curve_of_all_groups_theirs_are_departures():
    data = DATA.assign(y=DATA["curve"] + NOISE)
    effects = sv.Model.from_formula("y ~ kind + s(age) + s(age, by=kind)", loss="squared").fit(data).coef_at(data)
    assert effects["s(age, by=kind)"].std() < 0.03 and np.std(effects["s(age)"] - data["curve"]) < 0.06


@pytest.mark.parametrize("term", ["s(age, t)", "re(group, slope=t)", "s(t, by=kind)"])
def test_the_units_and_the_origin_of_a_column_do_not_matter(term):
    data = DATA.assign(y=TERMS["s(age, t)"](DATA) + DATA["shared"] * DATA["t"] + NOISE)
    moved = data.assign(t=1e4 * data["t"] + 2e6)
    first, second = (sv.Model.from_formula(f"y ~ t + {term}", loss="squared").fit(own) for own in (data, moved))
    np.testing.assert_allclose(first.predict(data), second.predict(moved), atol=1e-4)


def test_many_random_slopes_are_sparse_and_shrunk():
    data = sample(2400, n_groups=400).assign(y=lambda data: data["shared"] * data["b"] + data["a"] / 2)
    model = sv.Model.from_formula("y ~ b + re(group, slope=b)", loss="squared").fit(data)
    assert np.std(model.coef_at(data)["re(group, slope=b)"] - data["shared"]) < 0.3
    words, _, std = model.summary().facts["re(group, slope=b)"].split(",")[1].rpartition(" ")
    assert words == " standard deviation" and float(std) == pytest.approx(data["shared"].std(), rel=0.05)


def test_a_new_group_gets_the_mean_and_a_wider_interval():
    data, _ = with_term("re(group, slope=b)")
    model = sv.Model.from_formula("y ~ a + b + re(group, slope=b)", loss="squared").fit(data)
    new = data.assign(group="new")
    np.testing.assert_allclose(model.predict(new), model.intercept_ + data[["a", "b"]] @ model.coef_, atol=1e-9)
    assert np.diff(model.predict_interval(new[:1])) > 2 * np.diff(model.predict_interval(data[:1]))
    curves = sv.Model.from_formula("y ~ s(age, by=kind)", loss="squared").fit(with_term("s(age, by=kind)")[0])
    each = [share * curves.predict(data.assign(kind=kind)) for kind, share in data["kind"].value_counts(True).items()]
    np.testing.assert_allclose(curves.predict(data.assign(kind="r")), sum(each), atol=1e-9)


def test_a_quantile_with_them_is_built_on_the_median():
    data, truth = with_term("s(age, by=kind)")
    model = sv.MultiscaleRegressor(UV, formula="y ~ a + s(age, by=kind) + s(age, t)", quantile=0.8).fit(data)
    assert model.median_ is not None and np.mean(model.predict(data) - truth) == pytest.approx(0.17, abs=0.06)


@pytest.mark.parametrize("formula", ["y ~ s(z)", "y ~ z + s(z)", "y ~ trend(z)"])
def test_a_curve_follows_a_skewed_covariate(formula):
    z = np.random.default_rng(1).lognormal(0, 2, 800)
    data = pd.DataFrame({"z": z, "y": np.log1p(3 * z) + np.random.default_rng(2).normal(0, 0.3, 800)})
    model = sv.Model.from_formula(formula, loss="squared").fit(data)
    assert model.certificate_.certified and np.std(model.predict(data) - np.log1p(3 * z)) < 0.08
    if "z +" in formula:  # the line is still the whole straight part
        assert model.coef_[0] == pytest.approx(np.polyfit(z, data["y"], 1)[0], rel=1e-6)


def test_a_date_is_a_line_a_curve_a_season_and_a_jump_at_once(tmp_path):
    days = np.arange(0, 3000, 5)
    long_run = days / 1000 + (days >= 1461) + np.sin(days / 500)
    truth = long_run + np.sin(2 * np.pi * days / 365.25)
    data = pd.DataFrame(
        {"date": pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D"), "y": truth + np.tile(NOISE, 2)}
    )
    formula = "y ~ date + s(date, jump='2019-01-01') + s(date, cyclic=True)"
    model = sv.Model.from_formula(formula, loss="squared").fit(data)
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    assert np.std(loaded.predict(data) - truth) < 0.06
    assert model.coef_[0] == pytest.approx(np.polyfit(days, long_run, 1)[0], rel=0.05)  # for each day
    with pytest.raises(ValueError, match="must hold dates"):
        loaded.predict(data.assign(date=days))
    both = sv.Model.from_formula("y ~ s(date) + s(date, cyclic=True)", loss="squared").fit(data)
    assert list(both.levels_) == ["s(date)", "s(date, cyclic=True)"]


def test_dates_as_text_are_said_to_be_labels():
    data = DATA.assign(date=[f"2020-01-0{1 + k % 5}" for k in range(len(DATA))])
    with pytest.warns(UserWarning, match="each of its 5 dates gets an effect"):
        sv.Model.from_formula("y ~ date", loss="squared").fit(data)


def test_a_table_of_effects_with_groups_as_text_is_verified():
    data, _ = with_term("s(age, by=kind)")
    model = sv.Model.from_formula("y ~ a + s(age, by=kind) + re(group, slope=b)", loss="squared").fit(data)
    effects = data[["age", "kind", "group", "b"]].join(model.coef_at(data))
    assert sv.verify(model.problem_, effects, tol=1e-5)
    assert not sv.verify(model.problem_, effects.assign(**{"re(group, slope=b)": 0.5}), tol=1e-5)


@pytest.mark.parametrize(("term", "reference"), [("C(group, ref='g3')", "group[g3]"), ("C(k, reference=3)", "k[3]")])
def test_a_reference_level_moves_the_effects_and_not_the_fit(term, reference, tmp_path):
    data = DATA.assign(k=DATA["group"].str[1].astype(float))
    plain, moved = (sv.Model.from_formula(f"y ~ {own}", loss="squared").fit(data) for own in ("group", term))
    moved.save(tmp_path / "fit.svcqr")
    assert reference not in moved.structure_ and moved.coef_[0] == pytest.approx(-plain.coef_[2])
    np.testing.assert_allclose(sv.load(tmp_path / "fit.svcqr").predict(data), plain.predict(data))


@pytest.mark.parametrize(
    "text",
    [
        "log(y) ~ `a b` + vary(C(g, ref='x y'):a) + s(`a b`, by=C(g), k=5) + offset(log(n)) - 1",
        "y ~ re(g/h, slope=I(a > 2)) + s(a, `class`) + s(a, jump=[1, 2.5]) + trend(b, monotone=increasing)",
        "y ~ . + s(a, cyclic=7) + s(a, cyclic=True)",
    ],
)
def test_a_formula_is_spelt_so_that_it_reads_the_same(text):
    first = parse_formula(text, ["a", "c", "d e"])
    again = parse_formula(first.spelt, [])
    assert (again.terms, again.varying, again.offsets) == (first.terms, first.varying, first.offsets)
    assert [(c.name, c.options) for c in again.calls] == [(c.name, c.options) for c in first.calls]
    assert again.spelt == first.spelt and again.has_intercept == first.has_intercept
