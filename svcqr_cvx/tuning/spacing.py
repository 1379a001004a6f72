"""How widely values lie around one of their quantiles."""

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array


def window(quantile: float, n: float) -> float:
    """Hall and Sheather's half-width, as a share of the rows. It is halved until it fits beside the quantile."""
    z = stats.norm.ppf(quantile)
    h = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    while not h < min(quantile, 1 - quantile):
        h /= 2
    return float(h)


def normal_width(quantile: float, n: float) -> float:
    """The length of that window under the standard normal law."""
    return float(stats.norm.ppf(quantile + (h := window(quantile, n))) - stats.norm.ppf(quantile - h))


def quantiles_of(values: Array, repeats: Array, levels: Array) -> Array:
    """Those of the values repeated, with NumPy's interpolation."""
    order = np.argsort(values)
    ends, places = np.cumsum(repeats[order]), (repeats.sum() - 1) * levels
    below, above = (values[order][np.searchsorted(ends[:-1], at(places), "right")] for at in (np.floor, np.ceil))
    return below + places % 1 * (above - below)


def spread_near(values: Array, repeats: Array, quantile: float) -> float:
    """The standard deviation of a normal law that is as dense around this quantile as the values are."""
    n = repeats.sum()
    levels = quantile + window(quantile, n) * np.array([-1, 1])
    expected = stats.norm.ppf((levels * (n - 1) + 0.625) / (n + 0.25))  # Blom's means of the order statistics
    return float(np.ptp(quantiles_of(values, repeats, levels)) / (np.ptp(expected) or 1.0))
