"""The recorded fits that the mixed model tunes, and what is read from each through the public interface.

``python -m tests.recorded.mixed NAME...`` records the named fits again. Do that only for a result that is meant to
change, and say why in the commit. Some have a file of version 4, whose answers stay in ``mixed_saved.json``.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import special
from sklearn.base import clone

import svcqr_cvx as sv
from tests.recorded.fits import UV, attempt, plain, table

ANSWERS, SAVED = (Path(__file__).with_name(f"{name}.json") for name in ("mixed", "mixed_saved"))


def rows(n, seed):
    """A response for each loss. ``rough`` has a jump, ``su`` and ``sv`` place 40 stations, and ``g`` has 25 groups."""
    frame, rng = table(n, seed), np.random.default_rng(seed + 100)
    station, g = rng.integers(40, size=n), rng.integers(25, size=n)
    eta = np.sin(5 * frame.u) + (frame.v - 0.3) * (frame.a - 3) + 0.4 * frame.b
    shared = np.cos(7.0 * g) / 2 + np.sin(6 * frame.t)
    return frame.assign(
        g=g,
        pair=np.arange(n) // 2,
        su=station % 8 + np.sin(station) / 4,
        sv=station // 8 + np.cos(station) / 4,
        exposure=(exposure := rng.uniform(1, 20, n)),
        weight=rng.uniform(0.2, 3, n),
        rough=frame.y + 2.0 * (frame.u + frame.v > 1) + np.sin(40 * frame.u) * np.sin(30 * frame.v),
        curved=frame.y + shared,
        paired=frame.y + np.sin(3.0 * (np.arange(n) // 2) ** 2),
        at_station=frame.b + station % 8 * frame.a / 8 + np.sin(station**2) + rng.normal(size=n),
        drifting=frame.y + 5 * (frame.u - 0.5) * (frame.t - 0.5) * (frame.a - 3),
        flat=frame.b + frame.u * (frame.a - 3) + rng.normal(size=n) / 2,
        count=rng.poisson(exposure * np.exp(eta / 2)),
        spread=rng.poisson(exposure * np.exp(shared + 0.3 * frame.b) * rng.gamma(4, 1 / 4, n)),
        yes=1 * (rng.random(n) < special.expit(1.5 * eta)),
    )


def multiscale(formula, coords=UV, **params):
    return sv.MultiscaleRegressor(coords, formula=formula, **params)


GIVEN = {"intercept": {"surface": 0.3, "n_basis": 16, "detail": 0.5}, "a": {"surface": 0.2, "n_basis": 8}, "c": "zero"}
FITS = {
    "multiscale": multiscale("y ~ vary(a) + b + vary(c) + kind"),
    "multiscale-rough": multiscale("rough ~ vary(a) + b + c", loss="squared"),
    "multiscale-flat": multiscale("flat ~ vary(a) + b + c", loss="smoothed", quantile=0.8, staged=False),
    "multiscale-quantiles": multiscale("y ~ vary(a) + b", quantile=[0.25, 0.75], staged=False),
    "multiscale-staged": multiscale("y ~ vary(a) + b + c", quantile=[0.1, 0.75]),
    "multiscale-weighted": multiscale("y ~ vary(a) + b + c", loss="squared"),
    "multiscale-clusters": multiscale("curved ~ vary(a) + b + c", loss="squared", cluster="g"),
    "multiscale-stations": multiscale("at_station ~ vary(a) + b + c", ["su", "sv"], loss="squared"),
    "multiscale-graph": multiscale("rough ~ vary(a) + b", graph=sv.KNNGraph(6), lonlat=True),
    "multiscale-given": multiscale("curved ~ vary(a) + b + c + s(t)", levels=GIVEN),
    "multiscale-terms": multiscale("curved ~ vary(a) + b + s(t) + re(g)", loss="squared"),
    "boston": multiscale("log(CMEDV) ~ vary(RM) + vary(log(LSTAT)) + CRIM", ["LON", "LAT"], lonlat=True),
    "boston-mean": multiscale("log(CMEDV) ~ vary(RM) + NOX + s(LSTAT)", ["LON", "LAT"], loss="squared", lonlat=True),
    "drift": multiscale("drifting ~ vary(a) + b", time="t", loss="squared"),
    "space-time": multiscale("y ~ vary(a) + b + c", time="day", loss="squared"),
    "poisson": multiscale("count ~ vary(a) + b + c + offset(log(exposure))", loss="poisson"),
    "binomial": multiscale("yes ~ vary(a) + b + c", loss="binomial"),
    "curve": sv.Model.from_formula("curved ~ a + b + s(t)", quantile=0.7, staged=False),
    "curve-staged": sv.Model.from_formula("curved ~ a + b + s(t)", quantile=0.7),
    "groups": sv.Model.from_formula("curved ~ a + b + re(g)", loss="squared"),
    "many-groups": sv.Model.from_formula("paired ~ a + b + re(pair)", loss="squared"),
    "poisson-terms": sv.Model.from_formula("spread ~ b + s(t) + re(g) + offset(log(exposure))", loss="poisson"),
    "binomial-plain": sv.Model.from_formula("yes ~ a + b + kind", loss="binomial"),
    "linear-terms": sv.SmoothedQuantileRegressor(formula="curved ~ a + b + c + s(t) + re(g)", alpha=0.01),
    "spatial-tested": sv.SpatialQuantileRegressor(UV, formula="y ~ vary(a) + b + vary(c)", n_alphas=3, cv=3),
    "time-within": sv.TimeVaryingRegressor("t", "id", formula="y ~ a + b", alpha=0.01, smoothness=1e-4, demean=True),
}


def observe(name, model):
    """What a fit answers, whether it is fresh or loaded."""
    new = sv.datasets.load_boston()[::100] if name.startswith("boston") else rows(5, 1)
    summary, bands = model.summary(), attempt(model.bands)
    if not isinstance(bands, str):
        bands = {end: getattr(bands, end).iloc[:: 1 + len(bands.lower) // 6] for end in ("lower", "upper")}
    return plain(
        {
            "objective": model.objective_,
            "words": {"structure": model.structure_, "facts": list(summary.facts), "columns": list(summary.table)},
            "tuning": getattr(model, "levels_", None),
            "estimates": {"predictions": model.predict(new), "effects": attempt(lambda: model.coef_at(new))},
            "tests": attempt(model.variation_tests),
            "errors": {"summary": summary.table, "across": attempt(model.quantile_tests)},
            "bands": bands,
        }
    )


def fitted(name):
    data = sv.datasets.load_boston() if name.startswith("boston") else rows(700 if name == "many-groups" else 400, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The coordinates")
        return clone(FITS[name]).fit(data, sample_weight="weight" if name.endswith("weighted") else None)


if __name__ == "__main__":
    answers = json.loads(ANSWERS.read_text(encoding="utf-8")) if ANSWERS.exists() else {}
    answers |= {name: observe(name, fitted(name)) for name in sys.argv[1:]}
    lines = (f"{json.dumps(name)}: {json.dumps(answer, ensure_ascii=False)}" for name, answer in answers.items())
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
