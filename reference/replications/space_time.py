"""Space and time together: how often effects are classed rightly, and what curves and times add on Lucas County."""

from functools import partial

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.replications.families import draw
from reference.replications.multiscale import percent
from reference.replications.multiscale_designs import UV, random_field
from reference.replications.study import replicate
from svcqr_cvx.datasets.bundled import LUCAS_FORMULA, lucas_split

FIRST_SEED = 170_000
"""No seed from here on was used while the rules were written."""
TRUTH = pd.Series({"spatial": "space", "temporal": "time", "both": "space and time", "constant": "neither"})
DESIGNS = ("Scattered", "Panel", "Clustered", "Counts")


def planted(rng, points, times):
    """Effects with a standard deviation of 1. That of ``both`` is a map that turns into another."""
    phase, maps = (
        np.pi * (rng.uniform(1, 2) * times + rng.random()),
        [random_field(rng, points, 0.35) for _ in range(2)],
    )
    return {
        "spatial": random_field(rng, points, 0.2),
        "temporal": random_field(rng, times[:, None], 0.2),
        "both": np.cos(phase) * maps[0] + np.sin(phase) * maps[1],
        "constant": 0 * times,
    }


def simulated(design, seed, n):
    """A panel has 150 sites at 10 dates, and sites that differ by chance. Clustered rows move east with time, have
    covariates that are partly spatial, and have t₃ noise."""
    rng = np.random.default_rng(seed)
    points, times, x, noise = rng.random((n, 2)), rng.random(n), rng.normal(size=(n, 4)), rng.normal(size=n)
    if design == "Panel":
        site, times = np.arange(n) // 10, np.arange(n) % 10 / 9
        points, noise = points[site], 0.8 * noise + 0.6 * rng.normal(size=n)[site]
    if design == "Clustered":
        points = rng.random((15, 2))[rng.integers(15, size=n)] + 0.07 * rng.normal(size=(n, 2))
        points[:, 0] += 0.3 * times
        x = np.sqrt(0.6) * x + np.sqrt(0.4) * np.column_stack([random_field(rng, points, 0.2) for _ in range(4)])
        noise = rng.standard_t(3, n)
    effects = 1 + 0.6 * pd.DataFrame(planted(rng, points, times))
    fit = 0.6 * (random_field(rng, points, 0.15) + np.sin(5 * times)) + (x * effects).sum(axis=1).to_numpy()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(1000 * times), "D")
    X = pd.DataFrame(np.c_[points, x], columns=[*UV, *TRUTH.index]).assign(date=dates)
    return X, draw(rng, "Counts", 1 + 0.35 * fit) if design == "Counts" else fit + noise


def classed(design, n, seed):
    model = sv.MultiscaleRegressor(UV, time="date", loss="poisson" if design == "Counts" else "check")
    right = model.fit(*simulated(design, FIRST_SEED + seed, n)).varies_over_[TRUTH.index] == TRUTH
    assert model.certificate_.certified
    return {**right, "all four": right.all() and model.structure_["constant"] == "constant"}


def classed_on_lucas(n, seed):
    """The same effects at a fifth of the spread of the log price, added to real sales."""
    rng = np.random.default_rng(FIRST_SEED + seed)
    sales = sv.datasets.load_lucas().sample(n, random_state=rng)
    points, x = sales[["x", "y"]].to_numpy(), rng.normal(size=(n, 4))
    points = (points - points.mean(axis=0)) / np.sqrt(12 * points.var(axis=0).mean())
    effects, y = pd.DataFrame(planted(rng, points, (sales["syear"].to_numpy() - 1993) / 5)), np.log(sales["price"])
    sales[TRUTH.index], sales["response"] = x, y + 0.2 * y.std() * (x * (1 + effects)).sum(axis=1).to_numpy()
    formula = f"response ~ s(age) + log(TLA) + log(lotsize) + {' + '.join(f'vary({name})' for name in TRUTH.index)}"
    right = (
        sv.MultiscaleRegressor(["x", "y"], time="syear", formula=formula).fit(sales).varies_over_[TRUTH.index] == TRUTH
    )
    return {**right, "all four": right.all()}


def classes(settings, designs=(*DESIGNS, "Lucas")):
    n = 400 if settings.quick else 1500
    for design in designs:
        one_run = partial(classed_on_lucas, n) if design == "Lucas" else partial(classed, design, n)
        found = replicate(
            one_run, settings.count(1, 50 if design == "Lucas" else 100), settings, f"space-time-{design}"
        )
        yield {"Design": design, "Runs": len(found), **found.apply(percent).rename(str.capitalize)}


def lucas(settings):
    train, test = lucas_split(rows=1000 if settings.quick else None)
    plain = LUCAS_FORMULA.replace(" + C(syear)", "")
    models = {
        "Neither": (plain, None),
        "`C(syear)`, as in the demo": (LUCAS_FORMULA, None),
        "`s(age)`": (f"{plain} + s(age)", None),
        '`time="syear"`': (plain, "syear"),
        "Both": (f"{plain} + s(age)", "syear"),
    }
    for label, (formula, time) in models.items():
        model = sv.MultiscaleRegressor(["x", "y"], time=time, formula=formula).fit(train)
        assert model.certificate_.certified
        losses = np.abs(np.log(test["price"]) - model.predict(test)) / 2
        first = losses if label == "Neither" else first  # noqa: F821
        change = (
            f"{100 * (losses - first).mean() / first.mean():+.1f}% ({100 * (losses - first).sem() / first.mean():.1f})"
        )
        in_time = ", ".join(model.varies_over_.index[model.varies_over_.str.contains("time")])
        yield {"Added": label, "Held-out loss": f"{losses.mean():.4f}", "Change": change, "Varying over time": in_time}


def run(settings):
    for name, study in {"classes": classes, "lucas": lucas}.items():
        if settings.wants(f"space-time-{name}"):
            yield f"space-time-{name}", pd.DataFrame(study(settings))
