"""Values at new places from values at the sites."""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.geometry.sites import Sites, embed

NEIGHBOURS = 6


def interpolation_weights(sites: Sites, coords: Array) -> Sparse:
    """Rows that average the nearest sites by inverse distance. At a site they give that site's own value."""
    point, site, distance = sites.nearest(embed(coords, sites.lonlat), min(NEIGHBOURS, len(sites)))
    closest = distance[np.searchsorted(point, point)]
    weight = np.divide(closest, distance, out=np.ones_like(distance), where=distance > 0)
    return sparse.csr_array(
        (weight / np.bincount(point, weight)[point], (point, site)), shape=(len(coords), len(sites))
    )
