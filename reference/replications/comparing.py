"""Whether the paired error of ``sv.compare`` is the spread of the difference over new data."""

import numpy as np
import pandas as pd
from scipy import signal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import svcqr_cvx as sv

DESIGNS = {
    "rows": "Independent rows",
    "nearly the same": "The same, with models that differ only by a useless covariate",
    "groups": "40 groups",
    "groups ignored": "The same, with `groups` not given",
    "blocks": "Spatial correlation, 5 blocks",
    "forward": "Serial correlation, 5 periods",
}


def simulated(design, rng, n=400):
    """A line in two covariates. Rows depend on each other within groups, over space or over time."""
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "noise"])
    options, rival = {}, make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    if design.startswith("groups"):
        groups = np.arange(n) // 10
        table = 0.6 * table + 0.8 * rng.normal(size=(n // 10, 3))[groups]
        options = {} if design.endswith("ignored") else {"groups": groups}
    elif design == "blocks":
        places = rng.uniform(size=(n, 2))
        waves = np.cos(places @ rng.normal(scale=15, size=(2, 200)) + rng.uniform(0, 2 * np.pi, 200))
        table = (0.6 * table + 0.08 * waves @ rng.normal(size=(200, 3))).assign(u=places[:, 0], v=places[:, 1])
        options = {"folds": "blocks", "coords": ["u", "v"]}
    elif design == "forward":
        table[:] = signal.lfilter([0.6], [1, -0.8], table, axis=0)
        table["t"], options = np.arange(n), {"folds": "forward", "time": "t"}
    y = table["x"] + (design != "nearly the same") * 0.5 * table["z"] + table.pop("noise")
    full = make_pipeline(make_column_transformer(("passthrough", ["x", "z"])), LinearRegression())
    return sv.compare([full, rival], table, y.to_numpy(), baseline="first", **options).iloc[1]


def calibration(design, runs):
    """The error over the spread, and the share of runs within two errors of the mean difference."""
    rng = np.random.default_rng(0)
    found = pd.DataFrame([simulated(design, rng) for _ in range(runs)])
    ratio = np.sqrt(np.mean(found["difference_error"] ** 2)) / found["difference"].std()
    return ratio, np.mean(np.abs(found["difference"] - found["difference"].mean()) <= 2 * found["difference_error"])


def run(settings):
    rows = []
    for design, words in DESIGNS.items():
        ratio, share = calibration(design, settings.count(3, 150))
        within = {"Within two errors of the mean difference": f"{share:.0%}"}
        rows.append({"Data and folds": words, "Ratio": f"{ratio:.2f}", **within})
    yield "comparing-errors", pd.DataFrame(rows)
