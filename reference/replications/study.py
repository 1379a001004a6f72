"""Monte Carlo runs and their errors. See ``reference.runner`` for the form of a script."""

import json
import sys
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from joblib import parallel_config

from reference.runner import Settings
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar


def replicate(
    one_run: Callable[[int], Mapping[str, float]], runs: int, settings: Settings, name: str = ""
) -> pd.DataFrame:
    """The results of ``one_run(seed)`` for the seeds from 0, a row for each.

    Runs with a ``name`` are kept in the folder of ``--cache``, so that a stopped study can go on.
    """
    work = (
        partial(_cached, one_run, settings.cache / name) if name and settings.cache and not settings.quick else one_run
    )
    with progress_bar("Runs", sys.stderr.isatty()) as progress, parallel_config(backend="loky"):
        return pd.DataFrame(parallel_map(work, range(runs), settings.n_jobs, progress), dtype=float)


def _cached(one_run, folder, seed):
    if not (path := folder / f"{seed}.json").exists():
        found = {key: float(value) for key, value in one_run(seed).items()}
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def mean_and_error(values: pd.Series, digits: int = 3) -> str:
    """The mean, with its Monte Carlo standard error in brackets."""
    values = values.dropna()
    error = values.std() / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{values.mean():.{digits}f} ({error:.{digits}f})"


def summarised(found: pd.DataFrame) -> dict[str, float]:
    """For a data file: the number of runs, and the mean of each measure followed by its standard error."""
    row: dict[str, float] = {"Runs": len(found)}
    for name, values in found.items():
        row |= {str(name): values.mean(), f"{name} SE": values.sem()}
    return row


def with_errors(table: pd.DataFrame, name: str, digits: int = 3) -> pd.Series:
    """One measure of :func:`summarised` rows as text, with its standard error in brackets where it has one."""
    cells = [
        "" if np.isnan(mean) else f"{mean:.{digits}f}" + ("" if np.isnan(error) else f" ({error:.{digits}f})")
        for mean, error in zip(table[name], table[f"{name} SE"], strict=True)
    ]
    return pd.Series(cells, table.index, name=name)


def side_by_side(table: pd.DataFrame, rows: list[str], columns: str, cells: pd.Series) -> pd.DataFrame:
    """The cells with a column for each value of ``columns``. Rows and columns keep the order of the table."""
    keys = table[rows].drop_duplicates()
    for name, part in table.assign(cell=cells).groupby(columns, sort=False):
        keys = keys.merge(part[[*rows, "cell"]].rename(columns={"cell": name}), how="left", on=rows)
    return keys
