"""The default solver for fields: a working-set method around Douglas–Rachford splitting.

    solve on the set;  set ← set ∪ {j : ‖Π xⱼ'u‖ > alphaⱼ},  where Π centres and u holds the multipliers

An empty set leaves linear quantile regression, which goes to the interior point.
"""

from dataclasses import replace

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields.driver import drive
from svcqr_cvx.fast.fields.finish import Finisher
from svcqr_cvx.fast.fields.smoother import Smoother
from svcqr_cvx.fast.fields.splitting import Splitting
from svcqr_cvx.fast.fields.structure import Fields, FieldSolver
from svcqr_cvx.fast.general.interior_point import InteriorPoint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution


class WorkingSet(FieldSolver):
    """Leaves out the fields that look likely to be zero, and lets in any that the multipliers then call for."""

    name = "splitting"
    rank = 50

    def __init__(self) -> None:
        self._smoother: Smoother | None = None
        self._rho: float | None = None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        fields = Fields(problem)
        free_part, deviations, u = fields.start(start)
        if start is None:
            self._rho, u = None, problem.weights * problem.loss.derivative(problem.y - free_part)
        working, n_iter = deviations.any(axis=1) | _called_for(fields, u), 0
        while True:
            left_out = {term.name for term, used in zip(fields.terms, working, strict=True) if not used}
            reduced = (
                Fields(problem.with_terms(t for t in problem.terms if t.name not in left_out)) if left_out else fields
            )
            start = self._solve_reduced(reduced, tol, max_iter and max_iter - n_iter, start)
            n_iter += start.n_iter
            if not left_out:
                return replace(start, n_iter=n_iter)
            coefs = problem.zeros() | start.coefs
            certificate = problem.certify(coefs, start.dual, tol, quick=start.solver == self.name)
            entering = ~working & _called_for(fields, start.dual.rows)
            if certificate.certified or not entering.any() or n_iter >= (max_iter or np.inf):
                if not certificate.certified:
                    certificate = problem.certify(coefs, start.dual, tol)
                return replace(start, coefs=coefs, certificate=certificate, n_iter=n_iter)
            working |= entering

    def _solve_reduced(self, fields: Fields, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        if not fields.terms:
            return InteriorPoint().solve(fields.problem, tol, max_iter, None)
        finisher = Finisher(fields, self.name, tol)
        iterate = Splitting(fields, self._smoother_for(fields), self._rho or 1.5 * fields.curvature(), start)
        solution = drive(iterate, lambda k: finisher.check(*iterate.point(), k, iterate.newton), tol, max_iter)
        self._rho = iterate.rho if solution.solver == self.name and solution.certificate.certified else None
        return solution

    def _smoother_for(self, fields: Fields) -> Smoother:
        known, centring = self._smoother, fields.terms[0].constraint
        assert centring is not None
        if known is None or not known.serves(fields.roughness, centring):
            known = self._smoother = Smoother(fields.roughness, centring)
        return known


def _called_for(fields: Fields, u: Array) -> Array:
    """The fields that cannot stay at zero under these multipliers."""
    return np.linalg.norm(fields.centre(fields.negative_gradient(u)), axis=1) > fields.alpha
