"""Whether the test beyond shape tells place from one law everywhere, what it costs, and what ``shape="auto"`` gains."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.neural_network import MLPRegressor

import svcqr_cvx as sv
from reference.replications.league import AUTO, OURS, held_out, paired_ratio
from reference.replications.league_data import NAMES, entry
from reference.replications.multiscale_designs import random_field
from reference.replications.spatial import boosted
from reference.replications.study import replicate
from svcqr_cvx.datasets.bundled import LUCAS_FORMULA, lucas_split
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.results.fit import OWN

LEARNERS = {
    "Kernel ridge": lambda p: KernelRidge(0.3, kernel="rbf", gamma=0.5 / p),
    "Boosted trees": lambda _: HistGradientBoostingRegressor(max_depth=3, learning_rate=0.05, random_state=0),
    "Random forest": lambda _: RandomForestRegressor(min_samples_leaf=5, max_features=0.5, random_state=0),
    "Neural network": lambda _: MLPRegressor(hidden_layer_sizes=(32,), alpha=1.0, max_iter=400, random_state=0),
}
SETS = ("Boston", "Ames", "Lucas", "Dublin", "Tokyo", "Clearwater")
FIRST_SEED, MOST_ROWS, SIZES = 2000, 1500, (0.5, 1.0)
MOST_REPEATS, TIMED_SECONDS = 12, 15


def one_law(data, learner, rng):
    """The data with a response that is a learner's fit to the covariates, a level that varies, and shuffled residuals.

    It also gives the standardised candidates, the sites on a map of width 1, and the residuals' standard deviation.
    """
    data = data._replace(frame=data.frame.sample(min(len(data.frame), MOST_ROWS), random_state=rng))
    (x, varies, points), y = data.design(), data.frame["response"].to_numpy(float)
    if data.offset:
        y = y / np.exp(data.frame.eval(data.offset).to_numpy())
    y, points = (y - y.mean()) / y.std(), points / np.sqrt(12)
    law = LEARNERS[learner](x.shape[1]).fit(x, y).predict(x)
    noise = np.std(y - law)
    response = law + noise * random_field(rng, points, 0.2) + rng.permutation(y - law)
    return data._replace(frame=data.frame.assign(response=response), offset=None), x[:, varies], points, noise


def verdicts(name, learner, settings, seed):
    """Once under one law, and once with the effect of one candidate made to vary."""
    rng, loss = np.random.default_rng(FIRST_SEED + seed), ("check", "squared")[seed % 2]
    with warnings.catch_warnings(action="ignore"):
        data, x, points, noise = one_law(entry(name, settings), learner, rng)
        null = data.estimator(loss=loss).fit(data.frame).variation_tests().loc[list(data.varying)] <= 0.05
        j, field = rng.integers(x.shape[1]), random_field(rng, points, 0.3)
        added = SIZES[seed // 2 % 2] * noise * x[:, j] * (field - field.mean()) / field.std()
        model = data.estimator(loss=loss).fit(data.frame.assign(response=data.frame["response"] + added))
        planted = model.variation_tests().loc[data.varying[j]] <= 0.05
    return {
        "cases": len(null),
        "varies": null["p_value"].sum(),
        "beyond": null["p_beyond_shape"].sum(),
        "found": planted["p_value"],
        "kept": planted["p_value"] and planted["p_beyond_shape"],
    }


def _rates(label, runs):
    total = runs.sum()
    return {
        "Runs with": label,
        "Effects under one law": int(total["cases"]),
        "Called varying": f"{total['varies'] / total['cases']:.0%}",
        "Called varying beyond shape": f"{total['beyond'] / total['cases']:.1%}",
        "Planted variations found": f"{total['found']:.0f} of {len(runs)}",
        "Of those, beyond shape": f"{total['kept'] / max(total['found'], 1):.0%}",
    }


def rates(settings):
    names = [name for name in SETS[: 1 if settings.quick else None] if entry(name, settings)]
    count = settings.count(1, 12)
    found = pd.concat(
        {
            (name, learner): replicate(
                partial(verdicts, name, learner, settings), count, settings, f"shape-{name}-{learner}"
            )
            for name in names
            for learner in list(LEARNERS)[: 1 if settings.quick else None]
        }
    )
    for level in (0, 1):
        yield from (_rates(label, runs) for label, runs in found.groupby(level=level, sort=False))
    yield _rates("All", found)


def _wide(n=2000, p=30):
    X, y, _ = sv.datasets.make_spatial(n, random_state=0)
    more = np.random.default_rng(0).normal(size=(n, p + 2 - X.shape[1]))
    return sv.MultiscaleRegressor(["u", "v"]), (X.join(pd.DataFrame(more).add_prefix("w")), y)


def costs(settings):
    names = [name for name in NAMES[: 1 if settings.quick else None] if entry(name, settings)]
    jobs = {name: (entry(name, settings).estimator(), (entry(name, settings).frame,)) for name in names}
    jobs |= {} if settings.quick else {"Simulated, 30 covariates": _wide()}
    for name, (model, data) in jobs.items():
        times = []
        while len(times) < MOST_REPEATS and np.sum(times) < TIMED_SECONDS:
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                mixed = model.fit(*data)._fits.first.known[OWN]
            fitted = time.perf_counter()
            assert mixed.beside_shapes.tests
            times.append((fitted - start, time.perf_counter() - fitted))
        fit, test = np.min(times, axis=0)
        yield {"Data": name, "Seconds to fit": fit, "Seconds for the test": test, "Added": f"{test / fit:.0%}"}


def gains(settings):
    for name in (name for name in NAMES[: 1 if settings.quick else None] if entry(name, settings)):
        row, sound = {"Data": name}, 0
        for folds in ("random", "blocked"):
            (plain, _, _), (auto, _, n_sound) = (held_out(name, settings, folds, own) for own in (OURS, AUTO))
            sound += n_sound
            ratio, error = paired_ratio(auto, plain, entry(name, settings).frame, folds)
            row[f"Loss over the formula's, {folds} folds"] = f"{ratio:.3f} ({error:.3f})"
        yield row | {"Converged, of 10": sound}


def lucas(settings):
    train, test = lucas_split(rows=1000 if settings.quick else None)
    model = partial(sv.MultiscaleRegressor, ["x", "y"], formula=LUCAS_FORMULA)
    fits = {
        "The formula as written": lambda: model().fit(train).predict(test),
        'shape="auto"': lambda: model(shape="auto").fit(train).predict(test),
        "LightGBM with coordinates": partial(boosted, train, test, 0.5),
    }
    for name, predict in fits.items():
        loss = CheckLoss(0.5).value(np.log(test["price"]) - predict()).mean()
        yield {"Fit": name, "Held-out check loss": f"{loss:.4f}"}


def run(settings):
    for name, study in {"rates": rates, "costs": costs, "gains": gains, "lucas": lucas}.items():
        if settings.wants(f"shape-{name}"):
            yield f"shape-{name}", pd.DataFrame(study(settings))
