"""The places over which some effects may vary, with the bases that the working model needs there."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.geometry.interpolation import nearness
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.geometry.spectra import Box
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.terms.catalogue import learn_basis
from svcqr_cvx.terms.geometry import SpectralGeometry
from svcqr_cvx.terms.kinds import Course, Detail, Drift, Surface
from svcqr_cvx.terms.space_time import time_waves
from svcqr_cvx.terms.surfaces import OWN_SHARE, DetailBasis, SurfaceBasis
from svcqr_cvx.tuning.folds import blocks

MOST_WAVES, MOST_EIGENVECTORS, MOST_ENTRIES = 1024, 256, 200_000_000
MOST_PRODUCTS, ROWS_PER_BLOCK, MOST_BLOCKS = 512, 4, 2048
SPACE, TIME, INTERACTION = "space", "time", "interaction"


class Domain:
    """``points`` are those of all training rows, which ``rows`` numbers among the user's. ``distinct`` picks out the
    rows of the working model, and ``placed`` takes points to the coordinates that the bases use."""

    is_added, may_be_rough, holds_sites = False, True, True
    """Whether a formula added it, whether it can have detail, and whether rows at one of its points share a site."""
    name = ""
    """Of what a formula added, or of the way in which an effect varies in a model of space and time."""
    term: ClassVar[type[Surface]] = Surface
    prior_precision = np.array([0.0, 1 / 1.5**2, 1 / 0.7**2])
    """Reach and order have wide normal priors on their logarithms, which settle them where the data cannot."""

    def __init__(
        self,
        axes: Axes,
        points: Array,
        rows: Array,
        distinct: Array,
        graph: object = None,
        lonlat: bool = False,
        placed: Callable[[Array], Array] = np.asarray,
    ) -> None:
        self.axes, self._placed, points, self._surfaces = axes, placed, placed(points), dict[int, SurfaceBasis]()
        self._learning = axes, points, np.ones(len(points)), rows
        self._distinct = distinct
        self.points, self.graph, self.lonlat = points[distinct], graph, lonlat
        self.sites, self._waves = Sites(self.points, lonlat), dict[int, tuple[Tabulated, SpectralGeometry]]()

    @property
    def most_waves(self) -> int:
        """A power of 2. It is small enough for memory, and for the sites to tell the waves apart."""
        limit = MOST_EIGENVECTORS if self.graph is not None else 64 if self.points.shape[1] == 1 else MOST_WAVES
        is_gridded = self.graph is None and self.sites.points.shape[1] == 2
        limit = min(
            limit,
            len(self.sites) if self.graph is not None else max(len(self.sites) // 2, 8),
            MOST_WAVES if is_gridded else MOST_ENTRIES // len(self.points),
        )
        return 2 ** int(np.log2(limit))

    def waves(self, count: int) -> tuple[Tabulated, SpectralGeometry]:
        if count not in self._waves:
            term = self.term(None, n_basis=count, graph=self.graph, lonlat=self.lonlat)
            basis = self._surfaces[count] = cast(SurfaceBasis, learn_basis(term, *self._learning))
            self._waves[count] = basis.tabulate(self.points), basis.geometry
        return self._waves[count]

    def usual_shape(self, count: int, order: float) -> Array:
        """The logarithms of the reach and the order."""
        return np.log([self.waves(count)[1].usual_reach, order])

    def shape_limits(self, usual: Array) -> Array:
        """Rows of the lowest and the highest of those."""
        return np.array([[usual[0] - 6, 0.0], [usual[0] + 4, np.log(16)]])

    def variances(self, count: int, shape: Array) -> Array:
        """Of the waves, from the logarithms of their total, the reach and the order."""
        variance, reach, order = np.exp(shape)
        return variance * self.waves(count)[1].shares(reach, order)

    def waves_at(self, count: int, points: Array) -> tuple[Array, Array]:
        """Far from the sites the waves fade to their means. Also the share of their variance that has faded."""
        basis, points = self._surfaces[count], self._placed(points)
        return basis.at(points) + basis.mean, 1 - basis.nearness(points) ** 2

    @cached_property
    def detail_basis(self) -> DetailBasis:
        return DetailBasis.learn(Detail(None, graph=self.graph, lonlat=self.lonlat), *self._learning)

    @cached_property
    def detail_rows(self) -> Matrix:
        """The weight of each coefficient of the detail at each row."""
        return self.detail_basis.table.values[self._distinct]

    @cached_property
    def detail(self) -> Covariance:
        return Covariance(self.detail_rows, self.detail_basis.geometry.roughness.root)

    def detail_at(self, points: Array) -> tuple[Matrix, Array]:
        """The weights of its coefficients at some points, and the variance of what they leave out between the sites."""
        basis, points = self.detail_basis, self._placed(points)
        is_new, near = basis.sites.tree.query(embed(points, self.lonlat))[0] > 0, nearness(basis.sites, points) ** 2
        between, whole = self._detail_variances
        return basis.at(points), is_new * (near * between + (1 - near) * whole)

    @cached_property
    def _detail_variances(self) -> tuple[float, float]:
        """Of a site's value less the mean of its neighbours', and of the value itself."""
        averaging = self.detail_basis.averaging
        values = averaging @ self.detail.draw(np.random.default_rng(0), 32)
        return np.mean((values - averaging @ values) ** 2) / (1 - OWN_SHARE) ** 2, np.mean(values**2)

    @property
    def repeats(self) -> bool:
        """Whether sites have several rows each, so that what they share can be told from noise."""
        return 2 * len(self.sites) <= len(self.points)

    def varies_within_sites(self, x: Array) -> bool:
        """Whether most of the variance of these columns is between rows at one site."""
        means = summing(site := self.sites.of_row) @ x / np.bincount(site)[:, None]
        return bool(2 * np.sum((x - means[site]) ** 2) >= np.sum((x - x.mean(axis=0)) ** 2) - 1e-9)

    def blocks(self, whole_sites: bool) -> Array:
        """Numbers small, compact sets of rows. Where a site is parted, it is at random and not by the response."""
        box, order = Box.around(self.sites), np.random.default_rng(0).permutation(len(self.points))
        points = box.unit(self.sites.points) * box.sides
        count = int(np.clip(len(order) // ROWS_PER_BLOCK, min(len(order), 64), MOST_BLOCKS))
        if whole_sites:
            return blocks(points, count)[self.sites.of_row]
        return blocks(points[self.sites.of_row[order]], count)[np.argsort(order)]


class TimeDomain(Domain):
    """Time, in a model that has space too."""

    name, term, holds_sites = TIME, Course, False


class InteractionDomain(Domain):
    """Space and time together. The last number of its shape is a reach in time, and not an order."""

    name, term, may_be_rough, holds_sites = INTERACTION, Drift, False, False
    prior_precision = np.array([0.0, 1 / 1.5**2, 1 / 1.5**2])

    def __init__(self, axes: Axes, points: Array, rows: Array, distinct: Array, graph: object, lonlat: bool) -> None:
        super().__init__(axes, points, rows, distinct, graph)
        self.lonlat, self.sites = lonlat, Sites(with_time(lonlat, points)(self.points))
        self._most = len(Sites(points[:, :-1], lonlat)) * time_waves(points[:, -1])

    @property
    def most_waves(self) -> int:
        return min(super().most_waves, MOST_PRODUCTS, 2 ** int(np.log2(self._most)))

    def usual_shape(self, count: int, order: float) -> Array:
        geometry: Any = self.waves(count)[1]
        return np.log([geometry.usual_reach, geometry.time.usual_reach])

    def shape_limits(self, usual: Array) -> Array:
        return usual + np.array([[-6], [4]])


def with_time(lonlat: bool, points: Array) -> Callable[[Array], Array]:
    """Makes time, the last column, one more coordinate. That of these ``points`` is as long as their map is wide."""
    times, width = points[:, -1], np.ptp(embed(points[:, :-1], lonlat), axis=0).max() or 1.0
    return partial(_with_time, lonlat, times.min(), width / (np.ptp(times) or 1.0))


def _with_time(lonlat: bool, start: float, speed: float, points: Array) -> Array:
    return np.column_stack([embed(points[:, :-1], lonlat), speed * (points[:, -1] - start)])
