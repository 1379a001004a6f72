"""Every estimator under scikit-learn's own checks, and inside its tools."""

import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import svcqr_cvx as sv
from tests.cases import CASES, sample

ESTIMATORS = [
    sv.MultiscaleRegressor(coords=[0], tol=1e-8),
    sv.SpatialQuantileRegressor(coords=[0], alpha=0.3, smoothness=1.0),
    sv.SmoothedQuantileRegressor(alpha=0.02, tol=1e-10),
    sv.FusedAdditiveRegressor(alpha=0.05, tol=1e-10),
    sv.TimeVaryingRegressor(time=0, alpha=0.05, smoothness=1e-3, alpha_constant=0.02, tol=1e-10),
    sv.GWQuantileRegressor(coords=[0], neighbor_fraction=0.5, alpha=1.0),
    sv.LocalLassoRegressor(coords=[0], neighbor_fraction=0.5, alpha=0.1),
    sv.Model([sv.Linear(0, sv.Ridge(1.0))], loss="squared", tol=1e-10),
]
NOT_UNIQUE = "It fits 30 covariates to 15 rows, so predictions at the dropped rows are not unique."
WEIGHTS = {f"check_sample_weight_equivalence_on_{kind}_data": NOT_UNIQUE for kind in ("dense", "sparse")}
EXEMPT = dict.fromkeys(
    [sv.MultiscaleRegressor, sv.SpatialQuantileRegressor, sv.GWQuantileRegressor, sv.LocalLassoRegressor], WEIGHTS
)


@pytest.mark.filterwarnings(
    "ignore::UserWarning",
    "error::sklearn.exceptions.ConvergenceWarning",
    "always::sklearn.exceptions.DataConversionWarning",
)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
@pytest.mark.slow
def test_check_estimator(estimator):
    results = check_estimator(
        estimator, expected_failed_checks=EXEMPT.get(type(estimator), {}), on_fail=None, on_skip=None
    )
    assert [
        (result["check_name"], str(result["exception"])[:300]) for result in results if result["status"] == "failed"
    ] == []


@pytest.mark.parametrize("method", CASES)
def test_in_a_pipeline_and_a_grid_search(method):
    case = CASES[method]
    X, y = case.data()
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), case.model())
    (key, worst), best = case.penalty, case.fixed[case.penalty[0]]
    name = f"{pipeline.steps[1][0]}__{key}"
    search = GridSearchCV(pipeline, {name: [worst, best]}, cv=2, error_score="raise").fit(X, y)
    if key == "significance":  # a verdict drops no covariate, so no level of it is sure to predict worse
        models = [make_pipeline(pipeline[0], case.model(**{key: value})) for value in (worst, best)]
        scores = [cross_val_score(model, X, y, cv=2).mean() for model in models]
        assert scores[0] != scores[1]
        assert search.cv_results_["mean_test_score"] == pytest.approx(scores)
    else:
        assert search.best_params_[name] == best
    assert np.corrcoef(search.predict(X), y)[0, 1] > 0.8


@pytest.mark.parametrize("method", [*CASES, "declared"])
def test_a_formula_estimator_takes_any_scorer(method):
    X, y = sample(90, 0)
    model = (
        sv.Model([sv.Linear("a")], "log(y)") if method == "declared" else CASES[method].model(formula="log(y) ~ a + b")
    )
    data = X.assign(y=np.exp(y))
    search = GridSearchCV(model, {"tol": [1e-5]}, cv=2, scoring="neg_mean_absolute_error", error_score="raise")
    assert -1.5 < search.fit(data, y).best_score_ < 0
    with pytest.raises(ValueError, match=r"differs from the formula's response, log\(y\)"):
        model.fit(data, data["y"])
    with pytest.warns(UserWarning, match="not transformed"):
        assert model.fit(X, y).objective_ == pytest.approx(search.best_estimator_.objective_, rel=2e-5)


class BySubject:
    def split(self, X, y=None, groups=None):
        return GroupKFold(3).split(X, y, groups)


@pytest.mark.parametrize("method", ["linear", "additive", "spatial", "time"])
def test_splits_from_a_generator_and_from_a_splitter_that_needs_groups(method):
    case = CASES[method]
    X, y = case.data()
    once = case.model(True, cv=KFold(3).split(X))
    pairs = [(once, KFold(3)), (once, KFold(3)), (case.model(True, cv=BySubject()), GroupKFold(3))]
    for model, same in pairs:
        assert model.fit(X, y).cv_results_.equals(case.model(True, cv=same).fit(X, y).cv_results_)


@pytest.mark.parametrize("backend", ["multiprocessing", "loky"])
@pytest.mark.slow
def test_other_backends_of_joblib(backend):
    case = CASES["linear"]
    wanted = case.model(True).fit(*case.data()).cv_results_
    with joblib.parallel_config(backend=backend):
        assert case.model(True, n_jobs=2).fit(*case.data()).cv_results_.equals(wanted)
