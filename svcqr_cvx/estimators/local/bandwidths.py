"""Choosing a bandwidth by the loss of each site's rows when the fit there leaves them out."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, check_grid, check_option, listing
from svcqr_cvx.estimators.local.declaration import LOCAL, Batch, LocalModel
from svcqr_cvx.geometry.neighbourhoods import DISTANCE_KERNELS
from svcqr_cvx.model import bulk
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.settings import Settings

RULES = ("bandwidth", "n_neighbors", "neighbor_fraction")
MOST_JUDGED, MOST_NEIGHBOURS = 5000, 4000
"""Beyond these, an even sample of the sites is judged, and the search for a number of neighbours stops."""
GROWTH, FINEST = 1.6, 1.12


def bandwidth_grid(settings: Settings, n_sites: int) -> tuple[str, Array | None]:
    """The parameter that sets the size of the windows, and its values to try, or None to search."""
    given = [name for name in RULES if getattr(settings, name) is not None]
    if len(given) > 1:
        raise ValueError(f"Give only one of {listing(given)}: each of them sets the size of the windows.")
    if not given or (
        given == ["bandwidth"]
        and isinstance(settings.bandwidth, str)
        and check_option("bandwidth", settings.bandwidth, ["auto"])
    ):
        return (*given, "n_neighbors")[0], None
    (rule,), value = given, getattr(settings, given[0])
    grid = check_grid(rule, value)
    assert grid is not None
    if rule == "n_neighbors":
        grid = np.array([check_count(rule, k, 2) for k in np.unique(value)[::-1].tolist()])
        if grid[-1] > n_sites and len(grid) == 1 and not settings.quiet:
            raise ValueError(f"n_neighbors={value}, but there are only {n_sites} distinct sites.")
        return rule, np.unique(np.minimum(grid, n_sites))[::-1]
    if not grid.all() or (rule == "neighbor_fraction" and grid[0] >= 1):
        raise ValueError(f"{rule} must be positive{' and below 1' * (rule != 'bandwidth')}, got {value!r}.")
    return rule, grid


def unpenalised_coefs(batch: Batch) -> Array:
    return PathSolver().estimate(batch.problem)[LOCAL].reshape(batch.design.layout)[:, 0]


def leave_one_out(model: LocalModel, n_jobs: int | None, progress: Any = None) -> float:
    sites = model.sites
    judged = np.unique(np.linspace(0, len(sites) - 1, min(len(sites), MOST_JUDGED)).round().astype(int))
    found, back = model.each_batch(unpenalised_coefs, sites.points[judged], n_jobs, progress, least=2, leave_out=True)
    rows = np.flatnonzero(np.isin(sites.of_row, judged))
    coefs = np.concatenate(found)[back][np.searchsorted(judged, sites.of_row[rows])]
    losses = bulk.held_out_losses(
        model.loss.take(rows), model.y, model.y[rows], np.einsum("ij,ij->i", model.x[rows], coefs)
    )
    return float(np.average(losses, weights=model.weights[rows]))


def choose_bandwidth(
    model: LocalModel, grid: Array | None, n_jobs: int | None, progress: Any
) -> tuple[LocalModel, pd.DataFrame | None]:
    """The best value of the model's rule on ``grid``, or without one by a search over the number of neighbours."""
    rule, sites, losses = model.bandwidth.rule, model.sites, dict[float, float]()

    def at(value: float) -> LocalModel:
        return replace(model, bandwidth=model.bandwidth._replace(value=value))

    def score(value: float) -> float:
        if value not in losses:
            losses[value] = leave_one_out(at(value), n_jobs, progress)
        return losses[value]

    @cache
    def value_for(k: int) -> float:
        if rule == "n_neighbors":
            return k
        chords = sites.tree.query(sites.points[:: 1 + len(sites) // 1000], [k])[0]
        return 1.001 * float(sites.distance(np.median(chords))) or 1.0

    if len(sites) < 3 or (grid is not None and len(grid) == 1):
        return at(value_for(len(sites)) if grid is None else grid[0].item()), None
    if grid is None:
        # A kernel with tails takes in more sites than its bandwidth counts.
        fewest = (2 * model.width + 2) / min(DISTANCE_KERNELS[model.bandwidth.kernel].reach, 5)
        if isinstance(model.loss, Family):  # a window needs events, and not only rows
            fewest *= max(model.loss.informing_rows, 1.0)
        _search(
            lambda k: score(value_for(k)),
            min(max(int(fewest), 3), len(sites), MOST_NEIGHBOURS),
            min(len(sites), MOST_NEIGHBOURS),
        )
    for value in [] if grid is None else grid.tolist():
        score(value)
    results = pd.DataFrame(sorted(losses.items(), reverse=True), columns=[rule, "loss"])
    # Among equal losses, as of a perfect fit, take the widest window.
    tie = 1e-9 * np.mean(model.loss.value(bulk.pulled_in(model.y) - np.median(model.y)))
    best = int(np.argmax(results["loss"] <= results["loss"].min() + tie))
    return at(results[rule][best].item()), results.assign(chosen=results.index == best)


def _search(score: Callable[[int], float], fewest: int, most: int) -> None:
    """Grow k until the loss has twice failed to fall, and then halve the steps on both sides of the best."""
    tried = [fewest]
    while tried[-1] < most and min(tried, key=score) in tried[-2:]:
        tried.append(min(int(np.ceil(tried[-1] * GROWTH)), most))
    best, step = min(tried, key=score), GROWTH
    while step > FINEST * 1.01:
        step = np.sqrt(step)
        best = min((best, max(round(best / step), fewest), min(round(best * step), max(most, fewest))), key=score)
