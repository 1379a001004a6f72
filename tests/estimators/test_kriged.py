"""The detail that knows distance: beside dense kriging, in every solver, and as tuning estimates it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist
from sklearn.base import clone

import svcqr_cvx as sv
from svcqr_cvx.geometry.vecchia import NUGGET, Vecchia, root_of
from tests.solvers import dispatch

UV = ["u", "v"]
DETAIL = {"surface": 1.0, "n_basis": 8, "detail": 0.5, "range": 0.2, "adaptivity": 0.5}


def process(n, seed, reach=0.15, noise=0.3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=[*UV, "t"]).assign(a=rng.normal(size=n))
    field = np.linalg.cholesky(np.exp(-cdist(data[UV], data[UV]) / reach)) @ rng.normal(size=n)
    return data.assign(y=field + data.a + noise * rng.normal(size=n), count=rng.poisson(3 * np.exp(field / 2)))


def kriged(level, reach, **options):
    return sv.Model([sv.Detail(UV, penalty=sv.Exponential(level, reach, **options))], "y", loss="squared", tol=1e-10)


@pytest.mark.parametrize(("n", "tolerance"), [(11, 1e-4), (200, 0.02)])
def test_least_squares_is_ordinary_kriging(n, tolerance):
    """With eleven sites each is regressed on all earlier ones, and nothing is approximate."""
    data, new = process(n, 0), process(40, 1)
    model = kriged(0.1, 0.15).fit(data)
    precision = np.linalg.inv(np.eye(n) + np.exp(-cdist(data[UV], data[UV]) / 0.15) / 0.1)
    mean = precision.sum(axis=0) @ data.y / precision.sum()
    weighted = precision @ (data.y - mean)
    assert model.objective_ == pytest.approx((data.y - mean) @ weighted, rel=tolerance)
    predictions = mean + np.exp(-cdist(new[UV], data[UV]) / 0.15) @ weighted / 0.1
    assert np.sqrt(np.mean((model.predict(new) - predictions) ** 2)) < tolerance
    assert model.intercept_ == pytest.approx(model.predict(data).mean())


@pytest.mark.parametrize("seed", range(3))
def test_the_factor_regresses_each_site_on_its_nearest_earlier_ones(seed):
    rng = np.random.default_rng(seed)
    points = np.r_[rng.uniform(0, 10, (80, 2)), rng.normal(5, 0.1, (80, 2))]
    stretch, values, vecchia = rng.uniform(0.5, 2, 160), rng.normal(size=160), Vecchia(points, 5)
    total = 0.0
    for position, site in enumerate(vecchia.order):
        earlier = vecchia.order[:position]
        near = [site, *earlier[np.argsort(cdist(points[[site]], points[earlier])[0])[:5]]]
        covariance = np.exp(-cdist(points[near], points[near]) / stretch[site]) + NUGGET * np.eye(len(near))
        first = np.linalg.inv(covariance)[0]
        total += (first @ values[near]) ** 2 / first[0]
    factors = vecchia.factors(points, stretch)
    root = root_of(factors)
    assert np.sum((root @ values) ** 2) == pytest.approx(total)
    np.testing.assert_allclose(root.T @ root @ factors.solve(values), values, atol=1e-8)
    assert cdist(points[vecchia.order[:10]], [[5, 5]]).mean() > 2  # the first sites span the map, and not the town


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"quantile": [0.1, 0.5]},
        {"loss": "squared", "lonlat": True},
        {"loss": "poisson", "formula": "count ~ a"},
        {"time": "t", "levels": {"a": {"interaction": DETAIL | {"time_range": 0.3}}}},
        {"levels": {"intercept": DETAIL | {"shared": 2.0}}, "loss": "smoothed"},
    ],
    ids=lambda options: "-".join(options),
)
def test_fast_and_conic_solvers_agree_and_files_keep_the_fit(options, tmp_path):
    data, new = process(90, 2).round({"u": 1, "v": 1}), process(20, 3)
    model = sv.MultiscaleRegressor(UV, **{"formula": "y ~ a", "levels": {"intercept": DETAIL, "a": DETAIL}} | options)
    model.fit(data)
    conic = clone(model).set_params(solver="clarabel").fit(data)
    assert model.certificate_.certified and conic.certificate_.certified and model.solver_ != "clarabel"
    assert model.objective_ == pytest.approx(conic.objective_, rel=2e-6)
    model.save(tmp_path / "fit")
    np.testing.assert_array_equal(sv.load(tmp_path / "fit").predict(new), model.predict(new))
    sv.save_problem(model.problem_, tmp_path / "problem.json", model.solution_)
    assert sv.verify(tmp_path / "problem.json", model.solution_)


def test_every_solver_that_takes_it_agrees():
    problem = sv.MultiscaleRegressor(UV, formula="y ~ a", levels={"a": DETAIL}).fit(process(90, 4)).problem_
    runs = dispatch.certified_runs(problem, dispatch.SURFACES, ("clarabel", "interior_point"))
    objectives = [run.solution.certificate.objective for run in runs.values()]
    assert max(objectives) <= (1 + 1e-6) * min(objectives)


def test_predictions_are_the_fit_at_the_sites_hardly_step_between_them_and_fall_back_far_away():
    data = process(150, 5)
    model = kriged(0.1, 0.15, adaptivity=0.7).fit(data)
    residual = model.problem_.residual(model.solution_.coefs)
    np.testing.assert_allclose(data.y - model.predict(data), residual, atol=1e-10)
    np.testing.assert_allclose(model.predict(data[UV] + 1e-9), model.predict(data), atol=2e-3)
    line = model.predict(pd.DataFrame({"u": np.linspace(0, 3, 20_000), "v": 0.5}))
    assert np.abs(np.diff(line)).max() < 0.03 * data.y.std()
    assert np.ptp(model.predict(pd.DataFrame({"u": [9, -1e9], "v": [0, 1e9]}))) < 1e-8


def test_the_units_of_the_coordinates_and_the_order_of_the_rows_change_nothing():
    data, new = process(300, 6), process(20, 7)
    model = sv.MultiscaleRegressor(UV, [], formula="y ~ a", loss="squared")
    plain = model.fit(data).predict(new)
    assert "range" in model.levels_["intercept"]
    data[UV], new[UV] = 1000 * data[UV] + 4e6, 1000 * new[UV] + 4e6
    np.testing.assert_allclose(model.fit(data[::-1]).predict(new), plain, atol=1e-3)


def test_tuning_predicts_as_well_as_kriging_at_the_maximum_of_the_likelihood():
    ratios = []
    for seed in range(4):
        data = process(700, 10 + seed, reach=0.08)
        train, new = data[:400], data[400:]
        distances, left = cdist(train[UV], train[UV]), (train.y - train.a).to_numpy()

        def deviance(logs, distances=distances, left=left):
            covariance = np.exp(-distances / np.exp(logs[0])) + np.exp(logs[1]) * np.eye(400)
            return 400 * np.log(left @ np.linalg.solve(covariance, left)) + np.linalg.slogdet(covariance)[1]

        reach, noise = np.exp(optimize.minimize(deviance, [-2.5, -2.4], tol=0.01).x)
        weighted = np.linalg.solve(np.exp(-distances / reach) + noise * np.eye(400), left)
        best = new.a + np.exp(-cdist(new[UV], train[UV]) / reach) @ weighted
        model = sv.MultiscaleRegressor(UV, [], formula="y ~ a", loss="squared").fit(train)
        ratios.append(-model.score(new) / np.mean((new.y - best) ** 2))
    assert np.mean(ratios) < 1.03


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (sv.Surface(UV, penalty=sv.Exponential(1)), "Exponential is a penalty of a Detail"),
        (sv.Detail(UV, penalty=sv.Exponential(1), graph=sv.KNNGraph(4)), "takes no graph"),
        (sv.Detail(UV, penalty=sv.Exponential(1) + sv.TotalVariation(1)), "Take one kind"),
        (sv.Detail(UV, penalty=sv.Exponential(1, -2)), "range"),
        (sv.Detail(UV, penalty=sv.Exponential(1, adaptivity=2)), "between 0 and 1"),
    ],
)
def test_bad_declarations(term, message):
    with pytest.raises(ValueError, match=message):
        sv.Model([term], "y").fit(process(30, 0))


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"surface": 1, "adaptivity": 0.5}, "lacks 'detail', 'range'"),
        ({"interaction": {"surface": 1, "detail": 1, "range": 1}}, "lacks 'time_range'"),
        ({"class": "constant"}, "class"),
        ({"surface": 1, "significant": "no"}, "significant"),
    ],
)
def test_bad_levels(own, message):
    with pytest.raises(ValueError, match=message):
        sv.MultiscaleRegressor(UV, time="t", formula="y ~ a", levels={"a": own}).fit(process(30, 0))


def test_a_declared_level_can_be_tuned_and_the_range_has_a_default():
    model = sv.Model([sv.Linear("a"), sv.Detail(UV, penalty=sv.Exponential())], "y", loss="squared", cv=3)
    new = (data := process(300, 8))[200:]
    true = clone(model).set_params(terms=[sv.Linear("a"), sv.Detail(UV, penalty=sv.Exponential(0.09, 0.15))])
    assert model.fit(data[:200]).score(new) == pytest.approx(true.fit(data[:200]).score(new), rel=0.1)
    assert model.plot(bands=True).axes
