"""A problem written out in CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import rows_times, times
from svcqr_cvx.model.conic_rows import HardRows, KinkedRows, Rows, SmoothRows
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.model.penalties.variation import Variation
from svcqr_cvx.model.solution import Coefs, Dual
from svcqr_cvx.model.terms import Term


class _Link(NamedTuple):
    """A linear constraint. Its multipliers, and its ``level`` if it is a variation, are ``factor`` times the given."""

    rows: Rows
    factor: Array
    level: Any


class Program:
    """The CVXPY form of a problem. Penalty levels are its only parameters, so a path compiles once.

    With ``unit``, the residuals are measured in that unit from ``origin`` (coefficients that cost nothing),
    and columns and objective are scaled to match. Conic solvers' tolerances assume numbers of order 1.
    """

    def __init__(self, problem: Declaration, unit: float | None = None, origin: Coefs | None = None) -> None:
        self._problem, self._origin = problem, origin or problem.zeros()
        self._unit = unit or 1.0
        loss = problem.loss
        loss, factor = loss.of_order_one() if unit and isinstance(loss, Paired) else loss.rescaled(self._unit)
        mean_weight = float(problem.weights.mean()) if unit else 1.0
        self._objective_unit = factor * mean_weight
        self._variables: dict[str, Any] = {}
        self._scales: dict[str, Any] = {}
        self._levels: dict[tuple[str, int], Any] = {}

        needs: list[Any] = []
        residual, objective = cp.Constant(problem.residual(self._origin) / self._unit), 0.0
        for term in (term for term in problem.terms if term.size):
            scale = self._scales[term.name] = term.natural_scale() if unit else 1.0
            matrix = times(term.design.matrix(), scale)
            x = self._variables[term.name] = cp.Variable(matrix.shape[1], name=term.name)
            residual -= matrix @ x
            for position, penalty in enumerate(term.penalties):
                if penalty.level > 0 and not isinstance(penalty, Variation):
                    level = self._levels[term.name, position] = cp.Parameter(nonneg=True)
                    objective += level * penalty.expression(x if penalty.degree else self._unit * scale * x)
            if term.centring:
                needs.append(term.centring.expression(x))
        weights = problem.weights / mean_weight
        if loss.kinked:
            low, high = (weights * end for end in loss.domain)
            self._rows: Rows = KinkedRows(residual, low, high, is_split=any(term.quadratic for term in problem.terms))
        else:
            self._rows = SmoothRows(residual, loss, weights)
        self._links = [self._link(constraint, bool(unit)) for constraint in problem.linear_constraints.each]
        pieces = [self._rows, *(link.rows for link in self._links)]
        objective += sum(piece.cost for piece in pieces)
        self.cvxpy = cp.Problem(cp.Minimize(objective), [need for piece in pieces for need in piece.needs] + needs)
        self.set_levels(problem)

    def _link(self, constraint: LinearConstraint, rescale: bool) -> _Link:
        matrices = {
            name: sparse.csr_array(times(m, self._scales[name]))
            for name, m in constraint.matrices.items()
            if name in self._scales
        }
        largest = np.max([abs(matrix).max(axis=1).toarray().ravel() for matrix in matrices.values()], axis=0)
        # The rows of a variation share a level, and so a scale.
        size = np.where(largest > 0, largest, 1.0) if constraint.is_hard else largest.max() or 1.0
        size = np.broadcast_to(size if rescale else 1.0, len(largest))
        sides = sum(rows_times(matrix, 1 / size) @ self._variables[name] for name, matrix in matrices.items())
        residual, level = constraint.residual(self._origin) / (size * self._unit) - sides, cp.Parameter(nonneg=True)
        rows = HardRows(residual, constraint.low < 0) if constraint.is_hard else KinkedRows(residual, -level, level)
        return _Link(rows, size * self._unit / self._objective_unit, level)

    def serves(self, problem: Declaration) -> bool:
        """Whether ``problem`` differs from the compiled one in positive penalty levels only."""
        mine = self._problem
        return (
            (problem.y is mine.y and problem.weights is mine.weights and problem.loss == mine.loss)
            and problem.couplings == mine.couplings
            and len(problem.terms) == len(mine.terms)
            and all(map(_same_but_for_levels, problem.terms, mine.terms))
        )

    def set_levels(self, problem: Declaration) -> None:
        for term in problem.terms:
            for position, penalty in enumerate(term.penalties):
                if (term.name, position) in self._levels:
                    stretch = (self._unit * self._scales[term.name]) ** (penalty.degree or 0)
                    self._levels[term.name, position].value = penalty.level * stretch / self._objective_unit
        for constraint, (_, factor, level) in zip(problem.linear_constraints.each, self._links, strict=True):
            level.value = 0.0 if constraint.is_hard else constraint.high * factor[0]

    def solution(self) -> tuple[Coefs, Dual] | None:
        """Coefficients and multipliers in the problem's own units, if the solver returned any."""
        values = [self._rows.needs[0].dual_value, *(x.value for x in self._variables.values())]
        if any(value is None or not np.isfinite(value).all() for value in values):
            return None
        coefs = dict(self._origin)
        for name, x in self._variables.items():
            scale = self._scales[name]
            coefs[name] = coefs[name] + self._unit * (scale * x.value if np.isscalar(scale) else scale @ x.value)
        multipliers = [link.rows.multipliers() / link.factor for link in self._links]
        rows = self._rows.multipliers() * self._objective_unit / self._unit
        return coefs, Dual(rows, links=np.concatenate(multipliers) if multipliers else None)


def _same_but_for_levels(a: Term, b: Term) -> bool:
    return (a.name, a.design, a.constraint, a.limits, len(a.penalties)) == (
        b.name,
        b.design,
        b.constraint,
        b.limits,
        len(b.penalties),
    ) and all(p.same_shape(q) and (p.level > 0) == (q.level > 0) for p, q in zip(a.penalties, b.penalties, strict=True))
