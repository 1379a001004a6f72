"""Block coordinate descent on a quadratic plus separable norms, with exact block solves and Newton steps.

The problem is min ½(x − x₀)'H(x − x₀) − g'(x − x₀) + Σⱼ singleⱼ|xⱼ| + Σ_b joint_b‖x_b‖. Block b holds the coefficients
from ``starts[b]``. The negative gradient g − H(x − x₀) is kept up to date as x moves.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import allocating_helper, helper
from svcqr_cvx.linalg.native import factorise
from svcqr_cvx.linalg.small import add_multiple, backward, cholesky, copy, dot, fill, forward, longest_run

# From this many coefficients on, LAPACK factorises faster than a plain loop.
LAPACK_FROM = 48
MOST_TURNS = 100


def block_work(widest: int) -> Array | None:
    """Room to solve a block in. It is None if all are single, and the code for blocks is then not compiled."""
    return np.empty((widest + 1, widest)) if widest > 1 else None


@helper
def norm_value(x: Array, starts: Array, single: Array, joint: Array) -> float:
    total = 0.0
    for b in range(len(joint)):
        squares = 0.0
        for j in range(starts[b], starts[b + 1]):
            total += single[j] * abs(x[j])
            squares += x[j] * x[j]
        if joint[b] > 0:
            total += joint[b] * np.sqrt(squares)
    return total


@helper
def solve_block(
    h: Array, at: int, size: int, target: Array, single: Array, joint: float, z: Array, work: Array
) -> None:
    """Move ``z`` to argmin ½z'Hz − target'z + norms, where H is the block of ``h`` at ``at``.

    Under a group norm alone, z = (H + μI)⁻¹target with μ‖z‖ = joint, and Newton's method finds μ. With lasso weights
    too, zero is decided exactly and a non-zero block takes some proximal gradient steps.
    """
    excess, lasso, bound = 0.0, False, 0.0
    for i in range(size):
        beyond = max(abs(target[i]) - single[at + i], 0.0)
        excess += beyond * beyond
        lasso |= single[at + i] > 0
        row_sum = 0.0
        for j in range(size):
            row_sum += abs(h[at + i, at + j])
        bound = max(bound, row_sum)
    if excess <= joint * joint or bound == 0:
        fill(z, 0.0, size)
        return
    spare = work[size]
    for _ in range(8 if lasso else 0):
        for i in range(size):
            moved = z[i] + (target[i] - dot(h[at + i, at:], z, size)) / bound
            spare[i] = np.sign(moved) * max(abs(moved) - single[at + i] / bound, 0.0)
        kept = max(1 - joint / (bound * np.sqrt(dot(spare, spare, size)) + 1e-300), 0.0)
        for i in range(size):
            z[i] = kept * spare[i]
    if lasso:
        return
    length, highest = np.sqrt(dot(z, z, size)), joint * bound / (np.sqrt(excess) - joint)
    mu = min(joint / length, highest) if length > 0 else highest
    for _ in range(30):
        for i in range(size):
            for j in range(i + 1):
                work[i, j] = h[at + i, at + j]
            work[i, i] += mu
            z[i] = target[i]
        cholesky(work, size, 1e-14)
        forward(work, size, z)
        backward(work, size, z)
        length = np.sqrt(dot(z, z, size))
        if abs(mu * length - joint) <= 1e-11 * joint or length == 0:
            return
        copy(spare, z, size)
        forward(work, size, spare)
        slope = dot(spare, spare, size) / (length * length * length) - 1 / joint
        wanted = mu - (1 / length - mu / joint) / slope if slope < 0 else 10 * mu
        mu = min(max(wanted, mu / 100), highest)


@helper
def _sweep(
    h: Array,
    negative_gradient: Array,
    x: Array,
    starts: Array,
    single: Array,
    joint: Array,
    target: Array,
    z: Array,
    work: Array | None,
) -> float:
    """One pass over the blocks. Returns about twice the decrease."""
    k, moved = starts[-1], 0.0
    for b in range(len(joint)):
        at, size = starts[b], starts[b + 1] - starts[b]
        if size == 1:
            wanted = negative_gradient[at] + h[at, at] * x[at]
            shrunk = max(abs(wanted) - single[at] - joint[b], 0.0)
            z[0] = np.sign(wanted) * shrunk / h[at, at] if h[at, at] > 0 else 0.0
        elif work is not None:
            for i in range(size):
                z[i], target[i] = x[at + i], negative_gradient[at + i]
                for j in range(size):
                    target[i] += h[at + i, at + j] * x[at + j]
            solve_block(h, at, size, target, single, joint[b], z, work)
        for i in range(size):
            j, change = at + i, z[i] - x[at + i]
            if change != 0:
                x[j] = z[i]
                moved += h[j, j] * change * change
                add_multiple(negative_gradient, -change, h[j], k)
    return moved


@allocating_helper
def _newton(h: Array, negative_gradient: Array, x: Array, starts: Array, single: Array, joint: Array) -> float:
    """A Newton step on the coefficients at which the norms are smooth. Returns the decrease."""
    k = starts[-1]
    free, block, slope, lengths, count = (
        np.empty(k, np.intp),
        np.empty(k, np.intp),
        np.empty(k),
        np.empty(len(joint)),
        0,
    )
    for b in range(len(joint)):
        lengths[b] = np.sqrt(dot(x[starts[b] :], x[starts[b] :], starts[b + 1] - starts[b]))
        for j in range(starts[b], starts[b + 1]):
            if (x[j] != 0 or single[j] == 0) and (lengths[b] > 0 or joint[b] == 0) and h[j, j] > 0:
                held = single[j] * np.sign(x[j]) + (joint[b] * x[j] / lengths[b] if joint[b] > 0 else 0.0)
                free[count], block[count], slope[count] = j, b, negative_gradient[j] - held
                count += 1
    matrix = np.empty((count, count))
    for a in range(count):
        i, b = free[a], block[a]
        for c in range(count):
            matrix[a, c] = h[i, free[c]]
        if joint[b] > 0:
            for c in range(max(a - starts[b + 1] + starts[b], 0), min(a + starts[b + 1] - starts[b], count)):
                if block[c] == b:
                    matrix[a, c] += joint[b] / lengths[b] * ((a == c) - x[i] * x[free[c]] / (lengths[b] * lengths[b]))
        matrix[a, a] *= 1 + (1e-10 if h.itemsize == 8 else 1e-5)
    if count < LAPACK_FROM:
        cholesky(matrix, count, 1e-13)
    elif not factorise(matrix):
        return 0.0
    forward(matrix, count, slope)
    backward(matrix, count, slope)
    at, cornered, step = np.empty(count), np.empty(count), np.empty(count)
    for a in range(count):
        at[a], cornered[a], step[a] = x[free[a]], single[free[a]], 0.0
    _stop_at_zeros(
        matrix, slope, at, cornered, step, np.empty((min(count, MOST_TURNS), count)), np.empty(count, np.intp)
    )
    return _search(h, negative_gradient, x, starts, single, joint, free[:count], block, step, np.empty((3, k)))


@helper
def _stop_at_zeros(
    factor: Array, direction: Array, x: Array, cornered: Array, step: Array, held: Array, places: Array
) -> None:
    """Follow a Newton direction. Each coefficient that reaches its corner stays there, and the rest turn to the
    minimum that is left. A turn takes one solve with the same factor."""
    n = len(x)
    for turn in range(len(held) + 1):
        length, first = 1.0, -1
        for j in range(n):
            if cornered[j] > 0 and x[j] * direction[j] < 0 and -(x[j] + step[j]) / direction[j] < length:
                length, first = max(-(x[j] + step[j]) / direction[j], 0.0), j
        add_multiple(step, length, direction, n)
        if first < 0:
            break
        step[first], cornered[first] = -x[first], 0.0
        if turn == len(held):
            break
        column = held[turn]
        fill(column, 0.0, n)
        column[first], places[turn] = 1.0, first
        forward(factor, n, column)
        backward(factor, n, column)
        for earlier in range(turn):
            add_multiple(column, -held[earlier, first] / held[earlier, places[earlier]], held[earlier], n)
        if not column[first] > 0:
            break
        add_multiple(direction, -direction[first] / column[first], column, n)
        for j in range(n):
            direction[j] *= 1 - length
        for earlier in range(turn + 1):
            direction[places[earlier]] = 0.0


@helper
def _search(
    h: Array,
    negative_gradient: Array,
    x: Array,
    starts: Array,
    single: Array,
    joint: Array,
    free: Array,
    block: Array,
    step: Array,
    spare: Array,
) -> float:
    """Go along ``step`` while it pays. A coefficient or group that would pass through zero stops there."""
    k, before, length = starts[-1], norm_value(x, starts, single, joint), 1.0
    trial, bent, turned = spare[0], spare[1], spare[2]
    for _ in range(10):
        for j in range(k):
            trial[j], bent[j], turned[j] = x[j], 0.0, 0.0
        for a in range(len(free)):
            j = free[a]
            trial[j] += length * step[a]
            turned[block[a]] += trial[j] * x[j]
        gain = 0.0
        for a in range(len(free)):
            j = free[a]
            if (single[j] > 0 and trial[j] * x[j] < 1e-12 * x[j] * x[j]) or (
                joint[block[a]] > 0 and turned[block[a]] < 0
            ):
                trial[j] = 0.0
            add_multiple(bent, trial[j] - x[j], h[j], k)
        for j in free:
            gain += (trial[j] - x[j]) * (negative_gradient[j] - bent[j] / 2)
        gain += before - norm_value(trial, starts, single, joint)
        if gain > 0:
            copy(x, trial, k)
            add_multiple(negative_gradient, -1.0, bent, k)
            return gain
        length /= 3
    return 0.0


@allocating_helper
def minimise(
    h: Array,
    negative_gradient: Array,
    x: Array,
    starts: Array,
    single: Array,
    joint: Array,
    enough: float,
    share: float,
    work: Array | None,
) -> None:
    """Update ``x`` and its gradient until the gain left is below ``enough``, or ``share`` of what was gained.

    ``work`` comes from :func:`block_work`.
    """
    k, widest = starts[-1], longest_run(starts)
    target, z = np.empty(widest), np.empty(widest)
    gained, last, since = 0.0, np.inf, 0
    for _ in range(3000):
        moved = _sweep(h, negative_gradient, x, starts, single, joint, target, z, work)
        gained, since = gained + moved / 2, since + 1
        goal, rate = max(enough, share * gained), min(moved / last, 0.999)
        if moved == 0 or (since > 1 and moved * rate / (1 - rate) <= goal) or moved <= 1e-3 * goal:
            return
        last = moved
        # A factorisation costs about k/16 sweeps. It pays once descent looks like needing more than that.
        if since > 2 and (since > 3 + k // 16 or np.log(goal / moved * (1 - rate)) / np.log(rate) > 4 + k / 12):
            gain = _newton(h, negative_gradient, x, starts, single, joint)
            if (gain <= 1e-3 * goal and moved <= goal) or (share > 0 and gained + gain > 30 * enough):
                return
            gained, last, since = gained + gain, np.inf, 0


@allocating_helper
def minimise_by_rows(
    columns: Array,
    curvature: Array,
    rough: Array,
    negative_gradient: Array,
    x: Array,
    starts: Array,
    single: Array,
    joint: Array,
    enough: float,
    blocks: Array,
) -> None:
    """The same without a Gram matrix, for more columns than one could hold. The gradient stays as it is."""
    n, widest = len(curvature), rough.shape[1]
    work, begun, weighted, bent = np.empty((widest + 3, widest)), np.empty(len(x)), np.empty(n), np.empty(n)
    target, z = work[-1], work[-2]
    copy(begun, x, len(x))
    fill(bent, 0.0, n)
    for b in range(len(joint)):
        for i in range(starts[b], starts[b + 1]):
            for m in range(n):
                weighted[m] = curvature[m] * columns[i, m]
            for j in range(starts[b], starts[b + 1]):
                blocks[i, j - starts[b]] = rough[i, j - starts[b]] + dot(weighted, columns[j], n)
    gained = 0.0
    for _ in range(500):
        moved = 0.0
        for b in range(len(joint)):
            at, size = starts[b], starts[b + 1] - starts[b]
            for i in range(size):
                z[i], target[i] = x[at + i], negative_gradient[at + i] - dot(columns[at + i], bent, n)
                for j in range(size):
                    target[i] += blocks[at + i, j] * x[at + j] - rough[at + i, j] * (x[at + j] - begun[at + j])
            solve_block(blocks[at:], 0, size, target, single[at:], joint[b], z, work)
            for i in range(size):
                change = z[i] - x[at + i]
                if change != 0:
                    x[at + i] = z[i]
                    moved += blocks[at + i, i] * change * change
                    for m in range(n):
                        bent[m] += change * curvature[m] * columns[at + i, m]
        gained += moved
        if moved <= max(1e-2 * enough, 1e-6 * gained):
            return
