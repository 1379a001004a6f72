"""Iteratively reweighted least squares, which lets every solver of the squared loss take counts and shares.

    z = argmin ½Σ wᵢcᵢ(fitᵢ(x) + ℓ'(rᵢ)/cᵢ − fitᵢ(z))² + penalties(z),  x ← x + t(z − x),  c = ℓ''(r)

It is Newton's method with the penalties kept whole. The multipliers of the last least-squares problem certify it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.general.hand_over import hand_over
from svcqr_cvx.fast.local.least_squares import LocalLeastSquares
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution, first_certified
from svcqr_cvx.model.solver import Solver

MAX_ITER, MOST_CHECKS, LOST = 100, 8, 1e60
FARTHEST, FLATTEST = 1e3, 1e-14
"""The curvature is kept large enough that no row asks for a step longer than the first, and above the second."""


def weighted_squares(problem: Problem, residual: Array) -> Problem:
    """The problem with its loss expanded to second order at these residuals."""
    slope = problem.loss.derivative(residual)
    curvature = np.maximum(np.maximum(problem.loss.curvature(residual), np.abs(slope) / FARTHEST), FLATTEST)
    return problem.as_squares(problem.y - residual + slope / curvature, problem.weights * curvature / 2)


class Reweighted(Solver):
    """It goes by the name of its ``inner`` solver. With ``may_hand_over``, the interior point stands behind that."""

    takes_perfect_fits = True

    def __init__(self, inner: Solver, may_hand_over: bool) -> None:
        self.inner, self.name, self.general = inner, inner.name, inner.general
        self._may_hand_over = may_hand_over and inner.hands_over
        self._last: tuple[Problem, Coefs] | None = None

    def refusal(self, problem: Problem) -> str | None:
        return self.inner.refusal(problem.as_squares(problem.y, problem.weights))

    def suits(self, problem: Problem) -> bool:
        return self.inner.suits(problem.as_squares(problem.y, problem.weights))

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        return first_certified(self._checked(problem, tol, max_iter or MAX_ITER, start))

    def _checked(self, problem: Problem, tol: float, limit: int, start: Solution | None) -> Iterator[Solution]:
        iterate, checks = _Iterate(problem, start.coefs if start else None, self.inner), 0
        for n_iter in range(1, limit + 1):
            model, accuracy = iterate.model(tol / 10 ** (1 + checks / 2))
            start = self._solved(model, accuracy, start)
            is_settled, is_lost = iterate.move(start.coefs) <= tol, not iterate.values.sum() < LOST
            if is_settled or is_lost or n_iter == limit:
                coefs, dual = (problem.zeros(), Dual(0 * problem.y)) if is_lost else (iterate.coefs, start.dual)
                yield Solution(coefs, dual, problem.certify(coefs, dual, tol), self.name, n_iter)
                if is_lost or (checks := checks + 1) == MOST_CHECKS:
                    return

    def _solved(self, model: Problem, accuracy: float, start: Solution | None) -> Solution:
        found = self.inner.solve(model, accuracy, None, start)
        is_far = found.certificate.shortfall > 100 * accuracy
        return hand_over(model, found, accuracy, None, count_both=False) if self._may_hand_over and is_far else found

    def estimate(self, problem: Problem, tol: float, max_iter: int | None) -> Coefs | None:
        last, found = self._last, None
        is_next = last and last[0].loss is problem.loss and _sizes(last[0]) == _sizes(problem)
        iterate = _Iterate(problem, last[1] if last and is_next else None, self.inner)
        for _ in range(max_iter or MAX_ITER):
            model, accuracy = iterate.model(tol)
            if (coefs := self.inner.estimate(model, accuracy, None)) is None:
                coefs = (found := self._solved(model, accuracy, found)).coefs
            if iterate.move(coefs) <= 100 * tol:  # what is left is of the order of the square of this
                self._last = problem, iterate.coefs
                return iterate.coefs
        return None


def _sizes(problem: Problem) -> dict[str, int]:
    return {term.name: term.size for term in problem.terms}


class _Iterate:
    """Without a start, the first expansion is at the anchors. Windows that share nothing get steps of their own."""

    def __init__(self, problem: Problem, start: Coefs | None, inner: Solver) -> None:
        self.problem, self._is_first = problem, start is None
        self._windows: Any = problem.terms[0].design if isinstance(inner, LocalLeastSquares) else None
        self.coefs = start or problem.zeros()
        self.residual = problem.residual(self.coefs)
        self.values = self._values(self.coefs, self.residual)

    def _values(self, coefs: Coefs, residual: Array) -> Array:
        """The objective, or that of each window."""
        problem = self.problem
        with np.errstate(invalid="ignore", over="ignore"):
            losses = problem.weights * problem.loss.value(residual)
            if self._windows is None:
                return np.nan_to_num(np.array([losses.sum() + problem.penalty(coefs)]), nan=np.inf, posinf=np.inf)
            values, (term,) = np.add.reduceat(losses, self._windows.starts[:-1]), list[Any](problem.terms)
        if norm := term.norm:
            values += norm.level * (norm.weights * norm.norms(coefs[term.name])).reshape(len(values), -1).sum(axis=1)
        return np.nan_to_num(values, nan=np.inf, posinf=np.inf)

    @property
    def _size(self) -> float:
        return max(float(self.values.sum()), self.problem.gap_floor())

    def model(self, tol: float) -> tuple[Problem, float]:
        """The next least-squares problem, and the relative accuracy in it that stands for ``tol`` in this one."""
        if self._is_first or not self._size < LOST:
            self._is_first = True
            return weighted_squares(self.problem, np.zeros_like(self.residual)), max(tol, 1e-4)
        model = weighted_squares(self.problem, self.residual)
        size = model.loss_of(model.y - self.problem.y + self.residual) + self.problem.penalty(self.coefs)
        return model, max(tol * min(self._size / (size + 1e-300), 1.0), 1e-13)

    def move(self, goal: Coefs) -> float:
        """Halve the step until it does no harm. Returns the largest relative change, or infinity if unknown."""
        change = self.problem.residual(goal) - self.residual
        lengths, coefs, residual = np.ones(len(self.values)), goal, self.residual + change
        is_blind = self._is_first or self.problem.violation(self.coefs) > 1e-6
        slack = 1e-9 * self.values + (np.inf if is_blind and self.problem.linear_constraints else 0.0)
        whole = values = self._values(coefs, residual)
        for _ in range(30):
            if not (is_worse := ~np.isfinite(values) | (values > self.values + slack)).any():
                break
            lengths[is_worse] /= 2
            if self._windows is None:
                by_row = by_entry = lengths
            else:
                by_row, by_entry = lengths[self._windows.site], np.repeat(lengths, self._windows.width)
            coefs = {name: x + (1 - by_entry) * (self.coefs[name] - x) for name, x in goal.items()}
            residual = self.residual + by_row * change
            values = self._values(coefs, residual)
        with np.errstate(invalid="ignore"):
            moves = np.maximum(np.abs(self.values - values), lengths * np.abs(self.values - whole))
            moved = float(np.max(moves / np.maximum(values, self.problem.gap_floor())))
        self.coefs, self.residual, self.values, self._is_first = coefs, residual, values, False
        return np.inf if is_blind or not np.isfinite(moved) else moved
