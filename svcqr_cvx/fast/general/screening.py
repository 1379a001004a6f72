"""Working sets: the groups, knots and coupling rows that a solution may need, and the smaller problem on them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.penalties.base import Penalty
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import Separable, SparseGroup
from svcqr_cvx.model.penalties.variation import Fused
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.solver import free_fit, typical_size
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows

NEAR = 0.9
"""A group joins along with the violators when its gradient is this fraction of what its norm can hold."""


class _Groups:
    """The groups of one term that may be non-zero."""

    def __init__(self, term: Term, x: Array) -> None:
        assert isinstance(term.norm, Separable)
        self.term, self.level, self.parts = term, term.norm.level, term.norm.parts(term.size)
        self.kept = self.parts.norms((x != 0) + 1.0 * term.outside_norm()) > 0

    def admit(self, negative_gradient: Array) -> bool:
        """Let in the groups with the largest gradients. Returns whether any left out was over its limit."""
        violated = (self.parts.excess(negative_gradient, self.level)[~self.kept] > 0).any()
        limit = self.parts.joint + self.parts.norms(self.parts.single)
        urgency = np.where(
            self.kept, 0.0, self.parts.excess(negative_gradient, NEAR * self.level) / np.where(limit > 0, limit, 1)
        )
        self._wanted = np.argsort(-urgency)[: min(max(20, self.kept.sum()), (urgency > 0).sum())]
        return bool(violated)

    def grow(self) -> None:
        self.kept[self._wanted] = True

    def reduced(self) -> tuple[Term | None, Sparse]:
        term, (single, groups, joint) = self.term, self.parts
        columns = np.flatnonzero(self.kept[groups])
        expand = sparse.eye_array(term.size, format="csc")[:, columns]
        if len(columns) in (0, term.size):
            return term if len(columns) else None, expand
        numbers = (np.cumsum(self.kept) - 1)[groups[columns]]
        penalties: list[Penalty] = [SparseGroup(self.level, single[columns], numbers, joint[self.kept])]
        return Term(term.name, Columns(term.design.take(columns)), (*penalties, *_quadratic(term, expand))), expand


class _Knots:
    """The places where one fused term may jump."""

    def __init__(self, term: Term, x: Array) -> None:
        assert term.norm is not None
        self.term, self.level, self.kept, self._rounds = term, term.norm.level, np.diff(x) != 0, 0

    def admit(self, negative_gradient: Array) -> bool:
        """Where the running sum of the gradient passes the level, let in its peaks."""
        self._height = height = np.abs(np.cumsum(negative_gradient)[:-1]) / self.level
        stretch = np.cumsum(self.kept | (height <= 1))
        over = np.flatnonzero((height > 1) & ~self.kept)
        ranked = over[np.lexsort((-height[over], stretch[over]))]
        padded = np.r_[0.0, height, 0.0]
        ranked = ranked[
            (height[ranked] >= padded[ranked]) & (height[ranked] >= padded[ranked + 2]) | (self._rounds > 8)
        ]
        place = np.arange(len(ranked)) - np.searchsorted(stretch[ranked], stretch[ranked])
        self._wanted = ranked[place < 3] if len(ranked) else over
        return bool(len(over))

    def grow(self) -> None:
        self._rounds += 1
        if 1 < self._rounds < 8:  # dropping knots for ever could cycle
            self.kept &= self._height > NEAR
        self.kept[self._wanted] = True

    def reduced(self) -> tuple[Term | None, Sparse]:
        term, run = self.term, np.r_[0, np.cumsum(self.kept)]
        expand = sparse.csr_array((np.ones(term.size), run, np.arange(term.size + 1)))
        if not self.kept.any():
            return None, expand[:, :0]
        assert term.norm is not None and term.constraint is not None
        design, centred = Columns(term.design.matrix() @ expand), Centred(term.constraint.normal @ expand)
        return Term(term.name, design, (term.norm, *_quadratic(term, expand)), centred), expand


def _quadratic(term: Term, expand: Sparse) -> list[Penalty]:
    return (
        [Quadratic(term.quadratic.level, Roughness(term.quadratic.roughness.root @ expand))] if term.quadratic else []
    )


class Screen:
    """What is left out of a problem. A small one with no start to go by is taken whole."""

    def __init__(self, problem: Problem, start: Solution | None) -> None:
        self.problem, self._sets = problem, dict[str, _Groups | _Knots]()
        self._rows = [np.ones(len(coupling.target), dtype=bool) for coupling in problem.couplings]
        size = sum(term.size for term in problem.terms)
        if (
            size <= 40
            or (start is None and len(problem.y) * size**2 <= 1e8)
            or not any(t.is_plain for t in problem.terms)
        ):
            return
        coefs = start.coefs if start else free_fit(problem)
        for term in (
            term for term in problem.terms if not term.linear_constraints and not isinstance(term.design, Windows)
        ):
            if isinstance(term.norm, Fused):
                self._sets[term.name] = _Knots(term, coefs[term.name])
            elif isinstance(term.norm, Separable) and (start or not term.constraint):
                self._sets[term.name] = _Groups(term, coefs[term.name])
        if start:
            self._rows = [np.full(len(coupling.target), np.isinf(coupling.low)) for coupling in problem.couplings]
        slopes = problem.weights * problem.loss.derivative(problem.residual(coefs))
        self._review(
            coefs, Dual(start.dual.rows if start else slopes - problem.weights * slopes.sum() / problem.weights.sum())
        )
        self._grow()

    @property
    def is_whole(self) -> bool:
        return all(kept.all() for kept in (*(s.kept for s in self._sets.values()), *self._rows))

    def reduced(self) -> Problem:
        problem, self._expand, terms = self.problem, dict[str, Sparse](), list[Term | None]()
        for term in problem.terms:
            if term.name in self._sets:
                smaller, self._expand[term.name] = self._sets[term.name].reduced()
            terms.append(smaller if term.name in self._sets else term)
        names, couplings = {term.name for term in terms if term}, []
        for coupling, rows in zip(problem.couplings, self._rows, strict=True):
            matrices = {
                k: m[rows] @ self._expand[k] if k in self._expand else m[rows] for k, m in coupling.matrices.items()
            }
            if rows.any():
                couplings.append(
                    replace(
                        coupling,
                        matrices={k: matrices[k] for k in matrices if k in names},
                        target=coupling.target[rows],
                    )
                )
        return Problem(problem.y, problem.loss, filter(None, terms), problem.weights, couplings)

    def expanded(self, coefs: Coefs, dual: Dual) -> tuple[Coefs, Dual]:
        """A solution of the reduced problem, as one of the whole."""
        whole = self.problem.zeros() | {k: self._expand[k] @ x if k in self._expand else x for k, x in coefs.items()}
        if not self.problem.linear_constraints:
            return whole, dual
        mu, own = (
            np.zeros(len(self.problem.linear_constraints)),
            len(self.problem.linear_constraints) - sum(map(len, self._rows)),
        )
        mu[np.concatenate([np.ones(own, dtype=bool), *self._rows])] = () if dual.links is None else dual.links
        return whole, Dual(dual.rows, links=mu)

    def widen(self, coefs: Coefs, dual: Dual) -> bool:
        """Let in whatever this solution of the reduced problem shows to be missing. False if nothing is."""
        if missing := self._review(coefs, dual):
            self._grow()
        return missing

    def _review(self, coefs: Coefs, dual: Dual) -> bool:
        from_constraints = self.problem.negative_constraint_gradients(dual.links)
        missing, self._near = False, []
        for name, chosen in self._sets.items():
            missing |= chosen.admit(
                chosen.term.negative_gradient(coefs[name], dual.rows, from_constraints.get(name, 0.0))
            )
        for coupling, rows in zip(self.problem.couplings, self._rows, strict=True):
            breach = coupling.residual(coefs)
            missing |= bool((breach[~rows] > 0).any())
            self._near.append(breach > -0.1 * typical_size(breach))
        return missing

    def _grow(self) -> None:
        for chosen in self._sets.values():
            chosen.grow()
        self._rows = [rows | near for rows, near in zip(self._rows, self._near, strict=True)]
