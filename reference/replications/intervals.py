"""Intervals for constant effects where they are hard to get right: tails, heaps of zeros, panels and real maps."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import svcqr_cvx as sv
from reference.benchmarks.r import has_r, in_r
from reference.replications.multiscale_designs import UV, random_field, real_data, with_added_effects
from reference.replications.study import mean_and_error, replicate

FIRST_SEED = 800_000
"""The rules were worked out on lower seeds."""
LAWS = {"lognormal": stats.lognorm(1), "exponential": stats.expon(), "χ²₃": stats.chi2(3), "t₃": stats.t(3)}
QUANTILES = (0.05, 0.25, 0.5, 0.9, 0.95)


def inside(model, truth, errors=None):
    """In percent. It is NaN where the model gives a reason in place of an interval."""
    try:
        found = model.standard_errors(errors).reindex(list(truth))
    except ValueError:
        return np.nan
    return 100 * np.mean((found["lower"] <= pd.Series(truth)) & (pd.Series(truth) <= found["upper"]))


def skewed(law, bandwidth, seed):
    """The noise grows with one covariate, so that its effect differs from quantile to quantile."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=500), "b": rng.random(500), "c": rng.random(500) < 0.3})
    y = X["a"] + X["c"] + (1 + X["b"]) * LAWS[law].rvs(500, random_state=rng)
    truths = {q: {"intercept": LAWS[law].ppf(q), "a": 1, "b": LAWS[law].ppf(q), "c": 1} for q in QUANTILES}
    model = partial(sv.SmoothedQuantileRegressor, alpha=0, bandwidth=bandwidth)
    return {f"τ = {q}": inside(model(q).fit(X, y), truths[q]) for q in QUANTILES}


def zeros(bandwidth, seed):
    """Two groups with 35% and 20% of zeros, whose other responses are lognormal."""
    rng, law = np.random.default_rng(seed), stats.lognorm(1, scale=400)
    X = pd.DataFrame({"g": np.repeat([0, 1], 500), "x": rng.normal(size=1000)})
    y = np.where(rng.random(1000) < np.where(X["g"], 0.2, 0.35), 0, law.rvs(1000, random_state=rng))
    found = {}
    for q in QUANTILES:
        first, second = (law.ppf(max(q - share, 0) / (1 - share)) for share in (0.35, 0.2))
        model = sv.SmoothedQuantileRegressor(q, alpha=0, bandwidth=bandwidth).fit(X, y)
        found[f"τ = {q}"] = inside(model, {"intercept": first, "g": second - first, "x": 0})
    return found


def _quietly(one_run, seed):
    with warnings.catch_warnings(action="ignore"):
        return one_run(FIRST_SEED + seed)


def study(one_run, runs, settings, name=""):
    return replicate(partial(_quietly, one_run), runs, settings, name)


def _cell(values):
    return mean_and_error(values, 1) if values.notna().mean() > 0.05 else "none given"


def tails(settings):
    runs = settings.count(2, 300)
    for name, one_run in ({law: partial(skewed, law) for law in LAWS} | {"many zeros": zeros}).items():
        for loss, bandwidth in (("default", None), ("exact", 0)):
            yield {"Errors": name, "Loss": loss, **study(partial(one_run, bandwidth), runs, settings).apply(_cell)}


def panel_data(seed):
    """60 sites seen 8 times, each with a level of its own. ``trait`` belongs to the site, and has no effect."""
    rng = np.random.default_rng(seed)
    points = rng.random((60, 2))
    sites = pd.DataFrame(points, columns=UV).assign(site=range(60), trait=rng.normal(size=60))
    level, slope = rng.normal(size=60), 1 + 0.5 * random_field(rng, points, 0.4)
    rows = sites.loc[np.repeat(sites.index, 8)].assign(a=rng.normal(size=480), b=rng.normal(size=480))
    return rows.assign(y=level[rows.site] + slope[rows.site] * rows.a + rows.b + 0.5 * rng.standard_t(5, 480))


def panel(name, seed):
    rows, formula, truth = panel_data(seed), "y ~ trait + b + vary(a)", {"trait": 0, "b": 1}
    if name == "mgcv":
        code = """d <- setNames(data.frame(d), c('u', 'v', 'site', 'trait', 'a', 'b', 'y')); d$site <- factor(d$site)
            fit <- bam(y ~ trait + b + s(u, v, k = 20) + s(u, v, by = a, k = 20) + s(site, bs = 're'), data = d)
            summary(fit)$p.table[2:3, 1:2]"""
        estimate, std = in_r("mgcv", code, d=rows.to_numpy(float)).answer.reshape(2, 2)
        return dict(zip(truth, 100.0 * (np.abs(estimate - [0, 1]) <= 1.96 * std), strict=True))
    model = PANEL_MODELS[name](formula=formula.replace("vary(a)", "a") if name.startswith("Linear") else formula).fit(
        rows
    )
    is_dropped = model.structure_["trait"] == "zero"  # which is the truth
    return {
        key: 100.0 if key == "trait" and is_dropped else inside(model, {key: value}) for key, value in truth.items()
    }


PANEL_MODELS = {
    "Multiscale": partial(sv.MultiscaleRegressor, UV),
    "Spatial": partial(sv.SpatialQuantileRegressor, UV, alpha=0.5, smoothness=0.5),
    "Linear, cluster='site'": partial(sv.SmoothedQuantileRegressor, alpha=0, cluster="site"),
}


def panels(settings):
    for name in [*PANEL_MODELS, *["mgcv"] * has_r("mgcv")]:
        found = study(
            partial(panel, name), runs := settings.count(1, 60 if name == "mgcv" else 200), settings, f"panel-{name}"
        )
        columns = {"trait": "Trait of the site", "b": "Covariate of the row"}
        yield {"Model": name, "Runs": runs, **found.apply(_cell).rename(columns)}


def skewed_map(quantile, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((800, 2))
    rows = pd.DataFrame(np.c_[points, rng.normal(size=(800, 3))], columns=[*UV, "a", "b", "c"])
    rows["c"] = 0.6 * rows["c"] + 0.8 * random_field(rng, points, 0.2)
    fields = random_field(rng, points, 0.2) + (1 + 0.5 * random_field(rng, points, 0.3)) * rows.a
    rows["y"] = fields + rows.b + rows.c + rng.exponential(size=800)
    models = {
        "Multiscale": sv.MultiscaleRegressor(UV),
        "Spatial": sv.SpatialQuantileRegressor(UV, alpha=0.5, smoothness=2),
    }
    changes = {"quantile": quantile, "formula": "y ~ vary(a) + b + c"}
    return {name: inside(model.set_params(**changes).fit(rows), {"b": 1, "c": 1}) for name, model in models.items()}


def skewed_maps(settings):
    runs = settings.count(1, 100)
    found = {
        f"τ = {q}": study(partial(skewed_map, q), runs, settings, f"skewed-map-{q}").apply(_cell)
        for q in (0.05, 0.5, 0.95)
    }
    return pd.DataFrame(found).rename_axis("Model").reset_index().to_dict("records")


def nulls(data, seed):
    """Whether the two covariates without an effect are significant at 5%, when they are declared constant."""
    added = with_added_effects(data, seed, 1500)
    added = added._replace(terms=f"{data.terms} + white + clustered + vary(planted)")
    models = {
        "Multiscale": added.estimator(sv.MultiscaleRegressor),
        "Spatial": added.estimator(sv.SpatialQuantileRegressor, alpha=0.5, smoothness=1),
    }
    found = {}
    for name, model in models.items():
        p_values = model.fit(added.frame).standard_errors()["p_value"].reindex(["white", "clustered"])
        found |= {f"{name}, {kind}": 100.0 * (p <= 0.05) for kind, p in p_values.items()}
    return found


def nulls_of_mgcv(data, seed):
    added = with_added_effects(data, seed, 1500)
    added = added._replace(terms=f"{data.terms} + white + clustered + vary(planted)")
    rows = added.estimator(sv.MultiscaleRegressor, levels={}).fit(added.frame)._fits.first.source.data
    names, varies, (points,) = rows.schema.encoder.names, rows.candidates(None), rows.places.values()
    x = (rows.covariates - rows.covariates.mean(axis=0)) / rows.covariates.std(axis=0)
    terms = [f"s(u, v, by = X{j}, k = 30)" if flag else f"X{j}" for j, flag in enumerate(varies, 1)]
    code = f"""d <- data.frame(x); d$u <- s[, 1]; d$v <- s[, 2]; d$y <- y
        fit <- bam(y ~ s(u, v, k = 150) + {" + ".join(terms)}, data = d, discrete = TRUE)
        (coef(fit) / sqrt(diag(fit$Vp)))[c('X{names.index("white") + 1}', 'X{names.index("clustered") + 1}')]"""
    points = (points - points.mean(axis=0)) * [np.cos(np.radians(points[0, 1])) if data.lonlat else 1, 1]
    white, clustered = 100.0 * (np.abs(in_r("mgcv", code, x=x, s=points, y=rows.y).answer) > 1.96)
    return {"mgcv, white": white, "mgcv, clustered": clustered}


def real_nulls(settings):
    for name in ("Boston", "Ames", "Lucas"):
        found = study(
            partial(nulls, real_data(name, settings)), runs := settings.count(1, 60), settings, f"nulls-{name}"
        )
        if has_r("mgcv"):
            peer = partial(nulls_of_mgcv, real_data(name, settings))
            found = found.join(study(peer, settings.count(1, 24), settings, f"nulls-mgcv-{name}"))
        yield {"Data": name, "Runs": runs, **found.apply(mean_and_error, digits=0)}


def equal_effects(name, seed):
    """Whether the test across quantiles rejects at 5%, for an effect that is the same at all and one that is not."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"u": rng.random(600), "v": rng.random(600), "same": rng.normal(size=600), "differs": rng.random(600)}
    )
    field = random_field(rng, rows[UV].to_numpy(), 0.3) * (name == "Multiscale")
    rows["y"] = field + rows.same + rows.differs + (1 + rows.differs) * rng.gamma(4, 0.5, 600)
    model = sv.MultiscaleRegressor(UV, []) if name == "Multiscale" else sv.SmoothedQuantileRegressor(alpha=0)
    model.set_params(quantile=[0.1, 0.5, 0.9], formula="y ~ same + differs").fit(rows)
    return 100.0 * (model.quantile_tests()["p_value"].reindex(["same", "differs"]) <= 0.05)


def across_quantiles(settings):
    for name, runs in (("Linear", 400), ("Multiscale", 100)):
        found = study(partial(equal_effects, name), runs := settings.count(1, runs), settings, f"across-{name}")
        columns = {"same": "Equal effect rejected", "differs": "Unequal effect rejected"}
        yield {"Model": name, "Runs": runs, **found.apply(_cell).rename(columns)}


def run(settings):
    studies = {"tails": tails, "maps": skewed_maps, "panels": panels, "nulls": real_nulls, "across": across_quantiles}
    for name, rows in studies.items():
        if settings.wants(f"intervals-{name}"):
            yield f"intervals-{name}", pd.DataFrame(rows(settings))
