"""What every solver provides, and the steps that all of them share."""

from abc import ABC, abstractmethod

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.model.designs import Design
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution


class Solver(ABC):
    """One algorithm. An instance may keep set-up work from one problem of a path to the next."""

    name: str
    rank: int | None = None
    """``solver="auto"`` takes the accepting solver of lowest rank. One without a rank runs only by name."""

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why the algorithm cannot solve ``problem``, or None if it can."""

    @abstractmethod
    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        """Work until ``problem.certify`` holds or the iterations run out, and return the best point found."""


def free_fit(problem: Problem) -> Coefs:
    """The least-squares fit along the directions that cost nothing."""
    space = problem.free_space
    coefficients = space.coefficients(problem.y)
    coefficients += space.coefficients(problem.y - space.columns @ coefficients)
    return problem.zeros() | space.spread(coefficients)


def typical_size(values: Array) -> float:
    """The mean magnitude, with the largest twentieth capped so that outliers do not set it. Never zero."""
    size = np.abs(values)
    return float(np.minimum(size, np.quantile(size, 0.95)).mean() or size.mean() or 1.0)


def with_exact_zeros(problem: Problem, coefs: Coefs, rows: Array, tol: float, name: str, n_iter: int) -> Solution:
    """Finish an interior point, whose zeros are only small, into the sparsest solution that still certifies.

    Near the optimum a coefficient is small exactly where its norm has slack, so a proximal step tells which.
    """
    coefs = {term.name: term.project(coefs[term.name]) for term in problem.terms}
    dual = Dual(rows, coefs)
    unit = typical_size(problem.y - np.median(problem.y)) / typical_size(rows)
    sparse_terms = [(term, term.norm) for term in problem.terms if term.norm and term.size]
    pulls = {term.name: term.pull(coefs[term.name], rows) for term, _ in sparse_terms}
    steps = {term.name: unit / _mean_column_square(term.design) for term, _ in sparse_terms}
    for fraction in (1.0, 1e-2, 1e-4) if sparse_terms else ():
        snapped = coefs | {
            term.name: term.project(norm.snap(coefs[term.name], pulls[term.name], fraction * steps[term.name]))
            for term, norm in sparse_terms
        }
        certificate = problem.certify(snapped, dual, tol)
        if certificate.certified:
            return Solution(snapped, dual, certificate, name, n_iter)
    return Solution(coefs, dual, problem.certify(coefs, dual, tol), name, n_iter)


def _mean_column_square(design: Design) -> float:
    return float(np.mean(column_norms(design.matrix()) ** 2)) or 1.0
