"""Monte Carlo runs and their errors. See ``reference.runner`` for the form of a script."""

import sys
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from reference.runner import Settings
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar


def replicate(one_run: Callable[[int], Mapping[str, float]], runs: int, settings: Settings) -> pd.DataFrame:
    """The results of ``one_run(seed)`` for the seeds from 0, a row for each."""
    with progress_bar("Runs", sys.stderr.isatty()) as progress:
        return pd.DataFrame(parallel_map(one_run, range(runs), settings.n_jobs, progress), dtype=float)


def mean_and_error(values: pd.Series, digits: int = 3) -> str:
    """The mean, with its Monte Carlo standard error in brackets."""
    values = values.dropna()
    error = values.std() / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{values.mean():.{digits}f} ({error:.{digits}f})"
