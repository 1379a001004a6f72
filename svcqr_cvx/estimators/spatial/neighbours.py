"""The choice among graphs that differ in their number of neighbours."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_count
from svcqr_cvx.estimators.spatial.rule import ERRORS, MARGIN, Trial, choose_levels, has_choice
from svcqr_cvx.estimators.spatial.weights import WeightedFields
from svcqr_cvx.geometry.graphs import KNNGraph
from svcqr_cvx.tuning.cross_validation import CrossValidation, Scores
from svcqr_cvx.tuning.settings import Settings

Setup = Callable[[int], tuple[WeightedFields, CrossValidation]]
"""From a number of neighbours to the fields on that graph, and their cross-validation."""


def neighbour_counts(n_neighbors: Any, graph: Any) -> list[int]:
    """The distinct values of ``n_neighbors`` in rising order, or none if it is None."""
    if n_neighbors is None:
        return []
    if not isinstance(graph, KNNGraph | None):
        raise ValueError("n_neighbors sets the k of a KNNGraph, so it cannot go with a graph whose edges are given.")
    is_list = np.iterable(n_neighbors) and not isinstance(n_neighbors, str)
    counts = {check_count("n_neighbors", k) for k in (n_neighbors if is_list else [n_neighbors])}
    if not counts:
        raise ValueError("n_neighbors is an empty list. Give a number, several, or None for the k of the graph.")
    return sorted(counts)


def choose_neighbours(
    settings: Settings, counts: list[int], setup: Setup, gamma: float | None, tested: bool
) -> tuple[int, Trial, pd.DataFrame | None]:
    """Tune the levels on each graph, and then compare the tuned fits by the same rule and on the same folds.

    The table starts with one row for each tuned fit. The candidates that were tried on each graph follow.
    """
    fields, search = setup(counts[0])
    if len(counts) == 1 or not has_choice(fields):
        return counts[0], *choose_levels(settings, fields, gamma, search, tested)
    splits = search.splits
    trials, scores, tables = [], [], {}
    for k in counts:
        if k != counts[0]:
            fields, search = setup(k)
        # Without a seed, or with a splitter that shuffles, each search would draw folds of its own.
        search = replace(search, settings=settings.changed(cv=5), folds=lambda _: splits)
        trial, tables[k] = choose_levels(settings, fields, gamma, search, tested)
        trials.append(trial)
        scores.append(search.run([trial.levels]))
    joined = Scores.joined(scores)
    sizes = np.array([trial.fields.count_varying(trial.solution.coefs) for trial in trials])
    is_sparse = settings.selection != "min" and not tested
    best = joined.held_out.simplest(sizes, ERRORS, MARGIN) if is_sparse else joined.held_out.best
    return counts[best], trials[best], _table(trials, joined, best, tables)


def _table(trials: list[Trial], scores: Scores, best: int, tried: Mapping[int, pd.DataFrame | None]) -> pd.DataFrame:
    tuned = pd.DataFrame([{"n_neighbors": k} | trial.levels._asdict() for k, trial in zip(tried, trials, strict=True)])
    tuned = tuned.join(scores.table()).assign(
        std_error=scores.held_out.excess_error,
        relative_gap=scores.measures["relative_gap"].max(axis=1),
        chosen=tuned.index == best,
    )
    others = [table.assign(n_neighbors=k, chosen=False) for k, table in tried.items() if table is not None]
    return pd.concat([tuned, *others], ignore_index=True)
