"""Wang, Xu and Yan: Tables 1 to 3. Brooks, Zhu and Lu: the 18 simulation settings, and Boston."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.local import dublin
from reference.replications.study import mean_and_error, replicate

LAWS = ["normal", "t3", "contaminated", "logistic"]
# The fewest right of 200 among the six coefficients, with the Epanechnikov kernel, at ρ = 0, 0.5 and 0.9.
PRINTED = {
    "I": [(181, 179, 171), (193, 190, 120), (194, 199, 144), (185, 180, 101)],
    "II": [(200, 200, 99), (196, 192, 97), (196, 196, 50), (180, 168, 35)],
}
PAPER = {
    "standardize": False,
    "criterion": "paper",
    "bandwidth": [0.25, 0.3, 0.4, 0.6],
    "alpha": [10, 20, 30, 50, 70, 100, 140, 200],
}
DUBLIN = {0.25: "VVVVVZZVV", 0.5: "VVVVVZZVV", 0.75: "VVVVVZZVV"}
BOSTON = {
    "CRIM": (-0.07, 0.08, 0.49),
    "RM": (1.92, 1.43, 0.02),
    "RAD": (-0.08, 0.13, 0.37),
    "TAX": (0, 0, 1),
    "LSTAT": (-0.72, 0.16, 0.01),
}


def letters(fit):
    return "".join(kind[0].upper() for kind in fit.summary().table["structure"])


def classed(model, rho, errors, options, seed):
    X, y, coef = sv.datasets.make_gw(model, rho, errors, random_state=seed)
    truth = np.select([coef.nunique() > 1, coef.iloc[0] != 0], ["V", "C"], "Z")
    return dict(zip(coef, truth == list(letters(sv.GWQuantileRegressor(["u", "v"], **options).fit(X, y))), strict=True))


def identification(settings):
    for model, (law, errors), (k, rho) in product(
        PRINTED, enumerate(LAWS[: 1 if settings.quick else None]), enumerate((0, 0.5, 0.9))
    ):
        row = {"Model": model, "Errors": errors, "ρ": f"{rho:g}", "Paper": f"{PRINTED[model][law][k] / 200:.2f}"}
        for name, options in (("Its settings", PAPER), ("Defaults", {})):
            runs = settings.count(1, 60 if not options and errors == "normal" and rho < 0.9 else 5)
            found = replicate(partial(classed, model, rho, errors, options), runs, settings)
            row[name] = f"{mean_and_error(found[found.mean().idxmin()], 2)} of {runs}"
        yield row


def voters(path, settings):
    X, y = dublin(path)
    grids = {"standardize": False, "criterion": "paper", "alpha": [2.5, 5, 10, 15, 20, 30, 40, 50]}
    for quantile in (0.5,) if settings.quick else DUBLIN:
        yield {
            "τ": quantile,
            "Fit": "Paper, δ = 0.05",
            "Width": "3.7" if quantile < 0.75 else "3.8",
            "Classes": DUBLIN[quantile],
        }
        for name, stretch, options in [
            ("Its settings, 10 km units", 1, grids | {"bandwidth": [3.1, 3.7, 4.3, 5]}),
            ("The same with δ = 0.05", 1, grids | {"bandwidth": [3.1, 3.7, 4.3, 5], "threshold": 0.05}),
            ("Its settings, 1 km units", 10, grids | {"bandwidth": [3.1, 3.7, 4.3, 5]}),
            ("Defaults", 1, {}),
        ]:
            fit = sv.GWQuantileRegressor(["u", "v"], quantile=quantile, **options).fit(
                X.assign(u=stretch * X["u"], v=stretch * X["v"]), y
            )
            width = f"{fit.bandwidth_:g}" if fit.bandwidth_ else f"{fit.n_neighbors_} sites"
            yield {"τ": quantile, "Fit": name, "Width": width, "alpha": fit.alpha_, "Classes": letters(fit)}


def surfaces(surface, rho, variance, seed):
    X, y, coef = sv.datasets.make_lagr(surface, rho, variance, random_state=seed)
    lagr, nulls = sv.LocalLassoRegressor(["u", "v"]).fit(X, y), ["x2", "x3", "x4", "x5"]
    plain = sv.LocalLassoRegressor(["u", "v"], alpha=0, n_neighbors=lagr.n_neighbors_)
    found = {
        "LAGR": lagr.coef_at(X),
        "None": plain.fit(X, y).coef_at(X),
        "Oracle": plain.fit(X.drop(columns=nulls), y).coef_at(X),
    }
    errors = {f"x1: {name}": 1e3 * ((effects["x1"] - coef["x1"]) ** 2).mean() for name, effects in found.items()}
    errors |= {f"Nulls: {name}": 1e3 * (found[name][nulls] ** 2).to_numpy().mean() for name in ("LAGR", "None")}
    return errors | {"Nulls at zero, %": 100 * (found["LAGR"][nulls] == 0).to_numpy().mean()}


def lagr_settings(settings):
    cases = list(product(("step", "gradient", "parabola"), (0, 0.5, 0.9), (0.25, 1)))
    for case in cases[: 2 if settings.quick else None]:
        found = replicate(partial(surfaces, *case), settings.count(2, 5), settings)
        yield {"Surface": case[0], "ρ": f"{case[1]:g}", "σ²": f"{case[2]:g}", **found.apply(mean_and_error, digits=1)}


def boston():
    tracts, rows = (
        sv.datasets.load_boston(),
        {name: {"Covariate": name, "Paper": "{:.2f}, {:.2f}, {:.2f}".format(*row)} for name, row in BOSTON.items()},
    )
    shared = {"coords": ["LON", "LAT"], "formula": f"MEDV ~ {' + '.join(BOSTON)}"}
    for title, options in (
        ("Its settings", {"neighbor_fraction": 0.2, "standardize": False}),
        ("Defaults", {"lonlat": True}),
    ):
        effects = sv.LocalLassoRegressor(**shared, **options).fit(tracts).coef_at(tracts)
        for name, row in rows.items():
            row[title] = f"{effects[name].mean():.2f}, {effects[name].std():.2f}, {(effects[name] == 0).mean():.2f}"
    return pd.DataFrame(rows.values())


def run(settings):
    if settings.wants("gw-dublin") and (path := settings.data("dublin.csv")):
        yield "gw-dublin", pd.DataFrame(voters(path, settings))[["τ", "Fit", "Width", "alpha", "Classes"]]
    if settings.wants("lagr-boston"):
        yield "lagr-boston", boston()
    if settings.wants("lagr-simulation"):
        yield "lagr-simulation", pd.DataFrame(lagr_settings(settings))
    if settings.wants("gw-tables"):
        yield "gw-tables", pd.DataFrame(identification(settings))
