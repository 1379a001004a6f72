"""Man, Pan, Tan and Zhou: Tables 1 to 3, and the additive model on the 2020 happiness data."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.r import has_r, in_r
from reference.replications.study import replicate, side_by_side, summarised, with_errors
from reference.runner import ROOT

SIZES = [(500, 250), (250, 500)]
CELLS = list(product(("normal", "t1.5"), SIZES))
# The printed ℓ₂ errors at the median and the first size, by error law. A number is the elastic net's l1_ratio.
PRINTED = {
    ("sparse", "lasso"): (0.507, 0.454),
    ("sparse", 0.5): (1.268, 1.263),
    ("dense", "lasso"): (1.441, 1.575),
    ("dense", 0.5): (1.210, 1.247),
}
# Table 3 for the group lasso, in the order of CELLS: the ℓ₂ error and the share of null groups that are selected.
PRINTED_GROUPS = [(0.527, 0.018), (0.745, 0.046), (0.662, 0.001), (0.875, 0.003)]
RULES = ["min", "1se"]
PAPER = {"standardize": False, "n_alphas": 30}
CONQUER = """set.seed({seed})
    fit <- conquer.cv.reg(x, y, penalty = 'group', group = group, weights = sqrt(tabulate(group)), kfolds = 10)
    c(fit$coeff.min, fit$coeff.1se)"""


def measures(found, coef, groups):
    """The ℓ₂ error, and the shares of the real and of the null groups that are selected."""
    chosen, real = (np.bincount(groups, np.asarray(values)[1:] != 0) > 0 for values in (found, coef))
    return {"Error": np.linalg.norm(found - coef), "TPR": chosen[real].mean(), "FPR": chosen[~real].mean()}


def one_run(design, options, errors, size, seed):
    X, y, coef = sv.datasets.make_linear(*size, design, errors, random_state=seed)
    model = sv.SmoothedQuantileRegressor(groups=X.attrs.get("groups"), **PAPER, **options).fit(X, y)
    return measures(np.r_[model.intercept_, model.coef_], coef, X.attrs.get("groups", np.arange(size[1])))


def conquer_run(errors, size, seed):
    """The authors' package on the same sample, at the lowest held-out loss and by its one-standard-error rule."""
    X, y, coef = sv.datasets.make_linear(*size, "group", errors, random_state=seed)
    groups = np.array(X.attrs["groups"])
    both = in_r("conquer", CONQUER.format(seed=seed), x=X.to_numpy(), y=y.to_numpy(), group=groups + 1).answer
    pairs = zip(RULES, both.reshape(2, -1), strict=True)
    return {f"{rule} {name}": value for rule, found in pairs for name, value in measures(found, coef, groups).items()}


def cell_name(errors, size):
    return {"Errors": errors, "n": size[0], "p": size[1]}


def tables(settings):
    for (design, penalty), printed in PRINTED.items():
        options = {"penalty": penalty} if isinstance(penalty, str) else {"penalty": "elastic_net", "l1_ratio": penalty}
        for (errors, size), figure in zip(CELLS[: 1 if settings.quick else None : 2], printed, strict=False):
            study, name = partial(one_run, design, options, errors, size), f"linear-{design}-{penalty}-{errors}-{size}"
            found = replicate(study, settings.count(1, 20), settings, name)
            label = penalty if isinstance(penalty, str) else f"elastic net {penalty}"
            row = {"Design": design, "Penalty": label, **cell_name(errors, size)}
            yield row | {"Paper's error": figure, **summarised(found)}


def group_table(settings):
    runs, compares = settings.count(1, 20), has_r("conquer")
    for (errors, size), (error, rate) in zip(CELLS[: 1 if settings.quick else None], PRINTED_GROUPS, strict=False):
        cell, name = cell_name(errors, size), f"groups-{errors}-{size}"
        yield cell | {"Fit": "Paper", "Runs": 100, "Error": error, "TPR": 1.0, "FPR": rate}
        theirs = replicate(partial(conquer_run, errors, size), runs, settings, f"{name}-conquer") if compares else None
        for rule in RULES:
            study = partial(one_run, "group", {"penalty": "group", "selection": rule}, errors, size)
            yield cell | {"Fit": f"Ours, {rule}", **summarised(replicate(study, runs, settings, f"{name}-{rule}"))}
            if compares:
                own = theirs.filter(like=f"{rule} ").rename(columns=lambda column: column.split()[1])
                yield cell | {"Fit": f"conquer, {rule}", **summarised(own)}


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
        yield "linear-tables.csv", pd.DataFrame(tables(settings))
    if settings.wants("linear-groups"):
        table = pd.DataFrame(group_table(settings))
        columns = [f"{name}{end}" for name in ("Error", "TPR", "FPR") for end in ("", " SE")]
        yield "linear-groups.csv", table[["Errors", "n", "p", "Fit", "Runs", *columns]]
        yield "linear-groups", side_by_side(table, ["Errors", "n", "p"], "Fit", with_errors(table, "FPR"))
