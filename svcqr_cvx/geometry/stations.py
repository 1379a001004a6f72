"""Places to which many rows return, exactly or up to the noise of their coordinates."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.spectra import Box

NEAR = 0.01
"""Sites may be one station if they are closer than this share of the spacing that they would have if evenly spread."""
CLEAR, MOSTLY = 3.0, 0.9
"""They are, if at this many times the distance the stations still keep this share of their number. In a town that is
merely dense, more and more sites would merge."""
PROBED, FEWEST_JOINED = 2000, 0.4
"""Over half of the sites must have another at their station. A look at a sample spares large data the whole search."""
LINKS = 8
"""Each site is linked to this many of its nearest, which is enough to hold a station together."""


class Stations(NamedTuple):
    """``of_site`` numbers the station of each site. A point within ``radius`` of a site is at its station."""

    of_site: Array
    radius: float

    @classmethod
    def of(cls, sites: Sites) -> "Stations":
        """Unless the sites clearly fall into tight groups of two or more on average, each is a station of its own."""
        radius = NEAR * Box.around(sites).extent / len(sites) ** (1 / sites.coords.shape[1])
        apart = cls(np.arange(len(sites)), radius)
        if len(sites) < 2 or sites.coords.shape[1] < 2:  # on a line, times that are merely close are common
            return apart
        probed = sites.points[:: 1 + len(sites) // PROBED]
        if np.mean(sites.tree.query(probed, [2])[0] <= radius) < FEWEST_JOINED:
            return apart
        distances, nearest = sites.tree.query(sites.points, LINKS + 1, distance_upper_bound=CLEAR * radius)
        tight, loose = (_components(nearest, distances <= factor * radius) for factor in (1.0, CLEAR))
        n_stations = tight.max() + 1
        is_clear = 2 * n_stations <= len(sites) and loose.max() + 1 >= MOSTLY * n_stations
        return cls(tight, radius) if is_clear else apart

    @property
    def size(self) -> int:
        return int(self.of_site.max()) + 1


def _components(nearest: Array, is_linked: Array) -> Array:
    site, n = np.nonzero(is_linked)[0], len(nearest)
    return connected_components(sparse.coo_array((np.ones(len(site)), (site, nearest[is_linked])), (n, n)))[1]
