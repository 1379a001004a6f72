"""The design of geographically weighted models: one local polynomial fit per site, never stored as a matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.small import add_multiple, compiled, dot
from svcqr_cvx.model.designs import Design
from svcqr_cvx.model.solution import Coefs


class Windows(Design):
    """Each row of the design pairs a site with a row of ``x`` in its window. Site t has the pairs from ``starts[t]``.

    A pair's entries are x[row] times each of its ``basis`` values: 1, and then its offsets from the site. The
    coefficients, reshaped to ``layout``, are indexed by site, basis value and column of ``x``.
    """

    def __init__(self, x: Array, starts: Array, rows: Array, basis: Array) -> None:
        self.x, self.basis = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(basis, dtype=float)
        self.starts, self.rows = np.asarray(starts, dtype=np.intp), np.asarray(rows, dtype=np.intp)
        self.layout = len(starts) - 1, basis.shape[1], x.shape[1]
        self.n_sites, self.width = self.layout[0], self.layout[1] * self.layout[2]
        self.shape = len(rows), self.n_sites * self.width

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """What the compiled loops read."""
        return self.x, self.starts, self.rows, self.basis

    @cached_property
    def site(self) -> Array:
        """The site of each pair."""
        return np.repeat(np.arange(self.n_sites), np.diff(self.starts))

    def apply(self, x: Array) -> Array:
        return _apply(*self.arrays, np.ascontiguousarray(x).reshape(self.layout))

    def adjoint(self, u: Array) -> Array:
        return _adjoint(*self.arrays, np.ascontiguousarray(u)).ravel()

    def squares(self, weights: Array) -> Array:
        return _adjoint(self.x**2, self.starts, self.rows, self.basis**2, np.ascontiguousarray(weights)).ravel()

    def grams(self, weights: Array) -> Array:
        """Z'WZ for each site."""
        return _grams(*self.arrays, np.ascontiguousarray(weights))

    def matrix(self) -> Matrix:
        values = self.basis[:, :, None] * self.x[self.rows, None, :]
        columns = self.site[:, None] * self.width + np.arange(self.width)
        return sparse.csr_array((values.ravel(), columns.ravel(), self.width * np.arange(len(values) + 1)), self.shape)

    @property
    def nnz(self) -> int:
        return self.shape[0] * self.width

    def own_space(self, term: Any) -> Any:
        return None if term.quadratic or term.constraint else WindowSpace(term)


class WindowSpace:
    """The unpenalised columns of each window. It stands in for :class:`FreeSpace`, one site at a time."""

    def __init__(self, term: Any) -> None:
        self._name, self._design, self._free = term.name, term.design, np.array(term.outside_norm())
        self._mask = self._free.reshape(self._design.n_sites, -1)

    def serves(self, terms: Any) -> bool:
        same = len(terms) == 1 and terms[0].design is self._design and not (terms[0].quadratic or terms[0].constraint)
        return same and np.array_equal(terms[0].outside_norm(), self._free)

    @cached_property
    def _norms(self) -> Array:
        return np.sqrt(self._design.squares(np.ones(self._design.shape[0]))[self._free]) + 1e-300

    def overlap(self, u: Array) -> float:
        if not self._free.any():
            return 0.0
        return float(np.abs(self._design.adjoint(u)[self._free] / self._norms).max() / (np.linalg.norm(u) or 1.0))

    def remove(self, u: Array, freedom: Array) -> Array:
        root = np.sqrt(freedom)
        return u - root * _least_squares(*self._design.arrays, self._mask, root, self._design.adjoint(u), True)

    def fit(self, y: Array) -> Coefs:
        return {self._name: _least_squares(*self._design.arrays, self._mask, np.ones(len(y)), y, False)}


@compiled
def gather(x: Array, rows: Array, basis: Array, first: int, count: int, out: Array) -> None:
    """One window's design, transposed: a row of ``out`` for each coefficient."""
    p = x.shape[1]
    for i in range(count):
        for j in range(p):
            out[j, i] = x[rows[first + i], j]
    for k in range(basis.shape[1] - 1, -1, -1):
        for j in range(p):
            for i in range(count):
                out[k * p + j, i] = out[j, i] * basis[first + i, k]


@compiled
def _apply(x: Array, starts: Array, rows: Array, basis: Array, coefs: Array) -> Array:
    fit = np.empty(len(rows))
    for t in range(len(coefs)):
        for i in range(starts[t], starts[t + 1]):
            row, total = rows[i], 0.0
            for k in range(basis.shape[1]):
                part = 0.0
                for j in range(x.shape[1]):
                    part += x[row, j] * coefs[t, k, j]
                total += basis[i, k] * part
            fit[i] = total
    return fit


@compiled
def _adjoint(x: Array, starts: Array, rows: Array, basis: Array, u: Array) -> Array:
    force = np.zeros((len(starts) - 1, basis.shape[1], x.shape[1]))
    for t in range(len(force)):
        for i in range(starts[t], starts[t + 1]):
            row = rows[i]
            for k in range(basis.shape[1]):
                factor = u[i] * basis[i, k]
                for j in range(x.shape[1]):
                    force[t, k, j] += factor * x[row, j]
    return force


@compiled
def _grams(x: Array, starts: Array, rows: Array, basis: Array, weights: Array) -> Array:
    """The Gram matrix is a sum of Kronecker products, so only the distinct products of each factor are formed."""
    p, d, longest = x.shape[1], basis.shape[1], np.diff(starts).max()
    grams = np.empty((len(starts) - 1, p * d, p * d))
    columns, moments, product = np.empty((p, longest)), np.empty((d * (d + 1) // 2, longest)), np.empty(longest)
    for t in range(len(grams)):
        first, m, slot = starts[t], starts[t + 1] - starts[t], 0
        for i in range(m):
            for j in range(p):
                columns[j, i] = x[rows[first + i], j]
        for k in range(d):
            for h in range(k + 1):
                for i in range(m):
                    moments[slot, i] = weights[first + i] * basis[first + i, k] * basis[first + i, h]
                slot += 1
        for a in range(p):
            for b in range(a + 1):
                for i in range(m):
                    product[i] = columns[a, i] * columns[b, i]
                slot = 0
                for k in range(d):
                    for h in range(k + 1):
                        total = 0.0
                        for i in range(m):
                            total += product[i] * moments[slot, i]
                        slot += 1
                        grams[t, k * p + a, h * p + b] = grams[t, k * p + b, h * p + a] = total
                        grams[t, h * p + b, k * p + a] = grams[t, h * p + a, k * p + b] = total
    return grams


@compiled
def _least_squares(
    x: Array, starts: Array, rows: Array, basis: Array, free: Array, scale: Array, target: Array, adjoint: bool
) -> Array:
    """With Z the free columns, rows scaled: argmin ‖Zβ − target‖, or the shortest v with Z'v = target.

    Gram–Schmidt, twice over, tells dependent columns from nearly dependent ones where the Gram matrix cannot.
    """
    q, longest = free.shape[1], np.diff(starts).max()
    out = np.zeros(len(rows) if adjoint else free.size)
    z, triangle, kept, solved = np.empty((q, longest)), np.empty((q, q)), np.empty(q, np.intp), np.empty(q)
    for t in range(len(free)):
        first, m, rank = starts[t], starts[t + 1] - starts[t], 0
        gather(x, rows, basis, first, m, z)
        for j in np.flatnonzero(free[t]):
            column = z[j]
            for i in range(m):
                column[i] *= scale[first + i]
            before = dot(column, column, m)
            triangle[rank] = 0.0
            for _ in range(2):
                for k in range(rank):
                    share = dot(z[kept[k]], column, m)
                    triangle[rank, k] += share
                    add_multiple(column, -share, z[kept[k]], m)
            after = dot(column, column, m)
            if after > 1e-26 * before:
                triangle[rank, rank], kept[rank] = np.sqrt(after), j
                for i in range(m):
                    column[i] /= triangle[rank, rank]
                rank += 1
        if adjoint:
            for k in range(rank):
                solved[k] = (target[t * q + kept[k]] - dot(triangle[k], solved, k)) / triangle[k, k]
                add_multiple(out[first:], solved[k], z[kept[k]], m)
            continue
        for k in range(rank):
            solved[k] = dot(z[kept[k]], target[first:], m)
        for k in range(rank - 1, -1, -1):
            out[t * q + kept[k]] = solved[k] / triangle[k, k]
            add_multiple(solved, -out[t * q + kept[k]], triangle[k], k)
    return out
