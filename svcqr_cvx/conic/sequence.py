"""Damped proximal Newton, for a loss without a conic form: a conic solver minimises each quadratic model of it.

z = argmin ½Σ wᵢcᵢ(fitᵢ(x) + ℓ'(rᵢ)/cᵢ − fitᵢ(z))² + penalties(z),  x ← x + t(z − x),  c = ℓ''(r), floored
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import minimize_scalar

from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.solver import free_fit

MOST_MODELS = 60


def quadratic_model(problem: Problem, coefs: Coefs | None = None, damping: float = 1.0) -> Problem:
    """The problem with its loss expanded to second order at ``coefs``; one with a conic form stays as it is.

    Far from zero the loss is flat, so the curvature is kept above ``damping`` times that of a majorising parabola.
    """
    loss = problem.loss
    if loss.has_conic_form:
        return problem
    residual = problem.residual(coefs or problem.zeros())
    peak = loss.curvature(np.zeros_like(residual))
    curvature = np.maximum(loss.curvature(residual), damping / (1 / peak + 2 * np.abs(residual)))
    target = problem.y - residual + loss.derivative(residual) / curvature
    return problem.as_squares(target, problem.weights * curvature / 2)


def solve_in_sequence(
    problem: Problem, run: Callable[[Problem], tuple[Coefs, Dual] | None], tol: float, start: Solution | None
) -> Iterator[tuple[Coefs, Dual]]:
    """Newton's method with a line search. Yields the solution of each model that may be accurate enough."""
    coefs, damping = start.coefs if start else free_fit(problem), 1.0
    for count in range(MOST_MODELS):
        point = run(quadratic_model(problem, coefs, damping))
        if point is None:
            return
        before, length = problem.objective(coefs), 1.0
        if count and problem.objective(point[0]) > before:  # the start need not meet the constraints
            along = lambda t, a=coefs, b=point[0]: problem.objective(_between(a, b, t))  # noqa: E731
            length = minimize_scalar(along, bounds=(0, 1), method="bounded").x
        damping = max(damping / 5, 1e-4) if length > 0.9 else min(damping * 4, 1.0)
        coefs = _between(coefs, point[0], length)
        if abs(before - problem.objective(coefs)) <= 100 * tol * before or count == MOST_MODELS - 1:
            yield point


def _between(a: Coefs, b: Coefs, t: float) -> Coefs:
    return {name: (1 - t) * a[name] + t * b[name] for name in b}
