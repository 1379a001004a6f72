"""Proximal Newton on a working set, with block coordinate descent for each step.

    z = argmin ½(z − x)'H(z − x) − g'(z − x) + norms(z),  x ← x + t(z − x)

Here g is the negative gradient of the loss and the quadratics, H is near their Hessian, and t comes from backtracking.
Along a path it keeps the columns, their Gram matrix and the last two solutions, from which it extrapolates.
"""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.columns.descent import block_work
from svcqr_cvx.fast.columns.steps import LEAST_DAMPING, add_rough, newton_steps
from svcqr_cvx.fast.columns.working_columns import WorkingColumns, blocks_of
from svcqr_cvx.fast.smooth_losses import loss_code
from svcqr_cvx.model.designs import Indexed
from svcqr_cvx.model.penalties.separable import Parts, Separable
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution, best_of
from svcqr_cvx.model.solver import Solver
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows

MAX_ITER = 300
LARGEST_BLOCK = 200
NEAR = 0.8
SCOUTING_TOL = 1e-2
# The most entries of sparse columns that may be made dense.
MOST_DENSIFIED = 50_000_000


class ProximalNewton(Solver):
    name, rank, hands_over = "block_descent", 20, True

    def __init__(self) -> None:
        self._set: WorkingColumns | None = None

    def refusal(self, problem: Problem) -> str | None:
        if self._set and self._set.serves(problem):
            self._set.reweigh(problem)
            return None
        if loss_code(problem.loss) is None:
            return "it needs a smoothed or the squared loss"
        for term in problem.terms:
            if term.constraint or isinstance(term.design, Indexed | Windows):
                return f"term {term.name!r} is no set of unconstrained columns"
            if not _separates(term):
                return f"the penalties of term {term.name!r} do not separate into small groups"
            if not term.norm and term.size * len(problem.y) > max(MOST_DENSIFIED, 4 * term.design.nnz):
                return f"term {term.name!r} has too many sparse columns without a norm to screen them"
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        if start and not (self._set and self._set.serves(problem)):
            self._begin(problem, start.coefs)
        limit, n_iter, found = max_iter or MAX_ITER, 0, []
        # The gap is of first order in the error where the decrease of the objective is of second.
        for accuracy in (1e-4 * tol, 1e-7 * tol, 1e-10 * tol, 1e-13 * tol):
            coefs, steps, _ = self._run(problem, max(accuracy, 1e-24), limit - n_iter)
            n_iter += steps
            dual = Dual(problem.weights * problem.loss.derivative(problem.residual(coefs)))
            found.append(Solution(coefs, dual, problem.certify(coefs, dual, tol), self.name, n_iter))
            if found[-1].certificate.certified or n_iter >= limit:
                break
        return best_of(*found)

    def estimate(self, problem: Problem, tol: float, max_iter: int | None) -> Coefs | None:
        coefs, _, converged = self._run(problem, 10 * tol, max_iter or MAX_ITER, rough_check=True)
        return coefs if converged else None

    def _begin(self, problem: Problem, coefs: Coefs | None = None) -> WorkingColumns:
        chosen = self._set = WorkingColumns(problem)
        self._damping, self._levels = 1.0 if problem.loss.domain[1] < np.inf else LEAST_DAMPING, list[Array]()
        x = np.concatenate([(coefs or problem.zeros())[term.name] for term in problem.terms])
        free = np.concatenate([term.outside_norm() for term in problem.terms])
        chosen.admit(np.unique(chosen.shape.groups[free | (x != 0)]))
        chosen.x[:] = x[chosen.index]
        chosen.rows[0] -= chosen.x @ chosen.columns[: len(chosen.x)]
        self._lowest = 1e-30 * problem.loss_of(problem.y)
        self._negative_gradient: Array | None = None
        self._checked_at = np.zeros((2, len(problem.terms)))
        return chosen

    def _run(self, problem: Problem, tol: float, limit: int, rough_check: bool = False) -> tuple[Coefs, int, bool]:
        chosen = self._set if self._set and self._set.serves(problem) else self._begin(problem)
        levels = np.array([[p.level if p else 0.0 for p in (t.norm, t.quadratic)] for t in problem.terms]).T
        chosen.reweigh(problem)
        shape = chosen.shape
        single, joint = levels[0][chosen.term_of] * shape.single, levels[0][chosen.term_of_block] * shape.joint
        limits, code, n_iter = shape._replace(single=single, joint=joint), loss_code(problem.loss), 0
        if self._negative_gradient is not None:
            self._admit(chosen, limits, 0.97)
        # After a long stride more columns will enter, so look for them before finishing without them.
        scouting = bool(self._levels and chosen.outside.any() and (levels[0] < 0.85 * self._levels[-1][0]).any())
        scouting &= len(chosen.x) > 100
        hint, converged = self._extrapolate(chosen, levels), True
        while True:
            if len(chosen.x):
                rough = chosen.rough(levels[1])
                penalties = chosen.starts, single[chosen.index], joint[chosen.blocks], rough
                with_rough = len(chosen.gram) and levels[1].any()
                if with_rough:
                    add_rough(chosen.gram, rough, chosen.starts, 1.0)
                room = (chosen.gram, None) if len(chosen.gram) else (None, np.empty_like(rough))
                state = chosen.columns, chosen.coarse, *room, block_work(rough.shape[1]), chosen.rows, chosen.x, hint
                goal = max(tol, SCOUTING_TOL) if scouting else tol
                steps, self._damping, converged = newton_steps(
                    code, problem.weights, *state, *penalties, self._lowest, self._damping, goal, limit - n_iter
                )
                if with_rough:
                    add_rough(chosen.gram, rough, chosen.starts, -1.0)
                n_iter += steps
            else:
                chosen.rows[1] = problem.weights * problem.loss.derivative(problem.y)
            if not chosen.outside.any() or (
                rough_check and not scouting and self._is_far_from_entering(chosen, limits, levels)
            ):
                break
            self._checked_at = levels
            self._negative_gradient = np.concatenate([term.design.adjoint(chosen.rows[1]) for term in problem.terms])
            if not converged or not (self._admit(chosen, limits, NEAR if scouting else 1.0) or scouting):
                break
            hint, scouting = chosen.x, False
        x = np.zeros(chosen.ends[-1])
        x[chosen.index] = chosen.x
        coefs = {t.name: x[a:b] for t, a, b in zip(problem.terms, chosen.ends, chosen.ends[1:], strict=False)}
        return coefs, n_iter, converged

    def _is_far_from_entering(self, chosen: WorkingColumns, limits: Parts, levels: Array) -> bool:
        """The strong rule, with twice its margin: a gradient seldom grows faster than the level falls. It spares
        the fits of a search a pass over all columns, and the next pass puts right any that it missed."""
        if self._negative_gradient is None or np.count_nonzero(levels[0]) != 1 or levels[1].any():
            return False
        fall = self._checked_at[0].max() / levels[0].max() - 1
        return (
            0 < fall < 0.2
            and not ((chosen.excess(limits, self._negative_gradient, 1 - 2 * fall) > 0) & chosen.outside).any()
        )

    def _admit(self, chosen: WorkingColumns, limits: Parts, share: float) -> bool:
        """If any block's gradient exceeds this share of its limit, take it in with all that are near theirs."""
        assert self._negative_gradient is not None
        if not ((chosen.excess(limits, self._negative_gradient, share) > 0) & chosen.outside).any():
            return False
        excess = chosen.excess(limits, self._negative_gradient, NEAR)
        blocks = np.flatnonzero((excess > 0) & chosen.outside)
        if len(blocks) > (most := max(30, len(chosen.blocks))):
            blocks = np.sort(blocks[np.argsort(-excess[blocks])[:most]])
        chosen.admit(blocks)
        return True

    def _extrapolate(self, chosen: WorkingColumns, levels: Array) -> Array:
        """Go on as the solution last moved, in proportion to the change of level, stopping at zero."""
        hint, x = chosen.x, chosen.x
        if self._levels and (levels == self._levels[-1]).all():
            return hint
        if len(self._levels) == 2:
            before, now = (self._levels[1] - self._levels[0]).ravel(), (levels - self._levels[1]).ravel()
            if 0 < (ratio := now @ before / (before @ before)) < 2:
                hint = x + ratio * (x - chosen.earlier)
                hint[hint * x <= 0] = 0.0
        self._levels, chosen.earlier = [*self._levels[-1:], levels], x.copy()
        return hint


def _separates(term: Term) -> bool:
    if term.norm and not isinstance(term.norm, Separable):
        return False
    groups = blocks_of(term).groups
    small = np.bincount(groups).max(initial=0) <= LARGEST_BLOCK
    if not (small and term.quadratic):
        return bool(small)
    entries = sparse.coo_array(term.quadratic.roughness.matrix)
    return bool((groups[entries.row] == groups[entries.col]).all())
