"""The compiled loops of :class:`Windows`. In the products, ``x`` is padded with zeros to whole packs of four columns.

There, basis values are taken three at a time, which is all of them for a local linear fit in the plane.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import compiled, helper
from svcqr_cvx.linalg.lanes import WIDTH, load, splat, store, total
from svcqr_cvx.linalg.small import add_multiple, dot, fill, longest_run

SLAB = 16


def padded(values: Array) -> Array:
    out = np.zeros((*values.shape[:-1], -(-values.shape[-1] // WIDTH) * WIDTH))
    out[..., : values.shape[-1]] = values
    return out


@helper
def gather(x: Array, rows: Array, basis: Array, first: int, count: int, out: Array, factors: Array) -> None:
    """One window's design, transposed: a row of ``out`` for each coefficient."""
    p = x.shape[1]
    own = rows[first:]
    for j in range(p):
        for i in range(count):
            out[j, i] = x[np.uint64(own[i]), j]
    for k in range(basis.shape[1] - 1, -1, -1):
        for i in range(count):
            factors[i] = basis[np.uint64(first + i), np.uint64(k)]
        for j in range(p):
            if k:
                for i in range(count):
                    out[np.uint64(k * p + j), i] = out[j, i] * factors[i]
            else:
                for i in range(count):
                    out[j, i] *= factors[i]


@compiled
def apply(x: Array, starts: Array, rows: Array, basis: Array, coefs: Array) -> Array:
    fit, packs, d, zero = np.zeros(len(rows)), x.shape[1] // WIDTH, basis.shape[1], splat(0.0)
    for t in range(len(coefs)):
        for k in range(0, d, 3):
            second, third = np.uint64(min(k + 1, d - 1)), np.uint64(min(k + 2, d - 1))
            for pack in range(packs):
                at = (t * d + k) * packs + pack
                a = load(coefs, at)
                b, c = (
                    load(coefs, at + packs) if k + 1 < d else zero,
                    load(coefs, at + 2 * packs) if k + 2 < d else zero,
                )
                for i in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
                    local = a * splat(basis[i, np.uint64(k)]) + b * splat(basis[i, second]) + c * splat(basis[i, third])
                    fit[i] += total(local * load(x, rows[i] * packs + pack))
    return fit


@compiled
def adjoint(x: Array, starts: Array, rows: Array, basis: Array, u: Array) -> Array:
    packs, d = x.shape[1] // WIDTH, basis.shape[1]
    out = np.empty((len(starts) - 1, d, x.shape[1]))
    for t in range(len(out)):
        for k in range(0, d, 3):
            second, third = np.uint64(min(k + 1, d - 1)), np.uint64(min(k + 2, d - 1))
            for pack in range(packs):
                a = b = c = splat(0.0)
                for i in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
                    row = splat(u[i]) * load(x, rows[i] * packs + pack)
                    a = a + row * splat(basis[i, np.uint64(k)])
                    b, c = b + row * splat(basis[i, second]), c + row * splat(basis[i, third])
                store(out, (t * d + k) * packs + pack, a)
                store(out, (t * d + np.intp(second)) * packs + pack, b)
                store(out, (t * d + np.intp(third)) * packs + pack, c)
    return out


def grams(x: Array, starts: Array, rows: Array, basis: Array, weights: Array, p: int, out: Array) -> None:
    """The Gram matrix is a sum of Kronecker products, so only the distinct products of each factor are formed.

    Those of ``x`` are shared by all windows, and are formed for a slab of packs at a time.
    """
    d, longest = basis.shape[1], np.diff(starts).max()
    pairs = np.array([(k, h) for k in range(d) for h in range(k + 1)])
    entries = [(a, b) for a in range(p) for b in range(a + 1)]
    columns = np.array(entries + entries[-1:] * (-len(entries) % WIDTH)).astype(np.uint64).reshape(-1, WIDTH, 2)
    moments, sums = np.zeros(((len(pairs) + 5) // 6, 6 * longest)), np.empty((6, WIDTH))
    products = np.empty((min(len(columns), SLAB), len(x), WIDTH))
    _grams(x, starts, rows, basis, weights, p, pairs, columns, moments, sums, products, out)


@compiled
def _grams(
    x: Array,
    starts: Array,
    rows: Array,
    basis: Array,
    weights: Array,
    p: int,
    pairs: Array,
    columns: Array,
    moments: Array,
    sums: Array,
    products: Array,
    out: Array,
) -> None:
    for begin in range(0, len(columns), SLAB):
        slab = columns[begin : begin + SLAB]
        for pack in range(len(slab)):
            for i in range(len(x)):
                for lane in range(WIDTH):
                    products[pack, i, lane] = x[i, slab[pack, lane, 0]] * x[i, slab[pack, lane, 1]]
        for t in range(len(out)):
            first, m, gram = starts[t], starts[t + 1] - starts[t], out[t]
            own, terms, own_weights = rows[first:], basis[first:], weights[first:]
            for s in range(len(pairs)):
                one, other, six, slot = (
                    np.uint64(pairs[s, 0]),
                    np.uint64(pairs[s, 1]),
                    np.uint64(s // 6),
                    np.uint64(s % 6),
                )
                for i in range(m):
                    moments[six, np.uint64(6 * i) + slot] = own_weights[i] * terms[i, one] * terms[i, other]
            for s in range(0, len(pairs), 6):
                six_moments = moments[s // 6]
                for pack in range(len(slab)):
                    _six_sums(products, pack * len(x), own, m, six_moments, sums)
                    for k in range(min(6, len(pairs) - s)):
                        top, left = np.uint64(pairs[s + k, 0] * p), np.uint64(pairs[s + k, 1] * p)
                        for lane in range(WIDTH):
                            r, c, value = slab[pack, lane, 0], slab[pack, lane, 1], sums[k, lane]
                            gram[top + r, left + c] = gram[top + c, left + r] = value
                            gram[left + c, top + r] = gram[left + r, top + c] = value


@helper
def _six_sums(products: Array, offset: int, rows: Array, m: int, moments: Array, out: Array) -> None:
    a = b = c = d = e = f = splat(0.0)
    for i in range(m):
        product, k = load(products, offset + rows[i]), np.uint64(6 * i)
        a, b = a + product * splat(moments[k]), b + product * splat(moments[k + np.uint64(1)])
        c, d = c + product * splat(moments[k + np.uint64(2)]), d + product * splat(moments[k + np.uint64(3)])
        e, f = e + product * splat(moments[k + np.uint64(4)]), f + product * splat(moments[k + np.uint64(5)])
    store(out, 0, a)
    store(out, 1, b)
    store(out, 2, c)
    store(out, 3, d)
    store(out, 4, e)
    store(out, 5, f)


@compiled
def constant_columns(x: Array, starts: Array, rows: Array, weights: Array) -> Array:
    """Which columns have one value over the rows that count in each window."""
    constant = np.empty((len(starts) - 1, x.shape[1]), np.bool_)
    for t in range(len(constant)):
        heaviest = starts[t]
        for i in range(starts[t], starts[t + 1]):
            heaviest = i if weights[i] > weights[heaviest] else heaviest
        for j in range(x.shape[1]):
            constant[t, j] = True
            for i in range(starts[t], starts[t + 1]):
                if x[rows[i], j] != x[rows[heaviest], j] and weights[i] > 1e-6 * weights[heaviest]:
                    constant[t, j] = False
                    break
    return constant


@compiled
def least_squares(
    x: Array, starts: Array, rows: Array, basis: Array, free: Array, scale: Array, target: Array, adjoint: bool
) -> Array:
    """With Z the free columns, rows scaled: argmin ‖Zβ − target‖, or the shortest v with Z'v = target.

    Gram–Schmidt, twice over, tells dependent columns from nearly dependent ones where the Gram matrix cannot.
    """
    q, longest = free.shape[1], longest_run(starts)
    out, spare = np.empty(len(rows) if adjoint else free.size), np.empty(longest)
    fill(out, 0.0, len(out))
    z, triangle, kept, solved = np.empty((q, longest)), np.empty((q, q)), np.empty(q, np.intp), np.empty(q)
    for t in range(len(free)):
        first, m, rank = starts[t], starts[t + 1] - starts[t], 0
        gather(x, rows, basis, first, m, z, spare)
        for j in range(q):
            if not free[t, j]:
                continue
            column = z[j]
            for i in range(m):
                column[i] *= scale[first + i]
            before = dot(column, column, m)
            fill(triangle[rank], 0.0, q)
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
