"""How much the rows can tell a Gaussian model: what their weights say of their noise, and how far into a tail."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss

FEWEST_BEYOND = 20
"""Rows beyond a quantile. With fewer, each is such an outlier among the pseudo-observations that fields chase it."""


def counted(weights: Array) -> Array:
    """The rows whose weight is more than a way of leaving them out."""
    return weights > 1e-6 * np.quantile(weights, 0.9)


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
