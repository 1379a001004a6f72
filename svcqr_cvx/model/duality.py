"""A lower bound on the optimum from any guess at the dual solution.

Every u gives the bound y'u − Σ wᵢ ℓ*(uᵢ/wᵢ) − Σ R*(A'u), the last sum running over terms. The guess is moved
into the loss's domain and made orthogonal to the free columns, and then shrunk until every norm admits it.
Links are further rows, with multipliers of their own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import ColumnSpace, side_by_side
from svcqr_cvx.model.conjugates import ConjugateBound, bound_conjugate, solve_anchor
from svcqr_cvx.model.penalties.separable import Separable, SparseGroup
from svcqr_cvx.model.solution import Coefs, Dual
from svcqr_cvx.model.terms import Term

if TYPE_CHECKING:
    from svcqr_cvx.model.problem import Problem

# The cosine at which a vector counts as orthogonal to a column.
ORTHOGONAL = 1e-14
# A norm's limit, relative to the pull that noise has on its group.
FAINT = 1e-6


class FreeSpace(ColumnSpace):
    """The columns along which coefficients move at no cost."""

    def __init__(self, terms: Sequence[Term], n_rows: int) -> None:
        self._terms = [term for term in terms if term.outside_norm().any()]
        self._directions = [term.free_directions() for term in self._terms]
        pairs = zip(self._terms, self._directions, strict=True)
        super().__init__(side_by_side([t.free_columns(d) for t, d in pairs if d.shape[1]], n_rows))

    def serves(self, terms: Sequence[Term]) -> bool:
        """Whether ``terms`` have this same free space."""
        others = [term for term in terms if term.outside_norm().any()]
        return len(others) == len(self._terms) and all(map(_equally_free, others, self._terms))

    def fit(self, y: Array) -> Coefs:
        """The least-squares fit along these directions, for the terms that have any."""
        coefficients = self.coefficients(y)
        return self.spread(coefficients + self.coefficients(y - self.columns @ coefficients))

    def spread(self, coefficients: Array) -> Coefs:
        """Coefficients of the free columns, as coefficients of the terms that they come from."""
        pieces = np.split(coefficients, np.cumsum([d.shape[1] for d in self._directions]))
        return {t.name: d @ piece for t, d, piece in zip(self._terms, self._directions, pieces, strict=False)}


def _equally_free(a: Term, b: Term) -> bool:
    return (
        (a.name, a.design, a.centring) == (b.name, b.design, b.centring)
        and (a.quadratic and a.quadratic.roughness) is (b.quadratic and b.quadratic.roughness)
        and np.array_equal(a.outside_norm(), b.outside_norm())
    )


def feasible_rows(problem: "Problem", rows: Array) -> Array:
    (low, high), space = problem.box, problem.free_space
    u = np.clip(np.nan_to_num(rows, nan=0.0, posinf=0.0, neginf=0.0), low, high)
    if np.isfinite(problem.loss.domain).all():
        # Moving only the rows with room to spare costs little: theirs are the residuals near zero.
        for _ in range(5):
            if space.overlap(u) <= ORTHOGONAL:
                return u
            room = (u - low) * (high - u) / np.where(high > low, high - low, 1.0)
            u = np.clip(space.remove(u, room), low, high)
    for _ in range(4):
        if space.overlap(u) <= ORTHOGONAL:
            return u
        u = space.remove(u, problem.weights)
        outside = (u < low) | (u > high)
        u = u * (np.clip(u, low, high)[outside] / u[outside]).min(initial=1.0)
    return u if space.overlap(u) <= 100 * ORTHOGONAL else np.zeros_like(u)


def lower_bound(problem: "Problem", coefs: Coefs, dual: Dual, enough: float) -> float:
    """The bound from ``dual``. If it falls short of ``enough``, better anchors are solved for."""
    if problem.links:
        from svcqr_cvx.model.repair import feasible_multipliers

        u, linked = feasible_multipliers(problem, dual.rows, dual.links)
    else:
        u, linked = feasible_rows(problem, dual.rows), np.empty(0)
    pushes, linear = problem.link_forces(linked), float(problem.y @ u + problem.links.target @ linked)
    gross = {term.name: term.design.adjoint(u) for term in problem.terms}
    forces = {t.name: t.project_force(gross[t.name] + pushes.get(t.name, 0.0)) for t in problem.terms}

    def bound_at(anchors: Coefs) -> float:
        parts = [
            bound_conjugate(t, forces[t.name], anchors[t.name], coefs[t.name], float(np.linalg.norm(gross[t.name])))
            for t in problem.terms
        ]
        return _dual_objective(problem, u, linear, parts, coefs)

    anchors = {**coefs, **dual.anchors}
    bound = bound_at(anchors)
    smooth = [term for term in problem.terms if term.quadratic]
    if bound < enough and smooth:
        anchors |= {term.name: solve_anchor(term, forces[term.name], anchors[term.name]) for term in smooth}
        bound = max(bound, bound_at(anchors))
    return bound


def without_faint_norms(problem: "Problem", rows: Array) -> "Problem | None":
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


def _dual_objective(problem: "Problem", u: Array, linear: float, parts: list[ConjugateBound], coefs: Coefs) -> float:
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
