"""A lower bound on the optimum from any guess at the dual solution.

Every u gives the bound y'u − Σ wᵢ ℓ*(uᵢ/wᵢ) − Σ R*(A'u), the last sum running over terms. The guess is moved
into the loss's domain and made orthogonal to the free columns, and then shrunk until every norm admits it.
Linear constraints are further rows, with multipliers of their own.
"""

from dataclasses import replace

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.penalties.separable import Separable, SparseGroup
from svcqr_cvx.model.proof.conjugates import ConjugateBound, bound_conjugate, solve_anchor
from svcqr_cvx.model.proof.repair import feasible_multipliers, feasible_rows
from svcqr_cvx.model.solution import Coefs, Dual

# A norm's limit, relative to the gradient that noise gives its group.
FAINT = 1e-6


def lower_bound(problem: Declaration, coefs: Coefs, dual: Dual, enough: float) -> float:
    """The bound from ``dual``. If it falls short of ``enough``, better anchors are solved for."""
    if problem.linear_constraints:
        u, mu = feasible_multipliers(problem, dual.rows, dual.links)
    else:
        u, mu = feasible_rows(problem, dual.rows), np.empty(0)
    from_constraints = problem.negative_constraint_gradients(mu)
    linear = float(problem.y @ u + problem.linear_constraints.target @ mu)
    gross = {term.name: term.design.adjoint(u) for term in problem.terms}
    negative_gradients = {
        t.name: t.project_gradient(gross[t.name] + from_constraints.get(t.name, 0.0)) for t in problem.terms
    }

    def bound_at(anchors: Coefs) -> float:
        parts = [
            bound_conjugate(
                t, negative_gradients[t.name], anchors[t.name], coefs[t.name], float(np.linalg.norm(gross[t.name]))
            )
            for t in problem.terms
        ]
        return _dual_objective(problem, u, linear, parts, coefs)

    anchors = {**coefs, **dual.anchors}
    bound = bound_at(anchors)
    smooth = [term for term in problem.terms if term.quadratic]
    if bound < enough and smooth:
        anchors |= {term.name: solve_anchor(term, negative_gradients[term.name], anchors[term.name]) for term in smooth}
        bound = max(bound, bound_at(anchors))
    return bound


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


def _dual_objective(problem: Declaration, u: Array, linear: float, parts: list[ConjugateBound], coefs: Coefs) -> float:
    shrink = 1 / max(1.0, *(part.dual_norm for part in parts))
    weights = problem.weights
    unit = np.clip(shrink * u / np.where(weights > 0, weights, 1.0), *problem.loss.domain)
    loss = problem.loss
    paid = weights @ (loss.conjugate(unit) if loss.is_proven else loss.conjugate_near(unit, problem.residual(coefs)))
    for term, part in zip(problem.terms, parts, strict=True):
        paid += shrink * part.rounding + shrink**2 * part.quadratic
        paid += term.norm.conjugate(shrink * part.rest, coefs[term.name]) if term.norm else 0.0
    bound = float(shrink * linear - paid)
    return bound if np.isfinite(bound) else -np.inf
