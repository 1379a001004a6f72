"""The bases of a detail that knows distance, and of the noise that the rows of a station or a date share."""

import copy
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_number
from svcqr_cvx.geometry.sites import Sites, distinct_rows, embed
from svcqr_cvx.geometry.stations import Stations
from svcqr_cvx.geometry.vecchia import Vecchia, kriging, root_of
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.designs import Columns, Design, GroupMeans, Multiplied
from svcqr_cvx.model.penalties.quadratic import Roughness
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.geometry import DiagonalGeometry, KrigedGeometry
from svcqr_cvx.terms.groups import MOST_DENSE, indicators
from svcqr_cvx.terms.kinds import Detail, DriftingDetail, Function, SharedIntercepts
from svcqr_cvx.terms.penalties import Exponential
from svcqr_cvx.terms.surfaces import MOST_SITES, RoughBasis

NEIGHBOURS, IN_TIME = 10, 20
"""Each site is regressed on so many, in space alone and with a time. Under an exponential covariance the nearest sites
screen off the rest, and more gain next to nothing (Datta and others, 2016)."""
KRIGED_FROM = 30
"""A new point takes more, since that is cheap and makes the steps between points tiny."""
RELEARNT = 2.0
"""Neighbours are found again once the ranges in space and in time have changed by this against each other."""


def shape_of(term: Any) -> tuple[Any, ...]:
    """The ranges and the adaptivity of a detail with an :class:`Exponential` penalty. Any other term has none."""
    found = [each for each in term.penalty.each if isinstance(each, Exponential)] if term.penalty else []
    if not (found and isinstance(term, Detail)):
        return ()
    return found[0].range, *([term.time_range] if isinstance(term, DriftingDetail) else []), found[0].adaptivity


def spacings(sites: Sites) -> Array:
    """The distance within which each site has its neighbours. The sites of a station count as one."""
    station = Stations.of(sites).of_site
    points = sites.points[np.unique(station, return_index=True)[1]]
    if len(points) < 2:
        return np.ones(len(sites))
    return KDTree(points).query(points, [min(NEIGHBOURS + 1, len(points))])[0][station, 0]


class KrigedBasis(RoughBasis):
    """A value at each of the ``points``, and between them the kriging predictor of an exponential covariance.

    With two ``ranges`` the last column is a time. The range at each point is longer by its ``stretch``, which is a
    power of its spacing over the median one. If it ``is_sampled``, every point takes the value of its nearest.
    """

    kind = "kriged"
    adaptivity: float
    _vecchia: Vecchia
    _relative_spacing: Array

    def __init__(
        self, axes: Axes, points: Array, lonlat: bool, ranges: Any, stretch: Array, is_sampled: bool = False
    ) -> None:
        super().__init__(axes, points[:, : points.shape[1] + 1 - len(ranges)], lonlat)
        self.points, self.ranges, self.stretch, self.is_sampled = points, tuple(ranges), stretch, is_sampled

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        if term.graph is not None:
            raise ValueError("Exponential goes by distance, so its Detail takes no graph. With one, use Smooth.")
        *given, adaptivity = shape_of(term)
        if check_number("adaptivity", adaptivity) > 1:
            raise ValueError(f"adaptivity must be between 0 and 1, got {adaptivity!r}.")
        n_coords = points.shape[1] + 1 - len(given)
        first, index = distinct_rows(np.column_stack([embed(points[:, :n_coords], term.lonlat), points[:, n_coords:]]))
        is_sampled = len(first) > MOST_SITES
        if is_sampled:
            first = np.sort(np.random.default_rng(0).choice(first, MOST_SITES, replace=False))
        sites = Sites(points[first, :n_coords], term.lonlat)
        spacing = spacings(sites)
        usual = [np.median(spacing), *(np.median(spacings(Sites(points[first, -1:]))) for _ in given[1:])]
        ranges = [
            float(own) if value is None else check_number("range", value, positive=True)
            for value, own in zip(given, usual, strict=True)
        ]
        relative = spacing[sites.of_row] / usual[0]
        basis = cls(axes, points[first], term.lonlat, ranges, relative**adaptivity, is_sampled)
        basis._relative_spacing, basis.adaptivity = relative, adaptivity
        if is_sampled:
            index = basis.tree.query(basis.scaled(points))[1]
        basis.table = Tabulated(indicators(index, len(first)))
        basis.average = np.full(len(first), 1 / len(first))
        basis._factorise(None)
        return basis

    def reshaped(self, ranges: Any, adaptivity: float, keeps_neighbours: bool = False) -> Self:
        """The same sites and rows under another covariance."""
        other = copy.copy(self)
        vars(other).pop("tree", None)
        other.ranges, other.adaptivity = tuple(ranges), adaptivity
        other.stretch = self._relative_spacing**adaptivity
        change = other.ranges[0] / other.ranges[-1] / self._speed
        other._factorise(self._vecchia if keeps_neighbours or 1 / RELEARNT < change < RELEARNT else None)
        return other

    def _factorise(self, known: Vecchia | None) -> None:
        scaled = self.scaled(self.points)
        if known is None:
            self._vecchia = Vecchia(scaled, NEIGHBOURS if len(self.ranges) == 1 else IN_TIME)
            self._speed = self.ranges[0] / self.ranges[-1]
        factors = self._vecchia.factors(scaled, self.stretch)
        self.geometry = KrigedGeometry(Roughness(root_of(factors), None, "Σ^-½·", factors))

    def scaled(self, points: Array) -> Array:
        """In units of the ranges."""
        n_coords = self.coords.shape[1]
        in_space = embed(points[:, :n_coords], self.lonlat) / self.ranges[0]
        return np.column_stack([in_space, points[:, n_coords:] / self.ranges[-1]])

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.scaled(self.points))

    def kriged(self, points: Array) -> tuple[Matrix, Array]:
        """The weights of the coefficients at each point, and the share of the variance that they leave out."""
        if not self.is_sampled:
            return kriging(self.tree, self.stretch, self.scaled(points), KRIGED_FROM)
        distances, nearest = self.tree.query(self.scaled(points))
        return indicators(nearest, len(self.points)), 1 - np.exp(-2 * distances / self.stretch[nearest])

    def at(self, points: Array) -> Matrix:
        return self.kriged(points)[0]

    def export(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("points", "lonlat", "ranges", "stretch", "is_sampled")}


class SharedBasis(FieldBasis):
    """An intercept for each station, which ``of_site`` numbers. Away from the stations it is zero."""

    kind = "shared"
    term: ClassVar[type[Function]] = SharedIntercepts
    geometry: Any

    def __init__(self, axes: Axes, coords: Array, lonlat: bool, of_site: Array, radius: float) -> None:
        super().__init__(axes, coords, lonlat)
        self.stations = Stations(of_site, radius)

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        sites = Sites(points, term.lonlat)
        basis = cls(axes, sites.coords, term.lonlat, *Stations.of(sites))
        basis.geometry = DiagonalGeometry(np.ones(basis.stations.size), "")
        return basis

    def _station(self, points: Array) -> Array:
        distances, nearest = self.sites.tree.query(embed(points, self.lonlat))
        return np.where(distances <= self.stations.radius, self.stations.of_site[nearest], -1)

    def at(self, points: Array) -> Matrix:
        return indicators(self._station(points), self.stations.size)

    def is_new(self, points: Array) -> Array:
        return self._station(points) < 0

    @property
    def is_sparse(self) -> bool:
        return self.stations.size > MOST_DENSE

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Multiplied(by[:, 0], Tabulated(self.at(points))) if self.is_sparse else Columns(self.at(points))

    def export(self) -> dict[str, Any]:
        return {"coords": self.coords, "lonlat": self.lonlat, **self.stations._asdict()}
