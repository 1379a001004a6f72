"""The loop of an ADMM: steps, extrapolated in rounds, with ever rarer stops to check them and to rebalance ρ."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.anderson import Anderson


class Iterate(Protocol):
    state: Array

    def step(self) -> None: ...
    def rebalance(self) -> bool: ...


class Schedule(NamedTuple):
    """Checks are ``rounds_per_check`` apart at first, and one round more for every ``slowing`` steps taken."""

    steps_per_round: int
    rounds_per_check: int
    slowing: int
    memory: int


def checkpoints(iterate: Iterate, schedule: Schedule, limit: int) -> Iterator[int]:
    """Step the iterate, and yield the number of steps whenever it is due a check. The last is at ``limit``."""
    anderson, before = Anderson(len(iterate.state), schedule.memory), iterate.state.copy()
    check_at = schedule.steps_per_round * schedule.rounds_per_check
    for n_iter in range(1, limit + 1):
        iterate.step()
        if n_iter in (check_at, limit):
            yield n_iter
            check_at += schedule.steps_per_round * (schedule.rounds_per_check + n_iter // schedule.slowing)
            if iterate.rebalance():
                anderson.reset()
                before[:] = iterate.state
                continue
        if n_iter % schedule.steps_per_round == 0:
            anderson.next(before, iterate.state)
            before[:] = iterate.state
