"""What an independent observation is. Errors, tests, bootstraps and folds all take that from here.

A row is one observation, and a row whose weight is a count k is k of them. Equal rows are separate observations, so
copies and counts mean the same. All the rows of one cluster or subject are one observation.

Tuning keeps equal rows together. A copy in the training fold would give away the one that is held out, and a mixed
model would take two equal responses at one place as proof that there is no noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.linalg.column_space import dense, gram, rows_times, summing

NEGLIGIBLE = 1e-6
"""A row whose weight is below this share of a large one is as good as dropped."""
MOST_TIES = 200_000
"""Chance ties become at most this many rows of a mixed model, so that large counts cost no more memory."""
SHARED_CELLS = 0.75
"""With at most this many cells for each distinct row, a third or more of the cells hold several responses."""
LEAST_MULTIPLIER = 1e-12
"""Solvers take no row of weight zero, which the multiplier of a small fraction of a count could round to."""


class Pooled(NamedTuple):
    """The rows with their copies taken together, in an order that does not depend on the table's.

    Attributes
    ----------
    rows : the training row behind each pooled one
    of_row : the pooled row of each training row
    weights : the summed weight of each
    copies : how many independent observations each is
    """

    rows: Array
    of_row: Array
    weights: Array
    copies: Array


@dataclass(frozen=True, eq=False)
class Observations:
    """Of the rows of a fit.

    Attributes
    ----------
    repeats : how many separate observations each row is
    clusters : numbers each row's cluster or subject, or is None
    y, outcomes : what the terms are to fit, and the responses as they were observed
    places : what else than the covariates is known of a row before its response is
    """

    weights: Array
    repeats: Array
    clusters: Array | None
    covariates: Matrix
    y: Array
    outcomes: Array
    places: list[Array]

    @cached_property
    def distinct(self) -> Array:
        """Numbers the distinct rows."""
        return row_groups(self.covariates, self.y, *self._keys, self.outcomes)

    @property
    def _keys(self) -> list[Array]:
        return self.places if self.clusters is None else [*self.places, self.clusters]

    @property
    def units(self) -> Array:
        """Numbers what folds keep whole: the clusters, or else the distinct rows."""
        return self.distinct if self.clusters is None else self.clusters

    @cached_property
    def _copies(self) -> Array:
        """How many equal observations the copies of each distinct row are worth. Within a cluster they are one."""
        if self.clusters is not None:
            return np.ones(self.distinct.max() + 1)
        totals = np.bincount(self.distinct, self.weights)
        shares = self.weights / totals[self.distinct]
        return 1 / np.bincount(self.distinct, shares**2 / self.repeats)

    @property
    def count(self) -> float:
        """How many independent observations there are."""
        return float(self.repeats.sum() if self.clusters is None else self.clusters.max() + 1)

    def multipliers(self, rng: np.random.Generator) -> Array:
        """A bootstrap's factor for each row's weight: the mean of an exponential one for each observation in it."""
        if self.clusters is not None:
            return rng.exponential(size=self.clusters.max() + 1)[self.clusters]
        means = rng.standard_gamma(self._copies) / self._copies
        return np.maximum(means, LEAST_MULTIPLIER)[self.distinct]

    def covariance_of_sums(self, loads: Matrix) -> Array:
        """Of the sums of the columns of ``loads``, whose rows are those of the fit and have a mean of zero."""
        return covariance_of_sums(loads, self.repeats, self.clusters)

    @cached_property
    def pooled(self) -> Pooled:
        """As a mixed model takes them. Equal rows become one, unless they are ties by chance."""
        first = np.unique(self.distinct, return_index=True)[1]
        weights = np.bincount(self.distinct, self.weights)
        sizes = 1 * (weights > NEGLIGIBLE * np.quantile(weights, 0.9))
        if self._are_ties_by_chance(len(first)):
            share = min(MOST_TIES / self.repeats.sum(), 1)
            sizes *= np.ceil(np.round(share * np.bincount(self.distinct, self.repeats), 6)).astype(int)
        of_row = np.maximum(np.cumsum(sizes) - 1, 0)[self.distinct]
        parts = np.maximum(sizes, 1)
        copies = np.maximum(self._copies / parts, 1)
        return Pooled(np.repeat(first, sizes), of_row, np.repeat(weights / parts, sizes), np.repeat(copies, sizes))

    def _are_ties_by_chance(self, n_distinct: int) -> bool:
        """They are if the response has few values, and takes several at the same covariates and place.

        The numbers of equal rows are then the whole signal. A response has few values if rows that differ otherwise
        tie as often as equal rows do, or if half of them tie.
        """
        n_copies = self.repeats.sum() - n_distinct
        n_ties = n_distinct - len(np.unique(self.outcomes))
        if n_copies <= 0 or n_ties < min(n_copies, n_distinct / 2):
            return False
        n_cells = row_groups(self.covariates, np.zeros_like(self.y), *self._keys).max() + 1
        return n_cells <= SHARED_CELLS * n_distinct

    def share_sites(self, n_sites: int) -> bool:
        """Whether the sites have two rows each on average, so that what those share can be told from their noise."""
        return 2 * n_sites <= len(self.pooled.rows)


def covariance_of_sums(loads: Matrix, repeats: Array, clusters: Array | None) -> Array:
    """See :meth:`Observations.covariance_of_sums`."""
    if clusters is None:
        return gram(rows_times(loads, repeats**-0.5))
    return gram(summing(clusters) @ loads)


def are_the_same(first: Array, second: Array) -> bool:
    """Whether two numberings of the rows make the same groups."""
    n_pairs = len(np.unique(np.column_stack([first, second]), axis=0))
    return n_pairs == len(np.unique(first)) == len(np.unique(second))


def row_groups(covariates: Matrix, y: Array, *keys: Array) -> Array:
    """A number for each distinct row that depends neither on the order of the rows nor on any column's units."""
    groups = distinct_rows(np.column_stack([y, *keys]))[1]
    tied = np.flatnonzero(np.bincount(groups)[groups] > 1)
    if tied.size and covariates.shape[1]:
        rows, rank = covariates[tied], groups[tied]
        for start in range(0, rows.shape[1], 64):  # a slab at a time, so that sparse rows stay sparse
            rank = distinct_rows(np.column_stack([rank, dense(rows[:, start : start + 64])]))[1]
        finer = np.zeros_like(groups)
        finer[tied] = rank
        groups = distinct_rows(np.column_stack([groups, finer]))[1]
    return groups
