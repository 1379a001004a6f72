"""Choose a solver by name, run it, and say so when it stops short."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.checks import check_count, check_number, check_option
from svcqr_cvx.conic.solver import OPTIONS, ConicSolver
from svcqr_cvx.fast import fast_solvers
from svcqr_cvx.fast.general.hand_over import hand_over
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Certificate, Coefs, Dual, Solution
from svcqr_cvx.model.solver import Solver, free_fit

SEARCH_TOL = 1e-4
"""Held-out losses settle long before the gap does, so the fits of a search are taken only this far."""
UNUSUAL = "it takes no inequality, graph total variation or piece of your own. Use 'auto' or a conic solver"


def solver_names() -> list[str]:
    """The conic solvers, and then the fast ones."""
    return [*OPTIONS, *dict.fromkeys(kind.name for kind in fast_solvers())]


def check_solver_options(solver: str, tol: float, max_iter: int | None) -> None:
    check_option("solver", solver, ["auto", *solver_names()])
    check_number("tol", tol, positive=True)
    if max_iter is not None:
        check_count("max_iter", max_iter)


class PathSolver:
    """Solves related problems one after another, keeping compiled programs and factors between them.

    It does not warn: callers read the certificates, or pass them to :func:`warn_unless_certified`.
    """

    def __init__(self, solver: str = "auto", tol: float = 1e-6, max_iter: int | None = None) -> None:
        check_solver_options(solver, tol, max_iter)
        self.name, self.tol, self.max_iter, self.worst_gap = solver, tol, max_iter, 0.0
        self._last: Solution | None = None
        self._estimator: Solver | None = None
        self._candidates: list[Solver]
        if solver in OPTIONS:
            self._candidates = [ConicSolver(solver)]
        elif solver == "auto":
            ranked = sorted((k for k in fast_solvers() if k.rank is not None), key=lambda k: k.rank or 0)
            self._candidates = [*(kind() for kind in ranked), ConicSolver("clarabel")]
        else:
            self._candidates = [kind() for kind in fast_solvers() if kind.name == solver]

    def solve(self, problem: Problem, start: Solution | None = None, tol: float | None = None) -> Solution:
        solver, tol = self._choose(problem), tol or self.tol
        # A perfect fit has no residual to give an algorithm its scale, and needs none.
        if not solver.takes_perfect_fits:
            coefs, dual = free_fit(problem), Dual(np.zeros_like(problem.y))
            if np.abs(problem.residual(coefs)).max() <= 1e-9 * np.abs(problem.y).max():
                certificate = problem.certify(coefs, dual, tol, quick=True)
                if certificate.certified:
                    return Solution(coefs, dual, certificate, solver.name, 0)
        solution = solver.solve(problem, tol, self.max_iter, start)
        if self.name == "auto" and solver.hands_over and not self.max_iter:
            return hand_over(problem, solution, tol, None, count_both=False)
        return solution

    def estimate(self, problem: Problem) -> Coefs:
        """The next coefficients of a path, as accurate as a search needs them. ``worst_gap`` records shortfalls."""
        tol = max(self.tol, SEARCH_TOL)
        if self._estimator is None or _refusal(self._estimator, problem):
            self._estimator = self._choose(problem)
        if (coefs := self._estimator.estimate(problem, tol / 10, self.max_iter)) is not None:
            return coefs
        self._estimator = None
        self._last = self.solve_roughly(problem, self._last)
        return self._last.coefs

    def solve_roughly(self, problem: Problem, start: Solution | None) -> Solution:
        """A solution as accurate as a search needs it. ``worst_gap`` records shortfalls."""
        solution = self.solve(problem, start, max(self.tol, SEARCH_TOL))
        if not solution.certificate.certified:
            self.worst_gap = max(self.worst_gap, solution.certificate.shortfall)
        return solution

    def accepts(self, problem: Problem) -> bool:
        return any(_refusal(solver, problem) is None for solver in self._candidates)

    def _choose(self, problem: Problem) -> Solver:
        for solver in self._candidates:
            refusal = _refusal(solver, problem)
            if refusal is None and (self.name != "auto" or solver.suits(problem)):
                return solver
        raise ValueError(f"solver={self.name!r} cannot solve this problem: {refusal}.")


def _refusal(solver: Solver, problem: Problem) -> str | None:
    return UNUSUAL if not solver.general and problem.is_unusual else solver.refusal(problem)


def warn_unless_certified(certificate: Certificate, solver: str) -> None:
    if not certificate.certified:
        warnings.warn(
            f"The solver {solver!r} stopped at a relative gap of {certificate.shortfall:.2e}, short of "
            f"tol={certificate.tol:g}, so the fit is not certified. Raise max_iter or try another solver.",
            ConvergenceWarning,
            stacklevel=3,
        )


def solve(problem: Problem, solver: str = "auto", *, tol: float = 1e-6, max_iter: int | None = None) -> Solution:
    """Solve a problem to a certified relative gap of ``tol``, or warn with the gap that was reached.

    Parameters
    ----------
    problem : Problem
        Such as a fitted estimator's ``problem_``.
    solver : str
        ``"auto"``, ``"clarabel"``, ``"scs"``, ``"osqp"`` or a fast solver's name.
    tol : float
    max_iter : int, optional
        By default each solver's own limit.
    """
    return next(solve_path([problem], solver, tol=tol, max_iter=max_iter))


def solve_path(
    problems: Iterable[Problem], solver: str = "auto", *, tol: float = 1e-6, max_iter: int | None = None
) -> Iterator[Solution]:
    """Solve problems that differ in their penalty levels, each starting from the solution before it."""
    path, solution = PathSolver(solver, tol, max_iter), None
    for problem in problems:
        solution = path.solve(problem, solution)
        warn_unless_certified(solution.certificate, solution.solver)
        yield solution
