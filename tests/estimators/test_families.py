"""Counts and shares in every estimator that takes them, and losses of one's own with two arguments."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import mean_tweedie_deviance

import svcqr_cvx as sv

UV = ["u", "v"]


def sample(n=500, seed=0):
    """The effect of ``a`` rises with ``u``, that of ``b`` is constant, and ``c`` has none."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.c_[rng.random((n, 2)), rng.normal(size=(n, 3))], columns=[*UV, *"abc"])
    eta, size = (3 * data["u"] - 1.5) * data["a"] + 0.8 * data["b"], rng.integers(1, 30, n)
    counts, wins = rng.poisson(size * np.exp(eta / 2 - 2)), rng.binomial(size, special.expit(eta / 2))
    data = data.assign(size=size, count=counts, wins=wins, yes=rng.random(n) < special.expit(1.5 * eta))
    mean = np.exp(eta / 2)
    parts = rng.poisson(2 * np.sqrt(mean) / 0.8)  # for a power of 1.5 and a dispersion of 0.8
    data["catch"] = rng.gamma(parts + 1e-300, 0.4 * np.sqrt(mean)) * (parts > 0)
    return data.assign(many=rng.poisson(size * mean * rng.gamma(4, 0.25, n) / 3), cost=mean * rng.gamma(3, 1 / 3, n))


DATA = sample()
OUTCOMES = {
    "count": {"loss": "poisson", "offset": "log(size)"},
    "wins": {"loss": "binomial", "trials": "size"},
    "yes": {"loss": "binomial"},
    "many": {"loss": "negative_binomial", "offset": "log(size)"},
    "catch": {"loss": "tweedie"},
    "cost": {"loss": "gamma"},
}
PARAMETERS = {"many": {"theta_": 4}, "catch": {"power_": 1.5, "dispersion_": 0.8}, "cost": {"dispersion_": 1 / 3}}
MODELS = {
    "multiscale": lambda **params: sv.MultiscaleRegressor(UV, **params),
    "time": lambda **params: sv.TimeVaryingRegressor("u", n_alphas=5, **params),
    "local": lambda **params: sv.LocalLassoRegressor(UV, n_alphas=6, **params),
    "model": lambda **params: sv.Model([sv.Curve("u", "a", sv.Smooth())], **params),
}


def fitted(method, response, data=DATA, **params):
    if response in PARAMETERS:  # these are tuned twice
        params = {"local": {"n_neighbors": 250}, "time": {"smoothness": 1e-3}}.get(method, {}) | params
    return MODELS[method](formula=f"{response} ~ a + b + c", **OUTCOMES[response] | params).fit(data)


@pytest.mark.parametrize("response", OUTCOMES)
@pytest.mark.parametrize("method", MODELS)
@pytest.mark.slow
def test_tuned_fits_find_the_effects_and_are_saved_whole(method, response, tmp_path):
    model, new = fitted(method, response), sample(300, 1)
    truth = (3 * DATA["u"] - 1.5) * (1.5 if response == "yes" else 0.5)
    assert model.certificate_.certified
    assert np.corrcoef(model.coef_at(DATA)["a"], truth)[0, 1] > 0.9
    assert model.variation_tests().loc["a", "p_value"] < 0.01
    for name, value in PARAMETERS.get(response, {}).items():
        doubt = 0.25 if name == "theta_" else 0.15  # about two standard errors on these rows
        at_the_truth = sv.Model(formula=f"{response} ~ a + a:u + b", **OUTCOMES[response]).fit(DATA)
        assert getattr(model, name) == pytest.approx(getattr(at_the_truth, name), rel=doubt)
        assert getattr(at_the_truth, name) == pytest.approx(value, rel=0.5)
    assert model.score(new) > sv.Model(formula=f"{response} ~ a + b + c", **OUTCOMES[response]).fit(DATA).score(new)
    bands = model.bands(DATA)
    assert ((bands.lower["a"] <= truth) & (truth <= bands.upper["a"])).mean() > 0.8
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    np.testing.assert_allclose(loaded.predict(new), model.predict(new), rtol=1e-12)
    assert (str(loaded.summary()), loaded.score(new)) == (str(model.summary()), pytest.approx(model.score(new)))
    assert all(loaded.plot(kind).axes for kind in model._method.plots)


@pytest.mark.parametrize("response", OUTCOMES)
@pytest.mark.parametrize("method", ["multiscale", "time", "model"])
def test_the_fast_and_the_conic_optimum_agree(method, response):
    model = fitted(method, response, DATA[:200])
    reference = sv.solve(model.problem_, "clarabel").certificate
    assert reference.certified
    assert model.objective_ == pytest.approx(reference.objective, rel=1e-6)


def test_the_objective_is_the_likelihood_and_predictions_are_means():
    counts, wins = (sv.Model(formula=f"{name} ~ a + b", **OUTCOMES[name]).fit(DATA) for name in ("count", "wins"))
    mean, share, y, size = counts.predict(DATA), wins.predict(DATA), DATA["wins"], DATA["size"]
    np.testing.assert_allclose(mean, size * np.exp(counts.intercept_ + DATA[["a", "b"]] @ counts.coef_))
    np.testing.assert_allclose(
        [counts.predict(DATA, link=True), wins.predict(DATA, link=True)], [np.log(mean), special.logit(share)]
    )
    poisson = stats.poisson.logpmf(DATA["count"], DATA["count"]) - stats.poisson.logpmf(DATA["count"], mean)
    binomial = stats.binom.logpmf(y, size, y / size) - stats.binom.logpmf(y, size, share)
    assert [counts.objective_, wins.objective_] == pytest.approx([poisson.sum(), binomial.sum()])
    assert [counts.score(DATA), wins.score(DATA)] == pytest.approx([-poisson.mean(), -binomial.mean()])
    assert wins.predict(DATA.drop(columns="size")).shape == (500,)


def test_successes_are_the_same_as_their_single_trials():
    rows = DATA.loc[DATA.index.repeat(DATA["size"])]
    single = sv.Model(formula="won ~ a + b", loss="binomial").fit(
        rows.assign(won=rows.groupby(level=0).cumcount() < rows["wins"])
    )
    pooled = sv.Model(formula="wins ~ a + b", **OUTCOMES["wins"]).fit(DATA)
    pd.testing.assert_frame_equal(single.standard_errors("glm"), pooled.standard_errors("glm"), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_no_bound_is_above_the_optimum_whatever_the_multipliers(seed):
    rng, response = np.random.default_rng(seed), list(OUTCOMES)[seed // 4]
    penalty = [None, sv.Lasso(2), sv.Ridge(3), sv.Group(4)][seed % 4]
    model = sv.Model([sv.Linear(list("abc"), penalty)], response, tol=1e-10, **OUTCOMES[response]).fit(sample(60, seed))
    coefs = {name: x + 0.1 * rng.normal(size=len(x)) for name, x in model.solution_.coefs.items()}
    for noise in (0.01, 0.3, 10):
        found = model.problem_.certify(coefs, model.solution_.dual.rows + noise * rng.normal(size=60))
        assert found.lower_bound <= model.objective_ < found.objective


def test_default_errors_allow_for_overdispersion():
    rng, held = np.random.default_rng(0), []
    for _ in range(100):
        data = pd.DataFrame({"a": rng.normal(size=300)})
        data["y"] = rng.poisson(np.exp(2 + 0.4 * data["a"]) * rng.gamma(2, 0.5, 300))
        model = sv.Model.from_formula("y ~ a", loss="poisson").fit(data)
        tables = (model.standard_errors(errors).loc["a"] for errors in (None, "glm"))
        held.append([table["lower"] < 0.4 < table["upper"] for table in tables])
    assert np.mean(held, axis=0)[0] >= 0.88 > 0.7 > np.mean(held, axis=0)[1]


@pytest.mark.parametrize("response", ["count", "wins"])
def test_prediction_intervals_cover(response):
    model, new = fitted("multiscale", response), sample(2000, 1)
    lower, upper = model.predict_interval(new, 0.8).T
    y = new[response] / (new["size"] if response == "wins" else 1)
    assert 0.72 < np.mean((lower <= y) & (y <= upper)) < 0.88
    assert lower.min() >= 0


def test_yes_and_no_may_be_words_and_have_no_interval():
    model = fitted("multiscale", "yes", DATA.assign(yes=np.where(DATA["yes"], "Yes", "no")), levels={})
    np.testing.assert_allclose(model.coef_, fitted("multiscale", "yes", levels={}).coef_)
    with pytest.raises(ValueError, match="no prediction interval"):
        model.predict_interval(DATA)


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize(
    ("response", "changes", "params", "words"),
    [
        ("count", {"count": -9}, {}, "negative in row 3"),
        ("count", {"size": 0}, {}, "offset.*row 3.*no exposure"),
        ("wins", {"wins": 99}, {}, "larger than the number of trials in row 3"),
        ("wins", {"size": -1}, {}, "trials 'size' are negative in row 3"),
        ("wins", {}, {"trials": None}, "above 1.*trials"),
        ("count", {}, {"trials": "size"}, "trials needs loss='binomial'"),
        ("count", {}, {"quantile": 0.9}, "fits no quantile"),
        ("count", {}, {"loss": "poison"}, "Did you mean 'poisson'"),
        ("count", {}, {"offset": np.ones(500)}, "offset must name a column"),
    ],
)
def test_bad_input_is_named(method, response, changes, params, words):
    data = DATA.copy()
    data.loc[3, list(changes)] = list(changes.values())
    with pytest.raises(ValueError, match=words):
        fitted(method, response, data, **params)


def test_labels_that_are_not_yes_or_no_are_refused_with_a_way_out():
    data = DATA.assign(state=np.where(DATA["yes"], "ill", "well"))
    with pytest.raises(ValueError, match=r"I\(state == '"):
        sv.Model.from_formula("state ~ a", loss="binomial").fit(data)
    assert sv.Model.from_formula("I(state == 'ill') ~ b", loss="binomial").fit(data).coef_[0] > 0
    with pytest.raises(ValueError, match="Model and the multiscale"):
        sv.FusedAdditiveRegressor("poisson", formula="count ~ a").fit(DATA)


@pytest.mark.parametrize(
    ("method", "params"), [("multiscale", {"varying": ["a"]}), ("model", {}), ("time", {"alpha": 0})]
)
def test_a_level_without_events_gets_a_finite_fit_and_a_reason(method, params):
    data = DATA.assign(c=1.0 * (DATA.index < 60), count=DATA["count"] * (DATA.index >= 60))
    with pytest.warns(UserWarning, match="'c'.* have no finite estimate.*60 rows"):
        model = fitted(method, "count", data, **params)
    assert model.certificate_.certified
    assert np.isfinite(model.coef_).all() and model.predict(data)[:60].max() < 1e-3
    assert "no finite estimate" in str(model.summary()) and "c" not in model.standard_errors().index


def test_complete_separation_is_named_and_a_penalty_ends_it(recwarn):
    data = DATA.assign(yes=DATA["a"] > 0.2)
    assert sv.Model([sv.Linear(["a", "b"], sv.Ridge(0.1))], "yes", loss="binomial").fit(data).certificate_.certified
    assert not recwarn
    with pytest.warns(UserWarning, match="'a'.*no finite estimate"):
        model = sv.Model.from_formula("yes ~ a + b", loss="binomial").fit(data)
    assert model.certificate_.certified and ((model.predict(data) > 0.5) == data["yes"]).all()


@pytest.mark.parametrize("method", MODELS)
def test_no_events_at_all(method):
    with pytest.warns(UserWarning, match="no finite estimate"):
        model = fitted(method, "count", DATA[:100].assign(count=0))
    assert model.predict(DATA[:100]).max() < 1e-4
    assert str(model.summary())


def test_windows_without_events_are_counted():
    data = DATA.assign(count=DATA["count"] * (DATA["u"] > 0.5))
    with pytest.warns(UserWarning, match=r"At \d+ of 500 sites.*wider bandwidth"):
        model = fitted("local", "count", data, n_neighbors=60, degree=0)
    assert model.certificate_.certified and np.isfinite(model.coef_at(data)).all().all()
    assert model.predict(data)[data["u"] < 0.1].max() < 1e-6


@pytest.mark.parametrize("factor", [1e-8, 1e7])
def test_rates_and_huge_counts_only_move_the_intercept(factor):
    plain, scaled = (
        sv.Model.from_formula("count ~ a + b", loss="poisson").fit(DATA.assign(count=DATA["count"] * k))
        for k in (1, factor)
    )
    np.testing.assert_allclose(
        [scaled.intercept_ - np.log(factor), *scaled.coef_], [plain.intercept_, *plain.coef_], atol=1e-6
    )
    assert scaled.certificate_.certified


def test_north_carolina():
    sids = sv.datasets.load_sids()
    formula = "deaths ~ I(nonwhite_births / births) + offset(log(births))"
    model = sv.MultiscaleRegressor(["lon", "lat"], lonlat=True, loss="poisson", formula=formula).fit(sids)
    assert model.certificate_.certified and model.predict(sids).sum() == pytest.approx(sids["deaths"].sum())
    assert model.standard_errors()["lower"].iloc[1] > 0
    first = sv.Model.from_formula("deaths ~ offset(log(births))", loss="poisson").fit(sids[sids["year"] == 1974])
    assert np.exp(first.intercept_) == pytest.approx(667 / 329_962)


def test_a_loss_of_two_arguments(tmp_path):
    def logistic(y, eta):
        return cp.logistic(eta) - cp.multiply(y, eta)

    terms, built_in = [sv.Linear(list("abc"), sv.Lasso([8, 3]))], {"loss": "binomial"}
    bound = {"conjugate": lambda y, v: -special.entr(y + v) - special.entr(1 - y - v), "domain": lambda y: (-y, 1 - y)}
    wanted = sv.Model(terms, "yes", **built_in).fit(DATA)
    for more in ({}, bound):
        model = sv.Model(terms, "yes", loss=sv.CustomLoss(logistic, link="logit", **more)).fit(DATA)
        assert (model.certificate_.certified, model.certificate_.independent) == (True, bool(more))
        assert [model.objective_, model.score(DATA)] == pytest.approx([wanted.objective_, wanted.score(DATA)], rel=1e-4)
    with pytest.warns(UserWarning, match="not saved"):
        model.save(tmp_path / "fit.svcqr")
    np.testing.assert_allclose(sv.load(tmp_path / "fit.svcqr").predict(DATA), wanted.predict(DATA), atol=1e-3)


def test_one_with_a_prox_gets_the_fast_solver_and_may_be_negative():
    loss = sv.CustomLoss(
        lambda y, eta: cp.square(eta) / 2 - cp.multiply(y, eta),
        prox=lambda y, v, t: (v + t * y) / (1 + t),
        conjugate=lambda y, v: (v + y) ** 2 / 2,
    )
    model = sv.Model(formula="count ~ a + b + offset(u)", loss=loss).fit(DATA)
    assert (model.solver_, model.certificate_.certified, model.objective_ < 0) == ("consensus", True, True)
    np.testing.assert_allclose(
        model.coef_, sv.Model(formula="I(count - u) ~ a + b", loss="squared").fit(DATA).coef_, atol=5e-3
    )
    with pytest.raises(ValueError, match="not convex"):
        sv.Model(formula="count ~ a", loss=sv.CustomLoss(lambda y, eta: cp.log(eta))).fit(DATA)


@pytest.mark.parametrize(
    "flags", ["model", "multiscale --coords u v", "time --time u", "local --coords u v --neighbors 300"]
)
@pytest.mark.slow
def test_the_command(flags, svcqr, tmp_path):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    method, *rest = flags.split()
    options = "--formula", "wins ~ a + b", "--loss", "binomial", "--trials", "size", "--coverage", 0.9, "--json"
    status, out, err = svcqr("fit", method, path, *rest, *options, "--out", tmp_path / "fit")
    assert status == 0, err
    assert json.loads(out)["coefficients"]["b"] == pytest.approx(0.4, abs=0.1)
    for name, flag in (("mean", ["--coverage", 0.9]), ("link", ["--link"])):
        assert svcqr("predict", tmp_path / "fit", path, *flag, "--out", tmp_path / f"{name}.csv")[0] == 0
    mean, link = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("mean", "link"))
    np.testing.assert_allclose(mean["prediction"], special.expit(link["prediction"]))
    assert mean["prediction"].between(mean["lower"], mean["upper"]).all()


def test_the_objectives_of_the_other_families_are_their_likelihoods():
    many, cost = (sv.Model(formula=f"{name} ~ a + b", **OUTCOMES[name]).fit(DATA) for name in ("many", "cost"))
    y, theta = DATA["many"], many.theta_
    best, own = (stats.nbinom.logpmf(y, theta, theta / (theta + mean)) for mean in (y, many.predict(DATA)))
    assert many.objective_ == pytest.approx(np.sum(best - own))
    best, own = (stats.gamma.logpdf(DATA["cost"], 1, scale=mean) for mean in (DATA["cost"], cost.predict(DATA)))
    assert cost.objective_ == pytest.approx(np.sum(best - own))
    catch = sv.Model(formula="catch ~ a + b", loss="tweedie(1.3)").fit(DATA)
    assert catch.power_ == 1.3
    assert catch.objective_ == pytest.approx(250 * mean_tweedie_deviance(DATA["catch"], catch.predict(DATA), power=1.3))


@pytest.mark.parametrize("response", ["catch", "cost"])
def test_the_units_of_an_amount_only_move_the_intercept(response):
    first, second = (fitted("multiscale", response, DATA.assign(**{response: DATA[response] * k})) for k in (1, 1e6))
    assert second.predict(DATA) == pytest.approx(1e6 * first.predict(DATA), rel=0.01)


@pytest.mark.parametrize("response", ["many", "catch", "cost"])
def test_weights_that_count_rows_are_those_rows(response):
    model, copies = sv.Model(formula=f"{response} ~ a", weighting="counts", **OUTCOMES[response]), 1 + DATA.index % 3
    weighted = model.fit(DATA, sample_weight=copies).standard_errors("glm")
    pd.testing.assert_frame_equal(
        weighted, model.fit(DATA.loc[DATA.index.repeat(copies)]).standard_errors("glm"), rtol=1e-3
    )


def test_what_a_family_cannot_take_or_estimate_is_named():
    refusals = {"gamma": "use loss='tweedie'", "tweedie(2.5)": "between 1.01 and 1.99", "poisson(2)": "cannot be read"}
    for loss, words in refusals.items():
        with pytest.raises(ValueError, match=words):
            sv.Model(formula="catch ~ a", loss=loss).fit(DATA)
    with pytest.warns(UserWarning, match="theta is at the end of its range.*poisson"):
        sv.Model(formula="y ~ a", loss="negative_binomial").fit(DATA.assign(y=5 + DATA.index % 2))


def test_scores_can_choose_the_parameter_of_a_family():
    new, formula = sample(500, 1), "many ~ a + a:u + b + offset(log(size))"
    scores = [sv.Model(formula=formula, loss=f"negative_binomial({k})").fit(DATA).score(new) for k in (0.1, 4, 1000)]
    assert np.argmax(scores) == 1


def test_the_weights_of_amounts_are_what_the_user_says():
    def fit(weight, weighting):
        model = sv.Model(formula="catch ~ a + b", loss="tweedie", weighting=weighting)
        model.fit(DATA, sample_weight=(weights := np.full(500, weight)))
        return [model.dispersion_, model.score(DATA, sample_weight=weights)]

    dispersion, score = fit(1, "auto")
    assert fit(100, "sampling") == pytest.approx([dispersion, score], rel=1e-4)
    assert fit(100, "auto") == pytest.approx([100 * dispersion, score], rel=1e-4)
    whole = sv.Model(formula="many ~ a", loss="gamma").fit(DATA[DATA["many"] > 0], sample_weight=4)
    assert whole.dispersion_ == pytest.approx(whole.fit(DATA[DATA["many"] > 0]).dispersion_, rel=0.01)
