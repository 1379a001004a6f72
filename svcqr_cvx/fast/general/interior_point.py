"""The general fast solver: Mehrotra's primal-dual interior-point method on a working set, for any built-in pieces.

    (K'DK + H + the cones' Hessian) Δβ = K'(u + Δu₀) − Hβ + the cones' terms,  Δu = Δu₀ − DKΔβ

K stacks the design and the boxed rows, D is the barrier's stiffness, and Δu₀ is the step that the multipliers would
take if the fit stood still. ``newton`` takes the steps.
"""

import numpy as np
from scipy import sparse

from svcqr_cvx.fast.general.newton import interior_points
from svcqr_cvx.fast.general.screening import Screen
from svcqr_cvx.model.linear_constraints import contradiction_error
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution, best_of
from svcqr_cvx.model.solver import Solver, with_exact_zeros

MAX_ITER = 150
INFEASIBLE = 2  # the status that SciPy gives
EARLY_GAP = 1e-3
"""By this gap the multipliers show what the working set lacks."""


class InteriorPoint(Solver):
    """Each step factorises a system that couples all terms: slow, but indifferent to degeneracy and scaling."""

    name, rank, general = "interior_point", 90, True

    def refusal(self, problem: Problem) -> str | None:
        return None if problem.is_built_in else "it takes only built-in losses and penalties"

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        screen = Screen(problem, start)
        solution = self._follow(problem, screen, tol, 0.6 * tol, max_iter)
        if problem.linear_constraints and solution.certificate.violation > 1e-4 and solution.n_iter != max_iter:
            _check_feasible(problem)
        if solution.certificate.certified or max_iter or solution.certificate.shortfall > 100 * tol:
            return solution
        # On singular designs rounding can spoil the last multipliers, where those of an earlier step would do.
        again = self._follow(problem, screen, tol, 30 * tol, None)
        return best_of(solution, again)

    def _follow(self, problem: Problem, screen: Screen, tol: float, near: float, max_iter: int | None) -> Solution:
        """Try to certify every iterate from the first whose own gap is within ``near``."""
        spent = 0
        while True:
            found: list[Solution] = []
            gaps = (near,) if screen.is_whole or near > EARLY_GAP else (EARLY_GAP, near)
            for stop in interior_points(screen.reduced(), gaps, max_iter - spent if max_iter else MAX_ITER):
                coefs, dual = screen.expanded(stop.coefs, stop.dual)
                if spent + stop.n_iter != max_iter and screen.widen(coefs, dual):
                    break
                if stop.gap <= gaps[-1] or stop.last:
                    found.append(with_exact_zeros(problem, coefs, dual, tol, self.name, spent + stop.n_iter))
                    certificate = found[-1].certificate
                    if (certificate.certified and certificate.violation <= 1e-2 * tol) or stop.last or len(found) > 12:
                        return best_of(*found)
            spent += stop.n_iter


def _check_feasible(problem: Problem) -> None:
    """A linear program settles whether the steps failed because there is no feasible point."""
    from scipy import optimize

    constraints = problem.linear_constraints
    terms, hard = [term for term in problem.terms if term.name in constraints.matrices], np.isinf(constraints.high)
    rows, target = (
        sparse.hstack([constraints.matrices[term.name] for term in terms], format="csr")[hard],
        constraints.target[hard],
    )
    conditions = [optimize.LinearConstraint(rows, target, np.where(np.isinf(constraints.low[hard]), target, np.inf))]
    if any(term.centring for term in terms):
        blocks = [term.centring.matrix if term.centring else sparse.csr_array((1, term.size)) for term in terms]
        conditions.append(optimize.LinearConstraint(sparse.block_diag(blocks, format="csr"), 0, 0))
    if optimize.milp(np.zeros(rows.shape[1]), constraints=conditions, bounds=(-np.inf, np.inf)).status == INFEASIBLE:
        raise contradiction_error()
