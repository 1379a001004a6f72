"""Fast and conic solvers on seeded random problems: all certify, and no bound exceeds any objective."""

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from tests import problems
from tests.solvers import dispatch

LOCAL = {
    ("check", "none"): dispatch.LOCAL_QUANTILE,
    ("check", "within"): dispatch.LOCAL_QUANTILE_NORMS,
    ("check", "across"): dispatch.LOCAL_QUANTILE_NORMS,
    ("squared", "none"): dispatch.LOCAL_SQUARES,
    ("squared", "within"): dispatch.LOCAL_SQUARES,
    ("squared", "across"): dispatch.LOCAL_SQUARES_ACROSS,
}
# The seeds at which a combination happens to be one kind of term, with no constraint but centring.
SIMPLE_COMBINATIONS = {8: dispatch.SMOOTH_STEPS, 10: dispatch.FIELDS, 22: dispatch.SMOOTH_STEPS}


def agree(problem, family, *solvers):
    runs = dispatch.certified_runs(problem, family, ("clarabel", *solvers))
    found = [run.solution.certificate for run in runs.values()]
    objectives = [certificate.objective for certificate in found]
    assert max(objectives) - min(objectives) <= 1e-6 * min(objectives)
    # A point that breaks a constraint within the tolerance can lie that far below the optimum.
    assert max(c.lower_bound for c in found) <= min(c.objective * (1 + 1e-11 + 10 * c.violation) for c in found)


def steps_family(loss):
    return dispatch.QUANTILE_STEPS if loss == "check" else dispatch.SMOOTH_STEPS


@pytest.mark.parametrize("seed", range(16))
def test_spatial(seed):
    agree(problems.spatial(seed), dispatch.FIELDS, "interior_point", "splitting", "admm", "smoothed_gradient")


@pytest.mark.parametrize("loss", problems.LOSSES)
@pytest.mark.parametrize("penalty", problems.PENALTIES)
@pytest.mark.slow
def test_linear(loss, penalty):
    seed = 8 * problems.PENALTIES.index(penalty) + problems.LOSSES.index(loss)
    problem = problems.linear(seed, loss, penalty)
    if loss == "check":
        agree(problem, dispatch.PLAIN_QUANTILE if penalty == "none" else dispatch.GENERAL, "interior_point")
    else:
        agree(problem, dispatch.SMOOTH_COLUMNS, "interior_point", "lamm")


@pytest.mark.parametrize("loss", problems.LOSSES)
def test_additive(loss):
    agree(problems.additive(problems.LOSSES.index(loss), loss), steps_family(loss), "interior_point", "block_descent")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("loss", "norms"), LOCAL)
def test_local(seed, loss, norms):
    agree(problems.local(seed, loss, norms), LOCAL[loss, norms], "interior_point", *(["mm"] if loss == "check" else []))


@pytest.mark.parametrize("seed", range(40))
def test_any_combination_of_pieces(seed):
    agree(problems.combination(seed), SIMPLE_COMBINATIONS.get(seed, dispatch.GENERAL))


@pytest.mark.parametrize("loss", ["check", "squared", "gaussian"])
def test_working_sets_of_knots_and_columns(loss):
    rng = np.random.default_rng(1)
    steps, columns = problems.step_term(rng, 400, "f"), problems.column_term(rng, 400, "sparse_group")
    problem = problems.assemble(rng, loss, [steps[0], columns[0]], steps[1] + columns[1])
    start = sv.solve(problem, tol=1e-2)
    assert PathSolver("interior_point").solve(problem, start).certificate.certified
    agree(problems.additive(2, loss, n=600), steps_family(loss), "interior_point")


@pytest.mark.parametrize(("quantile", "tied"), [(0.5, False), (0.02, False), (0.7, True)])
def test_many_rows_are_pooled_without_changing_the_answer(quantile, tied):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(6000), rng.normal(size=(6000, 2)), rng.random(6000) < 0.002]
    y = x.sum(axis=1) + rng.standard_cauchy(6000)
    x, y = (x.round(), y.round()) if tied else (x, y)
    agree(sv.Problem(y, CheckLoss(quantile), [Term("x", Columns(x))], rng.integers(0, 3, 6000)), dispatch.MANY_ROWS)


def test_too_many_columns_for_a_gram_matrix(monkeypatch):
    monkeypatch.setattr("svcqr_cvx.fast.columns.working_columns.WIDEST_GRAM", 4)
    for seed, penalty in enumerate(["group", "elastic_net"]):
        agree(problems.linear(seed, "logistic", penalty), dispatch.SMOOTH_COLUMNS, "block_descent")


def test_scs_and_osqp():
    agree(problems.linear(0, "check", "elastic_net"), dispatch.GENERAL, "scs", "osqp")
    with pytest.raises(ValueError, match="only quadratic programs"):
        sv.solve(problems.linear(0, "check", "group"), "osqp")
