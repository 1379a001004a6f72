"""Fast and conic solvers on seeded random problems: all certify, and no bound exceeds any objective."""

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from tests import problems


def agree(problem, *solvers):
    found = [
        sv.solve(problem, solver).certificate
        for solver in ("clarabel", "auto", *solvers)
        if PathSolver(solver).accepts(problem)
    ]
    assert all(certificate.certified for certificate in found)
    objectives = [certificate.objective for certificate in found]
    assert max(objectives) - min(objectives) <= 1e-6 * min(objectives)
    # A point that breaks a constraint within the tolerance can lie that far below the optimum.
    assert max(c.lower_bound for c in found) <= min(c.objective * (1 + 1e-11 + 10 * c.violation) for c in found)


@pytest.mark.parametrize("seed", range(16))
def test_spatial(seed):
    agree(problems.spatial(seed), "interior_point", "admm", "smoothed_gradient")


@pytest.mark.parametrize("loss", problems.LOSSES)
@pytest.mark.parametrize("penalty", problems.PENALTIES)
def test_linear(loss, penalty):
    seed = 8 * problems.PENALTIES.index(penalty) + problems.LOSSES.index(loss)
    agree(problems.linear(seed, loss, penalty), "interior_point", "lamm")


@pytest.mark.parametrize("loss", problems.LOSSES)
def test_additive(loss):
    agree(problems.additive(problems.LOSSES.index(loss), loss), "interior_point", "block_descent")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["check", "squared"])
@pytest.mark.parametrize("norms", ["none", "within", "across"])
def test_local(seed, loss, norms):
    agree(problems.local(seed, loss, norms), "interior_point", "mm")


@pytest.mark.parametrize("seed", range(40))
def test_any_combination_of_pieces(seed):
    agree(problems.combination(seed))


@pytest.mark.parametrize("loss", ["check", "squared", "gaussian"])
def test_working_sets_of_knots_and_columns(loss):
    rng = np.random.default_rng(1)
    steps, columns = problems.step_term(rng, 400, "f"), problems.column_term(rng, 400, "sparse_group")
    problem = problems.assemble(rng, loss, [steps[0], columns[0]], steps[1] + columns[1])
    start = sv.solve(problem, tol=1e-2)
    assert PathSolver("interior_point").solve(problem, start).certificate.certified
    agree(problems.additive(2, loss, n=600), "interior_point")


@pytest.mark.parametrize(("quantile", "tied"), [(0.5, False), (0.02, False), (0.7, True)])
def test_many_rows_are_pooled_without_changing_the_answer(quantile, tied):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(6000), rng.normal(size=(6000, 2)), rng.random(6000) < 0.002]
    y = x.sum(axis=1) + rng.standard_cauchy(6000)
    x, y = (x.round(), y.round()) if tied else (x, y)
    agree(sv.Problem(y, CheckLoss(quantile), [Term("x", Columns(x))], rng.integers(0, 3, 6000)))


def test_too_many_columns_for_a_gram_matrix(monkeypatch):
    monkeypatch.setattr("svcqr_cvx.fast.columns.working_columns.WIDEST_GRAM", 4)
    for seed, penalty in enumerate(["group", "elastic_net"]):
        agree(problems.linear(seed, "logistic", penalty), "block_descent")


def test_scs_and_osqp():
    agree(problems.linear(0, "check", "elastic_net"), "scs", "osqp")
    with pytest.raises(ValueError, match="only quadratic programs"):
        sv.solve(problems.linear(0, "check", "group"), "osqp")
