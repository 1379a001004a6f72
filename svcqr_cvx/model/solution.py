"""What a solver returns."""

from dataclasses import dataclass, field
from typing import TypeAlias

from svcqr_cvx.arrays import Array

Coefs: TypeAlias = dict[str, Array]
"""Coefficients by the name of their term."""


@dataclass(frozen=True)
class Certificate:
    """Proof that the optimum lies between ``lower_bound`` and ``objective``.

    Attributes
    ----------
    objective : the objective at the coefficients
    lower_bound : the dual objective at a feasible dual point
    relative_gap : (objective − lower_bound) / objective, with a floor under the divisor for a perfect fit
    violation : the largest distance of a term's coefficients from its constraint, relative to their length
    tol : the gap that was asked for
    """

    objective: float
    lower_bound: float
    relative_gap: float
    violation: float
    tol: float

    @property
    def certified(self) -> bool:
        """Whether the gap and the violation are both within ``tol``."""
        return bool(self.relative_gap <= self.tol and self.violation <= self.tol)

    def __str__(self) -> str:
        verdict = "certified" if self.certified else "NOT certified"
        breach = f", constraints broken by {self.violation:.1e}" if self.violation > self.tol else ""
        return (
            f"{verdict}: objective {self.objective:.9g}, lower bound {self.lower_bound:.9g}, "
            f"relative gap {self.relative_gap:.1e} (tol {self.tol:g}){breach}"
        )


@dataclass(frozen=True, eq=False)
class Dual:
    """A guess at the dual solution. A poor one weakens the bound but cannot make it wrong.

    Attributes
    ----------
    rows : one multiplier per row, near weight × ℓ'(residual)
    anchors : by term, where to take the tangent of its quadratic penalty; by default at the coefficients
    """

    rows: Array
    anchors: Coefs = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients by term, the dual point that proves them, and the solver that found them."""

    coefs: Coefs
    dual: Dual
    certificate: Certificate
    solver: str
    n_iter: int
