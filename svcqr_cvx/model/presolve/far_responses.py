"""Far responses drawn in. The optimum stays where it is for as long as the loss is straight over the stretch."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model import bulk
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs

LEAP = 1e3
"""A response that the fit has reached is let out by this factor."""
BEHIND = 100.0
"""One is drawn in again if it lies this many times the reach beyond the fit."""


class DrawnIn:
    """The responses that stand in for those of a path of problems."""

    def __init__(self, problem: Problem) -> None:
        self._given, self._stand_in = problem, problem
        near = problem.y[problem.followed()]
        self._reach = bulk.reach(near) if bulk.may_straighten(problem.loss) else np.inf
        if len(near) < len(problem.y):
            self._reach = min(self._reach, bulk.GAP * np.ptp(near))
        if self.is_active:
            self._middle = np.median(near)
            ends = self._middle - self._reach, self._middle + self._reach
            self._stand_in = problem.with_response(np.clip(problem.y, *ends))

    @property
    def is_active(self) -> bool:
        return bool(np.isfinite(self._reach))

    def serves(self, problem: Problem) -> bool:
        given = self._given
        same_rows = problem.y is given.y and problem.weights is given.weights
        return same_rows and problem.loss is given.loss and problem.couplings == given.couplings

    def problem(self, problem: Problem) -> Problem:
        if self._stand_in.y is self._given.y:
            return problem
        return self._stand_in if problem is self._given else self._stand_in.with_terms(problem.terms)

    def revise(self, problem: Problem, coefs: Coefs, wholly: bool = False) -> bool:
        """Let out the responses that this solution has reached, ``wholly`` or by a leap, and draw in any that it has
        left far behind. False if it needs neither, and so solves the given problem."""
        y, true = self._stand_in.y, self._given.y
        residual = self.problem(problem).accurate_residual(coefs)
        side = np.sign(true - self._middle)
        is_straight = bulk.same_slope(
            problem.loss, residual - side * self._reach / 100, side * np.abs(true - y + residual)
        )
        if (reached := (y != true) & ~is_straight & (problem.weights > 0)).any():
            further = self._middle + LEAP * (y - self._middle)
            # The fit follows far responses, so those that are near enough to harm no solver are all let out at once.
            reached |= np.abs(true - self._middle) <= BEHIND * self._reach
            return self._move(reached, true if wholly else np.where(side * further < side * true, further, true))
        if (behind := side * residual > BEHIND * self._reach).any():
            near = side * np.maximum(side * (y - residual - self._middle), 0) + self._middle + side * self._reach
            is_straight = bulk.same_slope(problem.loss, near - (y - residual) - side * self._reach / 100, residual)
            return self._move(behind & is_straight & (side * near < side * y), near)
        return False

    def _move(self, rows: Array, to: Array) -> bool:
        if rows.any():
            self._stand_in = self._given.with_response(np.where(rows, to, self._stand_in.y))
        return bool(rows.any())
