"""The rows of the interior-point method: those of the loss, of the lasso and of the constraints, all treated alike.

A row's residual is ψ(u) + above − below, where ψ inverts the derivative of a smooth loss and is zero otherwise.
``above`` is complementary to the room between u and the top of its interval, ``below`` to that at the bottom.
An infinite end has no variable, which the arithmetic expresses by itself: its room is infinite.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import compiled


class Rows:
    def __init__(self, residual: Array, low: Array, high: Array, start: float) -> None:
        """``start`` is the least complementarity of each end at the first point."""
        self.low, self.high = low, high
        has_top, has_bottom = np.isfinite(high), np.isfinite(low)
        self.count = int(has_top.sum() + has_bottom.sum())
        self.u = np.where(has_top, (low + high) / 2, np.where(has_bottom, low + 1, 0.0))
        spare = np.minimum(start / (self.u - low), 1e4)
        self.above = np.where(has_top, np.maximum(residual, 0) + spare, 0.0)
        self.below = np.where(has_bottom, np.maximum(-residual, 0) + spare, 0.0)
        self.stiffness, self._misfit, self._dual_step, self._up, self._down = np.empty((5, len(low)))
        self._step = np.zeros((3, len(low)))
        self.complementarity = self.move(0.0, 0.0)

    def linearise(self, residual: Array, slope: Array) -> None:
        """``residual`` is less ψ(u), and ``slope`` is ψ'(u)."""
        state = self.u, self.above, self.below, self.low, self.high
        _linearise(*state, residual, slope, self.stiffness, self._misfit, self._up, self._down)
        self._step[:] = 0.0

    def dual_step(self, mu: float) -> Array:
        """The change of u if the fit stood still, aiming at ``mu`` and correcting for the last direction."""
        self._mu = mu
        _dual_step(
            self.above, self.below, self._up, self._down, self.stiffness, self._misfit, self._step, mu, self._dual_step
        )
        return self._dual_step

    def complete(self, change: Array) -> tuple[float, float]:
        """Find the direction that goes with a change of the fit. Returns 1 over the longest primal and dual steps."""
        state = self.above, self.below, self._up, self._down
        return _complete(*state, self.stiffness, self._dual_step, change, self._mu, self._step)

    def move(self, length: float, dual_length: float) -> float:
        self.complementarity = _move(
            self.u, self.above, self.below, self.low, self.high, self._step, length, dual_length
        )
        return self.complementarity


@compiled
def _linearise(
    u: Array,
    above: Array,
    below: Array,
    low: Array,
    high: Array,
    residual: Array,
    slope: Array,
    stiffness: Array,
    misfit: Array,
    up: Array,
    down: Array,
) -> None:
    for i in range(len(u)):
        up[i], down[i] = 1 / (high[i] - u[i]), 1 / (u[i] - low[i])
        stiffness[i] = 1 / (slope[i] + above[i] * up[i] + below[i] * down[i])
        misfit[i] = residual[i] - above[i] + below[i]


@compiled
def _dual_step(
    above: Array,
    below: Array,
    up: Array,
    down: Array,
    stiffness: Array,
    misfit: Array,
    step: Array,
    mu: float,
    out: Array,
) -> None:
    for i in range(len(out)):
        rise = (mu + step[1, i] * step[0, i]) * up[i] - above[i]
        fall = (mu - step[2, i] * step[0, i]) * down[i] - below[i]
        out[i] = stiffness[i] * (misfit[i] - rise + fall)


@compiled
def _complete(
    above: Array,
    below: Array,
    up: Array,
    down: Array,
    stiffness: Array,
    dual_step: Array,
    change: Array,
    mu: float,
    step: Array,
) -> tuple[float, float]:
    speed = dual_speed = 0.0
    for i in range(len(dual_step)):
        du = dual_step[i] - stiffness[i] * change[i]
        rise = (mu + step[1, i] * step[0, i] + above[i] * du) * up[i] - above[i]
        fall = (mu - step[2, i] * step[0, i] - below[i] * du) * down[i] - below[i]
        step[0, i], step[1, i], step[2, i] = du, rise, fall
        dual_speed = max(dual_speed, du * up[i], -du * down[i])
        if -rise > speed * above[i]:
            speed = -rise / above[i]
        if -fall > speed * below[i]:
            speed = -fall / below[i]
    return speed, dual_speed


@compiled
def _move(
    u: Array, above: Array, below: Array, low: Array, high: Array, step: Array, length: float, dual_length: float
) -> float:
    total = 0.0
    for i in range(len(u)):
        u[i] += dual_length * step[0, i]
        above[i] += length * step[1, i]
        below[i] += length * step[2, i]
        total += above[i] * min(high[i] - u[i], 1e300) + below[i] * min(u[i] - low[i], 1e300)
    return total
