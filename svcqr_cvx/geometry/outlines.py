"""The polygons that sites stand for, as plain arrays, so that drawing and loading them needs no GeoPandas."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array


@dataclass(frozen=True, eq=False)
class Outlines:
    """A hole runs the other way round from the ring that holds it.

    Attributes
    ----------
    sites : the coordinates at which each shape was fitted. They need not be in the system of the ``vertices``.
        Any shapes beyond their number were left out of the fit.
    ring_starts, shape_starts : where each ring begins among the vertices, and each shape among the rings
    names : of the shapes, or empty
    """

    sites: Array
    vertices: Array
    ring_starts: Array
    shape_starts: Array
    lonlat: bool
    names: list[str]

    def positions_among(self, coords: Array) -> Array | None:
        """Of each shape's site, or None if these are other places."""
        if coords.shape[1] != self.sites.shape[1]:
            return None
        distance, position = KDTree(coords).query(self.sites)
        return position if distance.max() <= 1e-9 * np.abs(coords).max() else None
