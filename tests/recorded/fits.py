"""The fits that are recorded, and what is read from each through the public interface.

``python -m tests.recorded.fits NAME...`` records the named fits again, beside the answers that their version 1 files
hold. Do that only for a result that is meant to change, and say why in the commit.
"""

import json
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

import svcqr_cvx as sv
from svcqr_cvx.report.findings import finding_notes
from tests.cases import sample

ANSWERS, CORRECTED = (Path(__file__).with_name(f"{name}.json") for name in ("answers", "corrected"))
TUNED = "alpha smoothness alpha_constant bandwidth n_neighbors neighbor_fraction n_basis penalty_weights levels"
UV, PLAIN, MIXED = ["u", "v"], "y ~ a + b + c", "y ~ vary(a) + b + vary(c) + kind"


def table(n, seed):
    frame, y = sample(n, seed)
    return frame.assign(
        y=y,
        a=2 * frame["a"] + 3,
        kind=np.array(list("pqr"))[np.arange(n) % 3],
        year=(3 * frame["t"]).astype(int),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta((400 * frame["t"]).round(), unit="D"),
        trait=np.cos(frame["id"]),
    )


def spatial(formula=MIXED, **params):
    return sv.SpatialQuantileRegressor(UV, formula=formula, **{"n_alphas": 4, "cv": 3, "selection": "sparse"} | params)


def linear(formula=f"{PLAIN} + kind", **params):
    return sv.SmoothedQuantileRegressor(formula=formula, n_alphas=8, cv=3, **params)


def additive(**params):
    return sv.FusedAdditiveRegressor(formula=f"{PLAIN} + kind", n_alphas=5, cv=3, **params)


def time(column="t", subject="id", formula=MIXED, **params):
    return sv.TimeVaryingRegressor(column, subject, formula=formula, n_alphas=4, cv=3, **params)


def declared(*terms, **params):
    return sv.Model(list(terms), "y", cv=3, **params)


FITS = {
    "spatial": spatial(),
    "spatial-paper": spatial(graph=sv.KNNGraph(6), gamma=1, varying_intercept=False, folds="blocks", selection="min"),
    "spatial-zeros": spatial(alpha=[1, 0.2], smoothness=0.5, alpha_constant=None, quantile=0.7),
    "spatial-raw": spatial(alpha=0, smoothness=2.0, standardize=False, lonlat=True),
    "spatial-constant": spatial(PLAIN, varying=[], varying_intercept=False),
    "spatial-quantiles": spatial(alpha=0.3, smoothness=0.5, quantile=[0.4, 0.5]),
    "spatial-sparse": sv.SpatialQuantileRegressor([0, 1], [2], alpha=0.3, smoothness=0.5),
    "linear": linear(),
    "linear-exact": linear(alpha=0, bandwidth=0, quantile=0.3),
    "linear-net": linear(penalty="elastic_net", selection="1se"),
    "linear-groups": linear(penalty="sparse_group", adaptive=True, group_weights=[1, 2, 1, 0.5]),
    "linear-scad": linear(penalty="scad", kernel="logistic"),
    "linear-quantiles": linear(penalty="group", quantile=[0.45, 0.5], standardize=False),
    "linear-sparse": sv.SmoothedQuantileRegressor(n_alphas=6, cv=3),
    "additive": additive(),
    "additive-squared": additive(loss="squared", alpha=0.1, standardize=False),
    "time": time(),
    "time-dates": time("day", None, loss="smoothed", quantile=0.3, roughness="differences", criterion="ebic"),
    "time-within": time(formula=f"{PLAIN} + trait", demean=True, refit=True, smoothness=1e-4),
    "time-paper": time(alpha=0.02, smoothness=1e-4, alpha_constant=0, adaptive=False, varying_intercept=False),
    "time-quantiles": time(loss="check", quantile=[0.4, 0.5], alpha=0.01, smoothness=1e-4, alpha_constant=0.01),
    "gw": sv.GWQuantileRegressor(UV, formula=PLAIN, n_neighbors=50, n_alphas=3),
    "gw-plain": sv.GWQuantileRegressor(UV, formula=PLAIN, alpha=0, degree=0, quantile=[0.3, 0.6]),
    "local": sv.LocalLassoRegressor(UV, formula=PLAIN, n_neighbors=[40, 60], n_alphas=5),
    "local-check": sv.LocalLassoRegressor(UV, formula=PLAIN, loss="check", bandwidth=0.8, alpha=0.3, degree=0),
    "declared": declared(
        sv.Curve("t", "a", sv.Smooth() + sv.Group([0.1, 1])),
        sv.Steps("u", penalty=sv.TotalVariation(2)),
        sv.Linear(["b", "kind"], sv.Lasso(0.5) + sv.Ridge(0.5)),
        loss="squared",
        standardize=True,
    ),
    "declared-fields": declared(sv.Field(UV, ["a", "c"], sv.Smooth(2) + sv.Group(1)), sv.Linear("b")),
    "declared-years": declared(
        sv.Field(UV, "a", sv.Smooth(5), time="year", graph=sv.KNNGraph(4), lower=0),
        sv.Curve("t", "a", sv.Smooth(0.1), centred=False),
        loss="smoothed",
    ),
}


def rows(name, n, seed):
    """The arguments of ``fit``: every third fit has weights, some of them zero."""
    frame = table(n, seed)
    weights = np.random.default_rng(seed).integers(0, 4, n) if len(name) % 3 == 0 else None
    if name.endswith("sparse"):
        return sparse.csr_array(frame[[*UV, "a", "b", "c"]].clip(lower=-0.0).to_numpy()), frame["y"], weights
    return frame, None, weights


def plain(value):
    """Frames and series with their labels, as JSON values."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series | dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return (None if value != value else float(f"{value:.8g}")) if isinstance(value, float) else value


def attempt(ask):
    try:
        return ask()
    except ValueError as error:
        return str(error)


def pictures(model):
    """The titles and axis labels of the default plot."""
    figure = model.plot()
    found = [[ax.get_title(), ax.get_xlabel()] for ax in figure.axes]
    plt.close(figure)
    return found


def observe(name, model):
    """What a fit answers, whether it is fresh or loaded."""
    new, summary = rows(name, 5, 1)[0], model.summary()
    parts = getattr(model, "estimators_", [model])
    # These put numbers into words, and have tests of their own.
    findings = [note for part in parts for note in finding_notes(part._fits.first, part.summary().table)]
    bands = attempt(lambda: model.bands(n_boot=10, method="bootstrap"))
    return plain(
        {
            "objective": model.objective_,
            "words": {
                "solver": model.solver_,
                "certified": model.certificate_.certified,
                "structure": model.structure_,
                "title": summary.title,
                "facts": list(summary.facts),
                "columns": list(summary.table),
                "notes": [note for note in summary.notes if not note.endswith(tuple(findings))],
                "pictures": pictures(model),
            },
            "tuning": [{k: getattr(p, f"{k}_") for k in TUNED.split() if hasattr(p, f"{k}_")} for p in parts],
            "candidates": [None if p.cv_results_ is None else p.cv_results_.to_dict("list") for p in parts],
            "estimates": {
                "intercept": model.intercept_,
                "coef": model.coef_,
                "predictions": model.predict(new),
                "effects": attempt(lambda: model.coef_at(new)),
                "path": getattr(parts[0], "path_", None),
            },
            "errors": {
                "summary": summary.table.drop(columns="P>|t|", errors="ignore"),
                "bootstrap": attempt(lambda: model.standard_errors("bootstrap", n_boot=10)["std_error"]),
                "bands": bands if isinstance(bands, str) else (bands.upper - bands.lower).iloc[::20],
                "interval": model.predict_interval(new, 0.8),
                "held out": model.diagnostics(held_out=True),
            },
        }
    )


def fitted(name):
    """The fit, and the record of it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "De-meaning|Some columns are constant")
        model = clone(FITS[name]).fit(*rows(name, 75, 0))
        terms = {term.name: term.size for term in model.problem_.terms} if hasattr(model, "problem_") else None
        return model, observe(name, model) | {"terms": terms}


if __name__ == "__main__":
    answers = json.loads(CORRECTED.read_text(encoding="utf-8")) if CORRECTED.exists() else {}
    answers |= {name: fitted(name)[1] for name in sys.argv[1:]}
    lines = (f"{json.dumps(name)}: {json.dumps(answer, ensure_ascii=False)}" for name, answer in answers.items())
    CORRECTED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
