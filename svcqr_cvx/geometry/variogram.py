"""The distance over which values at the sites change."""

import numpy as np
from scipy.spatial.distance import pdist

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.sites import Sites

MOST_SITES, BINS = 1500, 60


def half_distance(sites: Sites, values: Array) -> Array:
    """For each column, where its semivariogram first reaches half its variance, so that the correlation is a half."""
    if len(sites) < 2:
        return np.full(values.shape[1], np.nan)
    chosen = np.random.default_rng(0).permutation(len(sites))[:MOST_SITES]
    distances = sites.distance(pdist(sites.points[chosen]))
    # Bins hold ever more pairs, so that short distances are told apart.
    ends = np.unique(np.geomspace(min(50, len(distances)), len(distances), BINS).astype(int))
    order, starts = np.argsort(distances, kind="stable"), np.r_[0, ends[:-1]]
    middles, found = np.r_[0, np.add.reduceat(distances[order], starts) / (ends - starts)], []
    for column in values[chosen].T:
        squares = pdist(column[:, None], "sqeuclidean")[order]
        shares = np.r_[0, np.add.reduceat(squares, starts) / (ends - starts) / (squares.mean() or 1.0)]
        found.append(np.interp(0.5, np.maximum.accumulate(shares), middles))
    return np.array(found)
