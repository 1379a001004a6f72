"""Hou, Meng and Tian: Table 6, Lucas County, and the comparison behind our defaults."""

from functools import partial

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.replications.study import mean_and_error, replicate, summarised, with_errors
from svcqr_cvx.datasets.bundled import LUCAS_FORMULA, lucas_split
from svcqr_cvx.geometry.graphs import default_graph
from svcqr_cvx.model.losses.check import CheckLoss

CANDIDATES, TRUTH = ["x1", "x2", "x3", "x4"], ["varying", "constant", "varying", "constant"]
PAPER = {"graph": sv.KNNGraph(), "gamma": 1.0, "varying_intercept": False, "folds": "blocks", "selection": "min"}
PAPER |= {"standardize": False, "threshold": 0.1}  # the paper only calls its κ small
SIZES = (1000, 2000)
# Global error, the MSE of the two fields, specificity and check loss.
TABLE_6 = {
    "normal": (0.098, 0.195, 0.159, 1, 0.474),
    "laplace": (0.193, 0.405, 0.341, 0.985, 1.075),
    "heteroskedastic": (0.086, 0.182, 0.150, 1, 0.494),
    "t3": (0.113, 0.234, 0.194, 1, 0.630),
    "contaminated": (0.107, 0.226, 0.186, 1, 0.634),
    "cauchy": (0.156, 0.333, 0.277, 0.990, 6.611),
}
MEASURES = ["Global error", "MSE x1", "MSE x3", "Specificity", "Check loss", "All four right"]
SPARSE = {"selection": "sparse"}
"""These studies compare rules that select by cross-validation alone, as the paper does."""
CHOICES = {
    "Ours": {},
    "The paper's graph": {"graph": sv.KNNGraph()},
    "First-order roughness": {"graph": default_graph(order=1)},
    "Block folds": {"folds": "blocks"},
    "Constant intercept": {"varying_intercept": False},
    "Lowest held-out loss": {"selection": "min"},
    "No adaptive weights": {"adaptive": False},
}


def global_error(misses):
    return np.linalg.norm(misses[["intercept", "z1", "z2"]]) + np.linalg.norm(misses[CANDIDATES])


def one_run(errors, n, options, seed):
    X, y, coef = sv.datasets.make_spatial(n, errors, seed)
    model = sv.SpatialQuantileRegressor(["u", "v"], CANDIDATES, **options).fit(X, y)
    effects, found = model.coef_at(X), model.structure_[CANDIDATES]
    values = [
        global_error((effects - coef).mean()),
        *((effects - coef)[["x1", "x3"]] ** 2).mean(),
        (found[["x2", "x4"]] != "varying").mean(),
        -model.score(*sv.datasets.make_spatial(1000, errors, 10_000 + seed)[:2]),
        found.tolist() == TRUTH,
    ]
    exact = {"Specificity without κ": (effects[["x2", "x4"]].nunique() == 1).mean()}
    return dict(zip(MEASURES, values, strict=True)) | exact


def oracle_run(errors, n, seed):
    """A median regression that is told both fields, and so has only the global effects left to estimate."""
    X, y, coef = sv.datasets.make_spatial(n, errors, seed)
    x = X.drop(columns=["u", "v"])
    noise = y - coef["intercept"] - (x * coef[x.columns]).sum(axis=1)
    fit = sv.SmoothedQuantileRegressor(alpha=0, bandwidth=0).fit(x, noise)
    return {"Global error": global_error(pd.Series([fit.intercept_, *fit.coef_], coef.columns))}


def repeated(errors, n, name, options, settings):
    study = partial(one_run, errors, n, options)
    return replicate(study, settings.count(1, 20), settings, f"spatial-{errors}-{n}-{name}")


def simulation(settings):
    """The oracle has every law at both sizes. Our fits have three laws, and both sizes under the normal one."""
    for errors, printed in list(TABLE_6.items())[: 1 if settings.quick else None]:
        yield {"Errors": errors, "n": 1000, "Fit": "Paper", "Runs": 100, **dict(zip(MEASURES, printed, strict=False))}
        for n in SIZES:
            cell, fits = {"Errors": errors, "n": n}, {}
            if errors == "normal":
                fits["Its settings"] = PAPER
            if errors == "normal" or (errors in ("t3", "cauchy") and n == 1000):
                fits["Ours"] = SPARSE
            for name, options in fits.items():
                yield cell | {"Fit": name, **summarised(repeated(errors, n, name, options, settings))}
            study = partial(oracle_run, errors, n)
            found = replicate(study, settings.count(2, 100), settings, f"spatial-{errors}-{n}-oracle")
            yield cell | {"Fit": "Oracle", **summarised(found)}


def simulation_tables(settings):
    table = pd.DataFrame(simulation(settings))
    cell = ["Errors", "n", "Fit", "Runs"]
    measures = [f"{name}{end}" for name in (*MEASURES, "Specificity without κ") for end in ("", " SE")]
    yield "spatial-simulation.csv", table[cell + measures]
    normal = table[table["Errors"] == "normal"]
    yield "spatial-simulation", normal[cell[1:]].join([with_errors(normal, name) for name in MEASURES[:4]])


def boosted(train, test, quantile):
    import lightgbm

    both = pd.concat([train, test])
    features = pd.get_dummies(both.drop(columns="price"), dtype=float).to_numpy()
    options = {
        "objective": "quantile",
        "alpha": quantile,
        "learning_rate": 0.05,
        "num_leaves": 63,
        "num_threads": 1,
        "verbose": -1,
    }
    return lightgbm.train(options, lightgbm.Dataset(features[: len(train)], np.log(train["price"])), 1000).predict(
        features[len(train) :]
    )


def lucas(settings):
    train, test = lucas_split(rows=1500 if settings.quick else None)
    shared = {"coords": ["x", "y"], "n_jobs": settings.n_jobs}
    plain, numeric = (
        LUCAS_FORMULA.replace("vary(", "("),
        "log(price) ~ age + log(TLA) + log(lotsize) + rooms + beds + garagesqft + baths",
    )
    means = sv.LocalLassoRegressor(formula=numeric, alpha=0, degree=0, kernel="bisquare", **shared).fit(train)
    offsets = np.log(train["price"]) - means.predict(train)
    contenders = {
        "Spatial model, sparse": lambda q: (
            sv.SpatialQuantileRegressor(formula=LUCAS_FORMULA, quantile=q, **SPARSE, **shared).fit(train).predict(test)
        ),
        "Global quantile regression": lambda q: (
            sv.SmoothedQuantileRegressor(q, formula=plain, alpha=0, bandwidth=0).fit(train).predict(test)
        ),
        "GWR, shifted to the quantile": lambda q: means.predict(test) + offsets.quantile(q),
        "LightGBM with coordinates": partial(boosted, train, test),
    }
    yield {"Fit": "Paper's SS-SVCQR (its own split)", "τ = 0.25": "0.1262", "τ = 0.5": "0.1310", "τ = 0.75": "0.0999"}
    for name, predict in contenders.items():
        losses = {f"τ = {q}": CheckLoss(q).value(np.log(test["price"]) - predict(q)).mean() for q in (0.25, 0.5, 0.75)}
        yield {"Fit": name} | {level: f"{loss:.4f}" for level, loss in losses.items()}


def choices(settings):
    train, test = lucas_split(rows=600 if settings.quick else 4000)
    for name, change in CHOICES.items():
        options = SPARSE | change
        found = repeated("normal", 1000, name, options, settings)
        model = sv.SpatialQuantileRegressor(["x", "y"], formula=LUCAS_FORMULA, **options).fit(train)
        row = {"Setting": name, **found[["MSE x1", "MSE x3", "All four right"]].apply(mean_and_error)}
        yield row | {"Lucas check loss": f"{-model.score(test):.4f}"}


def run(settings):
    if settings.wants("spatial-simulation"):
        yield from simulation_tables(settings)
    for name, study in (("spatial-lucas", lucas), ("spatial-defaults", choices)):
        if settings.wants(name):
            yield name, pd.DataFrame(study(settings))
