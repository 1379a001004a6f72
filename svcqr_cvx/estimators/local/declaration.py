"""Local fits as :class:`Problem` objects, a batch of sites at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.neighbourhoods import DISTANCE_KERNELS, Bandwidth, find_pairs, nearby_runs, offsets
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.linalg.windowed import constant_columns
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows
from svcqr_cvx.tuning.parallel import parallel_map

LOCAL = "local"
PAIRS_PER_BATCH = 100_000
MOST_COEFFICIENTS = 600
"""Of one window. Its Gram matrix is dense."""


class Batch(NamedTuple):
    """The unpenalised problem of some sites. Its weights are ``scale[site]`` times ``closeness``, which peaks at the
    sample weight. ``bandwidths`` are in the units of the coordinates."""

    problem: Problem
    design: Windows
    rows: Array
    closeness: Array
    scale: Array
    bandwidths: Array
    points: Array

    def sums(self, by_pair: Array) -> Array:
        return np.add.reduceat(by_pair, self.design.starts[:-1])

    def idle_columns(self) -> Array:
        """For each site, the columns after the intercept that are constant in its window."""
        return constant_columns(*self.design.arrays[:3], self.closeness)[:, 1:]

    def penalised(self, *penalties: Any) -> Problem:
        return self.problem.with_terms([Term(LOCAL, self.design, penalties)])


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Σₜ Σᵢ K(dᵢₜ/h)/h² · ℓ(yᵢ − xᵢ'(aₜ + Bₜ(sᵢ − sₜ))), with a factor of ½ for the squared loss.

    ``x`` starts with the intercept. Distances are measured in ``unit``, and a ``degree`` of 0 leaves B out.
    """

    x: Array
    y: Array
    weights: Array
    sites: Sites
    unit: float
    degree: int
    loss: Loss
    bandwidth: Bandwidth

    @property
    def width(self) -> int:
        return self.x.shape[1] * (1 + self.degree * self.sites.coords.shape[1])

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """The rows in order of site, where each site's begin, and each site's share of the weight."""
        of_row = self.sites.of_row
        return (
            np.argsort(of_row, kind="stable"),
            np.r_[0, np.cumsum(np.bincount(of_row))],
            np.bincount(of_row, self.weights) / self.weights.sum(),
        )

    def batch(self, points: Array, least: int = 0, leave_out: bool = False) -> Batch:
        order, first, mass = self._rows
        pairs = find_pairs(self.sites, mass, points, self.bandwidth, least, leave_out)
        basis = np.ones((len(pairs.site), self.width // self.x.shape[1]))
        if self.degree:
            np.divide(offsets(self.sites, points, pairs), self.unit, out=basis[:, 1:])
        point, rows, closeness = pairs.point, order[first[pairs.site]], pairs.closeness
        if len(order) > len(mass):
            counts = np.diff(first)[pairs.site]
            pair = np.repeat(np.arange(len(counts)), counts)
            rows = order[first[pairs.site][pair] + np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]]
            point, basis, closeness = point[pair], basis[pair], closeness[pair]
        places, used = pd.factorize(rows)  # a batch holds only its own rows of x
        design = Windows(self.x[used], np.searchsorted(point, np.arange(len(points) + 1)), places, basis)
        peak = DISTANCE_KERNELS[self.bandwidth.kernel].peak / (2 if isinstance(self.loss, SquaredLoss) else 1)
        scale, closeness = peak / (pairs.bandwidths / self.unit) ** 2, closeness * self.weights[rows]
        problem = Problem(self.y[rows], self.loss.take(rows), [Term(LOCAL, design)], closeness * scale[point])
        return Batch(problem, design, rows, closeness, scale, pairs.bandwidths, points)

    @cached_property
    def order(self) -> Array:
        """Of the sites, when they are all one batch."""
        return nearby_runs(self.sites.points, len(self.sites))[0]

    def whole(self) -> tuple[Batch, Array]:
        """All sites as one batch, and their ``order``."""
        return self.batch(self.sites.points[self.order]), self.order

    def each_batch(
        self, work: Callable[[Batch], Any], points: Array, n_jobs: int | None, progress: Any = None, **options: Any
    ) -> tuple[list[Any], Array]:
        """The results of ``work`` on batches that cover the points, and what puts their sites back in order."""
        probes = points[np.linspace(0, len(points) - 1, min(len(points), 3)).astype(int)]
        window = max(self.batch(probe[None], least=1).design.shape[0] for probe in probes)
        size = int(np.clip(min(PAIRS_PER_BATCH / window, 4e6 / self.width**2), 8, 512))
        runs = nearby_runs(points, size)
        found = parallel_map(partial(self._work_on, work, options), [points[run] for run in runs], n_jobs, progress)
        return found, np.argsort(np.concatenate(runs))

    def _work_on(self, work: Callable[[Batch], Any], options: dict[str, Any], points: Array) -> Any:
        return work(self.batch(points, **options))
