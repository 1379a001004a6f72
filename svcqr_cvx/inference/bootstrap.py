"""The multiplier bootstrap: refits in which each row, subject or block gets a random weight of mean and variance 1."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.memory import residuals
from svcqr_cvx.inference.sandwich import NoInterval, check_noise
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar

DRAWS_PER_TASK = 5


def resampled(fit: Fit, groups: Array, seeds: list[np.random.SeedSequence]) -> Iterator[Fit]:
    """A fit for each seed, at the same tuning. Rows of one group share a multiplier."""
    for seed in seeds:
        yield fit.source.reweighted(fit, np.random.default_rng(seed).exponential(size=groups.max() + 1)[groups])


def spread(fit: Fit, statistic: Callable[[Fit], Array], groups: Array, n_boot: int) -> Array:
    """The standard deviation over ``n_boot`` draws. Each has a seed of its own, so ``n_jobs`` changes nothing."""
    check_noise(fit.source.data.y, residuals(fit))
    if groups.max() < 4:
        raise NoInterval(f"{groups.max() + 1} independent rows, subjects or blocks are too few to resample")
    seeds = np.random.SeedSequence(fit.options.random_state).spawn(n_boot)
    tasks = [seeds[first : first + DRAWS_PER_TASK] for first in range(0, n_boot, DRAWS_PER_TASK)]
    with progress_bar("Bootstrapping", fit.options.verbose) as progress:
        work = partial(_moments, fit, statistic, statistic(fit), groups)
        total, squares = np.sum(parallel_map(work, tasks, fit.options.n_jobs, progress), axis=0)
    return np.sqrt(np.maximum(squares - total**2 / n_boot, 0) / (n_boot - 1))


def _moments(
    fit: Fit, statistic: Callable[[Fit], Array], centre: Array, groups: Array, seeds: list[np.random.SeedSequence]
) -> Array:
    deviations = np.array([statistic(draw) for draw in resampled(fit, groups, seeds)]) - centre
    return np.array([deviations.sum(axis=0), (deviations**2).sum(axis=0)])
