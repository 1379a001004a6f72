"""The peers of the league. Each takes an entry and a mask of its training rows, and predicts the mean of the others."""

import time
from functools import partial

import numpy as np
from scipy import stats
from sklearn.preprocessing import SplineTransformer

from reference.benchmarks.harness import Timed
from reference.benchmarks.r import in_r

MOST_EXACT = 600
"""Up to this many sites GPBoost is exact, and up to this many rows it is also run with varying slopes."""


def _offset(entry):
    return (
        np.log(entry.frame[entry.offset[len("log(") : -1]].to_numpy()) if entry.offset else np.zeros(len(entry.frame))
    )


def gpboost(entry, train, smoothness, with_slopes=False, quantiles=None):
    """A Matérn process for the intercept. A curve is a fixed spline, and amounts are fitted by least squares.

    With ``quantiles`` it predicts those of its normal predictive law, as columns.
    """
    import gpboost

    (x, varies, points), y, offset = entry.design(), entry.frame["response"].to_numpy(float), _offset(entry)
    if with_slopes and not (varies.any() and len(y) <= MOST_EXACT):
        return None
    fixed = np.column_stack([np.ones(len(y)), x])
    if entry.curve:
        fixed = np.column_stack(
            [fixed, SplineTransformer(include_bias=False).fit_transform(entry.frame[[entry.curve]])]
        )
    if entry.time:
        points = np.column_stack([entry.frame[entry.time], points])
    likelihood = {"binomial": "bernoulli_logit", "poisson": "poisson"}.get(entry.loss, "gaussian")
    likelihood = "gaussian" if entry.score else likelihood
    slopes = x[:, varies] if with_slopes else None
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=points[train],
        gp_rand_coef_data=None if slopes is None else slopes[train],
        cov_function="matern_space_time" if entry.time else "matern",
        cov_fct_shape=smoothness,
        gp_approx="vecchia" if len(np.unique(points[train], axis=0)) > MOST_EXACT else "none",
        likelihood=likelihood,
        num_parallel_threads=1,
    )
    model.fit(y[train], fixed[train], offset=offset[train] if entry.offset else None)
    seconds = time.perf_counter() - start
    found = model.predict(
        gp_coords_pred=points[~train],
        gp_rand_coef_data_pred=None if slopes is None else slopes[~train],
        X_pred=fixed[~train],
        offset=offset[train] if entry.offset else None,
        offset_pred=offset[~train] if entry.offset else None,
        predict_response=True,
        predict_var=quantiles is not None,
    )
    if quantiles is None:
        return Timed(found["mu"], seconds)
    return Timed(found["mu"][:, None] + np.outer(np.sqrt(found["var"]), stats.norm.ppf(quantiles)), seconds)


def gpboost_quantiles(entry, train, quantiles):
    """With an exponential covariance, and with varying slopes where it can have them."""
    fit = partial(gpboost, entry, train, 0.5, quantiles=quantiles)
    return (fit(with_slopes=True) or fit()).answer


def mgcv(entry, train):
    """Thin-plate splines by REML, through ``bam`` with discrete covariates. Amounts get its Tweedie family."""
    (x, varies, points), frame = entry.design(), entry.frame
    n_sites = len(np.unique(points[train], axis=0))
    knots = 300 if n_sites > 5000 else 200 if n_sites > 1000 else min(100, n_sites // 2)
    slope_knots = int(np.clip(train.sum() // (3 * max(varies.sum(), 1)), 10, knots // 3))
    terms = [f"s(u, v, k = {100 if entry.time else knots})", "offset(o)"]
    terms += [f"s(u, v, by = X{j}, k = {slope_knots})" if flag else f"X{j}" for j, flag in enumerate(varies, 1)]
    terms += ["s(w)"] * bool(entry.curve)
    terms += ["s(w, k = 29)", "ti(u, v, w, d = c(2, 1), k = c(30, 29))"] * bool(entry.time)
    family = "tw()" if entry.score else {"squared": "gaussian"}.get(entry.loss, entry.loss)
    code = f"""
        d <- data.frame(x, u = s[, 1], v = s[, 2], w = w, o = o, y = y)
        names(d)[1:ncol(x)] <- paste0('X', 1:ncol(x))
        bam(u ~ s(v, k = 4), data = d, discrete = TRUE)
        took <- system.time(fit <- bam(y ~ {" + ".join(terms)}, {family}, d[train > 0, ], discrete = TRUE))
        c(took[3], predict(fit, d[train == 0, ], type = 'response'))"""
    other = frame[entry.curve or entry.time or "fold"].to_numpy()
    x = np.column_stack([x, other])  # R reads no matrix without columns
    found = in_r("mgcv", code, x=x, s=points, w=other, o=_offset(entry), y=frame["response"].to_numpy(), train=train)
    return Timed(found.answer[1:], found.answer[0])


def lightgbm(entry, train, **more):
    """On the covariates and the coordinates. The number of trees comes from five folds of the training rows."""
    import lightgbm

    (x, _, points), y, offset = entry.design(), entry.frame["response"].to_numpy(float), _offset(entry)
    features = np.column_stack([x, points, entry.frame[[name for name in (entry.curve, entry.time) if name]]])
    objective = entry.score or {"binomial": "binary", "poisson": "poisson"}.get(entry.loss, "l2")
    options = {"objective": objective, "learning_rate": 0.05, "min_data_in_leaf": 10, "num_threads": 1, "verbose": -1}
    options |= more
    start = time.perf_counter()
    rows = lightgbm.Dataset(features[train], y[train], init_score=offset[train] if entry.offset else None)
    stop = lightgbm.early_stopping(50, verbose=False)
    n_trees = len(next(iter(lightgbm.cv(options, rows, 1000, stratified=False, callbacks=[stop]).values())))
    model = lightgbm.train(options, rows, n_trees)
    seconds = time.perf_counter() - start
    return Timed(model.predict(features[~train]) * np.exp(offset[~train]), seconds)


def lightgbm_quantiles(entry, train, quantiles):
    return np.column_stack([lightgbm(entry, train, objective="quantile", alpha=q).answer for q in quantiles])


SPATIAL = {
    "GPBoost, exponential": partial(gpboost, smoothness=0.5),
    "GPBoost, Matérn 3/2": partial(gpboost, smoothness=1.5),
    "GPBoost, varying slopes": partial(gpboost, smoothness=0.5, with_slopes=True),
    "mgcv": mgcv,
}
PEERS = SPATIAL | {"LightGBM": lightgbm}
