"""The multiscale model and the test of variation: error rates on real data, accuracy beside peers, and prediction."""

from functools import partial

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.r import has_r
from reference.replications import multiscale_peers as peers
from reference.replications.multiscale_designs import ADDED, DESIGNS, UV, real_data, with_added_effects
from reference.replications.spatial import boosted
from reference.replications.study import mean_and_error, replicate, summarised, with_errors
from svcqr_cvx.datasets.bundled import lucas_split

FIRST_SEED = 50_000
"""No seed from here on was used while the rules were written."""
ROWS = {"Dublin": None, "Boston": None, "Ames": 1500, "Lucas": 1500}
OURS = {"Multiscale": {}, "Multiscale, smoothed": {"loss": "smoothed", "bandwidth": 0.5}}
RUNS = {
    "Several scales": {"Multiscale": 60, "mgcv": 40},
    "Rough": {"Multiscale": 60, "Multiscale, smoothed": 20, "mgcv": 20, "GPBoost": 20},
}
"""Half of the runs of the first design have each kind of noise."""


def percent(values):
    return mean_and_error(100 * values, 0)


def called_varying(data, rows, quantile, seed):
    data = with_added_effects(data, FIRST_SEED + seed, rows)
    model = data.estimator(sv.MultiscaleRegressor, quantile=quantile).fit(data.frame)
    return {**(model.structure_[ADDED] == "varying"), "certified": model.certificate_.certified}


def nulls(settings):
    for name, rows in ROWS.items():
        for quantile in (0.5,) if (data := real_data(name, settings)) else ():
            runs = settings.count(1, 60 if len(data.frame) < 1000 else 30)
            one_run = partial(called_varying, data, 400 if settings.quick else rows, quantile)
            found = replicate(one_run, runs, settings, f"nulls-{name}-{quantile}")
            assert found.pop("certified").all()
            yield {"Data": name, "τ": quantile, **summarised(100 * found.rename(columns=str.title))}


def pooled_nulls(table):
    """The rates over all data sets at each quantile, with the least and the most in any one."""
    for quantile, rows in table.groupby("τ"):
        row = {"τ": quantile, "Runs": int(rows["Runs"].sum())}
        for name in map(str.title, ADDED):
            mean = np.average(rows[name], weights=rows["Runs"])
            row[name] = f"{mean:.0f} [{rows[name].min():.0f} to {rows[name].max():.0f}]"
        yield row


def null_tables(table):
    yield "multiscale-nulls.csv", table
    yield "multiscale-nulls", pd.DataFrame(pooled_nulls(table))


def accuracy(design, contender, seed, n=1500):
    """The RMSE of each effect, and for us whether varying was told from not varying, and zero from constant."""
    X, y, truth = DESIGNS[design](FIRST_SEED + seed, n)
    found = {}
    if contender in OURS:
        model = sv.MultiscaleRegressor(UV, **OURS[contender]).fit(X, y)
        classes = pd.Series(
            {k: "varying" if np.ptp(v) else "constant" if v.any() else "zero" for k, v in truth.items()}
        )[1:]
        effects, found["all three"] = model.coef_at(X), model.structure_.equals(classes.astype(object))
        found["varying"] = ((model.structure_ == "varying") == (classes == "varying")).all()
    else:
        gpboost = partial(peers.gpboost, smoothness=0.5 if design == "Rough" else 2.5)
        peer = {"mgcv": peers.mgcv, "GPBoost": gpboost}[contender]
        effects = peer(X[UV].to_numpy(), X.iloc[:, 2:].to_numpy(), y.to_numpy())
    return {**np.sqrt(((effects - truth) ** 2).mean()), **found}


def _accuracies(design, contender, settings):
    one_run = partial(accuracy, design, contender, n=400 if settings.quick else 1500)
    return replicate(one_run, settings.count(1, RUNS[design][contender]), settings, f"{design}-{contender}")


def beside_peers(settings):
    """Each effect's RMSE, their sum over the varying effects, and that sum less ours on the same samples."""
    for design, make in DESIGNS.items():
        truth = make(0, 100)[2].iloc[:, 1:]
        varying, ours = list(truth.columns[truth.nunique() > 1]), _accuracies(design, "Multiscale", settings)
        for contender in (name for name in RUNS[design] if name != "mgcv" or has_r("mgcv")):
            found = _accuracies(design, contender, settings)[["intercept", *varying]]
            total = found[varying].sum(axis=1)
            excess = np.nan if contender == "Multiscale" else total - ours[varying].sum(axis=1)
            found = pd.DataFrame({"Sum": total, "Less ours": excess}, found.index).join(found)
            noises = np.where((FIRST_SEED + found.index) // 2 % 2, "t2", "normal")
            for noise, runs in [("t4", found)] if design == "Rough" else found.groupby(noises):
                yield {"Design": design, "Noise": noise, "Fit": contender, **summarised(runs)}


def peer_tables(settings):
    table = pd.DataFrame(beside_peers(settings))
    table = table.sort_values(["Design", "Noise"], ascending=[False, True], kind="stable")
    yield "multiscale-peers.csv", table
    shown = table[table["Fit"] != "Multiscale, smoothed"]
    cells = [with_errors(shown, name) for name in ("Sum", "Less ours")]
    yield "multiscale-peers", shown[["Design", "Noise", "Fit", "Runs"]].join(cells)


def papers_simulation(seed):
    X, y, truth = sv.datasets.make_spatial(1000, random_state=FIRST_SEED + seed)
    model = sv.MultiscaleRegressor(UV, ["x1", "x2", "x3", "x4"]).fit(X, y)
    classes = ["constant", "constant", "varying", "zero", "varying", "zero"]
    right = {"varying": [kind == "varying" for kind in model.structure_] == [kind == "varying" for kind in classes]}
    return {
        **((model.coef_at(X) - truth)[["x1", "x3"]] ** 2).mean(),
        **right,
        "all three": list(model.structure_) == classes,
    }


def structure(settings):
    studies = {design: _accuracies(design, "Multiscale", settings) for design in DESIGNS}
    studies["The paper's"] = replicate(papers_simulation, settings.count(1, 100), settings, "paper")
    for design, found in studies.items():
        row = {"Design": design, "Runs": len(found), "Varying or not": percent(found["varying"])}
        errors = ", ".join(mean_and_error(found[name]) for name in ("x1", "x3") if name in found)
        yield row | {"All three classes": percent(found["all three"]), "MSE of x1, x3": errors}


PREDICTORS = {
    'Spatial, "sparse"': partial(sv.SpatialQuantileRegressor, selection="sparse"),
    "Multiscale, every field": partial(sv.MultiscaleRegressor, significance=1),
    "Multiscale": sv.MultiscaleRegressor,
    "Spatial": sv.SpatialQuantileRegressor,
}


def held_out_loss(name, settings, seed):
    """Each five seeds are the folds of one shuffle. Lucas has the one split of the demo."""
    data = real_data(name, settings)
    if name == "Lucas":
        train, test = lucas_split(rows=1000 if settings.quick else None)
    else:
        test = data.frame.sample(frac=1, random_state=FIRST_SEED + seed // 5).iloc[seed % 5 :: 5]
        train = data.frame.drop(test.index)[: 400 if settings.quick else None]
    losses = {label: -data.estimator(kind).fit(train).score(test) for label, kind in PREDICTORS.items()}
    return losses | (
        {"LightGBM": np.abs(data.y(test) - boosted(train, test, 0.5)).mean() / 2} if name == "Lucas" else {}
    )


def prediction(settings):
    for name, folds in {"Dublin": 10, "Boston": 10, "Ames": 5, "Lucas": 1}.items():
        if real_data(name, settings):
            folds = 1 if settings.quick else folds
            losses = replicate(partial(held_out_loss, name, settings), folds, settings, f"held-out-{name}").mean()
            changes = 100 * (losses / losses.iloc[0] - 1)
            cells = {label: f"{losses[label]:#.3g} ({changes[label]:+.1f}%)" for label in losses.index[1:]}
            yield {"Data": name, "Folds": folds, losses.index[0]: f"{losses.iloc[0]:#.3g}"} | cells


def run(settings):
    if settings.wants("multiscale-nulls"):
        yield from null_tables(pd.DataFrame(nulls(settings)))
    if settings.wants("multiscale-peers"):
        yield from peer_tables(settings)
    for name, study in {"structure": structure, "prediction": prediction}.items():
        if settings.wants(f"multiscale-{name}"):
            yield f"multiscale-{name}", pd.DataFrame(study(settings))
