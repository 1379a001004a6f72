"""How often 95% bands hold the true varying effects, how wide they are, and how many marked points are false."""

from functools import partial

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.r import has_r, in_r
from reference.replications.intervals import study
from reference.replications.multiscale_designs import UV, random_field, rough, several_scales
from reference.replications.study import mean_and_error

N_ROWS, N_POINTS = 800, 150
MAP_MODELS = {
    "Multiscale": partial(sv.MultiscaleRegressor, UV),
    "Multiscale, mean": partial(sv.MultiscaleRegressor, UV, loss="squared"),
    "GWQR": partial(sv.GWQuantileRegressor, UV, alpha=0),
    "LAGR": partial(sv.LocalLassoRegressor, UV),
    "Spatial": partial(sv.SpatialQuantileRegressor, UV, n_alphas=3),
}
TIME_MODELS = {
    "Time": partial(sv.TimeVaryingRegressor, "t", "id", n_alphas=6),
    "Time, median": partial(sv.TimeVaryingRegressor, "t", "id", loss="smoothed", n_alphas=4),
}


def smooth(seed, n):
    """A plane, a broad field, and a bump that is exactly zero on most of the map."""
    rng = np.random.default_rng(seed)
    points, x = rng.random((n, 2)), rng.normal(size=(n, 4))
    bump = 2 * np.maximum(1 - np.sum((points - 0.3) ** 2, axis=1) / 0.16, 0) ** 2
    effects = {"intercept": random_field(rng, points, 0.4), "plane": 2 * points[:, 0], "bump": bump}
    effects = pd.DataFrame(effects | {"broad": 1 + random_field(rng, points, 0.35), "constant": 1.0})
    X = pd.DataFrame(np.c_[points, x], columns=[*UV, *effects.columns[1:]])
    return X, effects["intercept"] + (x * effects.iloc[:, 1:]).sum(axis=1) + rng.normal(size=n), effects


def visits(is_smooth, seed):
    """100 subjects with a level of their own and 8 correlated visits. Otherwise one effect has a narrow peak."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"id": np.repeat(range(100), 8), "t": np.sort(rng.random((100, 8))).ravel()})
    X = X.assign(
        a=rng.normal(size=800), b=rng.normal(size=100)[X["id"]], c=rng.normal(size=800), d=rng.normal(size=800)
    )

    def effects(t):
        last = 4 * (t - 0.5) ** 2 if is_smooth else 2 * np.exp(-(((t - 0.6) / 0.05) ** 2))
        return pd.DataFrame({"a": 2 * t, "b": np.sin(2 * np.pi * t * (1 if is_smooth else 2.5)), "c": last})

    noise = rng.normal(size=(100, 9))
    noise = 0.6 * (noise[:, 1:] + noise[:, :-1]) + 0.5 * rng.normal(size=(100, 1))
    y = np.cos(3 * X["t"]) + (X[["a", "b", "c"]] * effects(X["t"])).sum(axis=1) + X["d"] + noise.ravel()
    grid = pd.DataFrame({"t": np.linspace(0.01, 0.99, 50)})
    return X, y, grid, effects(grid["t"])


def on_map(design, seed):
    """Half of the points are sites of the fit, and half are new."""
    X, y, truth = design(seed, N_ROWS + N_POINTS)
    varying, points = truth.columns[1:][truth.iloc[:, 1:].std() > 0], slice(-2 * N_POINTS, None)
    return X[:N_ROWS], y[:N_ROWS], X[points], truth[points][varying]


def steps(seed):
    X, y, truth = sv.datasets.make_additive(500, 5, "t3", seed)
    truth = truth[["x1", "x2", "x3", "x4"]]
    return X, y, X, truth - truth.mean()


DESIGNS = {
    "Smooth map": (partial(on_map, smooth), MAP_MODELS),
    "Several scales": (partial(on_map, several_scales), MAP_MODELS),
    "Rough, with a jump": (partial(on_map, rough), MAP_MODELS),
    "Smooth curves": (partial(visits, True), TIME_MODELS),
    "Curves at several scales": (partial(visits, False), TIME_MODELS),
    "Steps": (steps, {"Additive": sv.FusedAdditiveRegressor}),
}


def measures(truth, estimate, margin, wide_estimate, wide_margin, significant=None):
    """Each band is given by its middle and its half-width."""
    is_zero = truth == 0
    found = {
        "Covered": 100 * np.mean(np.abs(estimate - truth) <= margin),
        "Width": 2 * np.mean(margin),
        "Whole function covered": 100 * np.mean((np.abs(wide_estimate - truth) <= wide_margin).all(axis=0)),
        "Its width": 2 * np.mean(wide_margin),
    }
    if significant is not None and (partly := is_zero.mean(axis=0) > 0.2).any():
        found["False marks"] = 100 * (significant & is_zero)[:, partly].sum() / max(significant[:, partly].sum(), 1)
    return found


def ours(design, make, seed):
    """An effect that the model takes as constant has no band, and is left out."""
    X, y, points, truth = design(seed)
    model = make().fit(X, y)
    bands, wide = model.bands(points), model.bands(points, simultaneous=True)
    if not (names := [name for name in truth if name in bands.lower]):
        return {"With a band": 0.0}
    frames = (
        truth,
        *((each.upper + sign * each.lower) / 2 for each in (bands, wide) for sign in (1, -1)),
        bands.significant,
    )
    return measures(*(frame[names].to_numpy() for frame in frames)) | {"With a band": 100 * len(names) / truth.shape[1]}


def mgcv(design, seed):
    """``bam`` is told which effects vary. Its simultaneous bands come from 1,000 draws of its posterior."""
    X, y, points, truth = design(seed)
    over, size = ("t", 20) if "t" in X else ("u, v", 100)
    constants = [name for name in X if name not in (*truth, "id", "t", *UV)]
    terms = [f"s({over}, k = {size})", *(f"s({over}, by = {name}, k = {size})" for name in truth), *constants]
    code = f"""
        d <- setNames(data.frame(x), c({", ".join(map(repr, X))})); d$y <- y
        new <- setNames(data.frame(at), names(d)[1:ncol(at)])
        {"d$id <- factor(d$id); new$id <- d$id[1]" * ("id" in X)}
        fit <- bam(y ~ {" + ".join(terms + ["s(id, bs = 're')"] * ("id" in X))}, data = d, discrete = TRUE)
        design <- predict(fit, new, type = 'lpmatrix'); set.seed(1); errors <- t(rmvn(1000, 0 * coef(fit), fit$Vp))
        sapply(fit$smooth[1 + 1:{truth.shape[1]}], function(s) {{
            k <- s$first.para:s$last.para; a <- design[, k]; std <- sqrt(rowSums((a %*% fit$Vp[k, k]) * a))
            c(a %*% coef(fit)[k], 1.96 * std, quantile(apply(abs(a %*% errors[k, ]) / std, 2, max), 0.95) * std)
        }})"""
    at = points[over.split(", ")].reindex(columns=X.columns, fill_value=1.0)
    found = in_r("mgcv", code, x=X.to_numpy(float), y=y.to_numpy(), at=at.to_numpy()).answer
    return measures(truth.to_numpy(), *found.reshape(truth.shape[1], 3, -1).transpose(1, 2, 0)[[0, 1, 0, 2]])


def rows(settings, designs=DESIGNS, models=None):
    for title in designs:
        design, makers = DESIGNS[title]
        runners = {name: partial(ours, design, make) for name, make in makers.items()}
        runners |= {"mgcv": partial(mgcv, design)} if title != "Steps" and has_r("mgcv") else {}
        for name in (name for name in runners if name in (models or runners)):
            runs = settings.count(1, 20 if name in ("mgcv", "Spatial") else 50)
            found = study(runners[name], runs, settings, f"bands-{title}-{name}")
            cells = {key: mean_and_error(found[key], 2 if "idth" in key else 1) for key in found}
            yield {"Truth": title, "Model": name, "Runs": runs, **cells}


def run(settings):
    if settings.wants("coverage-bands"):
        yield "coverage-bands", pd.DataFrame(rows(settings))
