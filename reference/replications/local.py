"""Wang, Xu and Yan: Tables 1 to 3. Brooks, Zhu and Lu: its simulation, and Boston."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.local import dublin
from reference.replications.study import mean_and_error, replicate, side_by_side, summarised

RHOS = (0, 0.9)
# Under normal errors, the fewest right of 200 among the six coefficients, at each ρ.
PRINTED = {
    "I": {"Epanechnikov": (181, 171), "Gaussian": (200, 200)},
    "II": {"Epanechnikov": (200, 99), "Gaussian": (181, 84)},
}
PAPER = {
    "standardize": False,
    "criterion": "paper",
    "threshold": 0.05,
    "bandwidth": [round(0.2 + 0.05 * k, 2) for k in range(1, 21)],
    "alpha": [10 * k for k in range(1, 21)],
}
OURS = {"Defaults": {}, "reweight=True": {"reweight": True}}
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


def classed(model, rho, options, seed):
    X, y, coef = sv.datasets.make_gw(model, rho, random_state=seed)
    fit = sv.GWQuantileRegressor(["u", "v"], **options).fit(X, y)
    found = np.array(list(letters(fit)))
    right = found == np.select([coef.nunique() > 1, coef.iloc[0] != 0], ["V", "C"], "Z")
    shares = {"All right": right.all(), "All varying": (found == "V").all()}
    return dict(zip(coef, right, strict=True)) | shares | {"Least alpha": fit.alpha_ == fit.cv_results_["alpha"].min()}


def identification(settings):
    """Each row has the share of runs that class each coefficient rightly, and the lowest of those shares."""
    for model, (k, rho) in product(PRINTED, enumerate(RHOS[: 1 if settings.quick else None])):
        cell, fits = {"Model": model, "ρ": f"{rho:g}"}, {}
        for kernel, printed in PRINTED[model].items():
            yield cell | {"Fit": f"Paper, {kernel}", "Runs": 200, "Hardest": printed[k] / 200}
            fits[f"Its settings, {kernel}"] = (options := PAPER | {"kernel": kernel.lower()})
            if (model, rho) == ("I", 0):
                fits[f"Without δ, {kernel}"] = options | {"threshold": 0.0}
        for name, options in (fits | OURS).items():
            study = partial(classed, model, rho, options)
            found = replicate(study, settings.count(1, 20), settings, f"gw-{model}-{rho}-{name}")
            found.insert(0, "Hardest", found[found.iloc[:, :6].mean().idxmin()])
            yield cell | {"Fit": name, **summarised(found)}


def identification_summary(table):
    cells = side_by_side(table, ["Model", "ρ"], "Fit", table["Hardest"].map("{:.2f}".format))
    for kernel in PRINTED["I"]:
        cells[kernel] = cells[f"Its settings, {kernel}"] + " [" + cells[f"Paper, {kernel}"] + "]"
    return cells[["Model", "ρ", *PRINTED["I"], *OURS]]


def voters(path, settings):
    X, y = dublin(path)
    grids = {"standardize": False, "criterion": "paper", "alpha": [2.5 * k for k in range(1, 21)]}
    grids["bandwidth"] = [round(3 + 0.1 * k, 1) for k in range(1, 21)]
    for quantile in (0.5,) if settings.quick else DUBLIN:
        yield {
            "τ": quantile,
            "Fit": "Paper",
            "Width": "3.7" if quantile < 0.75 else "3.8",
            "Classes": DUBLIN[quantile],
        }
        for name, stretch, options in [
            ("Its settings, 10 km units", 1, grids | {"threshold": 0.05}),
            ("The same without δ", 1, grids),
            ("Its settings, 1 km units", 10, grids | {"threshold": 0.05}),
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


def lagr_tables(settings):
    """The nine settings with the larger noise, and then for each ρ the means over the surfaces."""
    cases = list(product(("step", "gradient", "parabola"), (0, 0.5, 0.9), [1]))[: 2 if settings.quick else None]
    runs = settings.count(2, 20)
    found = {case: replicate(partial(surfaces, *case), runs, settings, "lagr-{}-{}-{}".format(*case)) for case in cases}
    rows = [{"Surface": case[0], "ρ": case[1], "σ²": case[2], **summarised(each)} for case, each in found.items()]
    yield "lagr-simulation.csv", pd.DataFrame(rows)
    # Settings share their seeds, so a standard error is taken over the seeds' means.
    by_seed = pd.concat(found, names=["surface", "rho", "variance", "seed"]).groupby(["rho", "seed"]).mean()
    rows = [{"ρ": f"{rho:g}", **each.apply(mean_and_error, digits=1)} for rho, each in by_seed.groupby("rho")]
    yield "lagr-simulation", pd.DataFrame(rows)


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
        table = pd.DataFrame(voters(path, settings))[["τ", "Fit", "Width", "alpha", "Classes"]]
        yield "gw-dublin.csv", table
        yield "gw-dublin", side_by_side(table.assign(τ=table["τ"].map("τ = {}".format)), ["Fit"], "τ", table["Classes"])
    if settings.wants("lagr-boston"):
        yield "lagr-boston", boston()
    if settings.wants("lagr-simulation"):
        yield from lagr_tables(settings)
    if settings.wants("gw-tables"):
        yield "gw-tables.csv", (table := pd.DataFrame(identification(settings)))
        yield "gw-tables", identification_summary(table)
