"""The spatial solver beside Clarabel, and its hot loop beside the speed of memory."""

import time

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.harness import against_clarabel, redeclared, table
from svcqr_cvx.datasets.bundled import LUCAS_FORMULA
from svcqr_cvx.fast.fields.smoother import Smoother
from svcqr_cvx.fast.fields.splitting import Splitting
from svcqr_cvx.fast.fields.structure import Fields
from svcqr_cvx.terms.scaling import robust_scale

PAPER = {"graph": sv.KNNGraph(), "adaptive": False, "varying_intercept": False}


def lucas(rows=None):
    """The paper's terms and graph, with standardised covariates and the response as it is."""
    sales = sv.datasets.load_lucas()[:rows]
    price = np.log(sales["price"])
    scale = robust_scale(price.to_numpy(), np.ones(len(sales)))
    return sv.SpatialQuantileRegressor(["x", "y"], formula=LUCAS_FORMULA, alpha=10, smoothness=5 * scale, **PAPER).fit(
        sales
    )


def hot_loop(case, problem):
    fields = Fields(problem)
    iterate = Splitting(fields, Smoother(fields.roughness, fields.terms[0].constraint), fields.curvature(), None)
    arrays = [iterate.state, iterate.smooth, iterate.x, iterate.columns, iterate.site, iterate.share, iterate.y]
    arrays += [
        iterate.low,
        iterate.high,
        iterate.u,
        *(part for factor in iterate.factors for part in factor.triangle.arrays),
    ]
    stream = np.ones(sum(array.nbytes for array in arrays) // 8)

    def fastest(work):
        times = []
        for _ in range(30):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        return 1e3 * min(times)

    step, once = fastest(iterate.step), fastest(lambda: stream @ stream)
    return {
        "Case": case,
        "Arrays, MB": stream.nbytes / 1e6,
        "Step, ms": step,
        "Stream once, ms": once,
        "Ratio": step / once,
    }


def run(settings):
    n = 500 if settings.quick else 5000
    X, y, _ = sv.datasets.make_spatial(n, random_state=0)
    fits = {
        f"Simulation, n = {n:,}": sv.SpatialQuantileRegressor(
            ["u", "v"], ["x1", "x2", "x3", "x4"], alpha=3, smoothness=1, **PAPER
        ).fit(X, y),
        "Lucas": lucas(1500 if settings.quick else None),
    }
    if settings.wants("speed-spatial"):
        yield "speed-spatial", table(against_clarabel(case, redeclared(fit)) for case, fit in fits.items())
    if settings.wants("hot-loop"):
        yield "hot-loop", pd.DataFrame([hot_loop(case, fit.problem_) for case, fit in fits.items()])
