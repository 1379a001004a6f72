"""Inputs that break other libraries, given to every estimator."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from tests.cases import CASES, COVARIATES

every = pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
placed = pytest.mark.parametrize(
    "case", [pytest.param(case, id=name) for name, case in CASES.items() if "coords" in case.roles]
)
both_ways = pytest.mark.parametrize("tuned", [False, True], ids=["fixed", "tuned"])
TIGHT = 1e-9


def quantile_params(case, quantile):
    has_choice = "loss" in case.kind().get_params()
    return {"quantile": quantile} | ({"loss": "check"} if has_choice else {})


def quietly_fit(model, *data):
    """Degenerate designs may draw warnings about their columns, but never about convergence or arithmetic."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        return model.fit(*data)


def assert_sound(model, X):
    assert model.certificate_.certified, model.certificate_
    assert np.isfinite(model.coef_).all()
    assert np.isfinite(model.predict(X)).all()
    assert "certified" in str(model.summary())


def assert_same_predictions(found, wanted):
    # A gap of ε pins coefficients only to about √ε.
    np.testing.assert_allclose(found, wanted, atol=2e-3 * np.std(wanted))


@placed
def test_coincident_sites_get_equal_coefficients(case):
    X, y = case.data()
    X.loc[:24, ["u", "v"]] = 0.5
    model = quietly_fit(case.model(), X, y)
    assert_sound(model, X)
    assert (model.coef_at(X[:25]).nunique() == 1).all()


@placed
def test_four_rows_at_three_sites(case):
    X = pd.DataFrame({"u": [0, 0, 5, 9], "v": [0, 0, 5, 1], "a": [1.0, 2, 4, 3]})
    assert_sound(quietly_fit(case.model(), X, [1.0, 3, 2, 5]), X)


@placed
@both_ways
@pytest.mark.parametrize("moved", [1, 30], ids=["outlier", "island"])
def test_remote_sites(case, tuned, moved):
    X, y = case.data()
    X.loc[: moved - 1, "u"] += 1e4
    assert_sound(quietly_fit(case.model(tuned), X, y), X)


@placed
def test_longitudes_may_cross_the_date_line(case):
    X, y = case.data()
    crossing = X.assign(u=(X["u"] + 179.5 + 180) % 360 - 180)
    assert crossing["u"].min() < 0 < crossing["u"].max()
    here, there = (quietly_fit(case.model(True, lonlat=True, tol=TIGHT), rows, y) for rows in (X, crossing))
    assert_same_predictions(there.predict(crossing), here.predict(X))


@every
@pytest.mark.parametrize("extra", ["dummies", "multiples", "constant"])
def test_collinear_columns_give_the_reduced_fit_and_a_warning(case, extra):
    X, y = case.data()
    X["d"] = (np.arange(len(X)) % 2).astype(float)
    added = {"dummies": {"e": 1 - X["d"]}, "multiples": {"e": 2 * X["a"], "f": 3 * X["a"]}, "constant": {"e": 7.0}}
    params = case.unpenalised | ({"varying": ["b"]} if "varying" in case.kind().get_params() else {})
    if "Additive" in case.kind.__name__:  # unpenalised, its steps would interpolate
        params = {}
    with pytest.warns(UserWarning, match="'e'"):
        full = case.model(**params).fit(X.assign(**added[extra]), y)
    reduced = quietly_fit(case.model(**params), X, y)
    assert_sound(full, X.assign(**added[extra]))
    assert full.objective_ == pytest.approx(reduced.objective_, rel=3e-6)


@every
@both_ways
@pytest.mark.parametrize("kind", ["perfect", "constant", "three rows", "wide"])
def test_degenerate_samples_give_a_finite_certified_fit(case, tuned, kind):
    X, y = case.data({"three rows": 3, "wide": 12}.get(kind, 60))
    if kind == "wide":
        X[[f"w{j}" for j in range(14)]] = np.random.default_rng(1).normal(size=(12, 14))
    if kind == "three rows" and "id" in X:
        X["id"] = [0, 1, 2]
    y = {"perfect": 2 + X["a"] - X["b"], "constant": np.full(len(X), 4.0)}.get(kind, y)
    model = quietly_fit(case.model(tuned), X, y)
    assert_sound(model, X)
    if kind == "constant":
        np.testing.assert_allclose(model.predict(X), 4.0)


@every
@both_ways
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
@pytest.mark.slow
def test_units_do_not_matter(case, tuned, scale, shift):
    X, y = case.data()
    plain = case.model(tuned, tol=TIGHT if not tuned else 1e-8).fit(X, y)
    changed = ["a", *(name for name in case.role_columns if tuned and name != "id")]
    other = X.assign(**{name: scale * X[name] + shift for name in changed})
    for rows, factor, offset in [(other, 1, 0), (X, scale, shift)]:
        model = case.model(tuned, tol=plain.tol).fit(rows, factor * y + offset)
        assert_same_predictions((model.predict(rows) - offset) / factor, plain.predict(X))
        assert model.structure_.equals(plain.structure_)


@every
@pytest.mark.parametrize(
    ("noise", "quantile"), [("cauchy", 0.5), ("integer", 0.5), ("tied", 0.3), ("normal", 0.01), ("normal", 0.99)]
)
def test_wild_responses_and_extreme_quantiles_certify(case, noise, quantile):
    X, y = case.data(120)
    wild = y + 10 * np.random.default_rng(2).standard_cauchy(len(y))
    y = {"cauchy": wild, "integer": y.round().astype(int), "tied": (y > 2).astype(float), "normal": y}[noise]
    assert_sound(case.model(**quantile_params(case, quantile)).fit(X, y), X)


@every
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"quantile": 0}, "quantile"),
        ({"quantile": 1}, "quantile"),
        ({"quantile": 50}, r"quantile.*0\.5"),
        ({"solver": "clarabell"}, "solver.*'clarabel'"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_arguments_are_named(case, params, message):
    with pytest.raises(ValueError, match=message):
        case.model(**params).fit(*case.data())


@every
def test_a_negative_penalty_is_named(case):
    with pytest.raises(ValueError, match=case.penalty[0]):
        case.model(**{case.penalty[0]: -1}).fit(*case.data())


@every
def test_an_unknown_column_is_named_with_the_nearest(case):
    X, y = case.data()
    with pytest.raises(ValueError, match=r"'heigth'.*'height'"):
        case.model(formula="y ~ a + heigth").fit(X.assign(y=y, height=1.0))


@every
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_values_are_named_by_column_and_row(case, bad):
    X, y = case.data()
    for column in ["b", *case.role_columns[:1]]:
        with pytest.raises(ValueError, match=rf"'{column}'.*\b17\b"):
            case.model().fit(X.assign(**{column: X[column].mask(X.index == 17, bad)}), y)
    with pytest.raises(ValueError, match=r"'y'.*\b17\b"):
        case.model().fit(X, np.where(X.index == 17, bad, y))


@every
@both_ways
def test_integer_weights_act_as_repeated_or_dropped_rows(case, tuned):
    X, y = case.data()
    counts = np.random.default_rng(3).integers(0, 4, len(X))
    rows = np.repeat(np.arange(len(X)), counts)
    weighted = case.model(tuned, tol=TIGHT).fit(X, y, counts)
    repeated = case.model(tuned, tol=TIGHT).fit(X.iloc[rows], y[rows])
    assert weighted.objective_ == pytest.approx(repeated.objective_, rel=1e-3 if tuned else 1e-5)
    if "Additive" in case.kind.__name__:
        # A step can slide freely between rows far above and far below it, so ask for an optimum and not the same one.
        assert repeated.problem_.certify(weighted.solution_.coefs, repeated.solution_.dual, TIGHT).certified
    else:
        assert_same_predictions(weighted.predict(X.iloc[rows]), repeated.predict(X.iloc[rows]))


@every
def test_sparse_input_gives_the_dense_fit(case):
    X, y = case.data()
    X[COVARIATES] = X[COVARIATES].mask(X[COVARIATES].abs() < 0.5, 0.0)
    where = {name: X.columns.get_indexer(np.atleast_1d(keys)).tolist() for name, keys in case.roles.items()}
    where = {name: keys if name == "coords" else keys[0] for name, keys in where.items()}
    values = X.to_numpy(dtype=float)
    dense, thin = (case.model(tol=TIGHT, **where).fit(rows, y) for rows in (values, sparse.csr_array(values)))
    assert thin.objective_ == pytest.approx(dense.objective_, rel=1e-5)
    assert_same_predictions(thin.predict(sparse.csr_array(values)), dense.predict(values))


@every
def test_prediction_reuses_the_training_encoding_and_changes_nothing(case):
    X, y = case.data()
    X["kind"] = np.array(["brick", "stone", "wood"])[np.arange(len(X)) % 3]
    model = quietly_fit(case.model(), X, y)
    new = case.data(300, seed=5)[0].assign(kind="wood")
    first, coef = model.predict(new), model.coef_.copy()
    assert first.shape == (300,)
    np.testing.assert_array_equal(model.predict(new[new.columns[::-1]]), first)
    np.testing.assert_array_equal(model.coef_, coef)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(new), first)
    assert_same_predictions(model.predict(X[X["kind"] == "wood"]), model.predict(X)[X["kind"] == "wood"])
    with pytest.raises(ValueError, match=r"'kind'.*'straw'"):
        model.predict(new.assign(kind="straw"))


@every
@both_ways
def test_row_order_does_not_matter(case, tuned):
    X, y = case.data()
    order = np.random.default_rng(4).permutation(len(X))
    plain, shuffled = (case.model(tuned, tol=TIGHT).fit(X.iloc[rows], y[rows]) for rows in (slice(None), order))
    assert shuffled.objective_ == pytest.approx(plain.objective_, rel=1e-3 if tuned else 1e-5)
    assert_same_predictions(shuffled.predict(X), plain.predict(X))


@every
@pytest.mark.parametrize("solver", ["auto", "scs"])
def test_stopping_short_is_never_silent(case, solver):
    with pytest.warns(ConvergenceWarning, match="gap"):
        model = case.model(solver=solver, max_iter=1, tol=1e-12, **quantile_params(case, 0.5)).fit(*case.data())
    assert not model.certificate_.certified
    assert "NOT certified" in str(model.summary())


@every
def test_a_conic_problem_too_big_for_the_machine_is_refused(case, monkeypatch):
    monkeypatch.setattr("svcqr_cvx.conic.solver.machine_memory", lambda: 1e4)
    with pytest.raises(ValueError, match=r"GB.*solver='auto'"):
        case.model(solver="clarabel").fit(*case.data())
