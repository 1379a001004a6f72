"""Cosines at very many points of a plane, without a table of their values.

A sum of cosines is evaluated on a fine grid, and interpolated from the 12 by 12 nodes around each point. This is the
non-uniform Fourier transform with Barnett, Magland and af Klinteberg's kernel, and it is exact to about 1e-13. Its cost
for a row does not depend on the number of cosines.
"""

from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import compiled, helper
from svcqr_cvx.linalg.lanes import load, load_from, splat, store, total
from svcqr_cvx.linalg.tabulated import Cosines, Tabulated

FEWEST_ENTRIES = 1_000_000
"""A smaller table is quicker to store and read."""
NODES, FINENESS, STEEPNESS, DEGREE = 12, 4, 32.0, 14
"""Around a point, and for each half-period of the fastest cosine; and of the kernel and its polynomials."""
AT_ONCE = 8


def cosines(unit: Array, orders: Array) -> Cosines:
    is_plane = np.count_nonzero(orders.max(axis=0)) <= 2 <= orders.shape[1]
    return (GriddedCosines if is_plane and len(unit) * len(orders) >= FEWEST_ENTRIES else Cosines)(unit, orders)


def _kernel(offset: Array) -> Array:
    return np.exp(STEEPNESS * (np.sqrt(np.maximum(1 - (2 * offset / NODES) ** 2, 0)) - 1))


@cache
def _polynomials() -> Array:
    """Row d has, for each node, the coefficient of the power DEGREE − d of a point's place from −1 to 1 in its cell."""
    places = chebyshev.chebpts1(DEGREE + 1)
    values = _kernel((places[:, None] + 1) / 2 + NODES // 2 - 1 - np.arange(NODES))
    return np.ascontiguousarray(np.linalg.solve(np.vander(places), values))


@lru_cache(maxsize=16)
def _on_grid(count: int) -> Array:
    """A row for each of the first cosines, with the values at the nodes from which the kernel gives it."""
    cells, (offsets, weights) = FINENESS * count, legendre.leggauss(100)
    frequencies, offsets = np.pi * np.arange(count) / cells, offsets * NODES / 2
    gains = np.cos(np.outer(frequencies, offsets)) @ (weights * _kernel(offsets)) * NODES / 2
    return np.cos(np.outer(frequencies, np.arange(cells + NODES) - NODES // 2 + 1)) / gains[:, None]


class GriddedCosines(Cosines):
    is_stored = False

    def __init__(self, unit: Array, orders: Array) -> None:
        super().__init__(unit, orders)
        self._sides = np.sort(np.argsort(-orders.max(axis=0), kind="stable")[:2])
        self._a, self._b = np.ascontiguousarray(orders[:, self._sides].T)
        self._counts = int(self._a.max()) + 1, int(self._b.max()) + 1

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """Near ones side by side, so that their nodes stay in the cache; and the row of each."""
        points = np.clip(self.unit[:, self._sides], 0, 1)
        rows = np.argsort((points * 63).astype(np.int16) @ np.array([64, 1], np.int16), kind="stable")
        return np.ascontiguousarray(points[rows]), rows

    @cached_property
    def _positions(self) -> Array:
        """Of each row among those. Reordering is a pass of its own, in which the waits for memory can overlap."""
        positions = np.empty(self.n_rows, np.intp)
        positions[self._points[1]] = np.arange(self.n_rows)
        return positions

    def combine(self, coefs: Array) -> Array:
        (across, along), out = map(_on_grid, self._counts), np.empty((len(coefs), self.n_rows))
        full = np.zeros((len(coefs), *self._counts))
        full[:, self._a, self._b] = coefs * self._scale
        for own in (slice(first, first + AT_ONCE) for first in range(0, len(coefs), AT_ONCE)):
            _interpolate(self._points[0], _polynomials(), across.T @ full[own] @ along, out[own])
        return out.take(self._positions, axis=1)

    def sums(self, vectors: Array) -> Array:
        return self._moments(vectors, self._counts)[:, self._a, self._b] * self._scale

    def _moments(self, vectors: Array, counts: tuple[int, int]) -> Array:
        (across, along), found = map(_on_grid, counts), []
        for first in range(0, len(vectors), AT_ONCE):
            own = np.ascontiguousarray(vectors[first : first + AT_ONCE], dtype=float).take(self._points[1], axis=1)
            grids = np.zeros((len(own), across.shape[1], along.shape[1] + 4))
            _spread(self._points[0], _polynomials(), own, grids)
            found.append(across @ grids[:, :, :-4] @ along.T)
        return np.concatenate([np.empty((0, *counts)), *found])

    def gram(self, other: Tabulated, weights: Array) -> Array:
        if not self.begins_with(other):
            return other.gram(self, weights).T if other.begins_with(self) else super().gram(other, weights)
        assert isinstance(other, Cosines)
        c, d = np.ascontiguousarray(other.orders[:, self._sides].T)
        (moments,) = self._moments(weights[None], (self._counts[0] + int(c.max()), self._counts[1] + int(d.max())))
        out = np.empty((self.size, other.size))
        _read_off(moments, self._a, self._b, self._scale / 4, c, d, other._scale, out)
        return out

    def squares(self, weights: Array) -> Array:
        (moments,) = self._moments(weights[None], (2 * self._counts[0], 2 * self._counts[1]))
        a, b = 2 * self._a, 2 * self._b
        return np.maximum(moments[0, 0] + moments[a, 0] + moments[0, b] + moments[a, b], 0) * self._scale**2 / 4

    def sums_by_group(self, groups: Array, vector: Array) -> Array:
        (points, rows), out = self._points, np.zeros((groups.max() + 1, self._counts[0], -(-self._counts[1] // 4) * 4))
        _add_by_group(np.cos(np.pi * points), groups[rows].astype(np.intp), vector[rows], np.empty(out.shape[2]), out)
        return out[:, self._a, self._b] * self._scale


@helper
def _weights(place: float, n_nodes: int, polynomials: Array, out: Array, at: int) -> int:
    """Fills three packs of ``out`` with the kernel at the nodes around a place, and returns the first of those."""
    position = place * (n_nodes - NODES)
    cell = int(position)
    t = splat(2 * (position - cell) - 1)
    a = b = c = splat(0.0)
    for d in range(0, 3 * DEGREE + 3, 3):
        a = a * t + load(polynomials, d)
        b = b * t + load(polynomials, d + 1)
        c = c * t + load(polynomials, d + 2)
    store(out, at, a)
    store(out, at + 1, b)
    store(out, at + 2, c)
    return cell


@compiled
def _interpolate(points: Array, polynomials: Array, grids: Array, out: Array) -> None:
    (count, height, width), w = grids.shape, np.empty(2 * NODES)
    for i in range(len(points)):
        corner = width * _weights(points[i, 0], height, polynomials, w, 0)
        corner += _weights(points[i, 1], width, polynomials, w, 3)
        for k in range(count):
            a = b = c = splat(0.0)
            for j in range(NODES):
                at, weight = corner + (k * height + j) * width, splat(w[j])
                a, b = a + weight * load_from(grids, at), b + weight * load_from(grids, at + 4)
                c = c + weight * load_from(grids, at + 8)
            out[k, i] = total(a * load(w, 3) + b * load(w, 4) + c * load(w, 5))


@compiled
def _spread(points: Array, polynomials: Array, vectors: Array, grids: Array) -> None:
    """Sums go to whole packs, since a load that overlaps two recent stores has to wait. So grids have one to spare."""
    (count, height, width), w = grids.shape, np.empty(2 * NODES + 8)
    store(w, 3, splat(0.0))
    store(w, 7, splat(0.0))
    for i in range(len(points)):
        top = _weights(points[i, 0], height, polynomials, w, 0)
        left = _weights(points[i, 1], width - 4, polynomials, w, 4)
        start = 16 - (left & 3)
        for k in range(count):
            value, at = splat(vectors[k, i]), ((k * height + top) * width + left) >> 2
            a, b = value * load_from(w, start), value * load_from(w, start + 4)
            c, d = value * load_from(w, start + 8), value * load_from(w, start + 12)
            for j in range(NODES):
                weight = splat(w[j])
                store(grids, at, load(grids, at) + weight * a)
                store(grids, at + 1, load(grids, at + 1) + weight * b)
                store(grids, at + 2, load(grids, at + 2) + weight * c)
                store(grids, at + 3, load(grids, at + 3) + weight * d)
                at += width >> 2


@compiled
def _read_off(moments: Array, a: Array, b: Array, left: Array, c: Array, d: Array, right: Array, out: Array) -> None:
    for i in range(len(a)):
        for j in range(len(c)):
            p, q = np.uint64(a[i] + c[j]), np.uint64(abs(a[i] - c[j]))
            r, s = np.uint64(b[i] + d[j]), np.uint64(abs(b[i] - d[j]))
            out[i, j] = left[i] * right[j] * (moments[p, r] + moments[p, s] + moments[q, r] + moments[q, s])


@compiled
def _add_by_group(first: Array, groups: Array, vector: Array, along: Array, out: Array) -> None:
    """The faster cosines follow from the ``first`` by Chebyshev's recurrence."""
    packs = len(along) // 4
    for i in range(len(vector)):
        now, before = 1.0, first[i, 1]
        for b in range(len(along)):
            along[b], now, before = now, 2 * first[i, 1] * now - before, now
        now, before = vector[i], vector[i] * first[i, 0]
        for a in range(out.shape[1]):
            at = (groups[i] * out.shape[1] + a) * packs
            for pack in range(packs):
                store(out, at + pack, load(out, at + pack) + splat(now) * load(along, pack))
            now, before = 2 * first[i, 0] * now - before, now
