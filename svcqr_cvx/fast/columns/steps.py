"""Proximal Newton steps on the columns of a working set."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.columns.descent import minimise, minimise_by_rows, norm_value
from svcqr_cvx.fast.smooth_losses import damp, evaluate
from svcqr_cvx.linalg.compiling import allocating_helper, compiled, helper
from svcqr_cvx.linalg.native import add_products
from svcqr_cvx.linalg.small import add_multiple, copy, dot, fill

PANEL, SLAB = 96, 512
STALE = 0.6
"""A row enters the Gram matrix anew once its curvature has changed by this fraction."""
LEAST_DAMPING = 1e-3


@allocating_helper
def _refresh(columns: Array, k: int, curvature: Array, used: Array, gram: Array) -> None:
    """Bring the Gram matrix near the current curvatures, at a cost in proportion to the rows that changed."""
    n, count, floor = len(used), 0, 0.0
    rows, change = np.empty(n, np.intp), np.empty(n)
    for i in range(n):
        floor += 0.15 * curvature[i] / n
    for i in range(n):
        if abs(curvature[i] - used[i]) > STALE * (min(curvature[i], used[i]) + floor):
            rows[count], change[count], used[i] = i, curvature[i] - used[i], curvature[i]
            count += 1
    taken, scaled = np.empty((k + 1, min(count, SLAB)), gram.dtype), np.empty((k, min(count, SLAB)), gram.dtype)
    for first in range(0, count, SLAB):
        depth, taken[k, 0] = min(count - first, SLAB), 1.0
        for j in range(k):
            for m in range(depth):
                taken[j, m] = columns[j, np.uint64(rows[first + m])]
                scaled[j, m] = taken[j, m] * change[np.uint64(first + m)]
        for top in range(0, k, PANEL):  # the lower triangle only
            end = min(top + PANEL, k)
            add_products(gram[top:], taken[top:], scaled, end - top, end, depth, taken[k])
    for top in range(PANEL, k if count else 0, PANEL):
        for i in range(top):
            for j in range(top, min(top + PANEL, k)):
                gram[i, j] = gram[j, i]


@compiled
def add_rough(gram: Array, rough: Array, starts: Array, sign: float) -> None:
    for b in range(len(starts) - 1):
        for i in range(starts[b], starts[b + 1]):
            for j in range(starts[b], starts[b + 1]):
                gram[i, j] += sign * rough[i, j - starts[b]]


@helper
def _penalty(x: Array, starts: Array, single: Array, joint: Array, rough: Array, gradient: Array) -> float:
    """The norms plus ½x'Rx, filling in Rx. Row j of ``rough`` is that of R, from the start of j's block."""
    for b in range(len(joint)):
        for i in range(starts[b], starts[b + 1]):
            gradient[i] = 0.0
            for j in range(starts[b], starts[b + 1]):
                gradient[i] += rough[i, j - starts[b]] * x[j]
    return norm_value(x, starts, single, joint) + dot(gradient, x, len(x)) / 2


@compiled
def newton_steps(
    code: tuple[int, float, float],
    weights: Array,
    columns: Array,
    coarse: Array,
    gram: Array | None,
    blocks: Array | None,
    work: Array | None,
    rows: Array,
    x: Array,
    hint: Array,
    starts: Array,
    single: Array,
    joint: Array,
    rough: Array,
    lowest: float,
    damping: float,
    tol: float,
    limit: int,
) -> tuple[int, float, bool]:
    """Step until the model promises less than ``tol`` of the objective. Returns the steps, damping and success.

    ``rows`` holds the residuals, their multipliers, and the curvatures that ``gram`` was made with. The point
    ``hint`` is tried first. ``coarse`` is ``columns`` in the precision of ``gram``.
    Where that is too large to hold it is None, and ``blocks`` has room for its diagonal blocks. Code is compiled only
    for the one that is given. An objective below ``lowest`` is that of a perfect fit, and only rounding is left.
    """
    k, n = len(x), len(weights)
    residual, slope, used = rows[0], rows[1], rows[2]
    curvature, moved, trial_residual, gradient = np.empty(n), np.empty(n), np.empty(n), np.empty(k)
    value = evaluate(code, residual, weights, slope, curvature) + _penalty(x, starts, single, joint, rough, gradient)
    goal, promise, negative_gradient, trial = np.empty(k), 0.0, np.empty(k), np.empty(k)
    copy(goal, hint, k)
    for count in range(limit + 1):
        fill(moved, 0.0, n)
        length, attempts = 1.0, 0
        for j in range(k):
            if goal[j] != x[j]:
                add_multiple(moved, goal[j] - x[j], columns[j], n)
                attempts = 40
        for attempt in range(attempts):
            if count == 0 and attempt:
                length = 0.0
            for j in range(k):
                trial[j] = goal[j] if length == 1 else x[j] + length * (goal[j] - x[j])
            for i in range(n):
                trial_residual[i] = residual[i] - length * moved[i]
            found = evaluate(code, trial_residual, weights, slope, curvature)
            found += _penalty(trial, starts, single, joint, rough, gradient)
            if found <= value - 1e-2 * length * promise + 1e-14 * value or attempt == 39:
                copy(x, trial, k)
                copy(residual, trial_residual, n)
                value = found
                break
            length *= 0.4
        if count and ((promise <= tol * value and damping <= 10 * LEAST_DAMPING) or value <= lowest):
            return count, damping, True
        if count == limit:
            break
        if count:
            damping = max(damping / 5, LEAST_DAMPING) if length == 1 else min(damping * 3, 1.0)
        damp(code, residual, weights, damping, curvature)
        for j in range(k):
            negative_gradient[j] = trial[j] = dot(columns[j], slope, n) - gradient[j]
            goal[j] = x[j]
        if gram is not None:
            _refresh(coarse, k, curvature, used, gram)
            minimise(
                gram,
                trial,
                goal,
                starts,
                single,
                joint,
                0.1 * tol * value + 0.01 * lowest,
                3e-2 if code[0] else 0.0,
                work,
            )
        if blocks is not None:
            minimise_by_rows(columns, curvature, rough, trial, goal, starts, single, joint, tol * value, blocks)
        promise = norm_value(x, starts, single, joint) - norm_value(goal, starts, single, joint)
        for j in range(k):
            promise += negative_gradient[j] * (goal[j] - x[j])
    return limit, damping, False
