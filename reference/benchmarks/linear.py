"""Linear and additive quantile regression beside conquer, glmnet, quantreg, scikit-learn and Clarabel."""

import numpy as np
from sklearn.linear_model import QuantileRegressor

import svcqr_cvx as sv
from reference.benchmarks.harness import against_clarabel, race, redeclared, table
from reference.benchmarks.r import has_r, in_r
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.smoothed import SmoothedLoss


def sample(n, p):
    """Standardised as conquer does it, so that all contenders have one objective."""
    X, y, _ = sv.datasets.make_linear(n, p, random_state=0)
    return np.ascontiguousarray((X - X.mean()) / X.std()), y.to_numpy()


def coefficients(fit):
    assert fit.certificate_.certified
    return np.r_[fit.intercept_, fit.coef_]


def cross_validation(n, p):
    """conquer's own grid, bandwidth and folds. Each answer is judged at the level that it chose."""
    (x, y), h = sample(n, p), max(0.05, 0.5 * (np.log(p) / n) ** 0.25)
    signs = np.random.default_rng(0).choice([-0.5, 0.5], (200, n))
    grid = np.linspace(0.05, 2, 50) * np.quantile(np.abs(signs @ x).max(axis=1), 0.9) / n
    fold = in_r("", f"set.seed(1); sample(rep(1:10, ceiling({n} / 10)), {n})").answer
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(1, 11)]

    def ours():
        fit = sv.SmoothedQuantileRegressor(alpha=grid.tolist(), bandwidth=h, cv=splits, standardize=False).fit(x, y)
        return np.r_[fit.alpha_, coefficients(fit)]

    def relative_objective(answer):
        if len(answer) == 1:
            return np.nan
        alpha, beta = answer[0], answer[1:]
        best = sv.SmoothedQuantileRegressor(alpha=alpha, bandwidth=h, standardize=False, tol=1e-10).fit(x, y)
        value = (
            SmoothedLoss(0.5, "gaussian", h).value(y - beta[0] - x @ beta[1:]).mean() + alpha * np.abs(beta[1:]).sum()
        )
        return value / best.certificate_.lower_bound

    conquer = "set.seed(1); f <- conquer.cv.reg(x, y, grid, h = h, kfolds = 10); c(f$lambda.min, f$coeff.min)"
    contenders = {
        "svcqr-cvx": ours,
        "conquer.cv.reg": lambda: in_r("conquer", conquer, x=x, y=y, grid=grid, h=h),
        "cv.glmnet (least squares)": lambda: in_r(
            "glmnet", "cv.glmnet(x, y, foldid = f, nlambda = 50)$lambda.min", x=x, y=y, f=fold
        ),
    }
    return race(f"n = {n:,}, p = {p:,}", contenders, relative_objective, lambda _: 1.0)


def exact(n, p, alpha):
    x, y = sample(n, p)
    model = sv.SmoothedQuantileRegressor(alpha=alpha, bandwidth=0, standardize=False)
    contenders = {"svcqr-cvx": lambda: coefficients(model.fit(x, y))}
    if alpha:
        for solver in ("highs-ds", "highs-ipm"):
            peer = QuantileRegressor(alpha=alpha, solver=solver)
            contenders[f"scikit-learn, {solver}"] = lambda peer=peer: np.r_[peer.fit(x, y).intercept_, peer.coef_]
    for method in ("fn", "pfn") if not alpha and has_r("quantreg") else ():
        code = f"rq.fit(x, y, method = '{method}')$coefficients"
        contenders[f"quantreg, {method}"] = lambda code=code: in_r("quantreg", code, x=np.c_[np.ones(n), x], y=y)
    return race(
        f"{'Lasso' if alpha else 'No penalty'}, n = {n:,}, p = {p:,}",
        contenders,
        lambda beta: CheckLoss().value(y - beta[0] - x @ beta[1:]).mean() + alpha * np.abs(beta[1:]).sum(),
        lambda _: model.certificate_.lower_bound,
    )


def run(settings):
    if settings.wants("speed-cv") and has_r("conquer", "glmnet"):
        sizes = [(200, 50)] if settings.quick else [(500, 250), (250, 500), (2000, 1000)]
        yield "speed-cv", table(cross_validation(*size) for size in sizes)
    shrink = 10 if settings.quick else 1
    if settings.wants("speed-exact"):
        yield "speed-exact", table([exact(100_000 // shrink, 20, 0.0), exact(2000 // shrink, 200 // shrink, 0.02)])
    if settings.wants("speed-additive"):
        X, y, _ = sv.datasets.make_additive(5000 // shrink, 10, random_state=0)
        fit = sv.FusedAdditiveRegressor("check", alpha=0.003).fit(X, y)
        yield "speed-additive", against_clarabel(f"Check loss, n = {len(y):,}, p = 10", redeclared(fit))
