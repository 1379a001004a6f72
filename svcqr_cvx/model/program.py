"""A problem written out in CVXPY."""

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import ColumnSpace, column_norms
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term

if TYPE_CHECKING:
    from svcqr_cvx.model.problem import Problem


class Program:
    """The CVXPY form of a problem. Penalty levels are its only parameters, so a path compiles once.

    With ``unit``, the residuals are measured in that unit from ``origin`` (coefficients that cost nothing),
    and columns and objective are scaled to match. Conic solvers' tolerances assume numbers of order 1.
    """

    def __init__(self, problem: "Problem", unit: float | None = None, origin: Coefs | None = None) -> None:
        self._problem, self._origin = problem, origin or problem.zeros()
        self._unit = unit or 1.0
        loss, factor = problem.loss.rescaled(self._unit)
        mean_weight = float(problem.weights.mean()) if unit else 1.0
        self._objective_unit = factor * mean_weight
        self._variables: dict[str, Any] = {}
        self._scales: dict[str, Any] = {}
        self._levels: dict[tuple[str, int], Any] = {}

        residual = cp.Variable(len(problem.y), name="residual")
        total, objective, constraints = residual, loss.expression(residual, problem.weights / mean_weight), []
        for term in (term for term in problem.terms if term.size):
            scale = self._scales[term.name] = _scale(term) if unit else 1.0
            matrix = term.design.matrix()
            matrix = matrix * scale if np.isscalar(scale) else matrix @ scale
            x = self._variables[term.name] = cp.Variable(matrix.shape[1], name=term.name)
            total += matrix @ x
            for position, penalty in enumerate(term.penalties):
                if penalty.level > 0:
                    level = self._levels[term.name, position] = cp.Parameter(nonneg=True)
                    objective += level * penalty.expression(x)
            if term.constraint:
                constraints.append(term.constraint.expression(x))
        self._fit = total == problem.residual(self._origin) / self._unit
        self.cvxpy = cp.Problem(cp.Minimize(objective), [self._fit, *constraints])
        self.set_levels(problem)

    def serves(self, problem: "Problem") -> bool:
        """Whether ``problem`` differs from the compiled one in positive penalty levels only."""
        mine = self._problem
        return (
            (problem.y is mine.y and problem.weights is mine.weights and problem.loss == mine.loss)
            and len(problem.terms) == len(mine.terms)
            and all(map(_same_but_for_levels, problem.terms, mine.terms))
        )

    def set_levels(self, problem: "Problem") -> None:
        for term in problem.terms:
            for position, penalty in enumerate(term.penalties):
                if (term.name, position) in self._levels:
                    stretch = (self._unit * self._scales[term.name]) ** penalty.degree
                    self._levels[term.name, position].value = penalty.level * stretch / self._objective_unit

    def solution(self) -> tuple[Coefs, Array] | None:
        """Coefficients and row multipliers in the problem's own units, if the solver returned any."""
        values = [self._fit.dual_value, *(x.value for x in self._variables.values())]
        if any(value is None or not np.isfinite(value).all() for value in values):
            return None
        coefs = dict(self._origin)
        for name, x in self._variables.items():
            scale = self._scales[name]
            coefs[name] = coefs[name] + self._unit * (scale * x.value if np.isscalar(scale) else scale @ x.value)
        return coefs, -np.asarray(self._fit.dual_value) * self._objective_unit / self._unit


def _scale(term: Term) -> Any:
    """What takes a variable of order 1 to the term's coefficients: a number, or a matrix if nothing binds it."""
    matrix = term.design.matrix()
    n_rows = matrix.shape[0]
    if not term.is_plain:
        entries = matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix)
        return float(np.sqrt(entries) / np.linalg.norm(column_norms(matrix))) if entries else 1.0
    space = ColumnSpace(matrix)
    if not sparse.issparse(matrix) and space.ill_conditioned and space.whitener.size:
        return np.sqrt(n_rows) * space.whitener
    return sparse.diags_array(np.sqrt(n_rows) / space.norms)


def _same_but_for_levels(a: Term, b: Term) -> bool:
    return (a.name, a.design, a.constraint, len(a.penalties)) == (
        b.name,
        b.design,
        b.constraint,
        len(b.penalties),
    ) and all(p.same_shape(q) and (p.level > 0) == (q.level > 0) for p, q in zip(a.penalties, b.penalties, strict=True))
