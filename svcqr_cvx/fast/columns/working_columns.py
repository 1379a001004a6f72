"""The columns that a path of problems has called for so far, with their Gram matrix."""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.penalties.base import Penalty
from svcqr_cvx.model.penalties.separable import L1, Parts, Separable
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.terms import Term

SINGLE_FROM = 250
WIDEST_GRAM = 3000
"""With more columns than this no Gram matrix is kept, so that memory stays linear in their number."""


def blocks_of(term: Term) -> Parts:
    """The blocks of a term: the groups of its norm, even at level zero, and otherwise single coefficients."""
    norm = next((p for p in term.penalties if isinstance(p, Separable)), None)
    return norm.parts(term.size) if norm else Parts(np.zeros(term.size), np.arange(term.size), np.zeros(term.size))


class WorkingColumns:
    """Coefficients are numbered across all terms, and blocks likewise. Those taken in are stored block by block."""

    def __init__(self, problem: Problem) -> None:
        self.problem, parts = problem, [blocks_of(term) for term in problem.terms]
        sizes, counts = [term.size for term in problem.terms], [len(part.joint) for part in parts]
        self.ends, firsts = np.cumsum([0, *sizes]), np.cumsum([0, *counts])
        groups = np.concatenate([part.groups + first for part, first in zip(parts, firsts, strict=False)])
        self.shape = Parts(np.concatenate([p.single for p in parts]), groups, np.concatenate([p.joint for p in parts]))
        self.term_of, self.term_of_block = (np.repeat(np.arange(len(parts)), count) for count in (sizes, counts))
        self.block_sizes = np.bincount(groups, minlength=firsts[-1])
        self.outside, self._are_single = self.block_sizes > 0, np.array_equal(groups, np.arange(firsts[-1]))
        self.index, self.blocks, self.starts = np.empty(0, np.intp), np.empty(0, np.intp), np.zeros(1, np.intp)
        self.x, self.earlier = np.empty(0), np.empty(0)
        self.columns, self.gram = np.empty((0, len(problem.y))), np.empty((0, 0))
        self.coarse: Array = self.columns
        """The columns in the precision of the Gram matrix."""
        self.rows = np.array([problem.y, 0 * problem.y, 0 * problem.y])
        """The residuals, their multipliers, and the curvatures that the Gram matrix was made with."""
        self._rough = np.zeros((self.ends[-1], self.block_sizes.max()))
        for term, first in zip(problem.terms, self.ends, strict=False):
            if term.quadratic:
                entries = sparse.coo_array(term.quadratic.roughness.matrix)
                self._rough[first + entries.row, _places(groups)[first + entries.col]] = 2 * entries.data

    def serves(self, problem: Problem) -> bool:
        if problem is (mine := self.problem):
            return True
        same_rows = problem.y is mine.y and problem.weights is mine.weights and problem.loss is mine.loss
        return same_rows and len(problem.terms) == len(mine.terms) and all(map(_alike, problem.terms, mine.terms))

    def reweigh(self, problem: Problem) -> None:
        """Take up new weights of a lasso, as the steps of a reweighted one have."""
        for k, (term, known) in enumerate(
            zip(problem.terms, self.problem.terms, strict=True) if problem is not self.problem else ()
        ):
            if term is not known and not all(map(Penalty.same_shape, term.penalties, known.penalties)):
                self.shape.single[self.ends[k] : self.ends[k + 1]] = blocks_of(term).single
        self.problem = problem

    def excess(self, limits: Parts, gradient: Array, share: float) -> Array:
        """How far each block's gradient exceeds a share of what its norms can hold at zero."""
        return (
            np.abs(gradient) - share * (limits.single + limits.joint)
            if self._are_single
            else limits.excess(gradient, share)
        )

    def admit(self, blocks: Array) -> None:
        """Take in the columns of some blocks, given in rising order."""
        self.outside[blocks] = False
        index = blocks
        if not self._are_single:
            index = np.flatnonzero(np.isin(self.shape.groups, blocks))
            index = index[np.argsort(self.shape.groups[index], kind="stable")]
        old, new = len(self.index), len(self.index) + len(index)
        if new > len(self.columns) or old <= SINGLE_FROM < new:
            self._make_room(old, min(max(2 * new, 64), self.ends[-1]), new)
        cuts = np.searchsorted(self.term_of[index], np.arange(len(self.ends)))
        for term, first, a, b in zip(self.problem.terms, self.ends, cuts, cuts[1:], strict=False):
            if b > a:
                self.columns[old + a : old + b] = dense(term.design.take(index[a:b] - first)).T
        if len(self.gram):
            self.coarse[old:new] = self.columns[old:new]
            products = (self.coarse[old:new] * self.rows[2].astype(self.gram.dtype)) @ self.coarse[:new].T
            self.gram[old:new, :new], self.gram[:new, old:new] = products, products.T
        self.index, self.blocks = np.concatenate([self.index, index]), np.concatenate([self.blocks, blocks])
        self.starts = np.concatenate([self.starts, old + np.cumsum(self.block_sizes[blocks])])
        self.x, self.earlier = (np.concatenate([v, np.zeros(len(index))]) for v in (self.x, self.earlier))

    def _make_room(self, old: int, room: int, needed: int) -> None:
        room = room if needed > WIDEST_GRAM else min(room, WIDEST_GRAM)
        # Under a smoothed loss the matrix is only near the Hessian anyway, and half the bytes is twice the speed.
        kind = np.float32 if needed > SINGLE_FROM and isinstance(self.problem.loss, SmoothedLoss) else float
        columns, gram = np.empty((room, self.columns.shape[1])), np.empty((room * (room <= WIDEST_GRAM),) * 2, kind)
        columns[:old] = self.columns[:old]
        if len(gram):
            gram[:old, :old] = self.gram[:old, :old]
        self.columns, self.gram = columns, gram
        self.coarse = columns if kind is float else np.empty(columns[: len(gram)].shape, kind)
        self.coarse[:old] = columns[: min(old, len(self.coarse))]

    def rough(self, levels: Array) -> Array:
        """The rows of the quadratic penalties' Hessian, each from the start of its block."""
        return self._rough[self.index] * levels[self.term_of[self.index], None]


def _places(groups: Array) -> Array:
    """The position of each coefficient within its group."""
    order, places = np.argsort(groups, kind="stable"), np.empty_like(groups)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


def _alike(a: Term, b: Term) -> bool:
    return a is b or (
        (a.name, a.design, a.constraint, len(a.penalties)) == (b.name, b.design, b.constraint, len(b.penalties))
        and (a.quadratic is None or b.quadratic is not None)
        and all(p.same_shape(q) or type(p) is type(q) is L1 for p, q in zip(a.penalties, b.penalties, strict=True))
    )
