"""The multiplier bootstrap: refits in which each independent observation has a random weight of mean and variance 1."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import FEWEST_CLUSTERS, NoInterval, check_noise
from svcqr_cvx.inference.memory import residuals
from svcqr_cvx.io.observations import Observations
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar

DRAWS_PER_TASK = 5
Seeds = list[np.random.SeedSequence]


def resampled(fit: Fit, observations: Observations, seeds: Seeds) -> Iterator[Fit]:
    """A fit for each seed, at the same tuning."""
    for seed in seeds:
        yield fit.source.reweighted(fit, observations.multipliers(np.random.default_rng(seed)))


def spread(fit: Fit, statistic: Callable[[Fit], Array], n_boot: int) -> Array:
    """The standard deviation over ``n_boot`` draws, which are not all held at once."""
    work = partial(_moments, fit, statistic, statistic(fit))
    total, squares = np.sum(_run(fit, work, fit.source.data.observations, n_boot), axis=0)
    return np.sqrt(np.maximum(squares - total**2 / n_boot, 0) / (n_boot - 1))


def replicates(fit: Fit, observations: Observations, n_boot: int) -> Array:
    """A row of constant effects for each draw. Fits of the same rows with the same seed share the draws."""
    return np.vstack(_run(fit, partial(_coefs, fit), observations, n_boot))


def _run(
    fit: Fit, work: Callable[[Observations, Seeds], Array], observations: Observations, n_boot: int
) -> list[Array]:
    """Each draw has a seed of its own, so ``n_jobs`` changes nothing."""
    check_noise(fit.source.data.y, residuals(fit))
    if observations.count < FEWEST_CLUSTERS:
        raise NoInterval(f"{observations.count:.0f} independent rows, clusters or blocks are too few to resample")
    seeds = np.random.SeedSequence(fit.options.random_state).spawn(n_boot)
    tasks = [seeds[first : first + DRAWS_PER_TASK] for first in range(0, n_boot, DRAWS_PER_TASK)]
    with progress_bar("Bootstrapping", fit.options.verbose) as progress:
        return parallel_map(partial(work, observations), tasks, fit.options.n_jobs, progress)


def _coefs(fit: Fit, observations: Observations, seeds: Seeds) -> Array:
    return np.array([draw.coef for draw in resampled(fit, observations, seeds)])


def _moments(
    fit: Fit, statistic: Callable[[Fit], Array], centre: Array, observations: Observations, seeds: Seeds
) -> Array:
    deviations = np.array([statistic(draw) for draw in resampled(fit, observations, seeds)]) - centre
    return np.array([deviations.sum(axis=0), (deviations**2).sum(axis=0)])
