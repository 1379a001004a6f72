"""The normal equations of a problem over windows: one small block per site, coupled only by norms across sites."""

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.normal import Solve, refine
from svcqr_cvx.linalg.small import backward, cholesky, compiled, forward
from svcqr_cvx.model.windows import Windows


class BlockSystem:
    """Stands in for :class:`NormalSystem`. A norm within a site joins its block; the others go through Woodbury."""

    def __init__(self, windows: Windows, members: Array, owners: Array) -> None:
        self.windows, self.members = windows, members
        self.owner = np.full((windows.n_sites, windows.width), -1)
        self.owner.flat[members] = owners
        crossing = (np.diff(owners) == 0) & (np.diff(members // windows.width) != 0)
        self.n_shared = int(owners.max()) + 1 if crossing.any() else 0

    def factor(self, weights: Array, diagonal: Array, border: Array | None = None) -> Solve:
        grams, shape = self.windows.grams(weights), self.owner.shape
        edge = np.zeros(shape)
        edge.flat[self.members] = 0.0 if border is None else border
        factors, bent = _factorise(grams, diagonal.reshape(shape), edge, self.owner, self.n_shared)
        bent = bent.reshape(edge.size, self.n_shared)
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

        return lambda b, c: (refine(solve, multiply, b), c)


@compiled
def _factorise(grams: Array, diagonal: Array, edge: Array, owner: Array, n_shared: int) -> tuple[Array, Array]:
    """Completes ``grams`` in place. Returns their factors L, and L⁻¹b for each shared norm."""
    n_sites, q = owner.shape
    factors, bent = np.empty_like(grams), np.zeros((n_sites, q, n_shared))
    for t in range(n_sites):
        for i in range(q):
            grams[t, i, i] += diagonal[t, i]
            for j in range(q):
                if not n_shared and owner[t, i] == owner[t, j]:
                    grams[t, i, j] -= edge[t, i] * edge[t, j]
                factors[t, i, j] = grams[t, i, j]
            factors[t, i, i] *= 1 + 1e-14
        cholesky(factors[t], q, 1e-15)
        for i in range(q if n_shared else 0):
            if owner[t, i] >= 0:
                bent[t, i, owner[t, i]] = edge[t, i]
            for k in range(i):
                factor = factors[t, i, k]
                for g in range(n_shared):
                    bent[t, i, g] -= factor * bent[t, k, g]
            for g in range(n_shared):
                bent[t, i, g] *= factors[t, i, i]
    return factors, bent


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
