"""Each row's prediction by a refit, at the same tuning, that did not see it."""

from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.results.fit import Fit, Source
from svcqr_cvx.tuning.folds import Split, random_folds
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar

N_FOLDS = 5


def held_out_predictions(fit: Fit, **changes: Any) -> Array:
    """``changes`` are to the parameters of the refits."""
    if not (groups := fit.source.data.groups).any():
        raise NoInterval("there are too few independent rows to hold any out")
    splits, predictions = random_folds(groups, N_FOLDS, fit.options.random_state), np.empty(len(groups))
    with progress_bar("Refitting on folds", fit.options.verbose) as progress:
        found = parallel_map(partial(_predict, fit.source, changes), splits, fit.options.n_jobs, progress)
    for (_, test), values in zip(splits, found, strict=True):
        predictions[test] = values
    return predictions


def held_out_residuals(fit: Fit) -> Array:
    return remember(
        fit, "held-out residuals", "held-out diagnostics", lambda: fit.source.data.y - held_out_predictions(fit)
    )


def _predict(source: Source, changes: dict[str, Any], split: Split) -> Array:
    return source.predict_held_out(*split, **changes)
