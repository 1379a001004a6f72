"""No bound is above the optimum and no far response moves a certified fit, however the numbers strain floating point.

``python -m reference.replications certificates`` runs the same trials on many more seeds.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import svcqr_cvx as sv
from reference.replications.certificates import trial
from svcqr_cvx.model.solution import Certificate
from tests.cases import CASES


@pytest.mark.parametrize("first", range(0, 120, 20))
@pytest.mark.slow
def test_drawn_designs(first):
    found = pd.DataFrame(map(trial, range(first, first + 20)))
    assert found.loc[found["false_bound"] | found["wrong_fit"], "seed"].tolist() == []
    assert found["certified"].mean() >= 0.7


def an_hour(span=3600):
    rng = np.random.default_rng(0)
    t = 1.7e9 + rng.integers(0, span, 400)
    return np.c_[t, t**2], ((t - t.mean()) / t.std()) ** 2 + 0.1 * rng.normal(size=400)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_raw_square_of_unix_times_gets_the_true_optimum(form, standardize, solver):
    X, y = an_hour()
    t = X[:, 0] - 1.7e9
    wanted = sv.Model([sv.Linear([0, 1])], tol=1e-9).fit(np.c_[t, X[:, 1] - 1.7e9**2 - 2 * 1.7e9 * t], y).objective_
    options = {"standardize": standardize, "solver": solver}
    linear = sv.SmoothedQuantileRegressor(alpha=0, bandwidth=0, **options)
    for model, factor in ((sv.Model([sv.Linear([0, 1])], **options), 1), (linear, 400)):
        proof = model.fit(form(X), y).certificate_
        assert proof.certified
        assert factor * proof.lower_bound <= wanted * (1 + 1e-9) and factor * proof.objective <= wanted * (1 + 2e-6)


@pytest.mark.filterwarnings("ignore:The columns .* constant or collinear")
@pytest.mark.parametrize(("standardize", "reason"), [(False, "'x0', 'x1' are collinear"), (True, "cancel so nearly")])
def test_where_floating_point_cannot_hold_the_optimum_the_fit_says_so(standardize, reason, tmp_path):
    with pytest.warns(ConvergenceWarning, match=reason):
        model = sv.Model([sv.Linear([0, 1])], standardize=standardize).fit(*an_hour(60))
    model.save(tmp_path / "fit")
    assert not model.certificate_.certified
    assert reason in str(sv.load(tmp_path / "fit").summary())


@pytest.mark.parametrize("standardize", [False, True])
def test_a_column_in_two_units_is_collinear(standardize):
    X, y = CASES["linear"].data()
    model = sv.SmoothedQuantileRegressor(alpha=0, bandwidth=0, standardize=standardize)
    with pytest.warns(UserWarning, match="'a', 'kelvin' are constant or collinear"):
        both = model.fit(X.assign(kelvin=X["a"] + 273.15), y).certificate_
    assert both.certified and both.objective == pytest.approx(model.fit(X, y).objective_)


def test_a_large_offset_of_the_response_is_no_perfect_fit():
    X, y = CASES["linear"].data()
    model = sv.Model([sv.Linear(["a", "b"])], loss="squared").fit(X, y + 1e10)
    assert model.certificate_.certified
    assert not model.problem_.certify(model.problem_.zeros() | {"intercept": [1e10]}).certified


def test_a_bound_on_a_large_column_is_not_excused_by_a_small_one():
    X, y = CASES["linear"].data()
    X = X.assign(a=1e8 * X["a"], b=1e-8 * X["b"])
    free = sv.Model([sv.Linear(["a", "b"])]).fit(X, y).solution_
    held = sv.Model([sv.Linear(["a", "b"], upper=[0, np.inf])]).fit(X, y)
    assert held.problem_.certify(free.coefs, free.dual).violation > 0.1


def test_one_batch_that_is_not_certified_is_not_averaged_away():
    parts = [Certificate(1e20, 1e20, 0.0, 0.0, 1e-6), Certificate(2.0, 1.0, 0.5, 0.0, 1e-6, reason="Why.")]
    assert (Certificate.total(parts).certified, Certificate.total(parts).reason) == (False, "Why.")
