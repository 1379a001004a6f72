"""Whether stated rates hold: the test of variation over time, and the multiscale model's intervals."""

from functools import partial

import pandas as pd

import svcqr_cvx as sv
from reference.replications.multiscale import FIRST_SEED, percent
from reference.replications.multiscale_designs import DESIGNS, UV
from reference.replications.study import replicate


def over_time(scenario, seed):
    X, y, truth = sv.datasets.make_longitudinal(scenario, 100, 5, 18, random_state=FIRST_SEED + seed)
    model = sv.TimeVaryingRegressor("t", "id", alpha=0.1, smoothness=0.1, alpha_constant=0).fit(X, y)
    varies = truth.structure == "varying"
    called = model.variation_tests()["p_value"][varies.index] <= 0.05
    return {"Nulls called varying": called[~varies].mean(), "Power": called[varies].mean()}


def time_tests(settings):
    scenarios = {"A": "Irregular visits", "C": "Correlated errors", "D": "t₃ errors", "E": "Covariates that change"}
    for scenario, name in scenarios.items():
        found = replicate(partial(over_time, scenario), runs := settings.count(1, 50), settings, f"time-{scenario}")
        yield {"Scenario": f"{scenario}: {name}", "Runs": runs, **found.apply(percent)}


def covers(design, quantile, seed):
    X, y, truth = DESIGNS[design](FIRST_SEED + 1000 + seed, 500)
    model = sv.MultiscaleRegressor(UV, quantile=quantile).fit(X, y)
    errors, means = model.standard_errors(), truth.iloc[:, 1:-1].mean()
    found = errors.reindex(means.index).iloc[:, -2:]
    inside = (found.iloc[:, 0] <= means) & (means <= found.iloc[:, 1])
    return {
        "Constant effect covered": inside["constant"],
        "Means of varying effects covered": inside.drop("constant").mean(),
        "Zero effect called zero": model.structure_["zero"] == "zero",
    }


def intervals(settings):
    for design in DESIGNS:
        for quantile in (0.5, 0.9):
            runs = settings.count(1, 150)
            found = replicate(partial(covers, design, quantile), runs, settings, f"intervals-{design}-{quantile}")
            yield {"Design": design, "τ": quantile, "Runs": runs, **found.apply(percent)}


def run(settings):
    for name, study in {"time": time_tests, "intervals": intervals}.items():
        if settings.wants(f"calibration-{name}"):
            yield f"calibration-{name}", pd.DataFrame(study(settings))
