"""The geographically weighted models beside Clarabel, quantreg and mgwr, and on all of Lucas."""

import importlib.util

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.harness import against_clarabel, measure, race, redeclared, table
from reference.benchmarks.r import has_r, in_r
from svcqr_cvx.model.losses.check import CheckLoss

RQ_LOOP = """
t(sapply(seq_along(y), function(t) {{
    du <- s[, 1] - s[t, 1]; dv <- s[, 2] - s[t, 2]; d2 <- du^2 + dv^2
    h2 <- sort(d2, partial = k)[k] * (1 + 1e-7)^2; i <- which(d2 < h2); z <- x[i, ]
    rq.wfit(cbind(z, z * du[i], z * dv[i]), y[i], 0.5, 1 - d2[i] / h2, method = '{}')$coefficients
}}))"""


def dublin(path):
    """The covariates standardised, and the coordinates in units of 10 km."""
    voters = pd.read_csv(path)
    X = voters.loc[:, "DiffAdd":"Age45_64"]
    return ((X - X.mean()) / X.std(ddof=0)).assign(u=voters["X"] / 1e4, v=voters["Y"] / 1e4), voters["GenEl2004"]


def lasso(settings):
    X, y, _ = sv.datasets.make_gw("I", side=10 if settings.quick else 21, random_state=0)
    fit = sv.GWQuantileRegressor(["u", "v"], bandwidth=0.3, alpha=50, standardize=False).fit(X, y)
    yield against_clarabel(f"Model I, {len(y)} sites", redeclared(fit))
    if not settings.quick and (path := settings.data("dublin.csv")):
        fit = sv.GWQuantileRegressor(["u", "v"], bandwidth=1, alpha=20, adaptive=False, standardize=False).fit(
            *dublin(path)
        )
        yield against_clarabel("Dublin", redeclared(fit))


def quantile(side, k):
    """Each contender finds its own neighbours."""
    X, y, _ = sv.datasets.make_gw("II", side=side, random_state=0)
    model = sv.GWQuantileRegressor(["u", "v"], n_neighbors=k, alpha=0, standardize=False)
    batch, order = model.fit(X, y)._fits.first.fitter.model.whole()
    row_of_site, arrays = (
        np.argsort(model._fits.first.sites.of_row)[order],
        {"x": np.c_[np.ones(len(y)), X.iloc[:, 2:]], "s": X[["u", "v"]].to_numpy()},
    )

    def objective(answer):
        if answer is model:
            return model.objective_
        fit = batch.design.apply(answer.reshape(len(y), -1, order="F")[row_of_site].ravel())
        return batch.problem.weights @ CheckLoss().value(batch.problem.y - fit)

    contenders = {"svcqr-cvx": lambda: model.fit(X, y)}
    for method in ("br", "fn"):
        contenders[f"rq.wfit loop, {method}"] = lambda method=method: in_r(
            "quantreg", RQ_LOOP.format(method), y=y, k=k, **arrays
        )
    return race(
        f"{len(y):,} sites, {k} neighbours, 18 coefficients",
        contenders,
        objective,
        lambda _: model.certificate_.lower_bound,
    )


def least_squares(n):
    """Both search the number of neighbours by leave-one-out error, and are judged by it."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    X, y, _ = sv.datasets.make_spatial(n, random_state=0)
    options = {"coords": ["u", "v"], "degree": 0, "kernel": "bisquare", "alpha": 0}
    data = X[["u", "v"]].to_numpy(), y.to_numpy()[:, None], X.iloc[:, 2:].to_numpy()

    def mgwr(n_jobs):
        k = Sel_BW(*data, kernel="bisquare", fixed=False, n_jobs=n_jobs).search(criterion="CV")
        GWR(*data, k, kernel="bisquare", fixed=False, n_jobs=n_jobs).fit(lite=True)
        return int(k)

    def loss(k):
        return sv.LocalLassoRegressor(n_neighbors=[k, k + 1], **options).fit(X, y).bandwidth_results_["loss"].iloc[-1]

    ours = {"svcqr-cvx": lambda: sv.LocalLassoRegressor(**options).fit(X, y).n_neighbors_}
    return race(
        f"n = {n:,}, 7 coefficients", ours | {"mgwr": lambda: mgwr(1), "mgwr, two processes": lambda: mgwr(2)}, loss
    )


def on_lucas(rows):
    sales, formula, results = (
        sv.datasets.load_lucas()[:rows],
        "log(price) ~ age + log(TLA) + log(lotsize) + rooms + beds",
        [],
    )
    for name, kind, options in [("GWQR", sv.GWQuantileRegressor, {"alpha": 0}), ("LAGR", sv.LocalLassoRegressor, {})]:
        found = measure(
            lambda kind=kind, options=options: kind(["x", "y"], formula=formula, n_neighbors=300, **options).fit(sales)
        )
        gap = f"{found.answer.certificate_.relative_gap:.0e}"
        results.append(
            {
                "Model": name,
                "Sites": len(sales),
                "Seconds": found.seconds,
                "Peak MB": found.megabytes,
                "Certified gap": gap,
            }
        )
    return pd.DataFrame(results)


def run(settings):
    if settings.wants("speed-gwqlasso"):
        yield "speed-gwqlasso", table(lasso(settings))
    if settings.wants("speed-gwqr") and has_r("quantreg"):
        yield "speed-gwqr", quantile(*((15, 60) if settings.quick else (50, 200)))
    if settings.wants("speed-mgwr") and importlib.util.find_spec("mgwr"):
        yield "speed-mgwr", least_squares(300 if settings.quick else 5000)
    if settings.wants("local-lucas"):
        yield "local-lucas", on_lucas(1000 if settings.quick else None)
