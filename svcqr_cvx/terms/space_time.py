"""The bases of an effect's course over time, and of how its map drifts with time."""

from typing import Any, ClassVar, Self

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.terms.geometry import DriftGeometry
from svcqr_cvx.terms.kinds import Course, Drift, Function, Surface
from svcqr_cvx.terms.surfaces import MOST_FUNCTIONS, SurfaceBasis

MOST_IN_TIME = 48
SPACE, TIME, INTERACTION = "space", "time", "interaction"
"""The ways in which an effect may vary in a model of space and time."""


def way_of(term: Function) -> str:
    return TIME if isinstance(term, Course) else INTERACTION if isinstance(term, Drift) else SPACE


def time_waves(times: Array) -> int:
    """How many waves in time the products may use: about as many as the distinct times tell apart."""
    return int(np.clip(3 * len(np.unique(times)) // 2 - 1, 1, MOST_IN_TIME))


class CourseBasis(SurfaceBasis):
    kind = "course"
    term: ClassVar[type[Function]] = Course

    @property
    def ended(self) -> range:
        return range(1)

    def tabulate(self, points: Array) -> Tabulated:
        return super().tabulate(np.clip(points, self.coords.min(), self.coords.max()))

    def nearness(self, points: Array) -> Array:
        return np.ones(len(points))


class DriftBasis(SurfaceBasis):
    """Products of the waves at the positions ``pairs``, in ``space`` and in ``time``.

    Each wave is first taken less its mean, so that the products hold neither a fixed map nor a common course.
    """

    kind = "drift"
    term: ClassVar[type[Function]] = Drift

    def __init__(self, axes: Axes, space: dict[str, Any], time: dict[str, Any], pairs: Array, mean: Any) -> None:
        self.space, self.time = SurfaceBasis(axes, **space), CourseBasis(axes, **time)
        self.axes, self.pairs, self.mean = axes, pairs, mean
        self.coords, self.lonlat, self.times = self.space.coords, self.space.lonlat, None

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        if (count := check_count("n_basis", term.n_basis)) > MOST_FUNCTIONS:
            raise ValueError(f"n_basis is {count}; the limit is {MOST_FUNCTIONS}.")
        n_sites = len(Sites(points[:, :-1], term.lonlat))
        # Slow waves of either kind are paired with many of the other, so neither scale has to be known in advance.
        ranks = np.outer(np.arange(1, 1 + min(count, n_sites)), np.arange(1, 1 + time_waves(points[:, -1])))
        pairs = np.column_stack(np.unravel_index(np.argsort(ranks.ravel(), kind="stable")[:count], ranks.shape))
        in_space, in_time = (pairs.max(axis=0) + 1).tolist()
        surface = Surface(None, n_basis=in_space, graph=term.graph, lonlat=term.lonlat)
        space = SurfaceBasis.learn(surface, axes, points[:, :-1], weights, rows)
        time = CourseBasis.learn(Course(None, n_basis=in_time), axes, points[:, -1:], weights, rows)
        basis = cls(axes, space.export(), time.export(), pairs, None)
        basis.geometry, basis.table = DriftGeometry(space.geometry, time.geometry, pairs), basis.tabulate(points)
        basis.mean = Sites(points).mean(basis.table)
        return basis

    def tabulate(self, points: Array) -> Tabulated:
        space = (self.space.tabulate(points[:, :-1]).values - self.space.mean).T
        time = (self.time.tabulate(points[:, -1:]).values - self.time.mean).T
        return Tabulated((space[self.pairs[:, 0]] * time[self.pairs[:, 1]]).T)

    def nearness(self, points: Array) -> Array:
        return self.space.nearness(points[:, :-1])

    def export(self) -> dict[str, Any]:
        return {"space": self.space.export(), "time": self.time.export(), "pairs": self.pairs, "mean": self.mean}
