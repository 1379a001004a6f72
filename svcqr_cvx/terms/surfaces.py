"""The bases of the two parts of a multiscale effect: a smooth surface, and detail between neighbouring sites."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count
from svcqr_cvx.geometry.graphs import SiteGraph, as_graph, default_graph
from svcqr_cvx.geometry.interpolation import nearness, shepard_weights
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.geometry.spectra import Box, eigenvectors, map_extent
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.column_space import rows_times
from svcqr_cvx.linalg.gridded import cosines
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.designs import Columns, Design, GroupMeans, Multiplied
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.geometry import DetailGeometry, SpectralGeometry
from svcqr_cvx.terms.kinds import Detail, Function, Surface

MOST_FUNCTIONS = 2048
MOST_SITES = 150_000
"""Beyond this, detail is held at a sample of the sites, since its factor would outgrow everything else."""
OWN_SHARE = 0.4
"""Of the detail at a site. With a larger share, fits of tail quantiles begin to follow single rows."""
SAMPLED = (
    "Detail is held at a random {:,} of the sites, so what differs between nearer neighbours is smoothed away. "
    "To keep it, fit one region at a time, or give a graph."
)


class SurfaceBasis(FieldBasis):
    """Cosines of these ``orders`` on a ``box``, or else ``vectors`` at the sites. Each is taken less its ``mean``.

    They fade over a share of the ``extent`` of the map. Without one, that is taken from the density of the sites.
    """

    kind = "surface"
    term: ClassVar[type[Function]] = Surface
    geometry: Any
    mean: Array

    def __init__(
        self,
        axes: Axes,
        coords: Array,
        lonlat: bool,
        mean: Any,
        box: Any = None,
        orders: Any = None,
        vectors: Any = None,
        extent: float | None = None,
    ) -> None:
        super().__init__(axes, coords, lonlat)
        self.mean, self.box, self.orders, self.vectors = mean, box and Box(*box), orders, vectors
        self.extent = extent

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        if check_count("n_basis", term.n_basis) > MOST_FUNCTIONS:
            raise ValueError(f"n_basis is {term.n_basis}; the limit is {MOST_FUNCTIONS}.")
        sites = Sites(points, term.lonlat)
        basis = cls(axes, sites.coords, term.lonlat, None)
        if term.graph is None:
            basis.box = Box.around(sites)
            basis.orders = basis.box.orders(term.n_basis)
            frequencies = basis.box.frequencies(basis.orders)
        else:
            basis.vectors, frequencies = eigenvectors(_graph(term, sites, rows), sites, min(term.n_basis, len(sites)))
        basis.extent = map_extent(sites, basis.box)
        basis.sites, basis.geometry = sites, SpectralGeometry(frequencies)
        basis.table = basis.tabulate(points)
        basis.mean = sites.mean(basis.table)
        return basis

    table: Tabulated
    """At the training rows."""

    def tabulate(self, points: Array) -> Tabulated:
        if self.box is None:
            return Tabulated(shepard_weights(self.sites, points) @ self.vectors)
        return cosines(self.box.unit(embed(points, self.lonlat)), self.orders)

    def nearness(self, points: Array) -> Array:
        """The share of the waves that has not faded."""
        return nearness(self.sites, points, self.extent)

    def at(self, points: Array) -> Matrix:
        return (self.tabulate(points).values - self.mean) * self.nearness(points)[:, None]

    def combine(self, points: Array, coefs: Array) -> Array:
        return (self.tabulate(points).combine(coefs) - (coefs @ self.mean)[:, None]) * self.nearness(points)

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Multiplied(by[:, 0], self.table) if is_training else Columns((self.at(points) + self.mean) * by)

    def export(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("coords", "lonlat", "mean", "box", "orders", "vectors", "extent")
        }


class RoughBasis(FieldBasis):
    """That of a detail, with a coefficient for each site or for a sample of them. ``table`` is at the training rows."""

    term: ClassVar[type[Function]] = Detail
    geometry: Any
    table: Tabulated
    is_sampled: bool

    @property
    def limit(self) -> str | None:
        return SAMPLED.format(len(self.coords)) if self.is_sampled else None

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Multiplied(by[:, 0], self.table if is_training else Tabulated(self.at(points)))


class DetailBasis(RoughBasis):
    """The value at a site is a blend of its own coefficient and the mean of its neighbours'. ``averaging`` does it.

    Values that were free to differ from site to site could not be told from noise, and would fit it. If it
    ``is_sampled``, every point takes the value of its nearest site.
    """

    kind = "detail"

    def __init__(self, axes: Axes, coords: Array, lonlat: bool, averaging: Any, is_sampled: bool = False) -> None:
        super().__init__(axes, coords, lonlat)
        self.averaging, self.is_sampled = sparse.csr_array(tuple(averaging), shape=(len(coords),) * 2), is_sampled

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        sites = Sites(points, term.lonlat)
        if is_sampled := term.graph is None and len(sites) > MOST_SITES:
            sites = Sites(np.random.default_rng(0).choice(sites.coords, MOST_SITES, replace=False), term.lonlat)
        graph = _graph(term, sites, rows)
        near = rows_times(graph.adjacency, (1 - OWN_SHARE) / graph.degree) + OWN_SHARE * sparse.eye_array(len(sites))
        near = sparse.csr_array(rows_times(near, 1 / near.sum(axis=1)))
        basis = cls(axes, sites.coords, term.lonlat, (near.data, near.indices, near.indptr), is_sampled)
        basis.sites, basis.geometry = sites, DetailGeometry(graph)
        basis.table = Tabulated(basis.at(points) if is_sampled else near[sites.of_row])
        return basis

    def at(self, points: Array) -> Matrix:
        if self.is_sampled:
            nearest = self.sites.tree.query(embed(points, self.lonlat))[1]
            return rows_times(self.averaging[nearest], nearness(self.sites, points))
        return rows_times(shepard_weights(self.sites, points), nearness(self.sites, points)) @ self.averaging

    def spreads(self, draws: Array) -> tuple[float, float]:
        """By draws of the coefficients: the variance of a site's value about its neighbours' mean, and its own."""
        values = self.averaging @ draws
        return np.mean((values - self.averaging @ values) ** 2) / (1 - OWN_SHARE) ** 2, np.mean(values**2)

    def left_out(self, points: Array, between: float, whole: float) -> Array:
        """The variance that the coefficients lack at each point, by the two :meth:`spreads`. At a site it is zero."""
        is_new = self.sites.tree.query(embed(points, self.lonlat))[0] > 0
        near = nearness(self.sites, points) ** 2
        return is_new * (near * between + (1 - near) * whole)

    def export(self) -> dict[str, Any]:
        near = self.averaging
        state = {"coords": self.coords, "lonlat": self.lonlat, "averaging": [near.data, near.indices, near.indptr]}
        return state | ({"is_sampled": True} if self.is_sampled else {})


def _graph(term: Any, sites: Sites, rows: Array) -> SiteGraph:
    """Only the edges of a given graph count: the roughness is always that of D − A."""
    return SiteGraph(as_graph(term.graph, default_graph())._for_rows(rows)._build(sites).adjacency, "combinatorial", 1)
