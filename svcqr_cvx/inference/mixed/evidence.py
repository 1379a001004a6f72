"""How much the rows can tell a Gaussian model: what their weights say of their noise, and how far into a tail."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.training import Training, row_groups
from svcqr_cvx.model.losses.base import Loss

FEWEST_BEYOND = 20
"""Rows beyond a quantile. With fewer, each is such an outlier among the pseudo-observations that fields chase it."""
MOST_TIES = 200_000


def observations(data: Training) -> tuple[Array, Array, Array]:
    """The training row behind each observation, the observation of each training row, and each one's weight.

    Equal rows are copies, and count once. But where a response with few values takes several at the same covariates and
    place, they are chance ties, whose numbers are the whole signal. So they are if rows that differ otherwise tie as
    often. A weight next to nothing leaves its row out.
    """
    keys, y = data.keys + [data.groups] * bool(data.schema.grouping), data.response if data.loss else data.y
    groups = row_groups(data.covariates, data.y, *keys, *[y] * bool(data.loss))
    weights, first = np.bincount(groups, data.weights), np.unique(groups, return_index=True)[1]
    counts = 1 * (weights > 1e-6 * np.quantile(weights, 0.9))
    copies, ties = data.repeats.sum() - len(first), len(first) - len(np.unique(y))
    if copies > 0 and ties >= min(copies, len(first) / 2):
        cells = row_groups(data.covariates, np.zeros_like(data.y), *keys).max() + 1
        if 4 * cells <= 3 * len(first):
            share = min(MOST_TIES / data.repeats.sum(), 1)
            counts *= np.ceil(np.round(share * np.bincount(groups, data.repeats), 6)).astype(int)
    of_row = np.maximum(np.cumsum(counts) - 1, 0)[groups]
    return np.repeat(first, counts), of_row, np.repeat(weights / np.maximum(counts, 1), counts)


def precisions(weights: Array, errors: Array) -> Array:
    """The power of the weights, from 0 to 1, by which the variance of the errors clearly falls.

    Weights may be inverse variances, or those of a survey. Taken for the first when they are the second, they would
    make the noise of heavy rows pass for signal.
    """
    logs, powers = np.log(weights) - np.log(weights).mean(), np.linspace(0, 1, 11)
    deviances = len(logs) * np.log([np.exp(power * logs) @ errors**2 + 1e-300 for power in powers])
    tempered = weights ** powers[np.argmax(deviances <= deviances.min() + 4)]  # two standard errors short of the best
    return tempered / tempered.mean()


def within_reach(loss: Any, n_rows: int) -> Loss:
    """The loss at the nearest quantile that has enough rows beyond it."""
    least = min(FEWEST_BEYOND / n_rows, 0.5)
    if not hasattr(loss, "quantile") or least <= loss.quantile <= 1 - least:
        return loss
    return replace(loss, quantile=float(np.clip(loss.quantile, least, 1 - least)))


def relative_error(loss: Loss) -> float:
    """The standard error of a quantile of normal noise, up to a factor that is the same for every quantile."""
    quantile = getattr(loss, "quantile", 0.5)
    return float(np.sqrt(quantile * (1 - quantile)) / stats.norm.pdf(stats.norm.ppf(quantile)))
