"""Rough fits that need no tuning, and the scales and weights that are read off them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.bulk import pulled_in
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.penalties.base import Norm
from svcqr_cvx.model.penalties.separable import L1, GroupNorm, Separable, SparseGroup
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver

PILOT_TOL = 1e-7
"""A pilot is part of the declaration, so it must depend neither on the user's solver nor on rounding."""
FEW = 50


def with_norm_levels(problem: Problem, levels: Iterable[float]) -> Problem:
    """``levels`` has one entry for each term that has a norm."""
    given = iter(levels)

    def changed(term: Term) -> Term:
        level = next(given)
        return replace(term, penalties=tuple(p.at(level) if isinstance(p, Norm) else p for p in term.penalties))

    return problem.with_terms([changed(term) if term.norm else term for term in problem.terms])


def null_fit(problem: Problem) -> Solution:
    """The fit in which everything that a norm penalises is zero."""
    kept = [
        Term(term.name, Columns(term.design.take(np.flatnonzero(term.outside_norm())))) if term.norm else term
        for term in problem.terms
        if term.outside_norm().any()
    ]
    kept = kept or [Term("nothing", Columns(np.zeros((len(problem.y), 1))))]  # a model need have no intercept
    null, coefs = Problem(problem.y, problem.loss, kept, problem.weights), problem.zeros()
    shares_solver = all(isinstance(term.design, Columns) for term in problem.terms)
    found = (None if shares_solver else _without_solver(null)) or PathSolver(tol=PILOT_TOL).solve(null)
    for term in (term for term in problem.terms if term.name in found.coefs):
        coefs[term.name][term.outside_norm()] = found.coefs[term.name]
    return replace(found, coefs=coefs)


def _without_solver(problem: Problem) -> Solution | None:
    """Least squares on a few columns, or one smoothed location. A first fit would compile a solver for these alone."""
    sizes, y, weights, loss = [term.size for term in problem.terms], problem.y, problem.weights, problem.loss
    if sum(sizes) > FEW or not all(term.is_plain and isinstance(term.design, Columns) for term in problem.terms):
        return None
    columns = np.hstack([dense(term.design.matrix()) for term in problem.terms])
    if isinstance(loss, SquaredLoss):
        x = np.linalg.lstsq(np.sqrt(weights)[:, None] * columns, np.sqrt(weights) * y, rcond=None)[0]
    elif isinstance(loss, SmoothedLoss) and sizes == [1] and (columns == 1).all():
        near, step = pulled_in(y), 1e-12 * loss.bandwidth
        ends = near.min() - 10 * loss.bandwidth, near.max() + 10 * loss.bandwidth
        try:
            x = np.array([brentq(lambda b: weights @ loss.derivative(y - b), *ends, xtol=step)])
        except (ValueError, RuntimeError):  # the quantile lies further out
            return None
    else:
        return None
    coefs = dict(zip((term.name for term in problem.terms), np.split(x, np.cumsum(sizes)[:-1]), strict=True))
    dual = Dual(weights * loss.derivative(problem.residual(coefs)))
    certificate = problem.certify(coefs, dual, PILOT_TOL)
    return Solution(coefs, dual, certificate, "direct", 0) if certificate.certified else None


def alpha_max(term: Term, u: Array) -> float:
    """The least level of the term's norm at which multipliers ``u`` leave it at zero."""
    assert term.norm is not None
    return term.norm.level * term.norm.dual_norm(term.project_gradient(term.design.adjoint(u)))


def noise_level(term: Term, u: Array, counts: Array) -> float:
    """The level of the term's norm that a typical group of pure noise would just reach."""
    variances = term.design.squares(u**2 / counts)
    if not isinstance(term.norm, Separable):
        return float(np.sqrt(variances.sum()))
    # The intercept takes up each column's mean, whether or not the column was centred.
    variances = np.maximum(variances - term.design.adjoint(u**2 / counts) ** 2 / (np.sum(u**2 / counts) or 1.0), 0)
    parts = term.norm.parts(term.size)
    limits, gradients = parts.joint + parts.norms(parts.single), parts.norms(np.sqrt(variances))
    felt = (limits > 0) & (gradients > 0)
    return float(np.median(gradients[felt] / limits[felt])) if felt.any() else 0.0


def noise_pilot(problem: Problem, counts: Array, factor: float = 1.0) -> tuple[Coefs, list[float]]:
    """The fit with each norm at ``factor`` times the noise level of that fit's own residuals, and those levels."""
    solver, solution = PathSolver(tol=PILOT_TOL), null_fit(problem)
    terms = [term for term in problem.terms if term.norm]
    levels = least = [1e-3 * noise_level(term, solution.dual.rows, counts) or 1.0 for term in terms]
    # The multipliers of the check loss have the same size whatever the fit.
    for _ in range(0 if not terms else 1 if problem.loss.kinked else 3):
        levels = [
            max(factor * noise_level(t, solution.dual.rows, counts), low) for t, low in zip(terms, least, strict=True)
        ]
        solution = solver.solve(with_norm_levels(problem, levels), solution)
    return solution.coefs, levels


def adaptive_weights(sizes: Array) -> Array:
    """The largest size over each. A size near zero counts as a fraction of the others, so no weight is infinite."""
    if not sizes.any():
        return np.ones(len(sizes))
    positive = sizes[sizes > 0]
    return sizes.max() / np.maximum(sizes, max(positive.min() / 2, 0.1 * np.median(positive), 1e-4 * sizes.max()))


def adaptive_norm(norm: Any, pilot: Array) -> Separable:
    """A separable norm at level 1, with its weights divided by the sizes of a pilot's coefficients and groups."""
    single, groups, joint = parts = norm.parts(len(pilot))
    single, joint = single * adaptive_weights(np.abs(pilot)), joint * adaptive_weights(parts.norms(pilot))
    if isinstance(norm, L1):
        return L1(1.0, single)
    return GroupNorm(1.0, groups, joint) if isinstance(norm, GroupNorm) else SparseGroup(1.0, single, groups, joint)
