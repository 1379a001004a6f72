"""Distinct locations, their nearest neighbours and the distances between them."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.tabulated import Tabulated

EARTH_RADIUS_KM = 6371.0088
# Distances this close are equal, so that a change of units cannot change who is a neighbour on a lattice.
TIE = 1e-7


def embed(coords: Array, lonlat: bool) -> Array:
    """Points whose straight-line distances are in the order of the true ones.

    Planar coordinates stay as they are. Longitude and latitude go onto a sphere, in kilometres.
    """
    if not lonlat:
        return np.asarray(coords, dtype=float) + 0.0  # turns -0.0 into 0.0
    if coords.shape[1] != 2:
        raise ValueError(f"lonlat=True needs two coords, longitude then latitude; got {coords.shape[1]}.")
    lon, lat = coords.T
    if np.abs(lat).max(initial=0) > 90 or np.abs(lon).max(initial=0) > 360:
        raise ValueError(
            "lonlat=True needs coords in degrees, longitude (within ±360) then latitude (within ±90); "
            f"they reach {np.abs(lon).max():g} and {np.abs(lat).max():g}."
            + " Is the latitude first?"
            * bool(np.abs(lon).max() <= 90 and np.abs(lat).max() <= 360)
        )
    lon, lat = np.radians(lon), np.radians(lat)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # Rounding (to 6 µm) makes one site of 180° and -180°, and of every longitude at a pole.
    return EARTH_RADIUS_KM * unit.round(12) + 0.0


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """One row number for each distinct row, in sorted order, and each row's position among those."""
    order = np.argsort(table[:, 0])
    if not (np.diff(table[order, 0]) > 0).all():
        order = np.lexsort(table.T[::-1])
    ordered = table[order]
    is_new = np.ones(len(table), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    position = np.empty(len(table), dtype=np.intp)
    position[order] = np.cumsum(is_new) - 1
    return order[is_new], position


class Sites:
    """The distinct locations among some rows, sorted so that the order of the rows does not matter.

    Attributes
    ----------
    coords : array of shape (n_sites, n_coords)
    of_row : the site of each row
    """

    def __init__(self, coords: Array, lonlat: bool = False) -> None:
        points = embed(coords, lonlat)
        first, self.of_row = distinct_rows(points)
        self.coords, self.points, self.lonlat = coords[first], points[first], lonlat

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    @property
    def shares(self) -> Array:
        """Of each row in a mean in which every site counts once, however many rows it has."""
        return (1 / np.bincount(self.of_row))[self.of_row] / len(self)

    def mean(self, by_row: Matrix | Tabulated) -> Array:
        """Of each column, by those shares."""
        return by_row.sums(self.shares[None])[0] if isinstance(by_row, Tabulated) else self.shares @ by_row

    def distance(self, chord: Array) -> Array:
        """True distances from straight-line ones: along the sphere for longitude and latitude."""
        if not self.lonlat:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1.0))

    @cached_property
    def extent(self) -> float:
        """About the side of the square that the sites would fill at their usual density. Islands do not stretch it."""
        if (k := min(8, len(self) - 1)) == 0:
            return 1.0
        spacing = np.median(self.distance(self.tree.query(self.points, [k + 1])[0]))
        return float(spacing * (np.pi * len(self) / k) ** (1 / self.coords.shape[1]))

    def nearest(self, points: Array, k: int) -> tuple[Array, Array, Array]:
        """The ``k`` sites nearest to each embedded point, and any that tie with the last of them.

        Returns flat arrays of point, site and distance, ordered by point and then by distance.
        """
        pending, width, found = np.arange(len(points)), k + 1, []
        while pending.size:
            width = min(width, len(self))
            chord, site = (part.reshape(-1, width) for part in self.tree.query(points[pending], width))
            within = chord <= chord[:, [k - 1]] * (1 + TIE)
            # Ties beyond this are not followed: one remote point can be equally far from every site.
            complete = ~within[:, -1] | (width >= min(len(self), 4 * k + 16))
            row, column = np.nonzero(within & complete[:, None])
            found.append((pending[row], site[row, column], chord[row, column]))
            pending, width = pending[~complete], 2 * width
        point, site, chord = (np.concatenate(parts) for parts in zip(*found, strict=True))
        order = np.argsort(point, kind="stable")
        return point[order], site[order], self.distance(chord[order])

    def shortest_links(self, part: Array) -> tuple[Array, Array]:
        """For each part but the largest, the two ends of its shortest link to another part."""
        asking = np.flatnonzero(part != np.argmax(np.bincount(part)))
        chord, other = np.full(len(asking), np.inf), np.zeros(len(asking), dtype=np.intp)
        # Two parts differ in some bit of their numbers, so two trees for each bit cover every pair.
        for bit in range(int(part.max()).bit_length()):
            side = (part >> bit) & 1
            for value in np.unique(side[asking]):
                here, there = np.flatnonzero(side[asking] == value), np.flatnonzero(side != value)
                found, position = KDTree(self.points[there]).query(self.points[asking[here]])
                closer = found < chord[here] * (1 - TIE)
                chord[here[closer]], other[here[closer]] = found[closer], there[position[closer]]
        shortest = np.full(part.max() + 1, np.inf)
        np.minimum.at(shortest, part[asking], chord)
        tied = np.flatnonzero(chord <= shortest[part[asking]] * (1 + TIE))
        first = tied[np.unique(part[asking[tied]], return_index=True)[1]]
        return asking[first], other[first]
