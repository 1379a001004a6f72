"""A quantile fit, its tuning and its errors do not depend on how far away a few responses lie."""

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.model import bulk
from tests.cases import CASES, sample

pytestmark = pytest.mark.filterwarnings("ignore:The response has")
MODELS = {name: case.model(True) for name, case in CASES.items()}
MODELS["time"].set_params(loss="check")
MODELS["local"].set_params(loss="check", neighbor_fraction=0.4, degree=0)
MODELS["gw"].set_params(n_neighbors=[60, 90])
MODELS |= {
    "ebic": CASES["time"].model(True, loss="smoothed", criterion="ebic"),
    "declared": sv.Model([sv.Linear(["a", "b"], sv.Lasso()), sv.Curve("t", "a", sv.Smooth(0.01))], cv=3),
    "conic": CASES["spatial"].model(solver="clarabel"),
    "joint": CASES["spatial"].model(quantile=[0.45, 0.5], smoothness=5.0),
    "joint multiscale": CASES["multiscale"].model(quantile=[0.45, 0.5]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_no_result_moves_with_the_size_of_an_outlier(name):
    (X, y), found = sample(150, 0), []
    rows = np.argsort(np.abs(X[["a", "b", "c"]]).sum(axis=1))[[0, 30]]  # of little leverage, so no fit follows them
    for size in (1e3, 999999999, 1e20, 9.96921e36):
        y[rows] = size, -size
        model = MODELS[name].fit(X.drop(columns="id") if "subject" not in MODELS[name].get_params() else X, y)
        assert model.certificate_.certified
        table = model.summary().table
        found.append((model.predict(X), table["structure"].tolist(), table.get("std err", 0.0)))
    for predictions, structure, errors in found[1:]:
        np.testing.assert_allclose(predictions, found[0][0], atol=0.02)
        np.testing.assert_allclose(errors, found[0][2], rtol=0.02)
        assert structure == found[0][1]


def test_the_gap_is_not_measured_against_the_outlier():
    X, y = sample(90, 0)
    y[0] = 1e20
    model = sv.Model([sv.Linear(["a", "b"])]).fit(X, y)
    wrong = model.solution_.coefs | {"intercept": np.array([17.9])}
    assert model.problem_.certify(wrong, model.solution_.dual).relative_gap > 0.1
    assert model.problem_.certify(model.solution_.coefs).certified


def test_far_responses_that_a_covariate_explains_are_fitted():
    X, y = sample(90, 0)
    X["large"] = 1.0 * (np.arange(90) < 5)
    for size in (1e3, 1e7):
        model = sv.SmoothedQuantileRegressor(alpha=0, bandwidth=0).fit(X[["a", "b", "large"]], y + size * X["large"])
        assert model.certificate_.certified and model.coef_[2] == pytest.approx(size, abs=2)


def test_a_constant_response_with_a_fill_value():
    X, y = sample(60, 0)[0], np.r_[1e20, np.full(59, 4.0)]
    np.testing.assert_allclose(sv.Model([sv.Linear(["a", "b"])]).fit(X, y).predict(X), 4, atol=1e-5)


def test_heavy_tails_and_ties_are_not_far():
    rng = np.random.default_rng(0)
    for y in (rng.lognormal(0, 2, 2000), 1.0 * (rng.random(200) < 0.02), rng.poisson(0.1, 500) * 1.0, np.ones(5)):
        assert bulk.pulled_in(y) is y


@pytest.mark.parametrize(
    ("column", "value", "formula", "named"),
    [
        ("y", 999999999, "y ~ a", "The response"),
        ("y", -999, "y ~ a", "The response"),
        ("y", 3.1e12, "y ~ a", "The response"),
        ("y", 9999, "log(y) ~ a", "The column 'y'"),
        ("a", -9999, "y ~ a", "The column 'a'"),
        ("a", 32767, "y ~ abs(a)", "The column 'a'"),
    ],
)
def test_likely_fill_values_are_named(column, value, formula, named):
    X, y = sample(90, 0)
    data = X.assign(y=np.exp(y / 4)).set_axis(range(100, 190))
    data.loc[[107, 120], column] = value
    with pytest.warns(UserWarning, match=f"{named} has .* in rows 107, 120.*fill value") as seen:
        sv.SmoothedQuantileRegressor.from_formula(formula, alpha=0).fit(data)
    assert len(seen) == 1


@pytest.mark.filterwarnings("error")
def test_a_price_that_ends_in_nines_is_no_fill_value():
    X, y = sample(90, 0)
    sv.SmoothedQuantileRegressor(alpha=0).fit(
        X[["a"]].assign(b=np.linspace(1, 999, 90)), np.minimum(500 + 200 * y, 999)
    )
