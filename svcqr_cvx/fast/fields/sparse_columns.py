"""Fields beside columns with a lasso penalty, by data augmentation and Douglas–Rachford splitting.

    level·|β| = (level/c)·(ρ(cβ) + ρ(−cβ)),  for any c > 0

So the lasso is two more rows of check loss for each column, and that problem is one for splitting. Its near-zero
columns are then dropped and it is solved again, which leaves them exactly zero.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields.working_set import WorkingSet
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.model.designs import Columns, Indexed
from svcqr_cvx.model.penalties.separable import L1
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Dual, Solution
from svcqr_cvx.model.terms import Term


class SparseColumns(WorkingSet):
    rank = 60

    def refusal(self, problem: Problem) -> str | None:
        term = _lasso_term(problem)
        if term is None or not any(other.constraint for other in problem.terms):
            return "it needs fields, and columns with a lasso penalty"
        return super().refusal(problem.with_terms(other for other in problem.terms if other is not term))

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        term = cast(Term, _lasso_term(problem))
        norm = cast(L1, term.norm)
        bounds = norm.level * np.broadcast_to(norm.weights, term.size)
        found = self._solve_with(problem, term, bounds, np.ones(term.size, dtype=bool), tol, max_iter, start)
        kept, n_iter, last = np.abs(term.design.adjoint(found.dual.rows)) >= 0.99 * bounds, found.n_iter, found
        while not kept.all() and found.certificate.certified:
            last = self._solve_with(problem, term, bounds, kept, tol, max_iter, last)
            n_iter += last.n_iter
            # The first dual point is feasible for every column, whichever are kept.
            for dual in (last.dual, found.dual):
                if (certificate := problem.certify(last.coefs, dual, tol, quick=True)).certified:
                    return Solution(last.coefs, dual, certificate, self.name, n_iter)
            excess = np.abs(term.design.adjoint(last.dual.rows)) / np.where(kept, np.inf, bounds)
            kept |= ~kept & (excess >= min(1.0, excess.max()))
        return replace(found, n_iter=n_iter)

    def _solve_with(
        self,
        problem: Problem,
        term: Term,
        bounds: Array,
        kept: Array,
        tol: float,
        max_iter: int | None,
        start: Solution | None,
    ) -> Solution:
        """The solution with only the ``kept`` columns, certified against the whole problem."""
        columns, n = term.design.matrix()[:, kept], len(problem.y)
        penalised = np.flatnonzero(bounds[kept])
        # Rows a fraction of their column's length keep the columns as well conditioned as they were.
        lengths = 0.3 * column_norms(columns)[penalised]
        lengths[lengths == 0] = 1.0
        rows = sparse.csr_array((lengths, (np.arange(len(lengths)), penalised)), shape=(len(lengths), kept.sum()))
        weights, extra = np.tile(bounds[kept][penalised] / lengths, 2), np.zeros(2 * len(lengths))
        stacked = sparse.vstack([columns, rows, -rows], format="csr")
        terms = [Term(term.name, Columns(stacked if sparse.issparse(columns) else stacked.toarray()))]
        index = None
        for other in (other for other in problem.terms if other is not term):
            if other.is_plain:
                padded = sparse.vstack([other.design.matrix(), sparse.csr_array((len(extra), other.size))])
                terms.append(Term(other.name, Columns(padded)))
                continue
            design = cast(Indexed, other.design)
            index = np.r_[design.index, np.arange(len(extra)) % other.size] if index is None else index
            terms.append(replace(other, design=Indexed(np.r_[design.values, extra], index, other.size)))
        lifted = Problem(np.r_[problem.y, extra], problem.loss, terms, np.r_[problem.weights, weights])
        if start is not None:
            middle = weights * sum(problem.loss.domain) / 2
            offset = np.clip(term.design.adjoint(start.dual.rows), -bounds, bounds)[kept][penalised] / (2 * lengths)
            dual = Dual(np.r_[start.dual.rows, middle + np.r_[-offset, offset]])
            start = replace(start, coefs=start.coefs | {term.name: start.coefs[term.name][kept]}, dual=dual)
        solution = super().solve(lifted, tol / 2, max_iter, start)
        coefs = solution.coefs | {term.name: np.zeros(term.size)}
        coefs[term.name][kept] = solution.coefs[term.name]
        dual = Dual(solution.dual.rows[:n], solution.dual.anchors)
        certificate = problem.certify(coefs, dual, tol, quick=not kept.all() or solution.solver == self.name)
        if kept.all() and not certificate.certified:
            certificate = problem.certify(coefs, dual, tol)
        return replace(solution, coefs=coefs, dual=dual, certificate=certificate)


def _lasso_term(problem: Problem) -> Term | None:
    return next((t for t in problem.terms if isinstance(t.norm, L1) and not (t.quadratic or t.constraint)), None)
