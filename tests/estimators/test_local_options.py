"""The gradients of the local models, and GWQlasso's second round of weights."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.geometry.sites import EARTH_RADIUS_KM
from tests.cases import CASES

UV = ["u", "v"]


def planes(n=120):
    """Effects that are planes, without noise, in units that are far from standard."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"u": 500 + 80 * rng.random(n), "v": 30 * rng.random(n)})
    X = X.assign(a=rng.normal(40, 9, n), b=rng.normal(-1, 0.1, n))
    return X, 3 + 0.5 * X["v"] + (0.02 * X["u"] - 0.1 * X["v"]) * X["a"] + 7 * X["b"], [0, 0.5, 0.02, -0.1, 0, 0]


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    ("kind", "alpha"), [(sv.LocalLassoRegressor, 0), (sv.GWQuantileRegressor, 0), (sv.GWQuantileRegressor, 1e-7)]
)
def test_planes_have_their_own_gradients(kind, alpha, standardize, tmp_path):
    X, y, truth = planes()
    model = kind(UV, n_neighbors=60, alpha=alpha, adaptive=False) if alpha else kind(UV, n_neighbors=60, alpha=0)
    model.set_params(standardize=standardize).fit(X, y)
    points = pd.concat([X[UV], X[UV][:5] + 0.3])
    found = model.gradient_at(points)
    assert found.columns.tolist() == [(effect, axis) for effect in ("intercept", "a", "b") for axis in UV]
    assert found.index.equals(points.index)
    np.testing.assert_allclose(found, np.tile(truth, (len(points), 1)), atol=1e-3)
    model.save(tmp_path / "fit.svcqr")
    pd.testing.assert_frame_equal(sv.load(tmp_path / "fit.svcqr").gradient_at(points), found)


def test_they_are_the_slopes_of_weighted_least_squares():
    X, y = CASES["local"].data()
    model = sv.LocalLassoRegressor(UV, bandwidth=0.6, alpha=0).fit(X, y)
    x = np.c_[np.ones(len(y)), X[["a", "b", "c"]]]
    for point in (X[UV].to_numpy()[7], np.array([0.4, 0.55])):
        du, dv = (X[UV].to_numpy() - point).T[:, :, None]
        root = np.sqrt(np.maximum(1 - (du**2 + dv**2) / 0.6**2, 0))
        zeta = np.linalg.lstsq(root * np.c_[x, du * x, dv * x], root[:, 0] * y)[0].reshape(3, 4)
        np.testing.assert_allclose(model.gradient_at([point]).iloc[0], zeta[1:].T.ravel(), atol=1e-6)


def test_on_the_sphere_they_are_per_kilometre():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"lon": 10 + 0.1 * rng.random(80), "lat": 60 + 0.1 * rng.random(80), "a": rng.normal(size=80)})
    model = sv.LocalLassoRegressor(["lon", "lat"], lonlat=True, n_neighbors=50, alpha=0)
    found = model.fit(X, (X["lon"] + X["lat"] - 70) * X["a"]).gradient_at([[10.05, 60.05]])["a"].iloc[0]
    degree = np.radians(EARTH_RADIUS_KM)
    assert found.to_dict() == pytest.approx({"east": 1 / degree / np.cos(np.radians(60.05)), "north": 1 / degree}, 1e-2)


def test_under_the_lasso_they_are_the_solutions_slopes_and_zero_for_a_constant_effect():
    X, y, _ = sv.datasets.make_gw("II", side=15, random_state=0)
    model = sv.GWQuantileRegressor(UV, n_neighbors=70, standardize=False).fit(X, y)
    found, entries = model.gradient_at(X), model.problem_.entries("local").assign(b=model.solution_.coefs["local"])
    assert found.T.groupby("effect").any().any(axis=1)[model.structure_.index].equals(model.structure_ == "varying")
    assert set(model.structure_) > {"varying"}
    slopes = X[UV].merge(entries[entries["effect"] == "x2:v"], on=UV)["b"]
    np.testing.assert_allclose(found["x2", "v"], slopes, atol=1e-9)


def test_several_quantiles_and_no_points():
    X, y = CASES["gw"].data()
    model = CASES["gw"].model(quantile=[0.3, 0.7]).fit(X, y)
    pd.testing.assert_frame_equal(model.gradient_at(X)[0.7], model.estimators_[1].gradient_at(X))
    assert model.gradient_at(X[:0]).shape == (0, 16)


@pytest.mark.parametrize("method", ["gw", "local"])
def test_fits_without_gradients_say_why(method):
    X, y = CASES[method].data()
    with pytest.raises(ValueError, match="degree=0"):
        CASES[method].model(degree=0).fit(X, y).gradient_at(X)
    with pytest.raises(ValueError, match="kept no gradients"):
        sv.load(Path(__file__).parents[1] / "fixtures" / "v4" / f"{method}.svcqr").gradient_at(X)


@pytest.mark.parametrize("method", ["gw", "local"])
@pytest.mark.slow
def test_the_command_writes_them(method, svcqr, tmp_path):
    (X, y), data, file = CASES[method].data(), tmp_path / "data.csv", tmp_path / "fit" / "local_gradients.csv"
    X.assign(y=y).to_csv(data, index=False)
    fit = ["fit", method, data, "--formula", "y ~ a + b + c", *CASES[method].flags.split(), "--no-bands"]
    assert svcqr(*fit, "--out", tmp_path / "fit")[0] == 0
    table, model = pd.read_csv(file), sv.load(tmp_path / "fit")
    np.testing.assert_allclose(table["a along u"], model.gradient_at(table[UV])["a", "u"])


def test_the_second_weights_are_the_papers_formula_on_a_lightly_penalised_fit(tmp_path):
    X, y, _ = sv.datasets.make_gw("II", rho=0.9, side=12, random_state=0)
    shared = {"coords": UV, "n_neighbors": 70, "standardize": False}
    lightest = sv.GWQuantileRegressor(n_alphas=2, **shared).fit(X, y).cv_results_["alpha"].min()
    zeta = sv.GWQuantileRegressor(alpha=lightest, **shared).fit(X, y).solution_.coefs["local"].reshape(len(y), 3, 6)
    sizes = np.sqrt(np.r_[(zeta[:, 0] ** 2).mean(axis=0), (zeta[:, 1:] ** 2).mean(axis=(0, 1))])
    model = sv.GWQuantileRegressor(alpha=1.0, reweight=True, **shared).fit(X, y)
    kept = sizes > 0.05 * sizes.max()
    np.testing.assert_allclose(model.problem_.terms[0].norm.weights[kept], sizes[kept] ** -1.5, rtol=0.05)
    assert model.certificate_.certified
    model.save(tmp_path / "fit.svcqr")
    assert sv.load(tmp_path / "fit.svcqr").reweight is True


def test_a_second_round_needs_a_first(svcqr, tmp_path):
    X, y = CASES["gw"].data()
    X.assign(y=y).to_csv(tmp_path / "data.csv", index=False)
    fit = ["fit", "gw", tmp_path / "data.csv", "--formula", "y ~ a + b", *CASES["gw"].flags.split(), "--reweight"]
    assert svcqr(*fit)[0] == 0
    assert "needs adaptive=True" in svcqr(*fit, "--no-adaptive")[2]
