"""Each estimator's optimum beside a plain transcription of its formula, which shares no code with it."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

import svcqr_cvx as sv
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from tests.cases import sample

FRAME, Y = sample(45, 3)
S, X, N = FRAME[["u", "v"]].to_numpy(), FRAME[["a", "b", "c"]].to_numpy(), 45
PLACED, PLAIN = FRAME[["u", "v", "a", "b", "c"]], {"standardize": False, "tol": 1e-8}


def rho(r, tau):
    return cp.maximum(tau * r, (tau - 1) * r)


def optimum(objective, *constraints):
    return pytest.approx(cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL"), rel=1e-6)


@pytest.mark.parametrize("alpha_constant", [0, 2.5])
def test_spatial(alpha_constant):
    distance = cdist(S, S) + np.diag(np.full(N, np.inf))
    near = distance <= np.sort(distance, axis=1)[:, [4]]
    adjacency = (near | near.T) * np.exp(-(distance**2) / np.median(distance[near] ** 2))
    degree = adjacency.sum(axis=1)
    laplacian = np.eye(N) - adjacency / np.sqrt(np.outer(degree, degree))
    b0, beta, delta = cp.Variable(), cp.Variable(3), cp.Variable((N, 2))
    loss = cp.sum(
        rho(Y - b0 - X @ beta - cp.sum(cp.multiply(X[:, :2], delta), axis=1), 0.3)
    ) + alpha_constant * cp.norm1(beta)
    penalty = sum(
        0.7 * cp.norm2(delta[:, j]) + 0.4 * cp.quad_form(delta[:, j], cp.psd_wrap(laplacian)) for j in range(2)
    )
    options = {"graph": sv.KNNGraph(5), "adaptive": False, "varying_intercept": False, "alpha_constant": alpha_constant}
    fit = sv.SpatialQuantileRegressor(
        ["u", "v"], ["a", "b"], quantile=0.3, alpha=0.7, smoothness=0.4, **options, **PLAIN
    ).fit(PLACED, Y)
    assert fit.objective_ == optimum(loss + penalty, degree @ delta == 0)
    np.testing.assert_allclose(fit.coef_at(S)[["a", "b"]], beta.value[:2] + delta.value, atol=2e-3)
    assert (fit.structure_["c"] == "zero") == bool(alpha_constant)


@pytest.mark.parametrize(
    ("kernel", "density"),
    [
        ("gaussian", stats.norm.pdf),
        ("logistic", stats.logistic.pdf),
        ("laplacian", stats.laplace.pdf),
        ("uniform", lambda t: (abs(t) < 1) / 2),
        ("triangular", lambda t: max(1 - abs(t), 0)),
        ("epanechnikov", lambda t: 0.75 * max(1 - t * t, 0)),
    ],
)
def test_a_smoothed_loss_is_the_convolution(kernel, density):
    for r in (-2.0, -0.3, 0.0, 0.5, 4.0):
        convolved = integrate.quad(
            lambda t, r=r: (r + 0.8 * t) * (0.2 - (r + 0.8 * t < 0)) * density(t),
            -40,
            40,
            points=[-r / 0.8, -1, 0, 1],
            limit=200,
        )
        assert SmoothedLoss(0.2, kernel, 0.8).value(np.array(r)) == pytest.approx(convolved[0], abs=1e-8)


def test_sparse_group_with_zero_and_unequal_weights():
    b0, beta = cp.Variable(), cp.Variable(3)
    penalty = 2 * cp.abs(beta[1]) + 0.5 * cp.abs(beta[2]) + 1.5 * cp.norm2(beta[[0, 2]])
    options = {"groups": ["z", "k", "z"], "penalty_weights": [0, 2, 0.5], "group_weights": [0, 1.5]}
    fit = sv.SmoothedQuantileRegressor(0.6, bandwidth=0, penalty="sparse_group", alpha=0.05, **options, **PLAIN).fit(
        X, Y
    )
    assert fit.objective_ == optimum(cp.sum(rho(Y - b0 - X @ beta, 0.6)) / N + 0.05 * penalty)


@pytest.mark.parametrize("loss", ["check", "squared"])
def test_additive_with_ties(loss):
    x, b0, theta = X.round(1), cp.Variable(), cp.Variable((N, 3))
    r, order = Y - b0 - cp.sum(theta, axis=1), np.argsort(x, axis=0)
    jumps = [cp.diff(theta[order[:, j], j]) for j in range(3)]
    ties = [jumps[j][np.diff(x[order[:, j], j]) == 0] == 0 for j in range(3)]
    total = cp.sum(rho(r, 0.5) if loss == "check" else cp.square(r)) / N + 0.03 * sum(map(cp.norm1, jumps))
    fit = sv.FusedAdditiveRegressor(loss, alpha=0.03, **PLAIN).fit(x, Y)
    assert fit.objective_ == optimum(total, cp.sum(theta, axis=0) == 0, *ties)
    np.testing.assert_allclose(fit.coef_at(x).mean(), 0, atol=1e-9)


@pytest.mark.parametrize("demean", [False, True])
@pytest.mark.parametrize("loss", ["squared", "check", "smoothed"])
def test_time_varying(loss, demean):
    t, grid = (FRAME["t"] - FRAME["t"].min()) / np.ptp(FRAME["t"]), (np.arange(30_000) + 0.5) / 30_000
    splines = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, 4), 1, 1, 1], np.eye(6), 3)
    basis, omega = splines(t) - splines(grid).mean(axis=0), splines(grid, 2).T @ splines(grid, 2) / len(grid)
    b0, mu, theta = cp.Variable(), cp.Variable(3), cp.Variable((3, 6))
    r = Y - X @ mu - cp.sum(cp.multiply(X @ theta, basis), axis=1)
    r = (r - np.kron(np.eye(N // 3), np.full((3, 3), 1 / 3)) @ r if demean else r) - b0
    losses = {"squared": cp.square(r) / 2, "check": rho(r, 0.5), "smoothed": cp.huber(r / 0.4, 1) * 0.1 + 0.1}
    penalty = sum(0.02 * cp.norm2(theta[k]) + 1e-4 * cp.quad_form(theta[k], cp.psd_wrap(omega)) for k in range(3))
    options = {
        "loss": loss,
        "kernel": "uniform",
        "bandwidth": 0.4,
        "n_basis": 6,
        "demean": demean,
        "adaptive": False,
        "varying_intercept": False,
    }
    for solver in ("auto", "clarabel"):
        fit = sv.TimeVaryingRegressor(
            "t", "id", alpha=0.02, smoothness=1e-4, alpha_constant=0.03, solver=solver, **options, **PLAIN
        )
        assert fit.fit(FRAME.drop(columns=["u", "v"]), Y).objective_ == optimum(
            cp.sum(losses[loss]) / N + penalty + 0.03 * cp.norm1(mu)
        )


def window(t, h):
    x = np.c_[np.ones(N), X]
    return np.hstack([x, x * (S - S[t])[:, [0]], x * (S - S[t])[:, [1]]]), 0.75 * np.maximum(
        1 - cdist(S, S[[t]])[:, 0] ** 2 / h**2, 0
    ) / h**2


@pytest.mark.parametrize("adaptive", [False, True])
def test_gw_lasso(adaptive):
    zeta = cp.Variable((N, 12))
    loss = sum(w @ rho(Y - z @ zeta[t], 0.4) for t, (z, w) in enumerate(window(t, 0.9) for t in range(N)))
    groups = [zeta[:, [j]] for j in range(4)] + [zeta[:, [4 + j, 8 + j]] for j in range(4)]
    shared = {"coords": ["u", "v"], "quantile": 0.4, "bandwidth": 0.9, "adaptive": adaptive, **PLAIN}
    assert sv.GWQuantileRegressor(alpha=0, **shared).fit(PLACED, Y).objective_ == optimum(loss)
    weights = [np.mean(group.value**2) ** -0.75 if adaptive else 1 for group in groups]
    penalty = sum(weight * cp.norm(group, "fro") for weight, group in zip(weights, groups, strict=True))
    assert sv.GWQuantileRegressor(alpha=3, **shared).fit(PLACED, Y).objective_ == optimum(loss + 3 * penalty)


def test_lagr():
    zeta, total = cp.Variable((N, 12)), 0
    for t, (z, w) in enumerate(window(t, 0.9) for t in range(N)):
        pilot = np.linalg.lstsq(z * np.sqrt(w)[:, None], Y * np.sqrt(w))[0]
        total += w @ cp.square(Y - z @ zeta[t]) / 2 + 0.3 * sum(
            cp.norm2(zeta[t, j::4]) / np.sum(pilot[j::4] ** 2) for j in (1, 2, 3)
        )
    fit = sv.LocalLassoRegressor(["u", "v"], bandwidth=0.9, alpha=0.3, **PLAIN).fit(PLACED, Y)
    assert fit.objective_ == optimum(total)
    assert sv.solve(fit.problem_, "clarabel").certificate.objective == pytest.approx(fit.objective_, rel=1e-6)


def test_joint_quantiles():
    beta, x, levels = cp.Variable((4, 3)), np.c_[np.ones(N), X], (0.4, 0.45, 0.5)
    loss = sum(cp.sum(rho(Y - x @ beta[:, k], tau)) for k, tau in enumerate(levels)) / N
    fit = sv.SmoothedQuantileRegressor(list(levels), bandwidth=0, alpha=0, **PLAIN).fit(X, Y)
    assert fit.objective_ == optimum(loss, cp.diff(x @ beta, axis=1) >= 0)
    assert fit.objective_ != optimum(loss)
