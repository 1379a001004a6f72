"""Tweedie's law, as a sum over the number of gamma parts that an amount has."""

import numpy as np
from scipy import special

from svcqr_cvx.arrays import Array

HALF = 24
"""Numbers of parts on each side of the likeliest. The terms fall off like a normal density, so where they spread
widely every few of them give the same sum."""


def log_density(y: Array, eta: Array, dispersion: Array, power: float) -> Array:
    """Of a zero it is the log of its probability."""
    rate, size, scale = _parts(eta, dispersion, power)
    found, own = -rate, y > 0
    likeliest = y[own] ** (2 - power) / (dispersion[own] * (2 - power))
    count, stride = _around(likeliest, np.sqrt(likeliest / (1 + size)))
    scaled = (y / scale)[own, None]
    terms = _log_poisson(count, rate[own]) + count * size * np.log(scaled) - special.gammaln(count * size)
    found[own] = special.logsumexp(terms, axis=1) + np.log(stride) - scaled[:, 0] - np.log(y[own])
    return found


def distribution(y: Array, eta: Array, dispersion: Array, power: float) -> Array:
    """The chance of an amount of at most ``y``."""
    rate, size, scale = _parts(eta, dispersion, power)
    count, stride = _around(rate, np.sqrt(rate))
    terms = np.exp(_log_poisson(count, rate)) * special.gammainc(count * size, (y / scale)[:, None])
    return np.minimum(np.exp(-rate) + stride * terms.sum(axis=1), 1.0)


def _parts(eta: Array, dispersion: Array, power: float) -> tuple[Array, float, Array]:
    """The expected number of parts, and the shape and the scale of each."""
    rate = np.exp((2 - power) * eta) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * np.exp((power - 1) * eta)


def _around(centre: Array, spread: Array) -> tuple[Array, Array]:
    stride = np.maximum(np.round(spread / 3), 1)
    first = np.maximum(np.round(centre) - HALF * stride, 1)
    return first[:, None] + stride[:, None] * np.arange(2 * HALF + 1), stride


def _log_poisson(count: Array, rate: Array) -> Array:
    return special.xlogy(count, rate[:, None]) - rate[:, None] - special.gammaln(count + 1)
