"""The normal equations of a problem over windows: one small block per site, coupled only by norms across sites."""

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.lanes import WIDTH, load, splat, store
from svcqr_cvx.linalg.normal import Solve, refine
from svcqr_cvx.linalg.small import backward, cholesky, forward
from svcqr_cvx.model.windows import Windows


class BlockSystem:
    """Stands in for :class:`NormalSystem`. A norm within a site joins its block; the others go through Woodbury."""

    def __init__(self, windows: Windows, members: Array, owners: Array) -> None:
        self.windows, self.members = windows, members
        self.owner = np.full((windows.n_sites, windows.width), -1)
        self.owner.flat[members] = owners
        crossing = (np.diff(owners) == 0) & (np.diff(members // windows.width) != 0)
        self.n_shared = WIDTH * (int(owners.max()) // WIDTH + 1) if crossing.any() else 0
        self._grams, self._factors = np.empty((2, *self.owner.shape, windows.width))
        self._bent = np.empty((*self.owner.shape, self.n_shared))

    def factor(self, weights: Array, diagonal: Array, border: Array | None = None) -> Solve:
        grams, shape = self.windows.grams(weights, self._grams), self.owner.shape
        edge = np.zeros(shape)
        edge.flat[self.members] = 0.0 if border is None else border
        _factorise(grams, diagonal.reshape(shape), edge, self.owner, self._factors, self._bent)
        factors, bent = self._factors, self._bent.reshape(edge.size, self.n_shared)
        core = (
            linalg.pinvh(np.eye(self.n_shared) - bent.T @ bent, atol=1e-16, rtol=0)
            if self.n_shared
            else np.empty((0, 0))
        )

        def solve(b: Array) -> Array:
            x = b.copy()
            _sweep(factors, x.reshape(shape), True)
            x += bent @ (core @ (x @ bent))
            _sweep(factors, x.reshape(shape), False)
            return x

        def multiply(x: Array) -> Array:
            return _multiply(grams, edge, self.owner, self.n_shared, x.reshape(shape)).ravel()

        return lambda b, c, refined=True: (refine(solve, multiply, b) if refined else solve(b), c)


@compiled
def _factorise(grams: Array, diagonal: Array, edge: Array, owner: Array, factors: Array, bent: Array) -> None:
    """Completes ``grams`` in place. Fills in their factors L, and L⁻¹b for each shared norm."""
    n_sites, q, n_shared = bent.shape
    packs = n_shared // WIDTH
    for t in range(n_sites):
        for i in range(q):
            grams[t, i, i] += diagonal[t, i]
            for j in range(0 if n_shared else q):
                grams[t, i, j] -= edge[t, i] * edge[t, j] * (owner[t, i] == owner[t, j])
            for j in range(i + 1):
                factors[t, i, j] = grams[t, i, j]
            factors[t, i, i] *= 1 + 1e-14
        cholesky(factors[t], q, 1e-15)
        for i in range(q if n_shared else 0):
            bent[t, i] = 0.0
            if owner[t, i] >= 0:
                bent[t, i, owner[t, i]] = edge[t, i]
            for pack in range(packs):
                left = load(bent, (t * q + i) * packs + pack)
                for k in range(i):
                    left = left - splat(factors[t, i, k]) * load(bent, (t * q + k) * packs + pack)
                store(bent, (t * q + i) * packs + pack, left * splat(factors[t, i, i]))


@compiled
def _sweep(factors: Array, x: Array, down: bool) -> None:
    for t in range(len(x)):
        if down:
            forward(factors[t], x.shape[1], x[t])
        else:
            backward(factors[t], x.shape[1], x[t])


@compiled
def _multiply(grams: Array, edge: Array, owner: Array, n_shared: int, x: Array) -> Array:
    out, shares = np.empty_like(x), np.zeros(n_shared + 1)
    for t in range(len(x) if n_shared else 0):
        for i in range(x.shape[1]):
            shares[owner[t, i]] += edge[t, i] * x[t, i]
    for t in range(len(x)):
        for i in range(x.shape[1]):
            total = -edge[t, i] * shares[owner[t, i]] if n_shared else 0.0
            for j in range(x.shape[1]):
                total += grams[t, i, j] * x[t, j]
            out[t, i] = total
    return out
