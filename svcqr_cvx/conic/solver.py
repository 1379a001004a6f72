"""Solve a problem with Clarabel, SCS or OSQP, tightening their tolerances until the certificate holds."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.model.solver import Solver, free_fit, typical_size, with_exact_zeros

if TYPE_CHECKING:
    from svcqr_cvx.model.program import Program

# Each solver's options for an accuracy and an iteration limit.
OPTIONS: dict[str, Callable[[float, int | None], dict[str, Any]]] = {
    "clarabel": lambda eps, limit: {
        "tol_gap_abs": eps,
        "tol_gap_rel": eps,
        "tol_feas": eps,
        "max_iter": limit or 200,
        "accept_unknown": True,
    },
    "scs": lambda eps, limit: {"eps_abs": eps, "eps_rel": eps, "max_iters": limit or 100_000},
    "osqp": lambda eps, limit: {"eps_abs": eps, "eps_rel": eps, "max_iter": limit or 200_000},
}
# Memory that compiling and factorising take for each stored entry of the problem, on the low side.
BYTES_PER_ENTRY = 1000


class ConicSolver(Solver):
    def __init__(self, name: str) -> None:
        self.name = name
        self._program: Program | None = None

    def refusal(self, problem: Problem) -> str | None:
        entries = 4 * len(problem.y) + sum(
            term.design.nnz + (term.quadratic.roughness.root.nnz if term.quadratic else 0) for term in problem.terms
        )
        needed, memory = entries * BYTES_PER_ENTRY, machine_memory()
        if needed > memory:
            return (
                f"its conic form needs about {needed / 1e9:.1f} GB and this machine has {memory / 1e9:.1f} GB. "
                "Use the fast solver, solver='auto'"
            )
        if self.name == "osqp" and not self._compiled(problem).cvxpy.is_qp():
            return (
                "OSQP solves only quadratic programs, and this one has a group norm or a loss that needs cones. "
                "Use 'clarabel', 'scs' or 'auto'"
            )
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        import cvxpy as cp

        program, n_iter = self._compiled(problem), 0
        found = []
        for accuracy in (1e-2 * tol, 1e-4 * tol, 1e-6 * tol):
            options = OPTIONS[self.name](max(accuracy, 1e-14), max_iter)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the certificate decides
                try:
                    program.cvxpy.solve(solver=self.name.upper(), warm_start=self.name != "clarabel", **options)
                except cp.SolverError:
                    continue
            n_iter += program.cvxpy.solver_stats.num_iters or 0
            if point := program.solution():
                found.append(with_exact_zeros(problem, *point, tol, self.name, n_iter))
                if found[-1].certificate.certified:
                    break
            if max_iter and n_iter >= max_iter:
                break
        if not found:
            return with_exact_zeros(problem, free_fit(problem), np.zeros_like(problem.y), tol, self.name, n_iter)
        return min(found, key=lambda solution: solution.certificate.relative_gap)

    def _compiled(self, problem: Problem) -> "Program":
        from svcqr_cvx.model.program import Program

        if self._program is None or not self._program.serves(problem):
            origin = free_fit(problem)
            self._program = Program(problem, typical_size(problem.residual(origin)), origin)
        self._program.set_levels(problem)
        return self._program


def machine_memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 16e9
