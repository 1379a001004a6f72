"""Backfitting, or block coordinate descent over step functions: Algorithm 2 of Man, Pan, Tan and Zhou.

    x ← argmin_z ½Σₖ dₖ(zₖ − xₖ − gₖ/dₖ)² + level·TV(z)

for each function in turn, where gₖ sums wℓ'(r) over the rows of step k and dₖ their damped curvatures. Sweeps are
extrapolated. The check loss is reached by the method of multipliers, whose inner problems are smooth.
"""

from typing import cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.anderson import Anderson
from svcqr_cvx.fast.smooth_losses import damp, evaluate, loss_code
from svcqr_cvx.linalg.compiling import compiled, helper
from svcqr_cvx.linalg.dynamic_programme import fuse
from svcqr_cvx.linalg.small import copy, fill, longest_run
from svcqr_cvx.model.designs import Indexed
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.variation import Fused
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution, best_of
from svcqr_cvx.model.solver import Solver, free_fit, typical_size


class Backfitting(Solver):
    name, rank, hands_over = "block_descent", 30, True

    def suits(self, problem: Problem) -> bool:
        return not problem.loss.kinked

    def refusal(self, problem: Problem) -> str | None:
        if loss_code(problem.loss) is None and not isinstance(problem.loss, CheckLoss):
            return "it needs the check, a smoothed or the squared loss"
        plain = [term for term in problem.terms if term.is_plain]
        if len(plain) != 1 or plain[0].size != 1 or (plain[0].design.apply(np.ones(1)) != 1).any():
            return "it needs an intercept and step functions"
        for term in (term for term in problem.terms if not term.is_plain):
            is_step = isinstance(term.design, Indexed) and (term.design.values == 1).all()
            if not is_step or term.quadratic or not isinstance(term.norm, Fused):
                return f"term {term.name!r} is no step function with a fused penalty"
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        iterate, limit, check_at = _Iterate(problem, start), max_iter or (100_000 if problem.loss.kinked else 5000), 5
        anderson, found = Anderson(len(iterate.state), memory=10), list[Solution]()
        for n_iter in range(1, limit + 1):
            before = iterate.state.copy()
            iterate.step()
            if n_iter in (check_at, limit):
                coefs, dual = iterate.coefs(), Dual(iterate.u.copy())
                found.append(Solution(coefs, dual, problem.certify(coefs, dual, tol), self.name, n_iter))
                found = [best_of(*found)]
                if found[0].certificate.certified:
                    break
                check_at += 5 + n_iter // 8
            anderson.next(before, iterate.state)
        return found[0]


class _Iterate:
    """The state holds the steps, each with its share of the intercept, and for the check loss a shift of each row."""

    def __init__(self, problem: Problem, start: Solution | None) -> None:
        self.problem, n = problem, len(problem.y)
        self.terms = [term for term in problem.terms if not term.is_plain]
        self.intercept = next(term.name for term in problem.terms if term.is_plain)
        coefs = start.coefs if start else free_fit(problem)
        self.base = float(coefs[self.intercept][0])
        self.ends = np.cumsum([0, 1, *(term.size for term in self.terms)])
        self.index = np.array([np.zeros(n, np.intp), *(cast(Indexed, t.design).index for t in self.terms)], np.intp)
        self.levels = np.array([0.0, *(t.norm.level for t in self.terms if t.norm)])
        self.state = np.concatenate([[0.0], *(coefs[t.name] for t in self.terms), np.zeros(n * problem.loss.kinked)])
        self.u, self.code = np.empty(n), loss_code(problem.loss)
        if isinstance(problem.loss, CheckLoss):
            # The Moreau envelope of the check loss is its smoothing by a uniform kernel, moved sideways.
            self.code = (4, float(problem.loss.quantile), 0.3 * typical_size(problem.residual(coefs)))

    def step(self) -> None:
        problem, (steps, shift) = self.problem, np.split(self.state, [self.ends[-1]])
        target = problem.y - self.base + (shift if len(shift) else 0.0)
        for _ in range(4 if len(shift) else 1):
            _sweep(self.code, target, problem.weights, self.index, self.ends, self.levels, steps, self.u)
        if len(shift):
            assert self.code is not None
            shift[:] = (
                2 * self.code[2] * (self.u / np.where(problem.weights > 0, problem.weights, 1) + 0.5 - self.code[1])
            )

    def coefs(self) -> Coefs:
        offset, *steps = np.split(self.state[: self.ends[-1]], self.ends[1:-1])
        coefs = {t.name: t.project(x) * bool(np.ptp(x)) for t, x in zip(self.terms, steps, strict=True)}
        moved = sum(x[0] - coefs[t.name][0] for t, x in zip(self.terms, steps, strict=True))
        return coefs | {self.intercept: self.base + offset + moved}


@compiled
def _sweep(
    code: tuple[int, float, float],
    target: Array,
    weights: Array,
    index: Array,
    ends: Array,
    levels: Array,
    steps: Array,
    u: Array,
) -> None:
    n, widest = len(target), longest_run(ends)
    residual, moved, curvature = np.empty(n), np.empty(n), np.empty(n)
    stiffness, wanted = np.empty(widest), np.empty(widest)
    copy(residual, target, n)
    for j in range(len(index)):
        for i in range(n):
            residual[i] -= steps[ends[j] + index[j, i]]
    loss = evaluate(code, residual, weights, u, curvature)
    for j in range(len(index)):
        x, damping = steps[ends[j] : ends[j + 1]], 0.05
        before = loss + levels[j] * _variation(x)
        while True:
            damp(code, residual, weights, damping, curvature)
            fill(stiffness, 0.0, len(x))
            fill(wanted, 0.0, len(x))
            floor = 0.0
            for i in range(n):
                stiffness[index[j, i]] += curvature[i]
                wanted[index[j, i]] += u[i]
                floor += 1e-12 * curvature[i] / n
            for k in range(len(x)):
                stiffness[k] += floor
                wanted[k] = x[k] + wanted[k] / stiffness[k]
            new = fuse(wanted[: len(x)], stiffness, levels[j])
            for i in range(n):
                moved[i] = residual[i] - (new[index[j, i]] - x[index[j, i]])
            loss = evaluate(code, moved, weights, u, curvature)
            if loss + levels[j] * _variation(new) <= before * (1 + 1e-13) or damping > 100:
                break
            evaluate(code, residual, weights, u, curvature)
            damping *= 6
        copy(x, new, len(x))
        residual, moved = moved, residual


@helper
def _variation(x: Array) -> float:
    total = 0.0
    for k in range(1, len(x)):
        total += abs(x[k] - x[k - 1])
    return total
