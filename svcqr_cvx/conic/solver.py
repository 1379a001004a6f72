"""Solve a problem with Clarabel, SCS or OSQP, tightening their tolerances until the certificate holds.

Clarabel is an interior-point method and the other two are ADMM, on min ½x'Px + q'x with b − Ax in a cone. They are
asked for tol/10², tol/10⁴ and tol/10⁶ in turn.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from svcqr_cvx.checks import machine_memory
from svcqr_cvx.conic.sequence import quadratic_model, solve_in_sequence
from svcqr_cvx.model.linear_constraints import contradiction_error
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution, best_of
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
# These two catch Ctrl-C themselves, and CVXPY would report it as a failure like any other.
INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "scs": lambda raw: raw["info"]["status_val"] == -5,
    "osqp": lambda raw: raw.info.status_val == 10,
}
# Memory that compiling and factorising take for each stored entry of the problem, on the low side.
BYTES_PER_ENTRY = 1000


class ConicSolver(Solver):
    general = True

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
        if self.name == "osqp" and not self._compiled(quadratic_model(problem)).cvxpy.is_qp():
            return (
                "OSQP solves only quadratic programs, and this one has a group norm or a loss that needs cones. "
                "Use 'clarabel', 'scs' or 'auto'"
            )
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        self._n_iter, found = 0, []
        for point in self._points(problem, tol, max_iter, start):
            found.append(with_exact_zeros(problem, *point, tol, self.name, self._n_iter))
            if found[-1].certificate.certified or (max_iter and self._n_iter >= max_iter):
                break
        if not found:
            nothing = Dual(np.zeros_like(problem.y))
            return with_exact_zeros(problem, free_fit(problem), nothing, tol, self.name, self._n_iter)
        return best_of(*found)

    def _points(
        self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None
    ) -> Iterator[tuple[Coefs, Dual]]:
        """Ever more accurate solutions."""
        if problem.loss.has_conic_form:
            yield from filter(None, (self._run(problem, tol * factor, max_iter) for factor in (1e-2, 1e-4, 1e-6)))
        else:
            yield from solve_in_sequence(problem, lambda model: self._run(model, 1e-4 * tol, max_iter), tol, start)

    def _run(self, problem: Problem, accuracy: float, max_iter: int | None) -> tuple[Coefs, Dual] | None:
        import cvxpy as cp

        program, options = self._compiled(problem), OPTIONS[self.name](max(accuracy, 1e-14), max_iter)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the certificate decides
            try:
                data, chain, inverse = program.cvxpy.get_problem_data(self.name.upper(), solver_opts=options)
                raw = chain.solve_via_data(program.cvxpy, data, self.name != "clarabel", False, options)
                if self.name in INTERRUPTED and INTERRUPTED[self.name](raw):
                    raise KeyboardInterrupt
                program.cvxpy.unpack_results(raw, chain, inverse)
            except cp.SolverError:
                return None
        if program.cvxpy.status == cp.INFEASIBLE and problem.linear_constraints:
            raise contradiction_error()
        self._n_iter += program.cvxpy.solver_stats.num_iters or 0
        return program.solution()

    def _compiled(self, problem: Problem) -> "Program":
        from svcqr_cvx.model.program import Program

        if self._program is None or not self._program.serves(problem):
            origin = free_fit(problem)
            unit = 1.0 if problem.loss.is_paired else typical_size(problem.residual(origin))
            self._program = Program(problem, unit, origin)
        self._program.set_levels(problem)
        return self._program
