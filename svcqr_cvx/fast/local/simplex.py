"""Barrodale and Roberts' simplex method for weighted quantile regression, in each window from the site before it.

    β ← β ± t·B⁻¹eₖ,  with t the exact minimiser of Σ wρ(r) along that edge

B holds the rows that are fitted exactly. Row k, whose multiplier is outside its interval, leaves it, and the row whose
residual reaches zero at t enters.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.local.structure import WindowSolver, windows_of
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.small import add_multiple, dot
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
        beta, u, pivots = _solve_sites(*windows.arrays, problem.y, *problem.box, limit)
        return {problem.terms[0].name: beta.ravel()}, u, pivots


@compiled
def _solve_sites(
    x: Array, starts: Array, rows: Array, basis: Array, y: Array, low: Array, high: Array, limit: int
) -> tuple[Array, Array, int]:
    """Returns the coefficients, the multipliers, and the most pivots that a site took."""
    q, longest = x.shape[1] * basis.shape[1], np.diff(starts).max()
    beta, u, z = np.zeros((len(starts) - 1, q)), np.empty(len(y)), np.empty((q, longest))
    inverse, corners, scale = np.empty((q, q)), np.empty(q, np.intp), np.empty(q)
    was_corner, most = np.full(len(x), -2), 0
    for t in range(len(beta)):
        a, b = starts[t], starts[t + 1]
        gather(x, rows, basis, a, b - a, z)
        for j in range(q):
            size, moves = 0.0, 0.0
            for i in range(b - a):
                size, moves = size + abs(z[j, i]), moves + abs(z[j, i] - z[j, 0])
            # A column that is constant here is held at zero, slopes and all, and the intercept does its work.
            idle = scale[j % x.shape[1]] == 0 if j >= x.shape[1] else j > 0 and not moves and (z[0, : b - a] == 1).all()
            scale[j] = factor = (b - a) / size if size > 0 and not idle else 0.0
            for i in range(b - a):
                z[j, i] *= factor
        _start(z, np.flatnonzero(was_corner[rows[a:b]] == t - 1), inverse, corners)
        most = max(most, _pivot(z, y[a:b], low[a:b], high[a:b], inverse, corners, beta[t], u[a:b], limit))
        beta[t] *= scale
        for i in corners:
            if i >= 0:
                was_corner[rows[a + i]] = t
    return beta, u, most


@compiled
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


@compiled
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


@compiled
def _start(z: Array, inherited: Array, inverse: Array, corners: Array) -> None:
    """A basis of the rows that the last site fitted exactly. A place marked −1 holds a coefficient at zero instead.

    Row k of ``inverse`` is the change of coefficients that moves the fit of the k-th place alone, by 1.
    """
    q = len(corners)
    inverse[:], corners[:], entries, row = np.eye(q), -1, np.empty(q), np.empty(q)
    for i in inherited:
        row[:] = z[:, i]
        _entries(inverse, row, entries)
        best, size = -1, 1e-3
        for k in range(q):
            if corners[k] < 0 and abs(entries[k]) > size:
                best, size = k, abs(entries[k])
        if best >= 0:
            _exchange(inverse, best, entries)
            corners[best] = i


@compiled
def _interpolate(z: Array, y: Array, inverse: Array, corners: Array, beta: Array) -> None:
    """The coefficients that fit the basis rows exactly, refined once."""
    q = len(beta)
    beta[:], misfit = 0.0, np.zeros(q)
    for _ in range(2):
        for k in range(q):
            if corners[k] >= 0:
                misfit[k] = y[corners[k]]
                for j in range(q):
                    misfit[k] -= z[j, corners[k]] * beta[j]
        for k in range(q):
            add_multiple(beta, misfit[k], inverse[k], q)


@compiled
def _pivot(
    z: Array, y: Array, low: Array, high: Array, inverse: Array, corners: Array, beta: Array, u: Array, limit: int
) -> int:
    """Barrodale and Roberts' long steps: release the row whose multiplier is furthest out, and go along that edge
    past as many corners as it pays to."""
    q, m = len(beta), len(y)
    spread = 0.0
    for i in range(m):
        spread += abs(y[i] - y[0])
    spread = 4 * spread / m or 1.0
    residual = np.empty(m)
    for i in range(m):
        turns = (i * 0.6180339887498949) ** 2
        residual[i] = y[i] + JITTER * spread * (turns - np.floor(turns) - 0.5)
    _interpolate(z, residual, inverse, corners, beta)
    negative_gradient, entries, row, speed, ahead = np.empty(q), np.empty(q), np.empty(q), np.empty(m), np.empty(m)
    for j in range(q):
        add_multiple(residual, -beta[j], z[j], m)
    for i in range(m):
        u[i] = high[i] if residual[i] > 0 else low[i]
    for i in corners:
        if i >= 0:
            u[i] = residual[i] = 0.0
    for j in range(q):
        negative_gradient[j] = dot(z[j], u, m)
    slack, stuck, count = 1e-12 * (high - low).mean(), np.zeros(q, np.bool_), 0
    ahead_bits = ahead.view(np.int64)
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
        _combine(z, inverse[k], sign, speed)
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
            nearest = _least(ahead_bits)
            if not ahead[nearest] < np.inf:
                break
            if entering >= 0:
                _set(z, u, negative_gradient, entering, low[entering] if u[entering] > 0 else high[entering])
            entering, length, ahead[nearest] = nearest, ahead[nearest], np.inf
            gain -= (high[nearest] - low[nearest]) * abs(speed[nearest])
        if entering < 0:  # no row feels this direction: the window is singular
            stuck[k] = True
            continue
        add_multiple(residual, -length, speed, m)
        if leaving >= 0:
            residual[leaving] = -sign * length
            _set(z, u, negative_gradient, leaving, low[leaving] if sign > 0 else high[leaving])
        _set(z, u, negative_gradient, entering, 0.0)
        row[:], residual[entering], corners[k] = z[:, entering], 0.0, entering
        _entries(inverse, row, entries)
        _exchange(inverse, k, entries)
        count += 1
    _interpolate(z, y, inverse, corners, beta)
    for _ in range(2):
        for j in range(q):
            negative_gradient[j] = dot(z[j], u, m)
        _entries(inverse, negative_gradient, entries)
        for k in range(q):
            if corners[k] >= 0:
                u[corners[k]] -= entries[k]
    return count


@compiled
def _combine(z: Array, factors: Array, sign: float, out: Array) -> None:
    """``sign`` times the sum of the rows of ``z``, each by its factor. Four at a time saves passes over ``out``."""
    q, out[:] = len(factors), 0.0
    for j in range(0, q - 3, 4):
        a, b, c, d = sign * factors[j], sign * factors[j + 1], sign * factors[j + 2], sign * factors[j + 3]
        for i in range(len(out)):
            out[i] += a * z[j, i] + b * z[j + 1, i] + c * z[j + 2, i] + d * z[j + 3, i]
    for j in range(q - q % 4, q):
        a = sign * factors[j]
        for i in range(len(out)):
            out[i] += a * z[j, i]


@compiled
def _least(bits: Array) -> int:
    """Where the least of some non-negative floats is. Their bits sort as integers, whose minimum vectorises."""
    least = bits[0]
    for i in range(len(bits)):
        least = min(least, bits[i])
    place = 0
    for i in range(len(bits)):
        place = max(place, i if bits[i] == least else 0)
    return place


@compiled
def _set(z: Array, u: Array, negative_gradient: Array, i: int, value: float) -> None:
    for j in range(len(negative_gradient)):
        negative_gradient[j] += (value - u[i]) * z[j, i]
    u[i] = value
