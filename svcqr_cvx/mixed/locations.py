"""Where the rows of the mixed model lie on one set of axes, and the bases that are learnt there."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.geometry.stations import Stations
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.mixed.readers import Stretch
from svcqr_cvx.terms.bases import Basis
from svcqr_cvx.terms.catalogue import learn_basis
from svcqr_cvx.terms.kinds import Course, Detail, Drift, DriftingDetail, Function, Surface
from svcqr_cvx.terms.kriged import KrigedBasis
from svcqr_cvx.terms.layout import SPATIAL
from svcqr_cvx.terms.penalties import Exponential
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.space_time import time_waves
from svcqr_cvx.terms.surfaces import DetailBasis, RoughBasis, SurfaceBasis

MOST_WAVES, MOST_PRODUCTS, MOST_EIGENVECTORS, MOST_ON_A_LINE = 1024, 512, 256, 64
"""Of a surface, of one over space and time, of one on a graph, and of one over a single column. Each is about where
a round of REML comes to cost more than a detail would."""
MOST_ENTRIES = 200_000_000
"""Of a stored table of waves, which then takes 1.6 GB."""
FEWEST_WAVES = 8
"""Even a few sites get this many, which is what a padded box takes to hold a tilt and a bend along each side."""


class Locations:
    """Any function over these axes has a surface, and perhaps a detail, as its stand-in.

    Attributes
    ----------
    surface : that stand-in
    sites : the distinct points of the working rows
    holds_sites : whether the rows at one point are at one site, and not merely at one time
    is_map : whether those sites are places
    station : numbers each row's site, with those that differ only by the noise of their coordinates as one
    are_shared : whether the stations have several rows each
    """

    def __init__(self, piece: Piece, data: Training, training: Array) -> None:
        assert piece.axes is not None
        term, self.axes, self._training = piece.term, piece.axes, training
        self._rows = np.flatnonzero(data.kept)
        self.holds_sites = not isinstance(term, Course | Drift)
        self.is_map = self.holds_sites and isinstance(term, SPATIAL)
        self._lonlat = getattr(term, "lonlat", False)
        self._is_stretched = bool(getattr(term, "time", None))
        self._given = data.places[piece.axes]
        kind = Surface if self.holds_sites else type(term)
        options: Any = {} if self._is_stretched else {"graph": getattr(term, "graph", None), "lonlat": self._lonlat}
        self.surface = kind(None, **options)
        self._points = self.stretch.of(self._given) if self.stretch else self._given
        if isinstance(term, Drift):
            self.sites = Sites(self._time_as_coordinate.of(self._points[training]))
        else:
            self.sites = Sites(self._points[training], self.surface.lonlat)
        stations = Stations.of(self.sites) if self.is_map else Stations(np.arange(len(self.sites)), 0.0)
        self.station = stations.of_site[self.sites.of_row]
        self.are_shared = data.observations.share_sites(stations.size)
        self._waves = dict[int, tuple[SurfaceBasis, Tabulated]]()

    @cached_property
    def stretch(self) -> Stretch | None:
        """That which the bases use, if their points have a time."""
        return self._time_as_coordinate if self._is_stretched else None

    @property
    def _time_as_coordinate(self) -> Stretch:
        """It is as long as the map is wide."""
        times = self._given[:, -1]
        width = np.ptp(embed(self._given[:, :-1], self._lonlat), axis=0).max() or 1.0
        return Stretch(self._lonlat, float(times.min()), float(width / (np.ptp(times) or 1.0)))

    @property
    def n_axes(self) -> int:
        return self._points.shape[1]

    @cached_property
    def resolvable(self) -> int:
        """How many waves the sites can tell apart."""
        count = len(self.sites) if self.surface.graph is not None else max(len(self.sites) // 2, FEWEST_WAVES)
        if isinstance(self.surface, Drift):
            count = min(count, len(Sites(self._points[:, :-1], self._lonlat)) * time_waves(self._points[:, -1]))
        return power_of_two(count)

    @cached_property
    def most_waves(self) -> int:
        """A power of two, which is also within the limits of time and memory."""
        is_drift, has_graph = isinstance(self.surface, Drift), self.surface.graph is not None
        limits = [self.resolvable, MOST_PRODUCTS if is_drift else MOST_WAVES]
        if has_graph or self.n_axes == 1:
            limits.append(MOST_EIGENVECTORS if has_graph else MOST_ON_A_LINE)
        if has_graph or self.sites.points.shape[1] != 2:  # only planar cosines come from a grid
            limits.append(MOST_ENTRIES // len(self._training))
        return power_of_two(min(limits))

    def waves(self, count: int) -> tuple[SurfaceBasis, Tabulated]:
        """The basis, and its table at the working rows."""
        if count not in self._waves:
            basis = cast(SurfaceBasis, self._learn(replace(self.surface, n_basis=count)))
            self._waves[count] = basis, basis.tabulate(self._points[self._training])
        return self._waves[count]

    @cached_property
    def graph_detail(self) -> tuple[DetailBasis, Covariance]:
        """The basis of a detail that knows only its neighbours, and the covariance that it gives the working rows."""
        basis = cast(DetailBasis, self._learn(Detail(None, graph=self.surface.graph, lonlat=self.surface.lonlat)))
        return basis, self.covariance_of(basis)

    @cached_property
    def kriged_detail(self) -> tuple[KrigedBasis, Covariance]:
        """The same for one that knows distance, at its usual ranges."""
        kind = DriftingDetail if isinstance(self.surface, Drift) else Detail
        basis = cast(KrigedBasis, self._learn(kind(None, penalty=Exponential(), lonlat=self.surface.lonlat)))
        return basis, self.covariance_of(basis)

    @property
    def detail(self) -> tuple[Any, Covariance]:
        """The one that tuning gives."""
        return self.kriged_detail if self.surface.graph is None else self.graph_detail

    def covariance_of(self, basis: RoughBasis) -> Covariance:
        roughness = basis.geometry.roughness
        return Covariance(basis.table.values[self._training], roughness.root, roughness.factors)

    def _learn(self, term: Function) -> Basis:
        return learn_basis(term, self.axes, self._points, np.ones(len(self._points)), self._rows)


def power_of_two(most: float) -> int:
    """The largest that is at most this."""
    return 2 ** int(np.log2(most))
