"""The compiled loops of the splitting solver. Fields lie four to a pack, in arrays of shape (packs, rows, 4)."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.lanes import WIDTH, load, splat, store, total


@compiled
def site_sums(rows: Array, site: Array, share: Array, factor: float, out: Array) -> None:
    """``factor`` times the mean of each site's rows, which are adjacent."""
    running = splat(0.0)
    for i in range(len(site)):
        value = splat(factor * share[i]) * load(rows, i)
        running = running + value if i > 0 and site[i] == site[i - 1] else value
        store(out, site[i], running)


@compiled
def centre_in_place(normal: Array, along: Array, part: Array, n_parts: int, x: Array) -> None:
    """Move each part by a multiple of ``along`` until normal'x = 0. There, normal'along is 1."""
    sums = np.zeros((n_parts, WIDTH))
    for s in range(len(part)):
        store(sums, part[s], load(sums, part[s]) + splat(normal[s]) * load(x, s))
    for s in range(len(part)):
        store(x, s, load(x, s) - splat(along[s]) * load(sums, part[s]))


@compiled
def row_multipliers(
    state: Array,
    smooth: Array,
    x: Array,
    site: Array,
    share: Array,
    kept: Array,
    target: Array,
    low: Array,
    high: Array,
    rho: float,
    u: Array,
) -> tuple[Array, Array]:
    """Each row's multiplier, given the fraction ``kept`` of each field that its norm leaves.

    Returns the squared length of each field before shrinking, and minus half its derivative in ``kept``.
    """
    packs, n, n_sites = len(x), len(site), smooth.shape[1]
    lengths, slopes = np.zeros((packs, WIDTH)), np.zeros((packs, WIDTH))
    two = splat(2.0)
    for i in range(n):
        fit, softness, count = splat(0.0), splat(0.0), 1 / share[i]
        for pack in range(packs):
            xi = load(x, pack * n + i)
            weighted = xi * load(kept, pack)
            fit = fit + weighted * (two * load(smooth, pack * n_sites + site[i]) - load(state, pack * n + i))
            softness = softness + weighted * xi
        stiffness = 1 / (count * total(softness) + 1)
        wanted = rho * stiffness * (target[i] - total(fit))
        u[i] = min(max(wanted, low[i]), high[i])
        step, cornered = splat(u[i] * count / rho), splat(stiffness * (u[i] == wanted))
        for pack in range(packs):
            xi = load(x, pack * n + i)
            z = two * load(smooth, pack * n_sites + site[i]) - load(state, pack * n + i) + xi * step
            store(lengths, pack, load(lengths, pack) + splat(share[i]) * z * z)
            store(slopes, pack, load(slopes, pack) + cornered * (xi * z) * (xi * z))
    return lengths, slopes


@compiled
def relax(
    state: Array,
    smooth: Array,
    x: Array,
    site: Array,
    share: Array,
    kept: Array,
    u: Array,
    rho: float,
    step: float,
) -> float:
    """Move the state by ``step`` times the difference of the two proximal points; returns its squared length."""
    n, n_sites = len(site), smooth.shape[1]
    squares, two = splat(0.0), splat(2.0)
    for pack in range(len(x)):
        for i in range(n):
            w, delta = load(state, pack * n + i), load(smooth, pack * n_sites + site[i])
            z = two * delta - w + load(x, pack * n + i) * splat(u[i] / (share[i] * rho))
            difference = load(kept, pack) * z - delta
            store(state, pack * n + i, w + splat(step) * difference)
            squares = squares + splat(share[i]) * difference * difference
    return total(squares)
