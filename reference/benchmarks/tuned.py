"""The time to a tuned answer: whole fits with the defaults, beside peers that also estimate their own smoothness."""

import time
from functools import partial

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.harness import Timed, measure
from reference.benchmarks.r import has_r
from reference.replications import multiscale_peers as peers
from reference.replications.multiscale_designs import UV, rough, several_scales
from svcqr_cvx.datasets.bundled import lucas_split
from svcqr_cvx.linalg.gridded import NODES, GriddedCosines

LUCAS_EFFECTS = ["age", "TLA", "lotsize"]


def ours(X, y, **params):
    def fit():
        model = sv.MultiscaleRegressor(UV, n_jobs=2, **params).fit(X, y)
        assert model.certificate_.certified
        return model

    found = measure(fit)
    return Timed(found.answer.coef_at(X).to_numpy(), found.seconds, found.megabytes)


def bam(X, y, knots):
    """On one thread or two, whichever is faster."""
    data = X[UV].to_numpy(), X.iloc[:, 2:].to_numpy(), y.to_numpy()
    return min((peers.timed_mgcv(*data, knots=knots, threads=count) for count in (1, 2)), key=lambda run: run.seconds)


def rows(case, results, error, label="Error"):
    first = next(iter(results.values()))
    for name, found in results.items():
        times = {"Seconds": found.seconds, "Times ours": found.seconds / first.seconds}
        yield {"Case": case * (found is first), "Solver": name, **times, label: error(found.answer)}


def error_of(truth):
    return lambda effects: np.sqrt(np.mean((effects - truth.to_numpy()) ** 2, axis=0)).sum()


def papers(seed, n):
    return sv.datasets.make_spatial(n, random_state=seed)


def against_bam(settings):
    """Each case has bam's numbers of knots, for the intercept and for an effect: few for speed, more for accuracy."""
    cases = [
        ("SS-SVCQR's simulation", papers, 10_000, [(30, 30), (30, 60)]),
        ("SS-SVCQR's simulation", papers, 100_000, [(30, 30), (30, 100)]),
        ("Several scales", several_scales, 10_000, [(50, 50), (200, 150)]),
        ("Rough", rough, 10_000, [(200, 150)]),
    ]
    for name, design, n, sizes in [("Rough", rough, 600, [(20, 20)])] if settings.quick else cases:
        X, y, truth = design(0, n)
        results = {"svcqr-cvx, median": ours(X, y), "svcqr-cvx, mean": ours(X, y, loss="squared")}
        for knots in sizes if has_r("mgcv") else ():
            results[f"bam, k = {knots[0]} and {knots[1]}"] = bam(X, y, knots)
        yield from rows(f"{name}, n = {n:,}", results, error_of(truth))


def against_mgwr(settings):
    X, y, truth = several_scales(0, 100 if settings.quick else 1500)
    columns = truth.columns[1 : 2 if settings.quick else None]
    X, truth = X[[*UV, *columns]], truth[["intercept", *columns]]
    results = {"svcqr-cvx": ours(X, y)}
    results["mgwr's MGWR"] = measure(partial(peers.mgwr, X[UV].to_numpy(), X[columns].to_numpy(), y.to_numpy()))
    yield from rows(f"Several scales, n = {len(y):,}", results, error_of(truth))


def against_gpboost(settings):
    """Vecchia's approximation, without which it cannot take this many rows."""
    import gpboost

    parts = lucas_split(rows=400 if settings.quick else None)
    (points, new_points), (y, new_y) = ([part[key].to_numpy(float) for part in parts] for key in (["x", "y"], "price"))
    x, new_x = (np.column_stack([part["age"], np.log(part[LUCAS_EFFECTS[1:]])]) for part in parts)
    x, new_x = ((values - x.mean(axis=0)) / x.std(axis=0) for values in (x, new_x))
    points, new_points = ((values - points.mean(axis=0)) / 1000 for values in (points, new_points))

    def by_us(loss):
        model, start = sv.MultiscaleRegressor([0, 1], loss=loss, n_jobs=2), time.perf_counter()
        model.fit(np.c_[points, x], np.log(y))
        seconds = time.perf_counter() - start
        return Timed(model.predict(np.c_[new_points, new_x]), seconds)

    def by_them():
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_parallel_threads": 2}
        start, model = time.perf_counter(), gpboost.GPModel(gp_coords=points, gp_rand_coef_data=x, **options)
        model.fit(np.log(y), np.c_[np.ones(len(y)), x])
        seconds, new = time.perf_counter() - start, {"gp_coords_pred": new_points, "gp_rand_coef_data_pred": new_x}
        return Timed(model.predict(**new, X_pred=np.c_[np.ones(len(new_y)), new_x])["mu"], seconds)

    contenders = {"svcqr-cvx, median": partial(by_us, "check"), "svcqr-cvx, mean": partial(by_us, "squared")}
    results = {name: measure(fit) for name, fit in (contenders | {"GPBoost, mean": by_them}).items()}
    return rows(f"Lucas, n = {len(y):,}", results, lambda fit: np.abs(np.log(new_y) - fit).mean(), "Held-out error")


def growth(settings):
    """Each fit runs once."""
    for n in (300, 3000) if settings.quick else (10_000, 100_000, 1_000_000):
        X, y, _ = sv.datasets.make_spatial(n, random_state=0)
        found = measure(partial(sv.MultiscaleRegressor(UV, n_jobs=2).fit, X, y))
        varying = ", ".join(found.answer.structure_.index[found.answer.structure_ == "varying"])
        gap = f"{found.answer.certificate_.relative_gap:.0e}"
        yield {
            "Rows": n,
            "Seconds": found.seconds,
            "Peak MB": found.megabytes,
            "Certified gap": gap,
            "Varying": varying,
        }


def grid(settings):
    """The two loops of a large fit, beside a product with the stored table and beside BLAS at its best."""
    rng, n = np.random.default_rng(0), 2000 if settings.quick else 100_000
    orders = np.argwhere(np.ones((16, 16)))
    table, square = GriddedCosines(rng.random((n, 2)), orders), rng.random((1000, 1000))
    stored, coefs, vectors = table.values, rng.random((4, len(orders))), rng.random((4, n))
    peak = 2 * len(square) ** 3 / measure(lambda: square @ square).seconds
    loops = {
        "Waves to rows": (partial(table.combine, coefs), lambda: coefs @ stored.T),
        "Rows to waves": (partial(table.sums, vectors), lambda: vectors @ stored),
    }
    for name, contenders in loops.items():
        ours, by_table = (measure(contender).seconds / vectors.size for contender in contenders)
        times = {"ns a row and vector": 1e9 * ours, "Stored table, ns": 1e9 * by_table}
        yield {"Loop": name, **times, "Share of BLAS's arithmetic": 2 * NODES**2 / ours / peak}


def spatial(settings):
    """The solves are at the tuned levels of the smaller sample, grown as those grow with the rows."""
    n, fields = 300 if settings.quick else 10_000, ["x1", "x2", "x3", "x4"]
    X, y, _ = sv.datasets.make_spatial(n, random_state=0)
    for cores in (1, 2):
        found = measure(partial(sv.SpatialQuantileRegressor(UV, fields, n_jobs=cores).fit, X, y))
        yield {"Work": "Default fit, with tests and tuning", "Rows": n, "Cores": cores, "Seconds": found.seconds}
    for factor in (1, 10):
        levels = {"alpha": found.answer.alpha_ * factor**0.5, "smoothness": found.answer.smoothness_ * factor**0.7}
        model = sv.SpatialQuantileRegressor(UV, fields, adaptive=False, varying_intercept=False, **levels)
        one = measure(partial(model.fit, *sv.datasets.make_spatial(factor * n, random_state=0)[:2]))
        assert one.answer.certificate_.certified
        yield {"Work": "One solve with four fields", "Rows": factor * n, "Cores": 1, "Seconds": one.seconds}


def run(settings):
    studies = {
        "bam": against_bam,
        "mgwr": against_mgwr,
        "gpboost": against_gpboost,
        "growth": growth,
        "grid": grid,
        "spatial": spatial,
    }
    for name, study in studies.items():
        if settings.wants(f"tuned-{name}"):
            yield f"tuned-{name}", pd.DataFrame(study(settings))
