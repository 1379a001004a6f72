"""Far responses drawn in. The optimum stays where it is for as long as the loss is straight over the stretch."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model import bulk
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs

LEAP = 1e3
"""A response that the fit has reached is let out by this factor."""


class DrawnIn:
    """The responses that stand in for those of a path of problems."""

    def __init__(self, problem: Problem) -> None:
        self._given, self._stand_in = problem, problem
        self._reach = bulk.reach(problem.y) if bulk.may_straighten(problem.loss) else np.inf
        if self.is_active:
            self._middle, self._stand_in = np.median(problem.y), problem.with_response(bulk.pulled_in(problem.y))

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
            return self._move(reached, true if wholly else np.where(side * further < side * true, further, true))
        if (behind := side * residual > 100 * self._reach).any():
            near = side * np.maximum(side * (y - residual - self._middle), 0) + self._middle + side * self._reach
            is_straight = bulk.same_slope(problem.loss, near - (y - residual) - side * self._reach / 100, residual)
            return self._move(behind & is_straight & (side * near < side * y), near)
        return False

    def _move(self, rows: Array, to: Array) -> bool:
        if rows.any():
            self._stand_in = self._given.with_response(np.where(rows, to, self._stand_in.y))
        return bool(rows.any())
