"""Johnson's dynamic programme: the exact proximal map of total variation along a chain, in linear time."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import compiled


@compiled
def fuse(target: Array, weights: Array, level: float) -> Array:
    """argmin ½Σ wᵢ(xᵢ − targetᵢ)² + level·Σ|xᵢ₊₁ − xᵢ|, for positive weights.

    The derivative of the best cost so far is piecewise linear in the last value. Each step
    clips it to ±level, which removes corners from both ends of a queue and adds one to each.
    """
    n = len(target)
    corner, slopes, heights = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    floor, ceiling = np.empty(n), np.empty(n)
    first, last, outer = n, n - 1, 0.0
    for i in range(n):
        goal = level if i < n - 1 else 0.0
        slope, height = weights[i], -weights[i] * target[i] - outer
        while first <= last and slope * corner[first] + height < -goal:
            slope, height, first = slope + slopes[first], height + heights[first], first + 1
        floor[i] = (-goal - height) / slope
        if i == n - 1:
            break
        first -= 1
        corner[first], slopes[first], heights[first] = floor[i], slope, height + level
        slope, height = weights[i], -weights[i] * target[i] + outer
        while last > first and slope * corner[last] + height > level:
            slope, height, last = slope - slopes[last], height - heights[last], last - 1
        ceiling[i] = (level - height) / slope
        last += 1
        corner[last], slopes[last], heights[last] = ceiling[i], -slope, level - height
        outer = level
    for i in range(n - 2, -1, -1):
        floor[i] = min(max(floor[i + 1], floor[i]), ceiling[i])
    return floor
