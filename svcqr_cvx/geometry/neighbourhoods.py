"""The sites within a kernel's reach of some points, with their weights. Nothing here is of size n × n."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.sites import TIE, Sites

GROUP = 64
"""Points that share one query of the tree."""


class DistanceKernel(NamedTuple):
    """K(t) = peak·shape(t²), which is zero or negligible from t = ``reach``. ``slope`` is minus shape's derivative."""

    peak: float
    reach: float
    shape: Callable[[Array], Array]
    slope: Callable[[Array], Array]


DISTANCE_KERNELS = {
    "epanechnikov": DistanceKernel(0.75, 1.0, lambda s: np.maximum(1 - s, 0), lambda s: 1.0 * (s < 1)),
    "bisquare": DistanceKernel(15 / 16, 1.0, lambda s: np.maximum(1 - s, 0) ** 2, lambda s: 2 * np.maximum(1 - s, 0)),
    "gaussian": DistanceKernel((2 * np.pi) ** -0.5, 7.0, lambda s: np.exp(-s / 2), lambda s: np.exp(-s / 2) / 2),
}


class Bandwidth(NamedTuple):
    """``rule`` names the parameter that ``value`` came from: bandwidth, n_neighbors or neighbor_fraction."""

    rule: str
    value: float
    kernel: str


class Pairs(NamedTuple):
    """Each point's bandwidth; and for each pair, ordered by point, the point, the site and K(d/h)/K(0)."""

    bandwidths: Array
    point: Array
    site: Array
    closeness: Array


def nearby_runs(points: Array, size: int) -> list[Array]:
    """The positions of the points in compact runs of at most ``size``, in which each is near the one before."""
    runs = [KDTree(points, leafsize=4).indices]
    while len(runs[-1]) > size:
        runs = [half for run in runs for half in np.split(run, [len(run) // 2]) if len(half)]
    return runs


def find_pairs(
    sites: Sites, mass: Array, points: Array, bandwidth: Bandwidth, least: int = 0, leave_out: bool = False
) -> Pairs:
    """``points`` are embedded, and in the order of :func:`nearby_runs`. ``mass`` is each site's share of the weight.

    A window of fewer than ``least`` sites is widened. With ``leave_out``, a site is no part of its own window.
    """
    runs, found, kernel, radius = [np.arange(len(points))], [], DISTANCE_KERNELS[bandwidth.kernel], 0.0
    while len(runs[-1]) > GROUP:
        runs = [half for run in runs for half in np.split(run, [len(run) // 2])]
    least = min(least + leave_out, len(sites))
    for run in runs:
        centre = points[run].mean(axis=0)
        spread = np.linalg.norm(points[run] - centre, axis=1).max()
        count = min(max(least, int(bandwidth.value) if bandwidth.rule == "n_neighbors" else 1), len(sites))
        farthest = float(sites.tree.query(centre, [count])[0][0])
        radius = max(
            0.7 * radius, kernel.reach * (bandwidth.value if bandwidth.rule == "bandwidth" else farthest), farthest
        )
        while True:
            near = np.array(sites.tree.query_ball_point(centre, 1.1 * (radius + spread), return_sorted=True))
            distances = sites.distance(cdist(points[run], sites.points[near]))
            h = _bandwidths(distances, mass[near], bandwidth, least)
            if len(near) == len(sites) or kernel.reach * h.max() <= 1.1 * radius + 0.1 * spread:
                break
            radius = max(
                min(kernel.reach * h.max(), 3 * (radius + spread)),
                1e-9 * np.abs(sites.tree.maxes - sites.tree.mins).max(),
            )
        point, place = np.nonzero(distances < kernel.reach * h[:, None])
        distance = distances[point, place]
        kept = distance > 0 if leave_out else slice(None)
        found.append((h, run[point[kept]], near[place[kept]], kernel.shape((distance[kept] / h[point[kept]]) ** 2)))
    return Pairs(*map(np.concatenate, zip(*found, strict=True)))


def _bandwidths(distances: Array, shares: Array, bandwidth: Bandwidth, least: int) -> Array:
    def to_nearest(k: int) -> Array:
        return np.partition(distances, min(k, distances.shape[1]) - 1, axis=1)[:, min(k, distances.shape[1]) - 1]

    if bandwidth.rule == "bandwidth":
        h = np.full(len(distances), bandwidth.value)
    elif bandwidth.rule == "n_neighbors":
        h = to_nearest(int(bandwidth.value)) * (1 + TIE)
    else:
        h = _holding_share(distances**2, shares, bandwidth)
    if least and (short := (distances < h[:, None] * (1 - 2 * TIE)).sum(axis=1) < least).any():
        h = np.where(short, 1.1 * to_nearest(least), h)
    return np.where(h > 0, h, distances.max() or 1.0)


def _holding_share(squares: Array, shares: Array, bandwidth: Bandwidth) -> Array:
    """The weight in a window is convex in 1/h², so Newton's method rises to the root from zero."""
    kernel, s = DISTANCE_KERNELS[bandwidth.kernel], np.zeros(len(squares))
    # Where a site's own rows are more than enough, the window stops shrinking once it holds no other.
    limit = kernel.reach**2 / np.where(squares > 0, squares, np.inf).min(axis=1)
    for _ in range(50):
        scaled = squares * s[:, None]
        excess, rate = kernel.shape(scaled) @ shares - bandwidth.value, (kernel.slope(scaled) * squares) @ shares
        s, last = np.minimum(s + np.divide(np.maximum(excess, 0), rate, out=np.zeros_like(s), where=rate > 0), limit), s
        if (s - last <= 1e-10 * s).all():
            break
    return np.divide(1, np.sqrt(s), out=np.full(len(s), 1e3 * np.sqrt(squares.max())), where=s > 0)


def offsets(sites: Sites, points: Array, pairs: Pairs) -> Array:
    """From each pair's point to its site: along the coordinates, or on the sphere east and north in kilometres."""
    change = sites.points.take(pairs.site, axis=0) - points.take(pairs.point, axis=0)
    if not sites.lonlat:
        return change
    lon, lat = np.arctan2(points[:, 1], points[:, 0]), np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
    east, north = (
        np.c_[-np.sin(lon), np.cos(lon), 0 * lon],
        np.c_[-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)],
    )
    return np.column_stack([np.einsum("ij,ij->i", change, axis[pairs.point]) for axis in (east, north)])
