"""Values at scattered sites as a surface of pixels, which ends where the data do."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay, KDTree, QhullError

from svcqr_cvx.arrays import Array

PIXELS = 600
"""Along the longer side."""
LEAST_REACH, MOST_REACH = 0.012, 0.12
"""How far the surface goes beyond a site, as shares of the longer side."""


class Raster:
    """Linear between the sites, which are first averaged within each pixel. ``box`` is left, right, bottom and top."""

    def __init__(self, points: Array) -> None:
        low, side = points.min(axis=0), float(np.ptp(points, axis=0).max()) or 1.0
        points = (points - low) / side * PIXELS
        _, self._cell = np.unique(np.floor(points) @ [PIXELS + 1, 1], return_inverse=True)
        self._counts = np.bincount(self._cell)
        nodes = np.column_stack([self._by_cell(column) for column in points.T])
        tree = KDTree(nodes)
        # Among sites scattered at random, nearly every gap is narrower than this.
        usual = np.quantile(tree.query(nodes, [min(4, len(nodes))])[0], 0.8)
        reach = float(np.clip(usual, LEAST_REACH * PIXELS, MOST_REACH * PIXELS))
        margin = int(reach / 2) + 2
        across, up = (np.arange(-margin, np.ceil(end) + margin) + 0.5 for end in points.max(axis=0))
        ends = np.array([[across[0] - 0.5, up[0] - 0.5], [across[-1] + 0.5, up[-1] + 0.5]]) * side / PIXELS + low
        self.box, self.shape = tuple(ends.T.ravel().tolist()), (len(up), len(across))
        pixels = np.column_stack([grid.ravel() for grid in np.meshgrid(across, up)])
        distance, nearest = tree.query(pixels, distance_upper_bound=2.5 * reach)
        self._shown = np.flatnonzero(np.isfinite(distance))
        self._corners, self._weights, sides = _triangles(nodes, pixels[self._shown], nearest[self._shown], 5 * reach)
        inside, distance = np.zeros(self.shape), distance[self._shown]
        inside.flat[self._shown] = (sides <= 4 * reach) | (distance <= reach / 2)
        is_inside = gaussian_filter(inside, reach / 2, mode="constant").flat[self._shown] > 0.5  # rounds the edge
        kept = is_inside | (distance <= LEAST_REACH * PIXELS / 2)
        self._shown, self._corners, self._weights = self._shown[kept], self._corners[kept], self._weights[kept]

    def _by_cell(self, values: Array) -> Array:
        return np.bincount(self._cell, values) / self._counts

    def of(self, values: Array) -> Array:
        """Rows run upwards, and pixels without data near them are NaN."""
        image = np.full(self.shape, np.nan)
        image.flat[self._shown] = np.sum(self._by_cell(values)[self._corners] * self._weights, axis=1)
        return image


def _triangles(nodes: Array, pixels: Array, nearest: Array, longest: float) -> tuple[Array, Array, Array]:
    """For each pixel three nodes, their weights, and their longest side. Without a small triangle, the nearest node."""
    corners, weights = np.repeat(nearest[:, None], 3, axis=1), np.full((len(pixels), 3), 1 / 3)
    try:
        mesh = Delaunay(nodes)
    except QhullError:  # the sites are on a line
        return corners, weights, np.full(len(pixels), np.inf)
    ends, found = nodes[mesh.simplices], mesh.find_simplex(pixels)
    sides = np.r_[np.linalg.norm(ends - np.roll(ends, 1, axis=1), axis=2).max(axis=1), np.inf][found]
    inside = sides <= longest
    change = mesh.transform[found[inside]]
    shares = np.einsum("ijk,ik->ij", change[:, :2], pixels[inside] - change[:, 2])
    corners[inside], weights[inside] = mesh.simplices[found[inside]], np.c_[shares, 1 - shares.sum(axis=1)]
    return corners, weights, sides
