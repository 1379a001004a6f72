"""The multiscale model and the test of variation: accuracy beside peers, error rates on real data, and prediction."""

import time
from functools import partial

import numpy as np

from reference.replications import multiscale_peers as peers
from reference.replications.multiscale_designs import DESIGNS, UV

FIRST_SEED = 50_000
"""No seed from here on was used while the rules were written."""


def accuracy(design, contender, seed):
    X, y, truth = DESIGNS[design](FIRST_SEED + seed)
    arrays, start = (X[UV].to_numpy(), X.iloc[:, 2:].to_numpy(), y.to_numpy()), time.perf_counter()
    peer = {
        "mgcv": peers.mgcv,
        "MGWR": peers.mgwr,
        "GPBoost": partial(peers.gpboost, smoothness=0.5 if design == "Rough" else 2.5),
    }
    effects = peer[contender](*arrays)
    return {"seconds": time.perf_counter() - start, **np.sqrt(((effects - truth) ** 2).mean())}
