"""A lower bound on the optimum from any guess at the dual solution.

Every u gives the bound y'u − Σ wᵢ ℓ*(uᵢ/wᵢ) − Σ R*(A'u), the last sum running over terms. The guess is moved
into the loss's domain and made orthogonal to the free columns, and then shrunk until every norm admits it.
Linear constraints are further rows, with multipliers of their own.

The sum y'u is taken as r'u + (A'u)'x, with the residuals r of the coefficients x. The second part vanishes along the
free columns, so neither an offset of y nor coefficients that cancel cost any digits.
"""

from dataclasses import replace

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.accurate import EPS
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.penalties.separable import Separable, SparseGroup
from svcqr_cvx.model.proof.conjugates import ConjugateBound, bound_conjugate, gradient_doubt, solve_anchor
from svcqr_cvx.model.proof.point import Point
from svcqr_cvx.model.proof.repair import feasible_multipliers, feasible_rows
from svcqr_cvx.model.solution import Coefs, Dual

# A norm's limit, relative to the gradient that noise gives its group.
FAINT = 1e-6


def lower_bounds(problem: Declaration, point: Point, dual: Dual, enough: Array) -> Array:
    """One for each set of the point's residuals. If they fall short of ``enough``, better anchors are solved for."""
    if problem.linear_constraints:
        u, mu = feasible_multipliers(problem, dual.rows, dual.links)
    else:
        u, mu = feasible_rows(problem, dual.rows), np.empty(0)
    coefs, from_constraints = point.coefs, problem.negative_constraint_gradients(mu)
    # What rounding leaves of the multipliers along the free columns is of the order of these.
    linear = np.array([u @ r - 4 * EPS * (np.abs(u) @ np.abs(r)) for r in point.residuals])
    linear += mu @ problem.linear_constraints.residual(coefs) if len(mu) else 0.0
    gross = {term.name: term.design.adjoint(u) for term in problem.terms}
    whole = {name: gradient + from_constraints.get(name, 0.0) for name, gradient in gross.items()}
    negative_gradients = {term.name: term.project_gradient(whole[term.name]) for term in problem.terms}
    doubts = {term.name: gradient_doubt(term, u, point.divisors.min()) for term in problem.terms}

    def bounds_at(anchors: Coefs) -> Array:
        parts, fitted = [], 0.0
        for term in problem.terms:
            name, x = term.name, coefs[term.name]
            length = float(np.linalg.norm(gross[name]))
            parts.append(bound_conjugate(term, negative_gradients[name], anchors[name], x, length, doubts[name]))
            fitted += (whole[name] - parts[-1].rest * term.outside_norm()) @ x
        return _dual_objective(problem, u, linear + fitted, parts, point)

    anchors = {**coefs, **dual.anchors}
    bounds = bounds_at(anchors)
    smooth = [term for term in problem.terms if term.quadratic]
    if (bounds < enough).any() and smooth:
        anchors |= {term.name: solve_anchor(term, negative_gradients[term.name], anchors[term.name]) for term in smooth}
        bounds = np.maximum(bounds, bounds_at(anchors))
    return bounds


def without_faint_norms(problem: Declaration, rows: Array) -> Declaration | None:
    """The problem less any groups whose penalty is so faint that rounding alone would exceed it, or None.

    Dropping a penalty lowers the optimum, so a bound on that problem is one on this.
    """
    terms = list(problem.terms)
    for position, term in enumerate(terms):
        if isinstance(norm := term.norm, Separable) and not term.constraint:
            single, groups, joint = parts = norm.parts(term.size)
            limits = norm.level * (joint + parts.norms(single))
            if (
                faint := (limits > 0)
                & (limits < FAINT * parts.norms(np.sqrt(term.design.squares(rows**2 + np.mean(rows**2)))))
            ).any():
                firm = SparseGroup(norm.level, single * ~faint[groups], groups, joint * ~faint)
                terms[position] = replace(term, penalties=tuple(firm if p is norm else p for p in term.penalties))
    return None if terms == list(problem.terms) else problem.with_terms(terms)


def _dual_objective(problem: Declaration, u: Array, linear: Array, parts: list[ConjugateBound], point: Point) -> Array:
    shrink = 1 / max(1.0, *(part.dual_norm for part in parts))
    weights, loss = problem.weights, problem.loss
    unit = np.clip(shrink * u / np.where(weights > 0, weights, 1.0), *loss.domain)
    paid = weights @ (loss.conjugate(unit) if loss.is_proven else loss.conjugate_near(unit, point.residuals[-1]))
    for term, part in zip(problem.terms, parts, strict=True):
        paid += shrink * part.rounding + shrink**2 * part.quadratic
        paid += term.norm.conjugate(shrink * part.rest, point.coefs[term.name]) if term.norm else 0.0
    bounds = shrink * linear - paid
    # Rounding in the free directions grows with the distance to the optimum, which the gap measures.
    bounds -= 1e-9 * np.maximum(point.objectives - bounds, 0)
    return np.where(np.isfinite(bounds), bounds, -np.inf)
