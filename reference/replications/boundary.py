"""Total variation beside the Laplacian, on an effect that jumps at a boundary. Both are tuned."""

import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.general import sharp_boundary
from reference.replications.study import mean_and_error, replicate

PENALTIES = {"Total variation": sv.TotalVariation(), "Laplacian": sv.Smooth()}


def one_run(seed):
    data, effect = sharp_boundary(1000, seed)
    fits = {name: sv.Model([sv.Field(["u", "v"], "x", penalty)], "y").fit(data) for name, penalty in PENALTIES.items()}
    return {name: ((fit.coef_at(data)["x"] - effect) ** 2).mean() for name, fit in fits.items()}


def run(settings):
    if settings.wants("boundary"):
        runs = settings.count(2, 20)
        errors = replicate(one_run, runs, settings, "boundary").apply(mean_and_error)
        yield (
            "boundary",
            pd.DataFrame(
                {"Penalty": errors.index, "Runs": runs, "Mean squared error of the effect": errors.to_numpy()}
            ),
        )
