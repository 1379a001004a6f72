"""Draws of how far the working model's estimates may lie from the truth, with smoothing bias and noise together.

Each draw takes true effects from the prior, and noise from the residuals with random signs, and solves the model's
linear equations. Nothing is refitted. The residuals keep the draws true to unequal noise and to clusters.
"""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.reml import Round

FEWEST, MOST, WORK, ENTRIES = 200, 2000, 2e9, 2_000_000
"""Draws, the multiplications that they may take in a pass, and the entries that are solved for at a time."""


class Draws(NamedTuple):
    """The first column holds the estimates, and each other an error. ``details`` are those of the parts with one."""

    dense: Array
    details: dict[Part, Array]


def draw_errors(found: Round, seed: int | None) -> Draws:
    model, blocks, rng = found.model, found.blocks, np.random.default_rng(seed)
    (n, width), noise = (len(model.y), len(blocks.precision)), model.noise
    count = int(np.clip(WORK / (n * (width + 300 * len(blocks.sparse)) * (10 if blocks.sparse else 1)), FEWEST, MOST))
    rough = dict(zip((part for part in model.parts if part.detail), blocks.sparse, strict=False))
    dense, details = [found.theta[:, None]], {part: [block.coefs(found.u)[:, None]] for part, block in rough.items()}
    residual, groups = _residuals(found), np.arange(n) if model.sharing is None else model.sharing
    for size in map(len, np.array_split(np.arange(count), min(1 + count * n // ENTRIES, count))):
        a, true = residual[:, None] * rng.choice([-1.0, 1.0], (groups.max() + 1, size))[groups], {}
        a *= _doubt(rng, groups.max(), size)
        for part, block in rough.items():
            true[part] = np.sqrt(noise * block.variance) * block.covariance.draw(rng, size)
            a += block.by[:, None] * (part.domain.detail_rows @ true[part])
        b = np.sqrt(noise * blocks.precision)[:, None] * rng.normal(size=(width, size))
        for place in blocks.parts[1:]:
            b[place] *= _doubt(rng, found.df[place].sum(), size)
        u, theta = model.solve(found.system, a, b)
        dense.append(theta)
        for part, block in rough.items():
            details[part].append((block.coefs(u.T).T - true[part]).astype(np.float32))
    return Draws(np.hstack(dense), {part: np.hstack(each, dtype=np.float32) for part, each in details.items()})


def _doubt(rng: np.random.Generator, df: float, count: int) -> Array:
    """Factors for a standard deviation that is itself estimated, with about this many degrees of freedom."""
    return np.sqrt((df := max(df, 5.0)) / rng.chisquare(df, count))


def _residuals(found: Round) -> Array:
    """With any random intercepts left in, and enlarged to make up for what the fit took from them."""
    model, weights = found.model, found.model.weights
    if model.sharing is None or not model.subject_variance:
        return _sized(
            model.z - model.loo_fit - np.average(model.z - model.loo_fit, weights=weights), weights, found.noise
        )
    groups, residual = model.sharing, found.u / weights + found.blocks.sparse[-1].times(found.u[:, None])[:, 0]
    masses = np.bincount(groups, weights)
    means = np.bincount(groups, weights * residual) / masses
    within = _sized(residual - means[groups], weights, found.noise * (1 - len(masses) / len(groups)))
    return within + _sized(means, 1 / (model.subject_variance + 1 / masses), found.noise)[groups]


def _sized(values: Array, weights: Array, mean_square: float) -> Array:
    return values * np.sqrt(mean_square / (np.mean(weights * values**2) or 1.0))
