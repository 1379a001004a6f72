"""What in a problem's numbers can keep a solution from being certified, in words for the user."""

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.linalg.accurate import EPS
from svcqr_cvx.model import bulk
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.proof.point import Point
from svcqr_cvx.model.solution import Coefs

STANDARDIZE = "Centre and scale the columns, as standardize=True does."


def faint_columns(problem: Declaration) -> list[str]:
    """The free columns that are nearly collinear, and more nearly than coefficients in floating point can follow."""
    if problem.linear_constraints:
        problem = problem.with_terms(term for term in problem.terms if term.design.has_own_units)
    if not (found := problem.free_space.separation) or not found.faint.any():
        return []
    return list(dict.fromkeys(problem.free_space.names[j] for j in found.involved(found.faint)))


def obstacle(problem: Declaration, coefs: Coefs, tol: float) -> str:
    """Whole sentences, or nothing if the numbers are ordinary."""
    if names := faint_columns(problem):
        return (
            f"The columns {listing(names)} are collinear to twelve digits or more, but not exactly. The fit is that of "
            "the reduced design, since floating point cannot settle the rest. Drop one, or centre before taking powers."
        )
    point = Point.of(problem, coefs)
    fit, usual = problem.y - point.residuals[0], np.median(np.abs(point.residuals[0])) or problem.spread()
    if np.abs(fit - np.median(problem.y)).max() > bulk.reach(problem.y):
        return (
            "The fit follows responses that lie so far from the rest that rounding hides the other rows. Remove them "
            "if they are fill values."
        )
    gross = problem.gross_size(coefs) / np.sqrt(len(fit))
    if EPS * gross > tol * usual / 100 and gross > 1e4 * problem.spread():
        return (
            f"The terms of the fit are {gross / max(usual, 1e-300):.0e} times its residuals and cancel, so that "
            f"rounding the coefficients costs more than that gap. {STANDARDIZE}"
        )
    for term in (t for t in problem.terms if (t.norm or t.quadratic or t.linear_constraints) and t.size):
        entries = term.design.typical_entries()
        if entries.max() > 1e4 * min(entries.min(), 1.0) or entries.max() < 1e-4:
            return (
                f"The columns of {term.name!r} reach sizes from {entries.min():.0e} to {entries.max():.0e}, which puts "
                f"its penalties or bounds beyond the reach of floating point. {STANDARDIZE}"
            )
    return ""
