"""The model that a fit selected, fitted again without the penalties that selected it."""

from dataclasses import replace

from svcqr_cvx.evidence.limits import NoInterval, check_width
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.unbounded import runaway
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.solving import SEARCH_TOL, PathSolver, warn_unless_certified
from svcqr_cvx.terms.support import Support

REFIT_TOL = 1e-8
"""The residuals that are zero at the optimum must be told from those that are merely small."""


def selected_model(fit: Fit, smooth: bool, selected: Coefs | None = None) -> Fit:
    """Of the fit's non-zero coefficients, or of those ``selected``. With ``smooth`` its quadratic penalties stay."""
    whole, coefs = fit.source.whole
    support = Support(whole, selected or coefs, smooth)
    if not support.problem.terms:
        raise NoInterval("every effect is zero")
    check_width(sum(term.size for term in support.problem.terms))
    solution = PathSolver(tol=REFIT_TOL).solve(support.problem)
    warn_unless_certified(replace(solution.certificate, tol=SEARCH_TOL), solution.solver)
    source = replace(fit.source, problem=support.problem, solution=solution, coefs=solution.coefs, support=support)
    if not support.is_refit:
        return replace(fit, source=source)
    if found := runaway(support.problem, solution.coefs):
        raise NoInterval(
            f"without its penalty the selected model separates {found.rows.sum():,} rows, and has no estimate"
        )
    return replace(source.moved(fit, solution.coefs, solution), structure=fit.structure)
