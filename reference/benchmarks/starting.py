"""What a user waits for before any solving: compiling on the first run, and reading a long file."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from reference.benchmarks.harness import measure
from svcqr_cvx.io.reading import DataFile

COORDS = '["LON", "LAT"], '
ESTIMATORS = {
    "MultiscaleRegressor": COORDS,
    "SpatialQuantileRegressor": COORDS,
    "Model": "",
    "GWQuantileRegressor": COORDS,
    "LocalLassoRegressor": COORDS,
    "SmoothedQuantileRegressor": "",
    "FusedAdditiveRegressor": "",
    "TimeVaryingRegressor": '"DIS", ',
}
SCRIPT = """import svcqr_cvx as sv
model = sv.{}({}formula="log(CMEDV) ~ RM + LSTAT + NOX + CRIM + AGE")
print(model.fit(sv.datasets.load_boston()).summary())"""


def cold(settings):
    for name in ["Model"] if settings.quick else ESTIMATORS:
        seconds, command = [], [sys.executable, "-c", SCRIPT.format(name, ESTIMATORS[name])]
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(2):
                start = time.perf_counter()
                subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)
                seconds.append(time.perf_counter() - start)
        yield {"Estimator": f"`{name}`", "First, s": seconds[0], "Second, s": seconds[1], "Ratio": np.divide(*seconds)}


def reading(settings):
    rng, n = np.random.default_rng(0), 20_000 if settings.quick else 1_000_000
    numbers = pd.DataFrame(rng.normal(size=(n, 8)), columns=list("abcdefgh"))
    mixed = numbers[list("abcde")].round(4).assign(rooms=rng.integers(1, 9, n), year=rng.integers(1900, 2020, n))
    mixed["wall"] = rng.choice(["brick", "wood", "stone"], n)
    for case, frame in {"Eight numbers of 17 digits": numbers, "Seven short numbers and a label": mixed}.items():
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := Path(folder) / "rows.csv", index=False)
            ours = measure(lambda: DataFile(path).read(frame.columns))  # noqa: B023
            theirs = measure(lambda: pd.read_csv(path))
        assert (ours.answer.to_numpy() == frame.to_numpy()).all()
        yield {"File": case, "Seconds": ours.seconds, "pandas": theirs.seconds, "Ratio": ours.seconds / theirs.seconds}


def run(settings):
    for name, study in {"cold": cold, "reading": reading}.items():
        if settings.wants(f"start-{name}"):
            yield f"start-{name}", pd.DataFrame(study(settings))
