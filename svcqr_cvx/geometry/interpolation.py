"""Values at new places from values at the sites."""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.geometry.sites import Sites, embed

NEIGHBOURS, SHEPARD_NEIGHBOURS = 6, 12
FADING = (0.1, 0.5)
"""The distances from the nearest site, as shares of the sites' extent, at which a function starts and ends fading."""


def interpolation_weights(sites: Sites, coords: Array) -> Sparse:
    """Rows that average the nearest sites by inverse distance. At a site they give that site's own value."""
    point, site, distance = sites.nearest(embed(coords, sites.lonlat), min(NEIGHBOURS, len(sites)))
    closest = distance[np.searchsorted(point, point)]
    weight = np.divide(closest, distance, out=np.ones_like(distance), where=distance > 0)
    return sparse.csr_array(
        (weight / np.bincount(point, weight)[point], (point, site)), shape=(len(coords), len(sites))
    )


def shepard_weights(sites: Sites, coords: Array) -> Sparse:
    """Inverse-distance weights that fall to zero at the next site beyond the nearest, so that values never jump."""
    count = min(SHEPARD_NEIGHBOURS + 1, len(sites))
    distance, site = sites.tree.query(embed(coords, sites.lonlat), np.arange(1, count + 1))
    edge = distance[:, -1:] * (1 + 1e-9) if count > SHEPARD_NEIGHBOURS else np.inf
    closeness = np.divide(distance[:, :1], distance, out=np.ones_like(distance), where=distance > 0)
    weight = closeness * (1 - distance / edge)
    weight /= weight.sum(axis=1, keepdims=True)
    return sparse.csr_array((weight.ravel(), site.ravel(), count * np.arange(len(site) + 1)), (len(site), len(sites)))


def nearness(sites: Sites, coords: Array, extent: float | None = None) -> Array:
    """1 among the sites, falling smoothly to 0 far from all of them. The ``extent`` is by default the sites' own."""
    distance = sites.distance(sites.tree.query(embed(coords, sites.lonlat))[0]) / (extent or sites.extent)
    start, end = np.add(FADING, 1 / np.sqrt(len(sites)))  # few sites are far apart
    return (1 + np.cos(np.pi * np.clip((distance - start) / (end - start), 0, 1))) / 2
