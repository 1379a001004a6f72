"""Man, Pan, Tan and Zhou: Tables 1 to 3, and the additive model on the 2020 happiness data."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.replications.study import mean_and_error, replicate
from reference.runner import ROOT

SIZES = [(500, 250), (250, 500)]
# The printed ℓ₂ errors: for τ = 0.5 and 0.7, normal and t₁.₅ errors, and the two sizes, the last running fastest.
PRINTED = {
    ("sparse", "lasso"): (0.507, 0.861, 0.454, 0.825, 0.530, 0.895, 0.561, 1.023),
    ("sparse", 0.7): (0.943, 1.617, 0.899, 1.695, 0.988, 1.676, 1.073, 1.873),
    ("sparse", 0.5): (1.268, 2.119, 1.263, 2.265, 1.321, 2.189, 1.454, 2.421),
    ("sparse", 0.3): (1.602, 2.586, 1.642, 2.725, 1.672, 2.647, 1.842, 2.863),
    ("dense", "lasso"): (1.441, 3.018, 1.575, 4.340, 1.508, 3.054, 1.912, 4.896),
    ("dense", 0.7): (1.243, 2.184, 1.296, 2.479, 1.289, 2.222, 1.487, 2.743),
    ("dense", 0.5): (1.210, 2.192, 1.247, 2.406, 1.237, 2.174, 1.410, 2.600),
    ("dense", 0.3): (1.260, 2.787, 1.316, 2.709, 1.291, 2.782, 1.491, 2.889),
    ("group", "lasso"): (0.707, 1.154, 0.948, 1.510, 0.753, 1.252, 1.223, 1.896),
    ("group", "group"): (0.527, 0.745, 0.662, 0.875, 0.550, 0.780, 0.862, 1.074),
}


def one_run(design, penalty, quantile, errors, size, standardize, seed):
    X, y, coef = sv.datasets.make_linear(*size, design, errors, quantile, seed)
    options = {"penalty": penalty} if isinstance(penalty, str) else {"penalty": "elastic_net", "l1_ratio": penalty}
    options |= {} if standardize else {"standardize": False, "n_alphas": 30}
    model = sv.SmoothedQuantileRegressor(quantile, groups=X.attrs.get("groups"), **options).fit(X, y)
    chosen, real = model.coef_ != 0, coef.to_numpy()[1:] != 0
    return {
        "error": np.linalg.norm(np.r_[model.intercept_, model.coef_] - coef),
        "TPR": chosen[real].mean(),
        "FPR": chosen[~real].mean(),
    }


def tables(settings):
    runs = settings.count(1, 4)
    for (design, penalty), printed in PRINTED.items():
        for (quantile, errors, size), figure in zip(
            product((0.5, 0.7), ("normal", "t1.5"), SIZES), printed, strict=True
        ):
            if settings.quick and (quantile, errors, size) != (0.5, "normal", SIZES[0]):
                continue
            study = partial(one_run, design, penalty, quantile, errors, size)
            theirs = replicate(partial(study, False), runs, settings)
            defaults = (
                mean_and_error(replicate(partial(study, True), runs, settings)["error"], 2)
                if isinstance(penalty, str)
                else ""
            )
            yield {
                "Design": design,
                "Penalty": penalty if isinstance(penalty, str) else f"net {penalty}",
                "τ": quantile,
                "Errors": errors,
                "n, p": "{}, {}".format(*size),
                "Paper": figure,
                "Its settings": mean_and_error(theirs["error"], 2),
                "TPR": f"{theirs['TPR'].mean():.2f}",
                "FPR": f"{theirs['FPR'].mean():.2f}",
                "Defaults": defaults,
            }


def happiness(path, settings):
    countries = pd.read_csv(path).drop(columns="Country name")
    model = sv.FusedAdditiveRegressor(quantile=[0.2, 0.5, 0.8]).fit(
        countries.drop(columns="Ladder score"), countries["Ladder score"]
    )
    if not settings.quick:
        (ROOT / "docs" / "figures").mkdir(exist_ok=True)
        model.plot().savefig(ROOT / "docs" / "figures" / "happiness.png", dpi=70)
    rises = {
        f"τ = {fit.quantile}": {name: f"{step.iloc[-1] - step.iloc[0]:+.2f}" for name, step in fit.steps_.items()}
        for fit in model.estimators_
    }
    return pd.DataFrame(rises).rename_axis("Change over the covariate's range").reset_index()


def run(settings):
    if settings.wants("happiness") and (path := settings.data("happiness_2020.csv")):
        yield "happiness", happiness(path, settings)
    if settings.wants("linear-tables"):
        yield "linear-tables", pd.DataFrame(tables(settings))
