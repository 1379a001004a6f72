"""Runs a splitting iteration: when to check it, extrapolate it, change its step, and give up on it."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.anderson import Anderson
from svcqr_cvx.fast.general.hand_over import hand_over
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution, first_certified

MAX_ITER = 20_000
# Past this many deviations, the interior point's coupled factor takes more memory than a fit should.
LARGEST_COUPLED = 400_000
# Steps between extrapolations, which cost about as much as one step.
STEPS_PER_ROUND = 4


class Iterate(Protocol):
    problem: Problem
    state: Array
    rho: float

    def step(self) -> float: ...
    def objective(self) -> float: ...
    def parts(self) -> tuple[Array, Array]: ...
    def change_rho(self, rho: float) -> None: ...


def count_deviations(problem: Problem) -> int:
    return sum(term.size for term in problem.terms if not term.is_plain)


def drive(iterate: Iterate, check: Callable[[int], Solution], tol: float, max_iter: int | None) -> Solution:
    """Step until ``check(n_iter)`` certifies.

    Splitting crawls where few residuals are zero and the problem is nearly a linear program. The interior point
    does not mind, so it takes over once splitting has used about as much time as that would.
    """
    size = count_deviations(iterate.problem)
    patience = (max_iter or MAX_ITER) if size > LARGEST_COUPLED else 600 + int(10 * np.sqrt(size))
    found = first_certified(_checked_steps(iterate, check, tol, min(max_iter or patience, patience)))
    return found if size > LARGEST_COUPLED else hand_over(iterate.problem, found, tol, max_iter, count_both=True)


def _checked_steps(iterate: Iterate, check: Callable[[int], Solution], tol: float, limit: int) -> Iterator[Solution]:
    """Yields a checked solution whenever the steps suggest that it may certify, and after the last one."""
    memory = 5 if len(iterate.state) < 3_000_000 else 3  # each step remembered is two copies of the state
    anderson, before = Anderson(len(iterate.state), memory), np.empty_like(iterate.state)
    # The gap is close to a multiple of the squared step. Each check measures that multiple afresh.
    check_below, check_by, checked = None, 400, False
    review_at, earlier = 4 * STEPS_PER_ROUND, None
    for n_iter in range(1, limit + 1):
        if n_iter % STEPS_PER_ROUND == 1:
            before[:] = iterate.state
        movement = iterate.step()
        if check_below is None or (n_iter == review_at and not checked):
            check_below = tol * iterate.objective() / 30
        if movement <= check_below or n_iter in (check_by, limit):
            solution, checked = check(n_iter), True
            yield solution
            check_below = movement * np.clip(0.7 * tol / solution.certificate.shortfall, 0.03, 0.5)
            check_by = n_iter + max(200, n_iter // 4)
        if n_iter % STEPS_PER_ROUND:
            continue
        if n_iter == review_at:
            review_at += min(review_at, 512)
            now = iterate.parts()
            wanted = _balanced(iterate.rho, earlier, now)
            earlier = now
            if wanted != iterate.rho:
                iterate.change_rho(wanted)
                earlier = iterate.parts()
                anderson.reset()
                continue
        anderson.next(before, iterate.state)


def _balanced(rho: float, earlier: tuple[Array, Array] | None, now: tuple[Array, Array]) -> float:
    """Too large a ρ leaves the primal half of the state travelling long after the dual, and too small the reverse."""
    if earlier is None:
        return rho
    primal, dual = (float(np.linalg.norm(a - b)) for a, b in zip(earlier, now, strict=True))
    if primal == 0 or dual == 0 or 1 / 3 < dual / primal < 3:
        return rho
    return rho * float(np.clip(np.sqrt(dual / primal), 1 / 4, 4))
