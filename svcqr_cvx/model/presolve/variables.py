"""A change of variables that removes large offsets and near dependence among columns.

Every column may lose a combination of the free columns, and the response a constant. Only the free coefficients then
differ between the two problems, so the penalties, the residuals and the multipliers are the same in both.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.accurate import accurate_product
from svcqr_cvx.linalg.column_space import dense, with_columns
from svcqr_cvx.model.designs import Columns, Design
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows

LARGE_OFFSET = 1e3
"""In units of a column's range."""


class Rebased:
    """The variables of a path of problems.

    It works on tables: the design of each term with columns of its own, or the ``x`` that windows share. Their columns
    are numbered end to end, and ``_loose`` lists those that are free.
    """

    def __init__(self, problem: Problem) -> None:
        self._given, self._designs, self._y = problem, dict[str, Design](), problem.y
        self._terms = [term for term in problem.terms if _table(problem, term) is not None]
        self._masks = [_free(term) for term in self._terms]
        self._ends = np.cumsum([0, *map(len, self._masks)])
        self._loose = np.flatnonzero(np.concatenate([np.empty(0, bool), *self._masks]))
        self._separation: Any = None
        self._shifts, self._origin, self._constant = np.zeros(self._ends[-1]), 0.0, 0
        if self._loose.size:
            tables = [_table(problem, term) for term in self._terms]
            loose = [term for term, mask in zip(self._terms, self._masks, strict=True) if mask.any()]
            space = problem.with_terms(loose).free_space
            self._separation = space.separation if getattr(space, "is_even", True) else None
            self._find_offsets(tables)
            self._make_designs(tables)
        if self:
            self._stand_in = Problem(self._y, problem.loss, (), problem.weights)

    def __bool__(self) -> bool:
        return bool(self._designs or self._origin)

    def _find_offsets(self, tables: list[Matrix]) -> None:
        """Of the response and the penalised columns, if a free column of ones can take them up."""
        first = np.concatenate([dense(table[:1])[0] for table in tables])
        last = np.concatenate([dense(table[-1:])[0] for table in tables])
        y, suspects = self._y, LARGE_OFFSET * np.abs(first - last) < np.abs(first)
        has_offset = (
            abs(y[0]) > LARGE_OFFSET * abs(y[0] - y[-1]) and abs(np.median(y)) > LARGE_OFFSET * self._given.spread()
        )
        if not (has_offset or np.delete(suspects, self._loose).any()):
            return
        ranges = np.full(len(first), np.inf)
        for table, start, end in zip(tables, self._ends, self._ends[1:], strict=False):
            own = np.flatnonzero(suspects[start:end])
            ranges[start + own] = np.ptp(dense(table[:, own]), axis=0)
        if not (ones := self._loose[(ranges[self._loose] == 0) & (first[self._loose] == 1)]).size:
            return
        self._constant, self._shifts = int(ones[0]), first * (LARGE_OFFSET * ranges < np.abs(first))
        self._shifts[self._loose] = 0.0
        if has_offset:
            self._origin = float(np.median(y))
            self._y = y - self._origin

    def _make_designs(self, tables: list[Matrix]) -> None:
        found = self._separation
        moved = self._loose[found.moved] if found else np.empty(0, np.intp)
        for term, table, start, end in zip(self._terms, tables, self._ends, self._ends[1:], strict=False):
            shifted, own = np.flatnonzero(self._shifts[start:end]), (moved >= start) & (moved < end)
            if shifted.size:
                table = with_columns(table, shifted, dense(table[:, shifted]) - self._shifts[start + shifted])
            if own.any():
                table = with_columns(table, moved[own] - start, found.usable.columns[:, found.moved[own]])
            if shifted.size or own.any():
                self._designs[term.name] = (
                    term.design.with_x(table) if isinstance(term.design, Windows) else Columns(table)
                )

    def serves(self, problem: Problem) -> bool:
        given = self._given
        return (
            problem.y is given.y
            and problem.weights is given.weights
            and problem.loss is given.loss
            and len(problem.terms) == len(given.terms)
            and all(a is b or _alike(a, b) for a, b in zip(problem.terms, given.terms, strict=True))
        )

    def problem(self, problem: Problem) -> Problem:
        if not self:
            return problem
        terms = [replace(term, design=self._designs.get(term.name, term.design)) for term in problem.terms]
        if not self.rewrites_constraints(problem):
            self._stand_in.couplings = problem.couplings
            return self._stand_in.with_terms(terms)
        # A constraint on one term's coefficients now spans several terms. Its rows keep their order.
        couplings = map(self._rewritten, problem.linear_constraints.each)
        return Problem(self._y, problem.loss, map(_without_rows, terms), problem.weights, couplings)

    def rewrites_constraints(self, problem: Problem) -> bool:
        changed = {term.name for term, mask in zip(self._terms, self._masks, strict=True) if mask.any()}
        return bool(self and changed & set(problem.linear_constraints.matrices))

    def _rewritten(self, constraint: LinearConstraint) -> LinearConstraint:
        height = len(constraint.target)
        blocks = [constraint.matrices.get(term.name, sparse.csr_array((height, term.size))) for term in self._terms]
        rows = sparse.hstack(blocks, format="csc")
        constant = rows[:, [self._constant]]
        if found := self._separation:
            values = accurate_product(rows[:, self._loose], found.transform)[0]
            rows = with_columns(rows, self._loose[found.moved], values)
        rows = sparse.csr_array(rows - constant @ sparse.csr_array(self._shifts[None]))
        own = {t.name: rows[:, a:b] for t, a, b in zip(self._terms, self._ends, self._ends[1:], strict=False)}
        target = constraint.target - self._origin * constant.toarray()[:, 0]
        return replace(constraint, matrices={**constraint.matrices, **own}, target=target)

    def outward(self, coefs: Coefs) -> Coefs:
        """From coefficients of the stand-in to those of the given problem."""
        if not self:
            return coefs
        first, found = self._terms[0], self._separation
        x = np.hstack(
            [coefs[t.name].reshape(-1, len(m)) for t, m in zip(self._terms, self._masks, strict=True) if t.size]
        )
        # A window has a row of x for its values, and then one for each of its slopes.
        x[:: first.design.layout[1] if isinstance(first.design, Windows) else 1, self._constant] += self._origin
        x[:, self._constant] -= x @ self._shifts
        if found:
            loose = x[:, self._loose]
            x[:, self._loose] = found.restore(loose[0]) if len(x) == 1 else found.expand(loose)
        pieces = np.split(x, self._ends[1:-1], axis=1)
        return coefs | {term.name: piece.ravel() for term, piece in zip(self._terms, pieces, strict=True)}


def _table(problem: Problem, term: Term) -> Matrix | None:
    if isinstance(term.design, Windows):
        return term.design.x if len(problem.terms) == 1 and not problem.linear_constraints else None
    return term.design.matrix() if term.design.has_own_units else None


def _free(term: Term) -> Array:
    """A mask of the columns of a term's table that no penalty or centring acts on."""
    width = term.design.layout[2] if isinstance(term.design, Windows) else term.size
    if term.quadratic or term.constraint or not width:
        return np.zeros(width, bool)
    return np.asarray(term.outside_norm().reshape(-1, width).all(axis=0))


def _alike(a: Term, b: Term) -> bool:
    if a.design is not b.design or a.constraint is not b.constraint or bool(a.quadratic) != bool(b.quadratic):
        return False
    return bool(a.norm and b.norm and a.norm.same_shape(b.norm)) or np.array_equal(a.outside_norm(), b.outside_norm())


def _without_rows(term: Term) -> Term:
    kept = tuple(penalty for penalty in (term.norm, term.quadratic) if penalty)
    return replace(term, penalties=kept, constraint=term.centring, limits=())
