"""The general solver beside Clarabel, on total variation over a graph."""

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.harness import against_clarabel, redeclared


def sharp_boundary(n, seed):
    """The effect of x jumps from 1 to 3 at the edge of a disc."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=["u", "v"]).assign(x=rng.normal(size=n))
    effect = 1 + 2.0 * (np.hypot(data["u"] - 0.5, data["v"] - 0.5) < 0.3)
    return data.assign(y=effect * data["x"] + 0.5 * rng.standard_t(3, n)), effect


def run(settings):
    if settings.wants("speed-general"):
        data, _ = sharp_boundary(500 if settings.quick else 10_000, 0)
        fit = sv.Model([sv.Field(["u", "v"], "x", sv.TotalVariation(0.15))], "y").fit(data)
        yield "speed-general", against_clarabel(f"Total variation, n = {len(data):,}", redeclared(fit))
