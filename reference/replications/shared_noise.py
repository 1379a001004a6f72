"""How often a covariate without any effect is significant, where it belongs to a station or a date that rows share."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.replications.multiscale_designs import UV, random_field
from reference.replications.study import mean_and_error, replicate

FIRST_SEED = 5000


def at_stations(seed, noise, n_stations=60, n=600):
    """Stations on a map of 100 km that differ without a pattern. ``noise`` is that of their coordinates, in km."""
    rng, station = np.random.default_rng(seed), np.arange(n) % n_stations
    points = rng.uniform(0, 100, (n_stations, 2))
    data = pd.DataFrame(points[station] + noise * rng.normal(size=(n, 2)), columns=UV)
    level = random_field(rng, points, 30.0) + rng.normal(size=n_stations)
    return data.assign(null=rng.normal(size=n_stations)[station], y=level[station] + rng.normal(size=n))


def in_years(seed, n_years=12, n=600):
    """Scattered sites, and years that differ without a pattern."""
    rng, year = np.random.default_rng(seed), np.arange(n) % n_years
    data = pd.DataFrame(points := rng.uniform(0, 100, (n, 2)), columns=UV).assign(year=2000 + year)
    level = random_field(rng, points, 30.0) + 0.5 * rng.normal(size=n_years)[year]
    return data.assign(null=rng.normal(size=n_years)[year], y=level + rng.normal(size=n))


DESIGNS = {
    "A trait of 60 stations": (lambda seed: at_stations(seed, 0.0), {}),
    "The same with 5 m of noise in the coordinates": (lambda seed: at_stations(seed, 0.005), {}),
    "An index of 12 years": (in_years, {"time": "year"}),
}


def is_significant(design, loss, seed):
    make, options = DESIGNS[design]
    model = sv.MultiscaleRegressor(UV, [], formula="y ~ null", loss=loss, **options)
    with warnings.catch_warnings(action="ignore"):
        errors = model.fit(make(FIRST_SEED + seed)).standard_errors()
    return {"significant": 100.0 * (errors["p_value"]["null"] <= 0.05)}


def run(settings):
    if not settings.wants("shared-noise"):
        return
    rows, runs = [], settings.count(2, 100)
    for design in DESIGNS:
        row = {"Covariate": design, "Runs": runs}
        for title, loss in {"Median": "check", "Mean": "squared"}.items():
            found = replicate(partial(is_significant, design, loss), runs, settings, f"shared-{design}-{loss}")
            row[title] = mean_and_error(found["significant"], 0)
        rows.append(row)
    yield "shared-noise", pd.DataFrame(rows)
