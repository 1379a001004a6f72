"""The stored problems: every method, loss, penalty and constraint, and the degenerate cases."""

import numpy as np
import pandas as pd
from scipy.special import expit

import svcqr_cvx as sv
from svcqr_cvx.model.losses.smoothed import KERNELS


def sample(n=24):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.c_[rng.random((n, 3)), rng.normal(size=(n, 4))].round(3), columns=list("uvtabcd"))
    y = 1 + 2 * (data["u"] + data["t"]) * data["a"] + data["b"] + 0.4 * rng.standard_t(3, n)
    return data.assign(id=np.arange(n) // 4, year=np.arange(n) % 2), y.round(3)


def catalogue():
    """Yields a file name, a description and a problem."""
    data, y = sample()
    plain, placed, timed = data[list("abcd")], data[list("uvab")], data[["t", "id", "a", "b", "c"]]

    def linear(X=plain, y=y, weights=None, **params):
        params = {"quantile": 0.3, "bandwidth": 0, "alpha": 0.05, "standardize": False} | params
        return sv.SmoothedQuantileRegressor(**params).fit(X, y, weights).problem_

    def spatial(X=placed, **params):
        params = {
            "alpha": 0.5,
            "smoothness": 0.5,
            "graph": sv.KNNGraph(4),
            "adaptive": False,
            "varying_intercept": False,
        } | params
        return sv.SpatialQuantileRegressor(["u", "v"], standardize=False, **params).fit(X, y).problem_

    def time(**params):
        params = {"alpha": 0.03, "smoothness": 1e-4, "alpha_constant": 0.02, "n_basis": 5, "adaptive": False} | params
        return sv.TimeVaryingRegressor("t", "id", standardize=False, **params).fit(timed, y).problem_

    def local(kind, X=placed, **params):
        return kind(["u", "v"], standardize=False, **{"n_neighbors": 16} | params).fit(X[:20], y[:20]).problem_

    def declared(*terms, **params):
        return sv.Model(list(terms), **params).fit(data, y).problem_

    for kernel in KERNELS:
        yield f"linear-{kernel}", f"The lasso under the {kernel} kernel", linear(kernel=kernel, bandwidth=0.5)
    for penalty in ("none", "lasso", "elastic_net", "group", "sparse_group"):
        yield (
            f"linear-{penalty.replace('_', '-')}",
            f"The check loss with the penalty {penalty}",
            linear(penalty=penalty, groups=[0, 1, 1, 2]),
        )
    yield "linear-scad-step", "The last convex step of SCAD", linear(penalty="scad", bandwidth=0.5, alpha=0.1)
    yield (
        "linear-zero-weights",
        "A sparse group with zero penalty weights",
        linear(penalty="sparse_group", groups=list("xyxy"), penalty_weights=[0, 1, 2, 0], group_weights=[1, 0]),
    )
    yield "linear-sample-weights", "Integer and zero sample weights", linear(weights=np.arange(24) % 4)
    yield "linear-joint", "Three quantiles that may not cross", linear(quantile=[0.4, 0.5, 0.6], alpha=0)
    yield (
        "degenerate-collinear",
        "Columns a, 2a, 3a and a constant",
        linear(plain.assign(c=2 * plain["a"], d=3 * plain["a"], e=1.0), alpha=0),
    )
    yield "degenerate-wide", "More columns than rows", linear(data[:6], y[:6])
    yield "degenerate-perfect", "A perfect fit", linear(y=1 + plain["a"], alpha=0)
    yield "degenerate-constant", "A constant response", linear(y=0 * y + 4)
    yield "degenerate-three-rows", "Three rows", linear(plain[:3], y[:3])
    yield "degenerate-ties", "Integer columns and response", linear(plain.round(), y.round(), quantile=0.5)
    yield "degenerate-extreme", "The quantile 0.99", linear(quantile=0.99, alpha=0.001)
    yield "degenerate-scales", "Columns scaled by 1e-4 and 1e4", linear(plain * [1e-4, 1e4, 1, 1], alpha=0)
    yield "spatial-paper", "The paper's graph", spatial()
    yield (
        "spatial-second-order",
        "A squared combinatorial Laplacian and a varying intercept",
        spatial(graph=sv.KNNGraph(4, "self-tuning", "combinatorial", 2), varying_intercept=True, quantile=0.8),
    )
    yield "spatial-no-selection", "alpha = 0", spatial(alpha=0)
    yield "spatial-zero-effects", "A lasso on the global effects", spatial(data[list("uvabc")], alpha_constant=2.0)
    yield (
        "spatial-islands",
        "Repeated sites and two components",
        spatial(placed.assign(u=placed["u"].round() + 9 * data["year"], v=placed["v"].round(1))),
    )
    for loss in ("check", "smoothed", "squared"):
        fit = sv.FusedAdditiveRegressor(loss, bandwidth=0.5, alpha=0.04, standardize=False).fit(plain.round(1), y)
        yield f"additive-{loss}", f"Steps with ties, under the {loss} loss", fit.problem_
        yield f"time-{loss}", f"TV-Select under the {loss} loss", time(loss=loss, bandwidth=0.5)
    yield (
        "time-demeaned",
        "TV-Select within subjects, with second differences",
        time(demean=True, roughness="differences", alpha_constant=0),
    )
    yield "gw-plain", "GWQR", local(sv.GWQuantileRegressor, alpha=0)
    yield "gw-lasso", "GWQlasso", local(sv.GWQuantileRegressor, alpha=2)
    yield (
        "gw-singular",
        "GWQR with a dummy that is constant in some windows",
        local(sv.GWQuantileRegressor, placed.assign(b=placed["u"] > 0.85), alpha=0, degree=0, n_neighbors=8),
    )
    yield "local-gwr", "Local constant GWR", local(sv.LocalLassoRegressor, alpha=0, degree=0, kernel="bisquare")
    yield "local-lagr", "LAGR", local(sv.LocalLassoRegressor, alpha=0.5)
    yield "local-lagr-check", "LAGR under the check loss", local(sv.LocalLassoRegressor, alpha=0.5, loss="check")
    graph = {"graph": sv.KNNGraph(3, "self-tuning", "combinatorial")}
    yield (
        "declared-variation",
        "Total variation over a graph",
        declared(sv.Field(["u", "v"], "a", sv.TotalVariation(0.3), **graph)),
    )
    yield (
        "declared-variation-smooth",
        "Total variation with the Laplacian and a norm",
        declared(sv.Field(["u", "v"], "a", sv.TotalVariation(0.2) + sv.Smooth(0.3) + sv.Group(0.2), **graph)),
    )
    yield (
        "declared-space-time",
        "A field on a product graph",
        declared(sv.Field(["u", "v"], "a", sv.Smooth(0.3), time="year", **graph)),
    )
    yield (
        "declared-monotone",
        "A rising spline and falling steps",
        declared(
            sv.Curve("a", penalty=sv.Smooth(1e-3), monotone="increasing", n_basis=6),
            sv.Steps("c", monotone="decreasing"),
            loss="squared",
        ),
    )
    yield (
        "declared-bounds",
        "Bounds, a ridge and coefficients that sum to zero",
        declared(sv.Linear(list("abcd"), sv.Ridge(0.5), lower=-0.5, upper=1, centred=True)),
    )
    yield from _of_counts_and_formulas(data, y)


def _of_counts_and_formulas(data, y):
    rng, uv = np.random.default_rng(1), ["u", "v"]
    size = rng.integers(2, 9, len(y))
    data = data.assign(
        y=y, size=size, count=rng.poisson(size * np.exp(y / 4 - 1)), wins=rng.binomial(size, expit(y / 2))
    )
    counts = {"loss": "poisson", "offset": "log(size)", "standardize": False}
    shares = {"loss": "binomial", "trials": "size", "standardize": False}
    surface = {"surface": 1.0, "n_basis": 6}
    both = surface | {"time": surface, "interaction": surface}
    fixed = {"alpha": 0.03, "smoothness": 1e-4, "alpha_constant": 0.02, "n_basis": 5, "adaptive": False}
    bounded = [sv.Linear(list("abcd"), sv.Lasso(0.5), lower=-0.1)]
    models = {
        "poisson-plain": ("Counts with an offset", sv.Model(formula="count ~ a + b", **counts)),
        "poisson-multiscale": (
            "Counts, with a surface and a detail",
            sv.MultiscaleRegressor(uv, formula="count ~ a + b", levels={"a": surface | {"detail": 2.0}}, **counts),
        ),
        "poisson-time": (
            "TV-Select of counts",
            sv.TimeVaryingRegressor("t", "id", formula="count ~ a + b", **fixed, **counts),
        ),
        "poisson-local": (
            "LAGR of counts",
            sv.LocalLassoRegressor(uv, formula="count ~ a", alpha=0.05, n_neighbors=16, **counts),
        ),
        "poisson-steps": (
            "Counts, with fused steps",
            sv.Model([sv.Steps("a", penalty=sv.TotalVariation(1))], "count", **counts),
        ),
        "binomial-bounds": ("Successes in trials, with a lasso and bounds", sv.Model(bounded, "wins", **shares)),
        "binomial-yes-or-no": (
            "Yes or no, without an intercept",
            sv.Model(formula="I(y > 1) ~ a + c - 1", loss="binomial"),
        ),
        "binomial-local": (
            "Local constant GWR of successes in trials",
            sv.LocalLassoRegressor(uv, formula="wins ~ a", alpha=0, degree=0, n_neighbors=16, **shares),
        ),
        "negative-binomial-plain": (
            "Overdispersed counts with an offset",
            sv.Model(formula="count ~ a + b", **counts | {"loss": "negative_binomial(2)"}),
        ),
        "tweedie-multiscale": (
            "Amounts with zeros, and a surface",
            sv.MultiscaleRegressor(
                uv, formula="I(count / size) ~ a + b", levels={"a": surface}, loss="tweedie(1.4)", standardize=False
            ),
        ),
        "gamma-bounds": (
            "Positive amounts, with a lasso and bounds",
            sv.Model(bounded, "exp(y / 4)", loss="gamma", standardize=False),
        ),
        "formula-curves-and-groups": (
            "A cyclic curve and random intercepts",
            sv.Model(formula="y ~ a + s(t, cyclic=1, k=6) + re(id)", loss="squared"),
        ),
        "formula-two-columns": (
            "A surface over two covariates, a curve for each group, and random slopes",
            sv.Model(formula="y ~ a + s(b, c, k=4) + s(t, by=C(id > 5), k=4) + re(id, slope=a)", loss="squared"),
        ),
        "formula-monotone": (
            "A rising curve beside a surface",
            sv.MultiscaleRegressor(
                uv,
                formula="y ~ a + s(c, k=6, monotone=increasing)",
                levels={"a": surface, "s(c)": 1e-3},
                standardize=False,
            ),
        ),
        "multiscale-space-time": (
            "An effect over space, time and both",
            sv.MultiscaleRegressor(uv, time="t", formula="y ~ a + b", levels={"a": both}, standardize=False),
        ),
        "multiscale-kriged": (
            "A surface and a detail with an exponential covariance",
            sv.MultiscaleRegressor(
                uv, formula="y ~ a + b", levels={"a": surface | {"detail": 2.0, "range": 0.3}}, standardize=False
            ),
        ),
        "trend-linear": (
            "Piecewise linear trend filtering",
            sv.Model([sv.Trend("a", penalty=sv.TotalVariation(0.1))], "y"),
        ),
        "trend-quadratic": (
            "Piecewise quadratic trend filtering",
            sv.Model([sv.Trend("a", penalty=sv.TotalVariation(0.01), order=2)], "y", loss="squared"),
        ),
    }
    for name, (title, model) in models.items():
        yield name, title, model.fit(data).problem_
