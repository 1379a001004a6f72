"""Place, or only shape: the test beyond shape, its verdicts, ``shape="auto"``, and what the findings rest on."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.cli.main import run
from svcqr_cvx.inference.bearings import bearings
from svcqr_cvx.linalg.mixed import DenseBlock
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.mixed.absorption import Absorption
from svcqr_cvx.mixed.jumps import find_jump

UV = ["u", "v"]
LAWS = {
    "s(a)": lambda data: 0.3 * data["a"] ** 2,
    "s(a, b)": lambda data: 0.5 * data["a"] * data["b"],
    "s(b, by=kind)": lambda data: 1.5 * data["b"] * (data["kind"] == "p"),
}


def clustered(seed=0, n=600):
    """Covariates with much the same values at nearby sites, and a response that is a line in each."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=UV)
    data["a"] = 1.6 * np.sin(7 * data["u"] + seed) * np.cos(5 * data["v"]) + 0.55 * rng.normal(size=n)
    data["b"] = rng.normal(size=n)
    data["kind"] = np.where(rng.random(n) < data["u"] ** 2 * 1.5, "p", "q")
    return data.assign(y=data["a"] + data["b"] + np.sin(4 * data["v"]) + 0.4 * rng.normal(size=n))


def shaped(term, seed=0):
    data = clustered(seed)
    return data.assign(y=data["y"] + LAWS[term](data))


def fitted(data, formula="y ~ vary(a) + vary(b) + kind", **params):
    return sv.MultiscaleRegressor(UV, formula=formula, **params).fit(data)


def notes_of(model):
    return " ".join(model.summary().notes)


@pytest.mark.parametrize(("term", "effect"), [("s(a)", "a"), ("s(a, b)", "b"), ("s(b, by=kind)", "b")])
def test_one_law_everywhere_is_named_with_a_formula_that_cures_it(term, effect):
    model = fitted(data := shaped(term))
    tests = model.variation_tests().loc[effect]
    assert tests["p_value"] <= 0.05 < tests["p_beyond_shape"]
    assert f"The effect of {effect} seems to vary, but {term} explains that as well" in notes_of(model)
    (advice,) = (note for note in model.summary().notes if note.startswith("Try this formula: "))
    assert fitted(data, advice.partition(": ")[2]).structure_[effect] == "constant"
    assert f"{term} explains this as well" in [text.get_text() for text in model.plot(effects=effect).axes[0].texts]


def test_true_variation_is_there_beyond_a_curve_and_is_ranked_by_its_size(tmp_path):
    data = shaped("s(a)")
    parts = {"a": data["a"] * (data["v"] - 0.5), "b": 3 * data["b"] * (data["u"] - 0.5)}
    model = fitted(data.assign(y=data["y"] + sum(parts.values())), "y ~ vary(a) + vary(b) + s(a)")
    assert (model.variation_tests().loc[["a", "b"], "p_beyond_shape"] < 0.01).all()
    assert "The variation of a and b is there beyond any curve or product" in notes_of(model)
    moves = bearings(model._fits.first).moves
    assert [moves[name] for name in parts] == pytest.approx([part.std() for part in parts.values()], rel=0.25)
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    pd.testing.assert_frame_equal(loaded.variation_tests(), model.variation_tests())
    page = loaded.to_html()
    assert page.index("The effect of b varies") < page.index("The intercept, taken") < page.index("The effect of a var")
    assert "Its variation moves the fit by" in page and "varies beyond any curve or product" in page


def test_a_covariate_that_is_a_function_of_place_leaves_the_question_open():
    data = clustered(1).assign(a=lambda data: np.sin(5 * data["u"]) * np.cos(4 * data["v"]))
    rng = np.random.default_rng(0)
    data["c"] = rng.normal(size=len(data))
    model = fitted(data.assign(y=0.12 * data["a"] * data["c"] + 0.2 * rng.normal(size=len(data))), "y ~ a + vary(c)")
    assert "The data cannot tell whether the effect of c varies, or whether s(a, c) only makes it" in notes_of(model)
    assert "The effect of c seems to vary over space" in model.to_html()


def test_a_covariate_that_drifts_does_not_pass_for_an_effect_that_does():
    rng = np.random.default_rng(0)
    data = clustered().assign(t=rng.integers(0, 20, 600))
    data["a"] = data["t"] / 6 + 0.5 * rng.normal(size=600)
    data["y"] = 0.5 * data["a"] ** 2 + data["b"] * data["t"] / 10 + 0.4 * rng.normal(size=600)
    tests = fitted(data, "y ~ t + vary(a) + vary(b)", time="t", loss="squared").variation_tests()
    assert tests.loc["a", "p_time"] <= 0.05 < tests.loc["a", "p_beyond_shape"]
    assert tests.loc["b", "p_beyond_shape"] <= 0.05  # the time is no covariate that a product could take


@pytest.mark.parametrize(
    "model",
    [
        sv.GWQuantileRegressor(UV, alpha=0, n_neighbors=200, formula="y ~ a + b"),
        sv.SpatialQuantileRegressor(UV, formula="y ~ a + b", smoothness=1, alpha=0.1, alpha_constant=0),
        sv.MultiscaleRegressor(UV, formula="y ~ a + b", quantile=0.75),
        sv.MultiscaleRegressor(UV, formula="y ~ a + b", varying_intercept=False),
    ],
)
def test_other_models_and_quantiles_have_it_too(model):
    tests = model.fit(shaped("s(a)")).variation_tests().loc["a"]
    assert tests["p_value"] <= 0.05 < tests["p_beyond_shape"]
    assert "s(a) explains that as well" in notes_of(model)


@pytest.mark.parametrize("formula", ["y ~ vary(a) + b - 1", "y ~ vary(a) + b + s(a, cyclic=0.3)"])
def test_a_curve_is_allowed_for_without_an_intercept_and_beside_a_cycle(formula):
    data = shaped("s(a)").assign(y=lambda data: data["y"] - np.sin(4 * data["v"]))
    model = fitted(data, formula, loss="squared")
    assert model.variation_tests().loc["a", "p_value"] <= 0.05 < model.variation_tests().loc["a", "p_beyond_shape"]
    auto = fitted(data, formula, loss="squared", shape="auto")
    assert "s(a)" in auto.levels_ and fitted(data, formula, shape="auto", levels=auto.levels_).formula_ == auto.formula_


@pytest.mark.parametrize("count", [12, 20, 60])
def test_a_factor_that_follows_place_is_allowed_for_or_said_not_to_be(count):
    data, rng = clustered(), np.random.default_rng(0)
    level = np.clip((count * data["u"] + rng.normal(0, count / 12, 600)).astype(int), 0, count - 1)
    data = data.assign(h=level, y=data["y"] + 2 * level / count * data["b"])
    notes = notes_of(fitted(data, "y ~ a + vary(b) + C(h)", loss="squared"))
    assert ("s(b, by=C(h))" if count <= 50 else "Products with 'h' were not allowed for") in notes


def test_auto_gives_a_rare_level_no_wild_slope():
    data = shaped("s(b, by=kind)")
    data.loc[[0, 1], ["kind", "b"]] = [["r", 0.5], ["r", 0.51]]
    model = fitted(data, "y ~ a + b + kind", loss="squared", shape="auto")
    assert "s(b, by=kind)" in model.formula_ and abs(np.diff(model.predict(data.loc[[0, 0]].assign(b=[0, 1])))) < 4


def test_auto_pairs_no_column_with_itself():
    data = clustered().assign(copy=lambda data: 2 * data["a"], y=lambda data: data["y"] + np.sin(3 * data["a"]))
    with pytest.warns(UserWarning):
        added = set(fitted(data, "y ~ a + I(a**2) + copy + b", loss="squared", shape="auto").levels_)
    assert added & {"s(a)", "s(copy)"} and not added & {"s(a, copy)", "s(a, I(a ** 2))"}


def test_advice_names_no_column_as_the_response_and_any_name_can_be_saved(tmp_path):
    data = shaped("s(a)")
    X = data[[*UV, "a", "b"]].set_axis(["x", "y", "owner`s age", ""], axis=1)
    model = sv.MultiscaleRegressor(["x", "y"]).fit(X, data["y"].to_numpy())
    model.save(tmp_path / "fit.svcqr")
    assert "Try this formula: y_ ~ " in notes_of(sv.load(tmp_path / "fit.svcqr"))
    assert sv.MultiscaleRegressor(UV, shape="auto").fit(data[[*UV, "a"]], data["y"].rename("z")).formula_[:3] == "z ~"


def test_the_flips_of_a_score_beside_a_shrunk_term_have_its_variance():
    """That is Z'(I + SH⁻¹S')⁻¹Z, and here under a fifth of what plain flips give."""
    rng, n = np.random.default_rng(0), 2000
    columns, precision = rng.normal(size=(n, 20)), np.full(20, 100.0)
    waves = columns[:, :3] + 0.3 * rng.normal(size=(n, 3))
    inverse = np.eye(n) - columns @ np.linalg.solve(columns.T @ columns + np.diag(precision), columns.T)
    u = inverse @ (columns @ rng.normal(0, 0.1, 20) + rng.normal(size=n))
    term, response = DenseBlock(np.ones(n), Tabulated(columns), precision), SimpleNamespace(weights=np.ones(n), noise=1)
    taken, drawn = Absorption(term, response, 4000, 0).of(Tabulated(waves), np.ones(n), u, np.arange(n))
    variances = np.sum((waves * u[:, None] - taken) ** 2, axis=0) + drawn.var(axis=0)
    np.testing.assert_allclose(variances, np.diag(waves.T @ inverse @ waves), rtol=0.12)
    assert (variances < u**2 @ waves**2 / 5).all()


def test_without_covariates_it_is_the_plain_test():
    tests = fitted(clustered(), "y ~ 1").variation_tests()
    assert tests["p_beyond_shape"].equals(tests["p_value"])


def test_among_thirty_covariates_the_one_product_is_found_and_the_cap_is_told():
    data = shaped("s(a, b)")
    data = data.join(pd.DataFrame(np.random.default_rng(9).normal(size=(600, 28))).add_prefix("w"))
    notes = notes_of(fitted(data, "y ~ . - kind + vary(b)", loss="squared"))
    assert "s(a, b) explains that as well" in notes and "no room for all curves and products" in notes


@pytest.mark.parametrize("term", [None, *LAWS])
def test_auto_takes_in_what_is_there_and_its_formula_and_levels_repeat_it(term):
    data = shaped(term, 1) if term else clustered(1)
    model = fitted(data, shape="auto", loss="squared")
    assert model.formula_ == " + ".join(filter(None, [model.formula, term])) == model.summary().facts["Formula"]
    assert "varying" not in set(model.structure_)
    np.testing.assert_allclose(fitted(data, model.formula_, loss="squared").predict(data), model.predict(data))
    again = fitted(data, shape="auto", loss="squared", levels=model.levels_)
    np.testing.assert_allclose(again.predict(data), model.predict(data), atol=1e-4)


def test_auto_finds_a_jump_and_gives_it_to_a_curve_that_is_there():
    data = clustered().assign(c=np.arange(600) % 60)
    data["y"] += np.sin(data["c"] / 15) - 2 * (data["c"] < 3)
    model = fitted(data, "y ~ a + b + s(c, k=8)", shape="auto")
    assert model.formula_ == "y ~ a + b + s(c, k=8, jump=2.5)"
    assert fitted(data, model.formula, shape="auto", levels=model.levels_).formula_ == model.formula_


def test_auto_needs_no_formula_and_serves_every_quantile(tmp_path):
    data = shaped("s(a)")
    X, y = data[[*UV, "a", "b"]].to_numpy(), data["y"]
    sv.MultiscaleRegressor([0, 1], shape="auto", quantile=[0.5, 0.8]).fit(X, y).save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    assert loaded.formula_ == "y ~ x2 + x3 + s(x2)" and np.mean(y < loaded.predict(X)[:, 1]) == pytest.approx(
        0.8, abs=0.06
    )
    with pytest.raises(ValueError, match="shape='yes'"):
        fitted(data, shape="yes")


def test_the_command_prints_the_formula_and_predicts_from_it(tmp_path, capsys):
    shaped("s(b, by=kind)").to_csv(path := tmp_path / "rows.csv", index=False)
    options = ["--coords", *UV, "--formula", "y ~ a + vary(b) + kind", "--shape", "auto", "--no-bands", "--json"]
    assert run(["fit", "multiscale", str(path), *options, "--out", str(tmp_path / "fit")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["formula"].endswith("+ s(b, by=kind)") and printed["beyond_shape_p_values"]["b"] > 0.05
    assert set(pd.read_csv(tmp_path / "fit" / "curves_and_groups.csv")["at"].str[0]) == {"p", "q"}
    assert run(["predict", str(tmp_path / "fit"), str(path)]) == 0


@pytest.mark.parametrize("noise", ["normal", "standard_cauchy"])
def test_noise_seldom_has_a_jump(noise):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 500)
    curve = np.linalg.qr(np.polynomial.legendre.legvander(x, 8))[0][:, 1:] * np.sqrt(500)
    draws = getattr(rng, noise)(size=(300, 500)) * (1 + 3 * (x > 0.8)) + 3 * np.sin(3 * x)
    assert np.mean([find_jump(x, curve, own) is not None for own in draws]) < 0.03


def test_a_finding_that_rests_on_a_few_rows_names_them():
    data = clustered().set_axis([f"r{k}" for k in range(600)]).assign(rare=0.0, far=lambda data: data["b"][::-1].values)
    data.loc[["r5", "r70", "r300"], "rare"] = 1
    data.loc["r9", "far"] = 60
    data["y"] += 5 * data["rare"] + 12 * (data["far"] == 60)
    model = fitted(data, "y ~ vary(a) + b + rare + far", loss="squared")
    assert bearings(model._fits.first).rests_on == {"rare": ["r5", "r70", "r300"], "far": ["r9"]}
    assert "The effect of far rests on a handful of rows. Most of its evidence is in row r9." in notes_of(model)


def test_ordinary_findings_name_no_rows():
    rng, count = np.random.default_rng(0), 0
    for _ in range(10):
        X = rng.normal(size=(200, 10))
        model = sv.Model.from_formula("y ~ .", loss="squared")
        model.fit(pd.DataFrame(X).add_prefix("x").assign(y=X @ np.linspace(0, 0.4, 10) + rng.normal(size=200)))
        count += len(bearings(model._fits.first).rests_on)
    assert count <= 2
