"""What a proof on standardised columns says of the user's own, which differ from them by rounding."""

from dataclasses import replace

import numpy as np

from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.accurate import EPS
from svcqr_cvx.model import bulk
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.proof.obstacles import faint_columns
from svcqr_cvx.model.proof.point import Point
from svcqr_cvx.model.solution import Certificate, Solution
from svcqr_cvx.terms.estimates import Estimates

COARSEST = 0.05
"""The rounding of predictions that a certified fit may have, as a share of its residuals."""
REMEDY = "Drop a column that nearly repeats others, and centre before taking powers or products."


def before_standardising(problem: Problem, solution: Solution) -> Certificate:
    """The certificate with its bound lowered by what rounding the columns can have done to the optimum."""
    certificate, coefs = solution.certificate, solution.coefs
    gross = problem.gross_size(coefs)
    if not certificate.certified and faint_columns(problem):  # the optimum's coefficients are beyond guessing
        return replace(certificate, lower_bound=min(certificate.lower_bound, problem.bound_at_zero()), relative_gap=1.0)
    if gross <= 1e4 * np.sqrt(len(problem.y)) * problem.spread() or not problem.spread():
        return certificate
    doubt = float(4 * EPS * gross * np.sqrt(np.mean(solution.dual.rows**2)))
    gap = certificate.relative_gap + doubt / Point.of(problem, coefs).divisors.min()
    lowered = replace(certificate, lower_bound=certificate.lower_bound - doubt, relative_gap=float(gap))
    reason = f"The terms of the fit cancel so nearly that the last digits of the columns decide it. {REMEDY}"
    return lowered if lowered.certified or lowered.reason else replace(lowered, reason=reason)


def in_user_units(certificate: Certificate, data: Training, estimates: Estimates) -> Certificate:
    """A fit is not certified if the coefficients that the user gets are too coarse to hold it."""
    rounding = EPS * np.abs(estimates.coef[1:] * (data.covariates.T @ data.weights)).sum() / data.weights.sum()
    if not certificate.certified or rounding <= 1e-7 * (spread := bulk.spread(data.y)) or not spread:
        return certificate
    noise = np.quantile(np.abs(data.y - estimates.predict(data.places, data.covariates)), 0.75)
    if (share := float(rounding / max(noise, 1e-3 * spread))) < COARSEST:
        return certificate
    reason = f"In your units the terms cancel so nearly that predictions are uncertain by {rounding:.1g}. {REMEDY}"
    return replace(certificate, relative_gap=max(min(share, 1.0), 2 * certificate.tol), reason=reason)
