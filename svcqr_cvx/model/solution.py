"""What a solver returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from svcqr_cvx.arrays import Array

Coefs: TypeAlias = dict[str, Array]
"""Coefficients by the name of their term."""


@dataclass(frozen=True)
class Certificate:
    """Proof that the optimum lies between ``lower_bound`` and ``objective``.

    Attributes
    ----------
    objective : float
        The objective at the coefficients.
    lower_bound : float
        A number that the optimum cannot be below: the dual objective at a feasible dual point.
    relative_gap : float
        (objective − lower_bound) / objective, with a floor under the divisor for a perfect fit. If a few residuals are
        far larger than the rest, it is the larger of that and the same gap with those cut short.
    violation : float
        The largest breach of a constraint, relative to the size of the coefficients.
    tol : float
        The gap that was asked for.
    independent : bool
        False when a piece was given without a dual bound, so that the bound rests on the conic solver.
    reason : str
        For a fit that is not certified, what in the problem stands in the way, if that is known.
    certified : bool
        Whether the gap and the violation are both within ``tol``.
    shortfall : float
        The larger of the gap and the violation.
    """

    objective: float
    lower_bound: float
    relative_gap: float
    violation: float
    tol: float
    independent: bool = True
    reason: str = ""

    @property
    def certified(self) -> bool:
        """Whether the gap and the violation are both within ``tol``."""
        return bool(self.relative_gap <= self.tol and self.violation <= self.tol)

    @classmethod
    def total(cls, parts: Sequence["Certificate"]) -> "Certificate":
        """The certificate of a sum of separate problems. It is as far from certified as the worst of them.

        Parameters
        ----------
        parts : sequence of Certificate
            The certificate of each problem.

        Returns
        -------
        Certificate
            The sums of the objectives and of the bounds, with the largest gap and the largest violation.
        """
        worst = max(parts, key=lambda part: part.shortfall)
        objective, bound = sum(c.objective for c in parts), sum(c.lower_bound for c in parts)
        gap, violation = max(c.relative_gap for c in parts), max(c.violation for c in parts)
        return replace(worst, objective=objective, lower_bound=bound, relative_gap=gap, violation=violation)

    @property
    def shortfall(self) -> float:
        """The larger of the gap and the violation."""
        return max(self.relative_gap, self.violation)

    def __str__(self) -> str:
        verdict = "certified" if self.certified else "NOT certified"
        breach = f", constraints broken by {self.violation:.1e}" if self.violation > self.tol else ""
        trust = "" if self.independent else "; the bound rests on the conic solver's duals"
        reason = f". {self.reason}" if self.reason else ""
        return (
            f"{verdict}: objective {self.objective:.9g}, lower bound {self.lower_bound:.9g}, "
            f"relative gap {self.relative_gap:.1e} (tol {self.tol:g}){breach}{trust}{reason}"
        )


@dataclass(frozen=True, eq=False)
class Dual:
    """A guess at the dual solution. A poor one weakens the bound but cannot make it wrong.

    Attributes
    ----------
    rows : array
        One multiplier per row, near weight × ℓ'(residual).
    anchors : dict of arrays
        For each term, where to take the tangent of its quadratic penalty. By default that is at the coefficients.
    links : array or None
        One multiplier for each row of the problem's linear constraints. None stands for zeros.
    """

    rows: Array
    anchors: Coefs = field(default_factory=dict)
    links: Array | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients by term, the dual point that proves them, and the solver that found them.

    Attributes
    ----------
    coefs : dict of arrays
        The coefficients of each term, by its name. They are on the problem's scale, which may be a standardised one.
    dual : Dual
        The multipliers from which the lower bound is made.
    certificate : Certificate
        How far the coefficients can be from the optimum.
    solver : str
        The name of the solver.
    n_iter : int
        The iterations that it took.
    """

    coefs: Coefs
    dual: Dual
    certificate: Certificate
    solver: str
    n_iter: int


def best_of(*solutions: Solution) -> Solution:
    """The one that is nearest to being certified, in gap and violation. The first wins a tie."""
    return min(solutions, key=lambda solution: solution.certificate.shortfall)


def first_certified(checked: Iterable[Solution]) -> Solution:
    """Take a solver's iterates until one certifies. Failing that, the best, with the iterations of the last."""
    best = None
    for solution in checked:
        if solution.certificate.certified:
            return solution
        best = replace(best_of(solution, best or solution), n_iter=solution.n_iter)
    assert best is not None
    return best
