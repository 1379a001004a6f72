"""How often intervals and prediction intervals hold the truth, in percent."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

import svcqr_cvx as sv
from reference.replications.study import mean_and_error, replicate
from svcqr_cvx.datasets.bundled import LUCAS_FORMULA, lucas_split

LAWS, FIELDS = ("normal", "t3", "heteroskedastic"), ["x1", "x2", "x3", "x4"]


def covered(model, truth, errors=None):
    """An effect that selection dropped has no interval, and counts as missed."""
    found = model.standard_errors(errors, n_boot=40).reindex(truth.index)
    return 100 * ((found["lower"] <= truth) & (truth <= found["upper"])).mean()


def predicted(model, X, y):
    lower, upper = model.predict_interval(X, 0.9).T
    return 100 * np.mean((lower <= y) & (y <= upper))


def linear_data(errors, seed):
    rng = np.random.default_rng(seed)
    X, coef = pd.DataFrame(rng.normal(size=(500, 10))).add_prefix("x"), np.r_[1, -1, 0.5, 2, np.zeros(6)]
    noise = rng.standard_t(3, 500) if errors == "t3" else rng.normal(size=500)
    return (
        X,
        X @ coef + noise * (0.5 + np.abs(X["x0"]) if errors == "heteroskedastic" else 1),
        pd.Series(coef, X.columns)[:4],
    )


def spatial_data(errors, seed):
    return *sv.datasets.make_spatial(1000, errors, seed)[:2], pd.Series({"z1": -1, "z2": 1.5, "x2": 0, "x4": 0})


def time_data(errors, seed):
    X, y, truth = sv.datasets.make_longitudinal("A", 100, 5, 20, errors, seed)
    return X, y, truth([0.0]).iloc[0][truth.structure.index[6:12]]


def frozen(model, X, y):
    """Tuned once, on a sample that no run uses."""
    tuned = model.fit(X, y)._fits.first.source.settings.params
    return clone(model).set_params(**{name: tuned[name] for name in model.get_params()})


def interval_studies():
    """The model's name, the model, its data, the kinds of error by name, and the number of runs."""
    exact, smoothed = (sv.SmoothedQuantileRegressor(alpha=0, bandwidth=bandwidth) for bandwidth in (0, None))
    spatial, timed = (
        sv.SpatialQuantileRegressor(["u", "v"], FIELDS, selection="sparse"),
        sv.TimeVaryingRegressor("t", "id"),
    )
    return [
        ("Linear, exact", exact, linear_data, {"sandwich": None}, 400),
        ("Linear, smoothed", smoothed, linear_data, {"sandwich": None}, 400),
        ("Linear, smoothed", smoothed, linear_data, {"bootstrap": "bootstrap"}, 100),
        ("Lasso, refitted", sv.SmoothedQuantileRegressor(), linear_data, {"sandwich": None}, 300),
        ("Spatial", spatial, spatial_data, {"posterior": None, "sandwich": "sandwich", "Conley": "conley"}, 100),
        ("Spatial", spatial, spatial_data, {"block bootstrap": "block_bootstrap"}, 20),
        ("Time, mean", timed, time_data, {"clustered": None}, 200),
        ("Time, median", clone(timed).set_params(loss="check"), time_data, {"clustered": None}, 60),
    ]


def intervals(settings):
    for name, model, data, methods, runs in interval_studies():
        found, runs = {}, settings.count(3, runs)
        for errors in (*LAWS, *["correlated"] * (data is time_data)):
            fixed = frozen(model, *data(errors, 99_999)[:2])

            def one_run(seed, fixed=fixed, data=data, errors=errors, methods=methods):
                X, y, truth = data(errors, seed)
                fit = clone(fixed).fit(X, y)
                return {kind: covered(fit, truth, method) for kind, method in methods.items()}

            found[errors] = replicate(one_run, runs, settings).apply(mean_and_error, digits=1)
        for kind in methods:
            yield {"Interval": f"{name}: {kind}", "Runs": runs} | {errors: row[kind] for errors, row in found.items()}


def predictions(settings):
    designs = {
        "Linear": (sv.SmoothedQuantileRegressor(), partial(linear_data, "heteroskedastic")),
        "Spatial": (
            sv.SpatialQuantileRegressor(["u", "v"], FIELDS, selection="sparse"),
            partial(sv.datasets.make_spatial, 1000, "heteroskedastic"),
        ),
        "Additive": (sv.FusedAdditiveRegressor(), partial(sv.datasets.make_additive, 500, 5, "t3")),
        "Time": (
            sv.TimeVaryingRegressor("t", "id"),
            partial(sv.datasets.make_longitudinal, "A", 100, 5, 20, "correlated"),
        ),
        "GWQR": (sv.GWQuantileRegressor(["u", "v"], alpha=0), partial(sv.datasets.make_gw, "II", 0, "normal", 0.5, 21)),
    }
    for name, (model, data) in designs.items():
        fixed = frozen(model, *data(99_999)[:2])

        def one_run(seed, fixed=fixed, data=data):
            return {"Prediction, 90%": predicted(clone(fixed).fit(*data(seed)[:2]), *data(10_000 + seed)[:2])}

        found = replicate(one_run, runs := settings.count(2, 15), settings)
        yield {"Model": name, "Runs": runs, **found.apply(mean_and_error, digits=1)}
    train, test = lucas_split(rows=1000 if settings.quick else None)
    fit = sv.SpatialQuantileRegressor(["x", "y"], formula=LUCAS_FORMULA, alpha=0.52, smoothness=0.9).fit(train)
    error = 100 * np.sqrt(0.09 / len(test))
    yield {
        "Model": "Spatial, on Lucas",
        "Runs": 1,
        "Prediction, 90%": f"{predicted(fit, test, np.log(test['price'])):.1f} ({error:.1f})",
    }


def run(settings):
    for name, study in (("coverage-intervals", intervals), ("coverage-predictions", predictions)):
        if settings.wants(name):
            yield name, pd.DataFrame(study(settings))
