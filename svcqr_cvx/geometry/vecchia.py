"""Vecchia's sparse factor of an exponential covariance, and kriging from the nearest sites.

The sites are put in an order from coarse to fine, and each is regressed on its nearest earlier ones (Guinness, 2018).
Points are given in units of the range, so that the correlation at a distance d is exp(−d). Each regression may
``stretch`` the range by a factor of its own, and together they still make a valid precision.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.linalg.cholesky import Factors
from svcqr_cvx.linalg.compiling import compiled

NUGGET = 1e-5
"""Of each site's own variance. It keeps the precision finite where two sites all but coincide."""
GROWTH, SOUGHT = 1.25, 3
"""Earlier neighbours are sought among a quarter more sites than come before, and among three times as many nearest as
are wanted. Four in five of those are then earlier, so few sites need a second search."""
FINEST_LEVEL = 40
"""Cells of 2⁻⁴⁰ of the map are at the rounding of coordinates."""


class Vecchia:
    """Who is regressed on whom. ``neighbours`` holds positions in ``order``, and −1 where there are too few."""

    def __init__(self, points: Array, count: int) -> None:
        self.order = _coarse_to_fine(points)
        self.neighbours = _earlier_neighbours(points[self.order], count)

    def factors(self, points: Array, stretch: Array) -> Factors:
        """Of the precision at the same sites, in units of any range."""
        ordered, n = np.ascontiguousarray(points[self.order]), len(points)
        weights, variances = _regress(ordered, ordered, self.neighbours, stretch[self.order])
        # Elimination runs from the last site to the first, and column k holds the regression of the k-th of those.
        lower = _rows(-weights[::-1], np.where(self.neighbours < 0, -1, n - 1 - self.neighbours)[::-1], n).T
        return Factors(lower, 1 / variances[::-1], self.order[::-1])


def root_of(factors: Factors) -> Sparse:
    """The B with B'B = the factored matrix."""
    unit = sparse.csr_array(factors.lower.T + sparse.eye_array(len(factors.order)))
    root = sparse.csr_array(sparse.diags_array(np.sqrt(factors.pivots)) @ unit)
    return sparse.csr_array((root.data, factors.order[root.indices], root.indptr), shape=root.shape)


def kriging(tree: KDTree, stretch: Array, points: Array, count: int) -> tuple[Sparse, Array]:
    """The weights of the sites of a tree at each point, and the share of the variance that they leave there.

    A point's stretch is the mean of its neighbours', by their inverse squared distances.
    """
    distances, neighbours = tree.query(points, np.arange(1, min(count, tree.n) + 1))
    closeness = np.divide(distances[:, :1], distances, out=np.ones_like(distances), where=distances > 0) ** 2
    own = np.average(stretch[neighbours], axis=1, weights=closeness) if len(points) else np.empty(0)
    weights, variances = _regress(np.ascontiguousarray(points), np.ascontiguousarray(tree.data), neighbours, own)
    is_site = distances[:, 0] == 0
    weights[is_site] = np.eye(1, weights.shape[1])
    return _rows(weights, neighbours, tree.n), np.where(is_site, 0.0, variances)


def _rows(values: Array, columns: Array, width: int) -> Sparse:
    is_given = columns >= 0
    starts = np.r_[0, np.cumsum(is_given.sum(axis=1))]
    return sparse.csr_array((values[is_given], columns[is_given], starts), shape=(len(values), width))


def _coarse_to_fine(points: Array) -> Array:
    """About the max-min order. Cells are halved again and again, and each that has no site yet gives its middle one."""
    unit = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0), 12)  # alike in any units
    rng, order = np.random.default_rng(0), list[Array]()
    active, is_taken = np.arange(len(points)), np.zeros(len(points), dtype=bool)
    for level in range(FINEST_LEVEL):
        scaled = unit[active] * 2.0**level * (1 - 1e-9)
        cell = distinct_rows(np.floor(scaled))[1]
        off_centre = np.sum((scaled % 1 - 0.5) ** 2, axis=1)
        ranked = np.lexsort([off_centre, ~is_taken[active], cell])
        first = active[ranked[np.r_[True, np.diff(cell[ranked]) > 0]]]
        order.append(rng.permutation(first[~is_taken[first]]))
        is_taken[first] = True
        active = active[np.bincount(cell, ~is_taken[active])[cell] > 0]
        if not len(active):
            break
    return np.concatenate([*order, np.flatnonzero(~is_taken)])


def _earlier_neighbours(points: Array, count: int) -> Array:
    neighbours, first = np.full((len(points), count), -1), 1
    while first < len(points):
        last = min(max(int(GROWTH * first), SOUGHT * count), len(points))
        tree, short, sought = KDTree(points[:last]), np.arange(first, last), SOUGHT * count
        while len(short):
            nearest = tree.query(points[short], np.arange(1, min(sought, last) + 1))[1]
            is_earlier = nearest < short[:, None]
            places = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
            neighbours[short, : places.shape[1]] = np.take_along_axis(np.where(is_earlier, nearest, -1), places, axis=1)
            short, sought = short[is_earlier.sum(axis=1) < np.minimum(short, count)], SOUGHT * sought
        first = last
    return neighbours


@compiled
def _regress(targets: Array, points: Array, neighbours: Array, stretch: Array) -> tuple[Array, Array]:
    """The weights of each target's neighbours, and the variance that is left, from a Cholesky factor's last row."""
    n, most = neighbours.shape
    weights, variances, factor = np.zeros((n, most)), np.empty(n), np.empty((most + 1, most + 1))
    for i in range(n):
        m = 0
        while m < most and neighbours[i, m] >= 0:
            m += 1
        for a in range(m + 1):
            for b in range(a + 1):
                value = 1.0 + NUGGET
                if b < a:
                    square = 0.0
                    for k in range(points.shape[1]):
                        own = targets[i, k] if a == m else points[neighbours[i, a], k]
                        square += (own - points[neighbours[i, b], k]) ** 2
                    value = np.exp(-np.sqrt(square) / stretch[i])
                for k in range(b):
                    value -= factor[a, k] * factor[b, k]
                factor[a, b] = value / factor[b, b] if b < a else np.sqrt(value)
        variances[i] = factor[m, m] ** 2
        for a in range(m - 1, -1, -1):
            value = factor[m, a]
            for k in range(a + 1, m):
                value -= factor[k, a] * weights[i, k]
            weights[i, a] = value / factor[a, a]
    return weights, variances
