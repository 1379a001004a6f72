"""The coverage of the bands of predictions, and of the intervals of totals, at the sites and between them."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import svcqr_cvx as sv
from reference.replications.multiscale import percent
from reference.replications.multiscale_designs import DESIGNS, UV
from reference.replications.study import replicate
from svcqr_cvx.tuning.folds import blocks

FIRST_SEED = 290_000
"""No seed from here on was used while the rules were written."""
N_ROWS, N_NEW, N_AREAS, TRIALS, QUANTILE = 600, 600, 8, 20, 0.8
TARGETS = {
    "Mean": {"loss": "squared"},
    "Quantile 0.8": {"quantile": QUANTILE},
    "Counts": {"loss": "poisson"},
    "Overdispersed counts": {"loss": "negative_binomial"},
    "Shares": {"loss": "binomial", "trials": "trials"},
}


def outcome(target, eta, rng):
    """The responses, and the true mean or quantile. The effects are scaled to suit each."""
    if target in ("Mean", "Quantile 0.8"):
        return eta + rng.normal(size=len(eta)), eta + stats.norm.ppf(QUANTILE) * (target != "Mean")
    if target == "Shares":
        return rng.binomial(TRIALS, share := special.expit(0.3 * eta - 1)), share
    mean = np.exp(0.2 * eta + 1.5)
    return rng.poisson(mean * (rng.gamma(5, 1 / 5, len(eta)) if target != "Counts" else 1)), mean


def covered(design, target, seed):
    """The sites that the fit sees are a random half, so the others lie between them."""
    (X, _, effects), rng = DESIGNS[design](seed, N_ROWS + N_NEW), np.random.default_rng([seed, 2])
    eta = (effects["intercept"] + (X[effects.columns[1:]] * effects.iloc[:, 1:]).sum(axis=1)).to_numpy()
    (y, truth), X = outcome(target, eta, rng), X.assign(**{"trials": TRIALS} if target == "Shares" else {})
    found = {}
    with warnings.catch_warnings(action="ignore"):
        model = sv.MultiscaleRegressor(UV, **TARGETS[target]).fit(X[:N_ROWS], y[:N_ROWS])
        for where, rows in {"at sites": slice(N_ROWS), "between": slice(N_ROWS, None)}.items():
            bands, areas = model.predict_bands(X[rows]), np.eye(N_AREAS)[blocks(X[rows][UV].to_numpy(), N_AREAS)]
            found[f"Bands {where}"] = np.mean((bands["lower"] <= truth[rows]) & (truth[rows] <= bands["upper"]))
            lower, upper = np.quantile(model.draws(X[rows]) @ areas, [0.025, 0.975], axis=0)
            found[f"Totals {where}"] = np.mean((lower <= truth[rows] @ areas) & (truth[rows] @ areas <= upper))
    return found


def _one_run(design, target, seed):
    return covered(design, target, FIRST_SEED + seed)


def run(settings):
    rows = []
    for design, target in ((design, target) for design in DESIGNS for target in TARGETS):
        name = f"predictions-{design}-{target}"
        found = replicate(partial(_one_run, design, target), settings.count(1, 24), settings, name)
        rows.append({"Design": design, "Of": target, **found[sorted(found)].apply(percent)})
    yield "predictions-coverage", pd.DataFrame(rows)
