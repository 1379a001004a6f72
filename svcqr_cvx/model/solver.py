"""What every solver provides, and the steps that all of them share."""

from abc import ABC, abstractmethod

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.terms import Term


class Solver(ABC):
    """One algorithm. An instance may keep set-up work from one problem of a path to the next."""

    name: str
    rank: int | None = None
    """``solver="auto"`` takes the accepting solver of lowest rank. One without a rank runs only by name."""
    general = False
    """Whether it can be offered problems with linear constraints or with a user's own pieces."""
    hands_over = False
    """Whether, under ``solver="auto"``, the interior-point method takes over when it stops short."""
    takes_perfect_fits = False
    """Whether it copes with residuals that all vanish, so that they need not be looked for first."""

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why the algorithm cannot solve ``problem``, or None if it can."""

    def suits(self, problem: Problem) -> bool:
        """Whether ``solver="auto"`` should take it for a problem that it accepts."""
        return True

    @abstractmethod
    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        """Work until ``problem.certify`` holds or the iterations run out, and return the best point found."""

    def estimate(self, problem: Problem, tol: float, max_iter: int | None) -> Coefs | None:
        """Coefficients about ``tol`` above the optimum, going on from the last problem and without a certificate.

        For the folds of a search, where certifying would take longer than solving. None if there is no such shortcut.
        """
        return None


def free_fit(problem: Problem) -> Coefs:
    """The least-squares fit along the directions that cost nothing."""
    unconstrained = (
        problem.with_terms(t for t in problem.terms if not t.linear_constraints)
        if problem.linear_constraints
        else problem
    )
    return problem.zeros() | unconstrained.free_space.fit(problem.y)


def typical_size(values: Array) -> float:
    """The mean magnitude, with the largest twentieth capped so that outliers do not set it. Never zero."""
    size = np.abs(values)
    return float(np.minimum(size, np.quantile(size, 0.95)).mean() or size.mean() or 1.0)


def with_exact_zeros(problem: Problem, coefs: Coefs, dual: Dual, tol: float, name: str, n_iter: int) -> Solution:
    """Finish an interior point, whose zeros are only small, into the sparsest solution that still certifies.

    Near the optimum a coefficient is small exactly where its norm has slack, so a proximal step tells which. The
    same holds for the rows of a linear constraint: bounds are met exactly, and flat stretches made flat.
    """
    coefs = {term.name: term.project(coefs[term.name]) for term in problem.terms}
    dual = Dual(dual.rows, coefs, dual.links)
    from_constraints = problem.negative_constraint_gradients(dual.links)
    terms = [term for term in problem.terms if (term.norm or term.linear_constraints) and term.size]
    if terms:
        unit = typical_size(problem.y - np.median(problem.y)) / typical_size(dual.rows)
        negative_gradients = {
            t.name: t.negative_gradient(coefs[t.name], dual.rows, from_constraints.get(t.name, 0.0)) for t in terms
        }
        steps = {t.name: unit / (t.design.squares(np.ones_like(problem.y)).mean() or 1.0) for t in terms}
        multipliers = {} if dual.links is None else dict(problem.linear_constraints.split(dual.links))
    for fraction in (1.0, 1e-2, 1e-4) if terms else ():
        snapped = coefs | {
            t.name: _snap(t, coefs[t.name], negative_gradients[t.name], multipliers, fraction * steps[t.name])
            for t in terms
        }
        certificate = problem.certify(snapped, dual, tol)
        if certificate.certified:
            return Solution(snapped, dual, certificate, name, n_iter)
    return Solution(coefs, dual, problem.certify(coefs, dual, tol), name, n_iter)


def _snap(
    term: Term, x: Array, negative_gradient: Array, multipliers: dict[LinearConstraint, Array], step: float
) -> Array:
    if term.norm:
        x = term.norm.snap(x, negative_gradient, step)
    for constraint in term.linear_constraints:
        if constraint in multipliers and np.isfinite(constraint.low):
            x = constraint.tighten(x, multipliers[constraint], step)
    if term.constraint and term.linear_constraints and len(np.unique(x)) <= term.constraint.matrix.shape[0]:
        return np.zeros_like(x)  # flat on every part, and centred
    if term.constraint and term.linear_constraints and not term.norm and x.all():
        return term.constraint.project(x, np.ones(term.size))  # a shift keeps flat stretches flat
    return term.project(x)
