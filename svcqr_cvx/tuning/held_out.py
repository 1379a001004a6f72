"""Held-out losses of candidate fits, and the choice among them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array

BATCHES = 40
"""Each fold's rows are pooled into this many batches: enough for a standard error, and small at any size."""


def batch_sums(values: Array, groups: Array) -> Array:
    """Sums over batches of one fold's rows, for a vector or for each column. Rows of one group share a batch."""
    batch = np.unique(groups, return_inverse=True)[1] % BATCHES
    return (sparse.csc_array((np.ones(len(batch)), batch, np.arange(len(batch) + 1)), (BATCHES, len(batch))) @ values).T


@dataclass(frozen=True)
class HeldOut:
    """``losses[candidate, batch]`` sums the weighted loss over a batch, whose rows weigh ``weights[batch]``."""

    losses: Array
    weights: Array

    @property
    def mean(self) -> Array:
        return self.losses.sum(axis=1) / self.weights.sum()

    @property
    def best(self) -> int:
        return int(np.argmin(self.mean))

    @property
    def excess_error(self) -> Array:
        """The standard error of each candidate's loss less the best one's.

        Pairing cancels the noise of the rows themselves, which under heavy tails would hide every difference.
        """
        excess = self.losses - self.losses[self.best]
        deviations = excess - np.outer(self.mean - self.mean[self.best], self.weights)
        count = np.count_nonzero(self.weights)
        return np.sqrt((deviations**2).sum(axis=1) * count / max(count - 1, 1)) / self.weights.sum()

    @property
    def error(self) -> Array:
        """The standard error of each candidate's own loss."""
        deviations, count = self.losses - np.outer(self.mean, self.weights), np.count_nonzero(self.weights)
        return np.sqrt((deviations**2).sum(axis=1) * count / max(count - 1, 1)) / self.weights.sum()

    def first_within_one_error(self) -> int:
        """The one-standard-error rule, for candidates in order of falling penalty."""
        return int(np.argmax(self.mean <= (self.mean + self.error)[self.best]))

    def simplest(self, complexity: Array, errors: float, margin: float = 0.0) -> int:
        """The simplest candidate that is close to the best; ties go by loss.

        Close is within ``errors`` standard errors, or within the fraction ``margin`` of a typical batch's loss.
        """
        used = self.weights > 0
        typical = np.median(self.losses[self.best, used] / self.weights[used])
        allowed = np.maximum(errors * self.excess_error, margin * typical)
        close = np.flatnonzero(self.mean - self.mean[self.best] <= allowed)
        return int(close[np.lexsort((self.mean[close], complexity[close]))[0]])
