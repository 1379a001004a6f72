"""The model that a penalised fit selected, without the penalties that selected it."""

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.column_space import side_by_side
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import GroupNorm, Separable
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term


class Support:
    """The coefficients that are non-zero or that no norm holds. With ``smooth``, quadratic penalties stay."""

    def __init__(self, whole: Problem, coefs: Coefs, smooth: bool) -> None:
        self.columns = {t.name: _selected(t, coefs[t.name]) for t in whole.terms}
        self.whole = whole
        terms = [_restricted(t, self.columns[t.name], smooth) for t in whole.terms if len(self.columns[t.name])]
        self.problem = Problem(whole.y, whole.loss, terms, whole.weights)
        self.is_refit = any(term.norm or (term.quadratic and not smooth) for term in whole.terms)

    def expand(self, coefs: Coefs) -> Coefs:
        """Coefficients of the refit, with zeros for all that it leaves out."""
        whole = self.whole.zeros()
        for name, values in coefs.items():
            whole[name][self.columns[name]] = values
        return whole

    def design(self) -> Matrix:
        return side_by_side([term.design.matrix() for term in self.problem.terms], len(self.problem.y))

    def hessian(self) -> Array | None:
        """Of the quadratic penalties, if any is left."""
        pairs = [(term.quadratic, term.size) for term in self.problem.terms]
        blocks = [2 * q.level * q.roughness.matrix.toarray() if q else np.zeros((size, size)) for q, size in pairs]
        return linalg.block_diag(*blocks) if any(q for q, _ in pairs) else None


def _selected(term: Term, x: Array) -> Array:
    """A curve stays whole even if one of its coefficients happens to be zero: its roughness needs them all."""
    kept = (x != 0) | term.outside_norm()
    if term.quadratic and isinstance(term.norm, GroupNorm):
        parts = term.norm.parts(term.size)
        kept = (parts.norms(1.0 * kept) > 0)[parts.groups]
    return np.flatnonzero(kept)


def _restricted(term: Term, columns: Array, smooth: bool) -> Term:
    design = Columns(term.design.take(columns))
    if not (smooth and term.quadratic):
        return Term(term.name, design)
    roughness = term.quadratic.roughness
    null_space = roughness.null_space[columns]
    restricted = Roughness(roughness.root[:, columns], null_space[:, abs(null_space).sum(axis=0) > 0], roughness.symbol)
    # At level zero a norm still tells solvers which coefficients form a block.
    groups = [p.parts(term.size).groups[columns] for p in term.penalties if isinstance(p, Separable)]
    blocks = [GroupNorm(0.0, np.unique(numbers, return_inverse=True)[1]) for numbers in groups]
    return Term(term.name, design, (*blocks, Quadratic(term.quadratic.level, restricted)))
