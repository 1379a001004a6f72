"""Each row's prediction by a refit, at the same tuning, that did not see it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.io.training import Axes
from svcqr_cvx.results.fit import Fit, Source
from svcqr_cvx.tuning.folds import Split, random_folds
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar

N_FOLDS = 5


def held_out_predictions(fit: Fit, unseen: Sequence[Axes] = (), **changes: Any) -> Array:
    """``changes`` are to the parameters of the refits. Whole groups are held out on the axes ``unseen``."""
    data, groups = fit.source.data, fit.source.data.observations.units
    if unseen and not data.schema.grouping:
        labels = data.places[min(unseen, key=lambda axes: len(axes.labels or ()))][:, 0]
        groups = np.unique(labels, return_inverse=True)[1] if np.ptp(labels) else groups
    if not groups.any():
        raise NoInterval("there are too few independent rows to hold any out")
    return predictions_on(fit, random_folds(groups, N_FOLDS, fit.options.random_state), unseen=unseen, **changes)


def predictions_on(fit: Fit, splits: Sequence[Split], **changes: Any) -> Array:
    """Where the ``splits`` hold each row out once."""
    predictions = np.empty(fit.n_rows)
    with progress_bar("Refitting on folds", fit.options.verbose) as progress:
        work = partial(_predict, fit.source, changes)
        found = parallel_map(work, splits, fit.options.n_jobs, progress)
    for (_, test), values in zip(splits, found, strict=True):
        predictions[test] = values
    return predictions


def held_out_residuals(fit: Fit) -> Array:
    return remember(
        fit, "held-out residuals", "held-out diagnostics", lambda: fit.source.data.y - held_out_predictions(fit)
    )


def _predict(source: Source, changes: dict[str, Any], split: Split) -> Array:
    return source.predict_held_out(*split, **changes)
