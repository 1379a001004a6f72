"""The covariance that sparse coefficients with a sparse precision give the rows, without ever forming it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.linalg.cholesky import Factors, ShiftedSystem
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.lanes import WIDTH, load, splat, store
from svcqr_cvx.linalg.threads import shared
from svcqr_cvx.linalg.triangular import solve_in_place, triangle_of

DRAWS = 32
"""So many give a variance to a quarter."""


class Covariance:
    """W (B'B)⁻¹ W', for the ``weights`` W of the coefficients at the rows and the ``root`` B of their precision.

    ``factors`` are those of B'B, if they are known. They are then Vecchia's, and each coefficient has a variance of 1.
    """

    def __init__(self, weights: Sparse, root: Sparse, factors: Factors | None = None) -> None:
        if factors is not None:
            self.diagonal = np.ones(weights.shape[0])
        factors = factors or ShiftedSystem(root.T @ root).factors(0.0)
        self._root, self._order, self._triangle = root, factors.order, triangle_of(factors)
        self._matrix = weights
        self.size, ordered = len(factors.order), sparse.csr_array(weights[:, factors.order])
        self._weights = ordered.indptr.astype(np.uint64), ordered.indices.astype(np.uint32), ordered.data

    def _solved(self, vectors: Array) -> Array:
        """(B'B)⁻¹W' times up to four vectors, in the order of elimination."""
        pack = _gather(*self._weights, np.ascontiguousarray(vectors), len(self._order))
        solve_in_place(*self._triangle, pack)
        return pack

    def times(self, vectors: Array) -> Array:
        """The product with each row of ``vectors``, as rows."""
        out = np.empty(vectors.shape)
        packs = [slice(first, first + WIDTH) for first in range(0, len(vectors), WIDTH)]
        shared(lambda own: _scatter(*self._weights, self._solved(vectors[own]), out[own]), packs, vectors.shape[1])
        return out

    def coefs(self, u: Array) -> Array:
        """(B'B)⁻¹W'u, whose values at the rows are the product with u. For rows of ``u``, they are rows."""
        vectors = np.atleast_2d(u)
        packs = [self._solved(vectors[first : first + WIDTH]) for first in range(0, len(vectors), WIDTH)]
        return np.hstack(packs)[np.argsort(self._order), : len(vectors)].T.reshape(*u.shape[:-1], -1)

    def at_rows(self, coefs: Array) -> Array:
        """W times each column."""
        return self._matrix @ coefs

    def draw(self, rng: np.random.Generator, count: int = DRAWS) -> Array:
        """Normal coefficients with the precision B'B, as columns."""
        packs = [
            (self._root.T @ rng.normal(size=(self._root.shape[0], WIDTH)))[self._order] for _ in range(0, count, WIDTH)
        ]
        for pack in packs:
            solve_in_place(*self._triangle, pack)
        return np.hstack(packs)[np.argsort(self._order), :count]

    @cached_property
    def diagonal(self) -> Array:
        """To about a quarter, from fixed random draws of the coefficients."""
        rng, values = np.random.default_rng(0), np.empty((DRAWS, len(self._weights[0]) - 1))
        for first in range(0, DRAWS, WIDTH):
            pack = (self._root.T @ rng.choice([-1.0, 1.0], (self._root.shape[0], WIDTH)))[self._order]
            solve_in_place(*self._triangle, pack)
            _scatter(*self._weights, pack, values[first : first + WIDTH])
        return np.mean(values**2, axis=0)


@compiled
def _gather(starts: Array, columns: Array, values: Array, vectors: Array, size: int) -> Array:
    pack, row = np.zeros((size, WIDTH)), np.zeros(WIDTH)
    for i in range(vectors.shape[1]):
        for k in range(len(vectors)):
            row[k] = vectors[k, i]
        x = load(row, 0)
        for entry in range(starts[i], starts[i + 1]):
            store(pack, columns[entry], load(pack, columns[entry]) + splat(values[entry]) * x)
    return pack


@compiled
def _scatter(starts: Array, columns: Array, values: Array, pack: Array, out: Array) -> None:
    row = np.zeros(WIDTH)
    for i in range(out.shape[1]):
        x = splat(0.0)
        for entry in range(starts[i], starts[i + 1]):
            x = x + splat(values[entry]) * load(pack, columns[entry])
        store(row, 0, x)
        for k in range(len(out)):
            out[k, i] = row[k]
