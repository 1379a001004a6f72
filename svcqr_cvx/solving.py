"""Choose a solver by name, run it, and say so when it stops short."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.checks import check_count, check_number, check_option
from svcqr_cvx.conic.solver import OPTIONS, ConicSolver
from svcqr_cvx.fast import fast_solvers
from svcqr_cvx.fast.general.hand_over import hand_over
from svcqr_cvx.fast.reweighting import Reweighted
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.presolve.far_responses import DrawnIn
from svcqr_cvx.model.presolve.variables import Rebased
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.proof.obstacles import obstacle
from svcqr_cvx.model.solution import Certificate, Coefs, Dual, Solution, best_of
from svcqr_cvx.model.solver import Solver, free_fit, with_exact_zeros

SEARCH_TOL = 1e-4
"""Held-out losses settle long before the gap does, so the fits of a search are taken only this far."""
MOST_LEAPS, SEARCH_LEAPS = 4, 2
"""How often responses that were drawn in may be let out, in a fit and in a search."""
MOST_FOR_CONES = 200_000
UNUSUAL = "it takes no inequality, graph total variation or piece of your own. Use 'auto' or a conic solver"
Found = TypeVar("Found", Solution, Coefs)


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

    A problem with far responses or columns that cancel is solved through a stand-in, and certified as it was given.
    It does not warn: callers read the certificates, or pass them to :func:`warn_unless_certified`.
    """

    def __init__(self, solver: str = "auto", tol: float = 1e-6, max_iter: int | None = None) -> None:
        check_solver_options(solver, tol, max_iter)
        self.name, self.tol, self.max_iter, self.worst_gap = solver, tol, max_iter, 0.0
        self._last: Solution | None = None
        self._inner: Solution | None = None
        self._is_unsettled = False
        self._drawn_in: DrawnIn
        self._rebased: Rebased
        self._estimator: Solver | None = None
        self._candidates: list[Solver]
        self._reweighted: list[Solver] = []
        if solver in OPTIONS:
            self._candidates = [ConicSolver(solver)]
        elif solver == "auto":
            ranked = sorted((k for k in fast_solvers() if k.rank is not None), key=lambda k: k.rank or 0)
            self._candidates = [*(kind() for kind in ranked), ConicSolver("clarabel")]
        else:
            self._candidates = [kind() for kind in fast_solvers() if kind.name == solver]

    def solve(self, problem: Problem, start: Solution | None = None, tol: float | None = None) -> Solution:
        tol = tol or self.tol
        for accuracy in (tol, tol / 100):
            found, stand_in = self._settled(problem, partial(self._solve_stand_in, accuracy, start), MOST_LEAPS)
            solution = found if stand_in is problem else self._outward(problem, found, tol)
            is_futile = solution.certificate.certified or not found.certificate.certified or self.max_iter
            if is_futile or solution.certificate.shortfall > 100 * tol:
                break
        if self._is_unsettled and not solution.certificate.certified:
            solution = best_of(solution, self._run(problem, None, tol))
        if solution.certificate.certified:
            return solution
        return replace(
            solution, certificate=replace(solution.certificate, reason=obstacle(problem, solution.coefs, tol))
        )

    def estimate(self, problem: Problem) -> Coefs:
        """The next coefficients of a path, as accurate as a search needs them. ``worst_gap`` records shortfalls."""
        found, _ = self._settled(problem, self._estimate_stand_in, SEARCH_LEAPS)
        return self._rebased.outward(found)

    def _settled(self, problem: Problem, solve: Callable[[Problem], Found], leaps: int) -> tuple[Found, Problem]:
        """What ``solve`` finds on a stand-in whose responses need no more revising, and that stand-in."""
        if not (hasattr(self, "_drawn_in") and self._drawn_in.serves(problem)):
            self._drawn_in = DrawnIn(problem)
        for leap in range(leaps + 1):
            drawn_in = self._drawn_in.problem(problem)
            if not (hasattr(self, "_rebased") and self._rebased.serves(drawn_in)):
                earlier, self._rebased = getattr(self, "_rebased", None), Rebased(drawn_in)
                if earlier or self._rebased:
                    self._inner = self._last = None
            found = solve(stand_in := self._rebased.problem(drawn_in))
            self._is_unsettled = leap == leaps
            if self._is_unsettled or not self._drawn_in.is_active:
                break
            coefs = self._rebased.outward(found.coefs if isinstance(found, Solution) else found)
            if not self._drawn_in.revise(problem, coefs, wholly=leap == MOST_LEAPS - 1):
                break
        return found, stand_in

    def _solve_stand_in(self, tol: float, start: Solution | None, problem: Problem) -> Solution:
        if self._rebased:  # the caller's start is in other variables
            start = None if problem.couplings else self._inner
        self._inner = self._run(problem, start, tol)
        return self._inner

    def _outward(self, problem: Problem, found: Solution, tol: float) -> Solution:
        coefs, smooth = self._rebased.outward(found.coefs), {term.name for term in problem.terms if term.quadratic}
        dual = replace(found.dual, anchors={name: x for name, x in found.dual.anchors.items() if name in smooth})
        if not self._rebased.rewrites_constraints(problem):
            return replace(found, coefs=coefs, dual=dual, certificate=problem.certify(coefs, dual, tol))
        solution = with_exact_zeros(problem, coefs, dual, tol, found.solver, found.n_iter)
        if solution.certificate.certified or self.max_iter:
            return solution
        # Where the constraints keep the columns from cancelling, the given variables are the better ones.
        plain = self._run(self._drawn_in.problem(problem), None, tol)
        return best_of(solution, replace(plain, certificate=problem.certify(plain.coefs, plain.dual, tol)))

    def _run(self, problem: Problem, start: Solution | None, tol: float) -> Solution:
        solver = self._choose(problem)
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
        if (
            self.name == "auto"
            and isinstance(solver, Reweighted)
            and not (solution.certificate.certified or self.max_iter)
        ):
            # Newton's method needs a start at which no mean overflows, and an interior-point method does not.
            is_small = sum(term.design.nnz for term in problem.terms) <= MOST_FOR_CONES
            return best_of(solution, self._candidates[-1].solve(problem, tol, None, None)) if is_small else solution
        return solution

    def _estimate_stand_in(self, problem: Problem) -> Coefs:
        tol = max(self.tol, SEARCH_TOL)
        if self._estimator not in self._offered(problem) or _refusal(cast(Solver, self._estimator), problem):
            self._estimator = self._choose(problem)
        if (coefs := cast(Solver, self._estimator).estimate(problem, tol / 10, self.max_iter)) is not None:
            return coefs
        start = None if self._rebased and problem.couplings else self._last
        self._estimator, self._last = None, self._recorded(self._run(problem, start, tol))
        return self._last.coefs

    def solve_roughly(self, problem: Problem, start: Solution | None) -> Solution:
        """A solution as accurate as a search needs it. ``worst_gap`` records shortfalls."""
        tol = max(self.tol, SEARCH_TOL)
        found, stand_in = self._settled(problem, partial(self._solve_stand_in, tol, start), SEARCH_LEAPS)
        self._recorded(found)
        return found if stand_in is problem else replace(found, coefs=self._rebased.outward(found.coefs))

    def _recorded(self, solution: Solution) -> Solution:
        if not solution.certificate.certified:
            self.worst_gap = max(self.worst_gap, solution.certificate.shortfall)
        return solution

    def accepts(self, problem: Problem) -> bool:
        return any(_refusal(solver, problem) is None for solver in self._offered(problem))

    def _offered(self, problem: Problem) -> list[Solver]:
        """Fast solvers take counts and shares as a sequence of least-squares problems."""
        if not isinstance(problem.loss, Family):
            return self._candidates
        self._reweighted = self._reweighted or [
            each if isinstance(each, ConicSolver) else Reweighted(each, self.name == "auto")
            for each in self._candidates
        ]
        return self._reweighted

    def _choose(self, problem: Problem) -> Solver:
        for solver in self._offered(problem):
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
            f"tol={certificate.tol:g}, so the fit is not certified. "
            + (certificate.reason or "Raise max_iter or try another solver."),
            ConvergenceWarning,
            stacklevel=3,
        )


def solve(problem: Problem, solver: str = "auto", *, tol: float = 1e-6, max_iter: int | None = None) -> Solution:
    """Solve a problem to a certified relative gap of ``tol``, or warn with the gap that was reached.

    Parameters
    ----------
    problem : Problem
        The problem to solve, such as a fitted estimator's ``problem_``.
    solver : str
        The algorithm: ``"auto"``, ``"clarabel"``, ``"scs"``, ``"osqp"`` or a fast solver's name.
    tol : float
        The relative gap between the objective and its lower bound at which the solution counts as certified.
    max_iter : int, optional
        The most iterations that the solver may take. By default each solver has its own limit.

    Returns
    -------
    Solution
        The coefficients by term, with their certificate.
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
