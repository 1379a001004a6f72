"""When the interior point takes over from a solver that stops short, and when it does not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import svcqr_cvx as sv
from svcqr_cvx.fast.fields.driver import count_deviations
from svcqr_cvx.fast.fields.finish import Finisher
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.penalties.separable import GroupNorm
from tests import problems
from tests.solvers.dispatch import NO_FIELD, STALLED, run


def fields_at(level):
    problem = problems.spatial(0)
    return problem.with_terms(
        term if term.is_plain else replace(term, penalties=(GroupNorm(level), term.quadratic)) for term in problem.terms
    )


@pytest.fixture
def stalling(monkeypatch):
    """A problem, on which splitting never sees its gap close, and the steps that it takes before giving up."""
    check = Finisher.check

    def spoilt(*arguments):
        found = check(*arguments)
        return replace(found, certificate=replace(found.certificate, relative_gap=1.0))

    monkeypatch.setattr(Finisher, "check", spoilt)
    problem = fields_at(0.1)
    return problem, 600 + int(10 * np.sqrt(count_deviations(problem)))


@pytest.mark.parametrize("name", ["auto", "splitting"])
def test_splitting_hands_over_and_counts_the_iterations_of_both(name, stalling):
    problem, patience = stalling
    solution, _, reasons = run(problem, name)
    assert (reasons, solution.solver, solution.certificate.certified) == ({STALLED}, "interior_point", True)
    assert solution.n_iter == patience + sv.solve(problem, "interior_point").n_iter


@pytest.mark.parametrize(("spare", "reasons"), [(-500, set()), (0, set()), (2, {STALLED})])
def test_the_interior_point_gets_what_splitting_leaves_of_max_iter(spare, reasons, stalling):
    problem, patience = stalling
    found = run(problem, "splitting", max_iter=patience + spare)
    assert (found.hand_overs, found.solution.n_iter) == (reasons, patience + spare)


def test_splitting_keeps_a_problem_too_large_for_the_interior_point(stalling, monkeypatch):
    monkeypatch.setattr("svcqr_cvx.fast.fields.driver.LARGEST_COUPLED", 10)
    monkeypatch.setattr("svcqr_cvx.fast.fields.driver.MAX_ITER", 30)
    solution, _, reasons = run(stalling[0], "auto")
    assert (reasons, solution.solver, solution.n_iter) == (set(), "splitting", 30)


def test_fields_that_are_all_zero_leave_the_rest_to_the_interior_point():
    solution, _, reasons = run(fields_at(1e4), "auto")
    assert (reasons, solution.certificate.certified) == ({NO_FIELD}, True)


def test_other_solvers_hand_over_only_under_auto_and_without_max_iter(monkeypatch):
    monkeypatch.setattr("svcqr_cvx.fast.columns.proximal_newton.MAX_ITER", 1)
    problem = problems.linear(0, "logistic", "lasso")
    solution, kind, reasons = run(problem, "auto")
    assert (kind, reasons, solution.certificate.certified) == ("ProximalNewton", {STALLED}, True)
    assert (solution.solver, solution.n_iter) == ("interior_point", sv.solve(problem, "interior_point").n_iter)
    for solution, _, reasons in (run(problem, "block_descent"), run(problem, "auto", max_iter=1)):
        assert (reasons, solution.solver, solution.certificate.certified) == (set(), "block_descent", False)


@pytest.mark.parametrize("name", ["interior_point", "clarabel"])
def test_contradictory_constraints_are_an_error_and_not_a_stall(name):
    problem = problems.linear(0, "check", "none")
    both_ways = LinearConstraint({"intercept": sparse.csr_array([[1.0], [-1.0]])}, np.ones(2))
    with pytest.raises(ValueError, match="contradict each other"):
        sv.solve(sv.Problem(problem.y, problem.loss, problem.terms, couplings=[both_ways]), name)
