"""Choosing among solutions."""

import numpy as np

from svcqr_cvx.model.solution import Certificate, Dual, Solution, best_of, first_certified


def solution(gap, violation=0.0, n_iter=0):
    return Solution({}, Dual(np.zeros(1)), Certificate(1.0, 1 - gap, gap, violation, 1e-6), "any", n_iter)


def test_the_best_has_the_least_of_gap_and_violation_and_the_first_wins_a_tie():
    infeasible, first, second = solution(0.0, 0.5), solution(0.1), solution(0.01, 0.1)
    assert best_of(infeasible, first, second) is first
    assert best_of(second, first) is second


def test_no_iterate_is_taken_after_one_that_certifies():
    iterates = iter([solution(0.1, n_iter=1), solution(1e-7, n_iter=2), solution(0.0, n_iter=3)])
    assert (first_certified(iterates).n_iter, next(iterates).n_iter) == (2, 3)


def test_if_none_certifies_the_best_has_the_iterations_of_the_last():
    found = first_certified(solution(gap, n_iter=k) for k, gap in enumerate([0.3, 0.1, 0.2], 1))
    assert (found.certificate.relative_gap, found.n_iter) == (0.1, 3)
