"""Barrodale and Roberts' simplex method for weighted quantile regression, in each window from the site before it.

    β ← β ± t·B⁻¹eₖ,  with t the exact minimiser of Σ wρ(r) along that edge

B holds the rows that are fitted exactly. Row k, whose multiplier is outside its interval, leaves it, and the row whose
residual reaches zero at t enters.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.local.structure import WindowSolver, windows_of
from svcqr_cvx.linalg.compiling import compiled, helper
from svcqr_cvx.linalg.small import add_multiple, dot, fill
from svcqr_cvx.linalg.windowed import gather
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution

JITTER = 1e-11
"""Responses move by this fraction of their spread while pivoting, so that ties cannot make it cycle."""


class LocalSimplex(WindowSolver):
    name, rank, hands_over, takes_perfect_fits = "simplex", 5, True, True
    loss, loss_name = CheckLoss, "check"

    def refusal(self, problem: Problem) -> str | None:
        return super().refusal(problem) or ("it takes no penalty" if problem.terms[0].norm else None)

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        coefs, u, pivots = self._run(problem, max_iter)
        return Solution(coefs, Dual(u), problem.certify(coefs, u, tol), self.name, pivots)

    def estimate(self, problem: Problem, tol: float, max_iter: int | None) -> Coefs | None:
        return None if max_iter else self._run(problem, None)[0]

    def _run(self, problem: Problem, max_iter: int | None) -> tuple[Coefs, Array, int]:
        windows = windows_of(problem)
        limit = max_iter or 200 + 50 * windows.width
        q, longest = windows.width, int(np.diff(windows.starts).max())
        beta, u, by_row = np.zeros((windows.n_sites, q)), np.empty(len(problem.y)), np.empty((3, longest))
        room = np.empty((q, longest)), np.empty((q, q)), np.empty((4, q)), by_row, by_row[2].view(np.int64)
        places = np.empty(q, np.intp), np.full(len(windows.arrays[0]), -2, np.intp)
        pivots = _solve_sites(*windows.arrays, problem.y, *problem.box, limit, beta, u, *room, *places)
        return {problem.terms[0].name: beta.ravel()}, u, pivots


@compiled
def _solve_sites(
    x: Array,
    starts: Array,
    rows: Array,
    basis: Array,
    y: Array,
    low: Array,
    high: Array,
    limit: int,
    beta: Array,
    u: Array,
    z: Array,
    inverse: Array,
    by_column: Array,
    by_row: Array,
    bits: Array,
    corners: Array,
    was_corner: Array,
) -> int:
    """Fills in the coefficients and the multipliers, and returns the most pivots that a site took.

    The arrays from ``z`` on are room to work in. ``bits`` is the last of ``by_row``, read as integers.
    """
    q, most, scale = beta.shape[1], 0, np.empty(beta.shape[1])
    for t in range(len(beta)):
        a, b = starts[t], starts[t + 1]
        gather(x, rows, basis, a, b - a, z, by_row[0])
        has_intercept = True
        for j in range(q):
            size, moves = 0.0, 0.0
            for i in range(b - a):
                size, moves = size + abs(z[j, i]), moves + abs(z[j, i] - z[j, 0])
            # A column that is constant here is held at zero, slopes and all, and the intercept does its work.
            idle = scale[j % x.shape[1]] == 0 if j >= x.shape[1] else j > 0 and not moves and has_intercept
            if not j:
                has_intercept = not moves and z[0, 0] == 1
            scale[j] = factor = (b - a) / size if size > 0 and not idle else 0.0
            for i in range(b - a):
                z[j, i] *= factor
        _start(z, rows[a:b], was_corner, t - 1, inverse, corners, by_column[0], by_column[1])
        own = y[a:b], low[a:b], high[a:b], inverse, corners, beta[t], u[a:b]
        most = max(most, _pivot(z, *own, limit, by_column, by_row, bits))
        for j in range(q):
            beta[t, j] *= scale[j]
            if corners[j] >= 0:
                was_corner[rows[a + corners[j]]] = t
    return most


@helper
def _exchange(inverse: Array, k: int, entries: Array) -> None:
    """Put a row in the k-th place of the basis. ``entries`` are its products with the rows of ``inverse``."""
    q = len(entries)
    reciprocal = 1 / entries[k]
    for c in range(q):
        inverse[k, c] *= reciprocal
    for j in range(q):
        if j != k:
            factor = entries[j]
            for c in range(q):
                inverse[j, c] -= factor * inverse[k, c]


@helper
def _entries(inverse: Array, row: Array, out: Array) -> None:
    q = len(row)
    # Three sums at a time, which do not wait for one another. Near the end the last is taken again.
    for j in range(0, q, 3):
        k, h = np.uint64(min(j + 1, q - 1)), np.uint64(min(j + 2, q - 1))
        first = second = third = 0.0
        for c in range(q):
            first += inverse[np.uint64(j), c] * row[c]
            second += inverse[k, c] * row[c]
            third += inverse[h, c] * row[c]
        out[j], out[k], out[h] = first, second, third


@helper
def _start(
    z: Array, rows: Array, was_corner: Array, last: int, inverse: Array, corners: Array, entries: Array, row: Array
) -> None:
    """A basis of the rows that the last site fitted exactly. A place marked −1 holds a coefficient at zero instead.

    Row k of ``inverse`` is the change of coefficients that moves the fit of the k-th place alone, by 1.
    """
    q = len(corners)
    for k in range(q):
        fill(inverse[k], 0.0, q)
        inverse[k, k], corners[k] = 1.0, -1
    for i in range(len(rows)):
        if was_corner[rows[i]] != last:
            continue
        for k in range(q):
            row[k] = z[k, i]
        _entries(inverse, row, entries)
        best, size = -1, 1e-3
        for k in range(q):
            if corners[k] < 0 and abs(entries[k]) > size:
                best, size = k, abs(entries[k])
        if best >= 0:
            _exchange(inverse, best, entries)
            corners[best] = i


@helper
def _interpolate(z: Array, y: Array, inverse: Array, corners: Array, beta: Array, misfit: Array) -> None:
    """The coefficients that fit the basis rows exactly, refined once."""
    q = len(beta)
    for k in range(q):
        beta[k] = misfit[k] = 0.0
    for _ in range(2):
        for k in range(q):
            if corners[k] >= 0:
                misfit[k] = y[corners[k]]
                for j in range(q):
                    misfit[k] -= z[j, corners[k]] * beta[j]
        for k in range(q):
            add_multiple(beta, misfit[k], inverse[k], q)


@helper
def _pivot(
    z: Array,
    y: Array,
    low: Array,
    high: Array,
    inverse: Array,
    corners: Array,
    beta: Array,
    u: Array,
    limit: int,
    by_column: Array,
    by_row: Array,
    bits: Array,
) -> int:
    """Barrodale and Roberts' long steps: release the row whose multiplier is furthest out, and go along that edge
    past as many corners as it pays to."""
    q, m = len(beta), len(y)
    negative_gradient, entries, row, stuck = by_column[0], by_column[1], by_column[2], by_column[3]
    residual, speed, ahead, spread, slack, count = by_row[0], by_row[1], by_row[2], 0.0, 0.0, 0
    for i in range(m):
        spread, slack = spread + abs(y[i] - y[0]), slack + high[i] - low[i]
    spread, slack = 4 * spread / m or 1.0, 1e-12 * slack / m
    for i in range(m):
        turns = (i * 0.6180339887498949) * (i * 0.6180339887498949)
        residual[i] = y[i] + JITTER * spread * (turns - np.floor(turns) - 0.5)
    _interpolate(z, residual, inverse, corners, beta, row)
    for j in range(q):
        add_multiple(residual, -beta[j], z[j], m)
    for i in range(m):
        u[i] = high[i] if residual[i] > 0 else low[i]
    for i in corners:
        if i >= 0:
            u[i] = residual[i] = 0.0
    for j in range(q):
        negative_gradient[j], stuck[j] = dot(z[j], u, m), 0.0
    while count < limit:
        _entries(inverse, negative_gradient, entries)
        k, steepest, gain = -1, 0.0, 0.0
        for j in range(q):
            i = corners[j]
            excess = abs(entries[j]) + 2 * slack if i < 0 else max(entries[j] + low[i], -entries[j] - high[i])
            if excess > slack and not stuck[j]:
                rate = excess * excess / dot(inverse[j], inverse[j], q) + (1e100 if i < 0 else 0.0)
                if rate > steepest:
                    k, steepest, gain = j, rate, excess
        if k < 0:
            break
        leaving = corners[k]
        sign = 1.0 if entries[k] + (low[leaving] + high[leaving] if leaving >= 0 else 0.0) / 2 >= 0 else -1.0
        _combine(z, inverse[k], sign, speed, m)
        for i in corners:
            if i >= 0:
                speed[i] = 0.0
        floor = 1e-10 * np.sqrt(dot(inverse[k], inverse[k], q))
        for i in range(m):
            closing = ((u[i] > 0) & (speed[i] > floor)) | ((u[i] < 0) & (speed[i] < -floor))
            distance = abs(residual[i] / speed[i])
            ahead[i] = distance if closing else np.inf
        entering, length = -1, 0.0
        while gain > 3 * slack or entering < 0:
            nearest = _least(bits, m)
            if not ahead[nearest] < np.inf:
                break
            if entering >= 0:
                _set(z, u, negative_gradient, entering, low[entering] if u[entering] > 0 else high[entering])
            entering, length, ahead[nearest] = nearest, ahead[nearest], np.inf
            gain -= (high[nearest] - low[nearest]) * abs(speed[nearest])
        if entering < 0:  # no row feels this direction: the window is singular
            stuck[k] = 1.0
            continue
        add_multiple(residual, -length, speed, m)
        if leaving >= 0:
            residual[leaving] = -sign * length
            _set(z, u, negative_gradient, leaving, low[leaving] if sign > 0 else high[leaving])
        _set(z, u, negative_gradient, entering, 0.0)
        residual[entering], corners[k] = 0.0, entering
        for j in range(q):
            row[j] = z[j, entering]
        _entries(inverse, row, entries)
        _exchange(inverse, k, entries)
        count += 1
    _interpolate(z, y, inverse, corners, beta, row)
    for _ in range(2):
        for j in range(q):
            negative_gradient[j] = dot(z[j], u, m)
        _entries(inverse, negative_gradient, entries)
        for k in range(q):
            if corners[k] >= 0:
                u[corners[k]] -= entries[k]
    return count


@helper
def _combine(z: Array, factors: Array, sign: float, out: Array, m: int) -> None:
    """``sign`` times the sum of the rows of ``z``, each by its factor. Four at a time saves passes over ``out``."""
    q = len(factors)
    fill(out, 0.0, m)
    for j in range(0, q - 3, 4):
        a, b, c, d = sign * factors[j], sign * factors[j + 1], sign * factors[j + 2], sign * factors[j + 3]
        for i in range(m):
            out[i] += a * z[j, i] + b * z[j + 1, i] + c * z[j + 2, i] + d * z[j + 3, i]
    for j in range(q - q % 4, q):
        a = sign * factors[j]
        for i in range(m):
            out[i] += a * z[j, i]


@helper
def _least(bits: Array, m: int) -> int:
    """Where the least of some non-negative floats is. Their bits sort as integers, whose minimum vectorises."""
    least = bits[0]
    for i in range(m):
        least = min(least, bits[i])
    place = 0
    for i in range(m):
        place = max(place, i if bits[i] == least else 0)
    return place


@helper
def _set(z: Array, u: Array, negative_gradient: Array, i: int, value: float) -> None:
    for j in range(len(negative_gradient)):
        negative_gradient[j] += (value - u[i]) * z[j, i]
    u[i] = value
