"""The multiscale model: what it solves, what its rule finds, and how it predicts."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone

import svcqr_cvx as sv
from tests.solvers import dispatch

UV = ["u", "v"]
LEVELS = {
    "intercept": {"surface": 0.3, "reach": 0.2, "order": 3.0, "n_basis": 16, "detail": 0.5},
    "a": {"surface": 0.2, "reach": 0.4, "order": 2.0, "n_basis": 8},
    "c": "zero",
}


def simulate(n, seed, effect=lambda u, v: 1 + np.sin(3 * u + 2 * v), noise=0.3):
    """The effect of a varies, that of b is constant, and c has none."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(np.c_[rng.random((n, 2)), rng.normal(size=(n, 3))], columns=[*UV, "a", "b", "c"])
    truth = effect(X["u"], X["v"])
    return X, X["v"] + truth * X["a"] + X["b"] + noise * rng.normal(size=n), truth


def rmse(model, X, truth):
    return np.sqrt(np.mean((model.coef_at(X)["a"] - truth) ** 2))


@pytest.fixture(scope="module")
def tuned():
    X, y, truth = simulate(500, 0)
    return sv.MultiscaleRegressor(UV, significance=0.01).fit(X, y), X, y, truth


def test_it_finds_all_three_classes(tuned):
    model, X, _, truth = tuned
    assert model.structure_.to_dict() == {"a": "varying", "b": "constant", "c": "zero"}
    assert model.coef_[1:].tolist() == pytest.approx([1, 0], abs=0.06)
    assert rmse(model, X, truth) < 0.1 and model.certificate_.certified
    table = model.summary().table
    assert table.loc["a", "P(varies)"] == model.variation_tests().loc["a", "p_value"] <= 0.01
    assert table.loc["a", "df"] > table.loc["b", "df"] == 1
    assert table.loc["c", "[0.025"] < 0 < table.loc["c", "0.975]"]


def test_a_significance_of_one_keeps_every_field(tuned):
    assert set(clone(tuned[0]).set_params(significance=1).fit(*tuned[1:3]).structure_) == {"varying"}


@pytest.mark.parametrize("quantile", [0.3, [0.25, 0.75]])
def test_levels_repeat_a_fit(quantile):
    X, y, _ = simulate(200, 1)
    model = sv.MultiscaleRegressor(UV, quantile=quantile).fit(X, y)
    again = clone(model).set_params(levels=json.loads(json.dumps(model.levels_))).fit(X, y)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-9)
    assert again.objective_ == pytest.approx(model.objective_, rel=1e-12)
    assert "P(varies)" in str(again.summary())


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        (3, "must be a dict by effect"),
        ({"d": "zero"}, "key of levels"),
        ({"intercept": "zero"}, "for a covariate 'zero'"),
        ({"a": {"reach": 1}}, "with 'surface'"),
        ({"a": {"surface": -1}}, r"levels\['a'\]\['surface'\]"),
        ({"a": {"surface": 1, "range": 1}}, "range"),
        ({"a": {"surface": 1, "n_basis": 10**6}}, "the limit is"),
        ([{}, {}], "list of 2"),
    ],
)
def test_bad_levels(levels, cause):
    with pytest.raises(ValueError, match=cause):
        sv.MultiscaleRegressor(UV, levels=levels).fit(*simulate(50, 0)[:2])


def test_a_model_declares_the_same_thing():
    X, y, _ = simulate(120, 2)
    terms = [
        sv.Linear(["a", "b"]),
        sv.Surface(UV, penalty=sv.Matern(0.3, 0.2, 3), n_basis=16),
        sv.Detail(UV, penalty=sv.Smooth(0.5)),
        sv.Surface(UV, "a", sv.Matern(0.2, 0.4, 2), n_basis=8),
    ]
    preset = sv.MultiscaleRegressor(UV, levels=LEVELS, standardize=False, tol=1e-9).fit(X, y)
    declared = sv.Model(terms, standardize=False, tol=1e-9).fit(X, y)
    assert declared.objective_ == pytest.approx(preset.objective_, rel=1e-8)
    new = simulate(30, 3)[0]
    np.testing.assert_allclose(declared.predict(new), preset.predict(new), atol=1e-4)


def test_least_squares_is_kriging():
    """The covariances are written out from the manual, on a ring, whose waves are sines and cosines."""
    rng, n = np.random.default_rng(0), 40
    angle, x, y = 2 * np.pi * np.arange(n) / n, rng.normal(size=n), rng.normal(size=n)
    X = pd.DataFrame({"u": np.cos(angle), "v": np.sin(angle), "a": x})
    ring = np.roll(np.eye(n), 1, axis=0) + np.roll(np.eye(n), -1, axis=0)
    turns = np.arange(-4, 5)
    frequencies = 2 * np.sqrt(1 - np.cos(2 * np.pi * turns / n)) / (2 * np.sin(np.pi / n))
    shares = (1 + (frequencies * 0.7) ** 2 / 6) ** -3.0
    surface = np.cos(np.subtract.outer(angle, angle)[:, :, None] * turns) @ (shares / shares.sum())
    blend = 0.4 * np.eye(n) + 0.6 * ring / 2
    detail = blend @ np.linalg.inv(2 * np.eye(n) - ring + 0.05 * 2 * np.eye(n)) @ blend.T
    levels = {"a": {"surface": 0.8, "reach": 0.7, "order": 3, "n_basis": 9, "detail": 1.5}}
    options = {"levels": levels, "graph": sparse.csr_array(ring), "standardize": False, "tol": 1e-10}
    model = sv.MultiscaleRegressor(UV, loss="squared", **options).fit(X, y)
    precision = np.linalg.inv(np.eye(n) + np.outer(x, x) * (surface / 0.8 + detail / 1.5))
    fixed = np.c_[np.ones(n), x]
    left = y - fixed @ np.linalg.solve(fixed.T @ precision @ fixed, fixed.T @ precision @ y)
    assert model.objective_ == pytest.approx(left @ precision @ left, rel=1e-7)
    np.testing.assert_allclose(model.predict(X), y - precision @ left, atol=1e-5)


def test_the_level_of_least_squares_maximises_the_restricted_likelihood():
    X, y, _ = simulate(400, 4)
    options = {"loss": "squared", "varying_intercept": False, "standardize": False, "significance": 1}
    X, y = X[[*UV, "a"]], (y - X["v"] - X["b"]).to_numpy()
    model = sv.MultiscaleRegressor(UV, **options).fit(X, y)
    own, fixed = model.levels_["a"], np.c_[np.ones(400), X["a"]]
    (term,) = (term for term in model.problem_.terms if term.name == "surface[a]")
    waves = np.column_stack([term.design.apply(e) for e in np.eye(own["n_basis"])])
    costs = np.array([term.penalty(e) for e in np.eye(own["n_basis"])])

    def deviance(log_factor):
        covariance = np.eye(400) + waves / (costs * np.exp(log_factor)) @ waves.T
        precision = np.linalg.inv(covariance)
        left = y - fixed @ np.linalg.solve(gram := fixed.T @ precision @ fixed, fixed.T @ precision @ y)
        return 398 * np.log(left @ precision @ left) + np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]

    assert "detail" not in own
    assert deviance(0) < optimize.minimize_scalar(deviance, bounds=(-5, 5)).fun + 0.5 < min(deviance(-2), deviance(2))


@pytest.mark.parametrize(
    "options",
    [{}, {"quantile": 0.9}, {"loss": "smoothed", "kernel": "uniform"}, {"loss": "squared"}, {"quantile": [0.4, 0.5]}],
    ids=str,
)
def test_fast_and_conic_solvers_agree(options):
    X, y, _ = simulate(90, 5)
    weights = np.random.default_rng(0).integers(0, 4, 90)
    problem = sv.MultiscaleRegressor(UV, levels=LEVELS, **options).fit(X.round(1), y, weights).problem_
    runs = dispatch.certified_runs(problem, dispatch.SURFACES, ("clarabel", "interior_point"))
    objectives = [run.solution.certificate.objective for run in runs.values()]
    assert max(objectives) <= (1 + 1e-6) * min(objectives)


def test_each_effect_gets_its_own_scale_and_basis():
    effects = {"plane": lambda u, v: 2 * u, "fine": lambda u, v: np.sin(25 * u) * np.sin(25 * v)}
    found = {}
    for name, effect in effects.items():
        X, y, truth = simulate(1500, 6, effect)
        model = sv.MultiscaleRegressor(UV, ["a"]).fit(X.assign(u=1000 * X["u"], v=1000 * X["v"]), y)
        assert rmse(model, X[UV] * 1000, truth) < {"plane": 0.06, "fine": 0.25}[name]
        found[name] = model.levels_["a"]["n_basis"], *model.summary().table.loc["a", ["df", "scale"]]
    assert found["plane"][0] <= 64 < found["fine"][0] and 5 * found["plane"][1] < found["fine"][1]
    # The correlation of the fine pattern is J₀(25√2·d), which is a half at 43 of these units.
    assert found["fine"][2] == pytest.approx(43, rel=0.3) and found["plane"][2] > 250


def test_predictions_are_continuous_and_fall_back_to_the_global_effect():
    X, y, _ = simulate(150, 7)
    model = sv.MultiscaleRegressor(UV, levels=LEVELS).fit(X, y)
    steps = [
        np.abs(np.diff(model.coef_at(np.c_[np.linspace(0.1, 3, count), np.full(count, 0.5)]), axis=0)).max()
        for count in (2000, 20_000)
    ]
    assert steps[1] < steps[0] / 5
    np.testing.assert_allclose(model.coef_at([[3, 0.5], [-1e9, 1e9]]), [[model.intercept_, *model.coef_]] * 2)


def test_a_graph_lets_an_effect_break_at_a_border():
    X, y, truth = simulate(400, 8, lambda u, v: 3.0 * (u > 0.5))
    east = (X["u"] > 0.5).to_numpy()
    graph = sparse.csr_array((cdist(X[UV], X[UV]) < 0.12) & (east[:, None] == east) & ~np.eye(400, dtype=bool))
    with_graph, plain = (sv.MultiscaleRegressor(UV, graph=given).fit(X, y) for given in (graph, None))
    assert rmse(with_graph, X, truth) < 0.1 < rmse(plain, X, truth) < 0.6


def test_a_far_island_costs_the_mainland_no_resolution():
    X, y, truth = simulate(600, 9, lambda u, v: np.sin(8 * u))
    X.loc[:59, UV] += 1000
    assert rmse(sv.MultiscaleRegressor(UV).fit(X, y), X[60:], truth[60:]) < 0.15


def test_degrees_give_kilometres_across_the_date_line():
    X, y, _ = simulate(400, 10)
    in_degrees = X.assign(u=(179.5 + X["u"] + 180) % 360 - 180)
    flat, globe = sv.MultiscaleRegressor(UV).fit(X, y), sv.MultiscaleRegressor(UV, lonlat=True).fit(in_degrees, y)
    scales = [model.summary().table.loc["a", "scale"] for model in (flat, globe)]
    assert scales[1] == pytest.approx(111.2 * scales[0], rel=0.1)
    np.testing.assert_allclose(globe.coef_at(in_degrees)["a"], flat.coef_at(X)["a"], atol=0.1)


@pytest.mark.parametrize("quantiles", [[0.5], [0.3, 0.7]])
@pytest.mark.slow
def test_the_command_repeats_a_fit_from_its_levels(quantiles, svcqr, tmp_path):
    X, y, _ = simulate(150, 11)
    X.assign(y=y).to_csv(tmp_path / "rows.csv", index=False)
    command = ["fit", "multiscale", tmp_path / "rows.csv", "--formula", "y ~ a + b", "--coords", *UV, "--json"]
    command += ["--quantile", *quantiles]
    graph = ["--neighbors", 8]
    (tmp_path / "out.json").write_text(first := svcqr(*command, *graph, "--out", tmp_path / "fit")[1])
    for source in ("fit", "fit/fit.svcqr", "out.json"):
        status, again, _ = svcqr(*command, "--levels", tmp_path / source, *graph * source.endswith("json"))
        assert (status, json.loads(again)["certificate"]) == (0, json.loads(first)["certificate"])


def test_the_offset_of_a_constant_effects_column_changes_nothing_without_standardising():
    rng, n = np.random.default_rng(0), 240
    rows = pd.DataFrame({"x": rng.normal(size=n), "u": rng.random(n), "v": rng.random(n), "t": 3600 * rng.random(n)})
    rows["y"] = rows.x + 3 * ((rows.t - 1800) / 900) ** 2 + rng.normal(size=n)
    model = sv.MultiscaleRegressor.from_formula("y ~ t + I(t**2) + vary(x)", coords=["u", "v"], standardize=False)
    near, far = (model.fit(rows.assign(t=rows.t + start)).certificate_.objective for start in (0, 1.7e9))
    assert far == pytest.approx(near, rel=1e-3)
