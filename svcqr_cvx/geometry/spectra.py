"""Smooth functions over some sites, in rising order of frequency: cosines on a box, or the eigenvectors of a graph."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.graphs import SiteGraph
from svcqr_cvx.geometry.sites import Sites

PADDING = 0.25
"""Of each side, at both ends. Cosines are flat at the edge of their box, and a surface need not be."""
WIDEST_GAP = 0.5
"""An empty stretch of a coordinate is shortened to this share of the length that is left without it."""
USUAL_ORDER = 4.0
FAINTEST = 1e-10
"""The least variance of a function, beside the largest."""


class Box(NamedTuple):
    """A padded box around some sites. On the sphere its sides run east, north and up from their middle.

    Wide gaps are closed up, so that a remote site or island does not take the resolution from all the others. Each
    coordinate is therefore piecewise linear, and takes the values ``knots`` to ``positions`` between 0 and 1.
    """

    rotation: Array
    knots: list[Array]
    positions: list[Array]
    sides: Array

    @classmethod
    def around(cls, sites: Sites) -> "Box":
        rotation = np.eye(sites.points.shape[1])
        if sites.lonlat:
            x, y, z = sites.points.mean(axis=0)
            lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
            up, east = (
                np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]),
                [-np.sin(lon), np.cos(lon), 0],
            )
            rotation = np.column_stack([east, np.cross(up, east), up])
        knots, positions, sides = zip(*map(_closed_up, (sites.points @ rotation).T), strict=True)
        return cls(rotation, list(knots), list(positions), np.array(sides))

    @property
    def extent(self) -> float:
        """The longest side without its padding. Neither a dense town nor a far island changes it much."""
        return float(self.sides.max() / (1 + 2 * PADDING))

    def unit(self, points: Array) -> Array:
        """Embedded points, in the unit cube."""
        axes = zip((points @ self.rotation).T, self.knots, self.positions, strict=True)
        return np.column_stack([np.interp(*axis) for axis in axes])

    def orders(self, count: int) -> Array:
        """The half-periods along each side of the ``count`` slowest cosines, without the constant."""
        # Rounding settles ties the same way in any units.
        squares = [float(f"{(self.sides.max() / side) ** 2:.5g}") if side else np.inf for side in self.sides]
        queue, found = [(0.0, (0,) * len(squares), 0)], list[tuple[int, ...]]()
        while len(found) <= count:
            _, orders, first = heapq.heappop(queue)
            found.append(orders)
            for k in range(first, len(orders)):
                raised = (*orders[:k], orders[k] + 1, *orders[k + 1 :])
                heapq.heappush(queue, (sum(o * o * s for o, s in zip(raised, squares, strict=True) if o), raised, k))
        return np.array(found[1:])

    def frequencies(self, orders: Array) -> Array:
        return np.pi * np.linalg.norm(orders / np.where(self.sides > 0, self.sides, np.inf), axis=1)


def map_extent(sites: Sites, box: Box | None = None) -> float:
    """The side of the map: by the density of the sites, or by their ``box`` if that is more."""
    return max(sites.extent, (box or Box.around(sites)).extent)


def _closed_up(values: Array) -> tuple[Array, Array, float]:
    values = np.unique(values)
    if not len(gaps := np.diff(values)):
        return values, np.full(1, 0.5), 0.0
    # Few gaps can be wide. Where there are only a few in all, as on a small lattice, none is.
    ordinary = np.sort(gaps)[: len(gaps) - min(len(gaps) // 4, 8)].sum()
    lengths = np.r_[0, np.cumsum(np.minimum(gaps, max(WIDEST_GAP * ordinary, np.median(gaps))))]
    bends, pad = np.flatnonzero(np.diff(lengths) < 0.999 * gaps), PADDING * lengths[-1]
    kept, side = np.unique(np.r_[0, bends, bends + 1, len(gaps)]), lengths[-1] + 2 * pad
    return np.r_[values[0] - pad, values[kept], values[-1] + pad], np.r_[0, (pad + lengths[kept]) / side, 1], side


def eigenvectors(graph: SiteGraph, sites: Sites, count: int) -> tuple[Array, Array]:
    """The slowest of D − A, with a mean square of 1, and their frequencies in the units of the distances."""
    n, edges = len(sites), sparse.coo_array(graph.adjacency)
    laplacian = (sparse.diags_array(graph.adjacency.sum(axis=1)) - graph.adjacency) / graph.degree.mean()
    if n < 6 * count:
        values, vectors = linalg.eigh(laplacian.toarray(), subset_by_index=(0, count - 1))
    else:
        values, vectors = eigsh(laplacian.tocsc(), count, sigma=-1 / n, v0=np.random.default_rng(0).normal(size=n))
    order = np.argsort(values)
    step = np.median(np.linalg.norm(sites.points[edges.row] - sites.points[edges.col], axis=1)) if edges.nnz else 1.0
    return np.sqrt(n) * vectors[:, order], 2 * np.sqrt(np.maximum(values[order], 0)) / step


def matern_shares(frequencies: Array, reach: float, order: float) -> Array:
    """How a Matérn field shares its variance among these frequencies ω: as (1 + (ω·reach)² / 2·order)^−order."""
    logs = -order * np.log1p((frequencies * reach) ** 2 / (2 * order))
    shares = np.exp(logs - logs.max()) + FAINTEST
    return shares / shares.sum()
