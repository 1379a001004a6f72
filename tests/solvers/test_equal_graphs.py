"""Dispatch goes by the values in a problem, and not by which of them are one object."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.fast.columns.proximal_newton import ProximalNewton
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Indexed
from svcqr_cvx.model.joint import Joint
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1
from tests import problems
from tests.solvers import dispatch

COPIES = {"deepcopy": copy.deepcopy, "pickle": lambda term: pickle.loads(pickle.dumps(term))}


def three_fields(seed):
    rng = np.random.default_rng(seed)
    return problems.assemble(rng, "check", *problems.field_terms(rng, 70, 3))


def apart(problem, how, loss=None):
    return sv.Problem(problem.y, loss or problem.loss, map(COPIES[how], problem.terms), problem.weights)


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("seed", range(3))
def test_fields_copied_one_by_one_are_solved_as_before(seed, how):
    shared = three_fields(seed)
    wanted = sv.solve(shared)  # first, so that the copies are of terms with filled caches
    separate = apart(shared, how)
    a, b = separate.terms[-2:]
    assert a.design.index is not b.design.index
    assert a.constraint is not b.constraint
    assert a.quadratic.roughness is not b.quadratic.roughness
    runs = dispatch.certified_runs(separate, dispatch.FIELDS, ("admm", "smoothed_gradient"))
    assert runs["auto"].solution.n_iter == wanted.n_iter
    for run in runs.values():
        assert shared.certify(run.solution.coefs, run.solution.dual).certified


@pytest.mark.parametrize("how", COPIES)
def test_copied_fields_beside_a_lasso(how):
    problem = three_fields(0)
    shared = problem.with_terms(replace(t, penalties=(L1(2.0),)) if t.name == "global" else t for t in problem.terms)
    found = dispatch.certified_runs(apart(shared, how), dispatch.FIELDS_AND_LASSO, ())["auto"].solution
    assert shared.certify(found.coefs, found.dual).certified


@pytest.mark.parametrize("how", COPIES)
def test_copied_fields_of_several_quantiles(how):
    joint = Joint([apart(three_fields(0), how, CheckLoss(quantile)) for quantile in (0.4, 0.5)], ["low", "high"])
    runs = dispatch.certified_runs(joint.problem, dispatch.FEW_JOINT_FIELDS, ("splitting",))
    fast, general = (runs[name].solution.certificate.objective for name in ("splitting", "auto"))
    assert fast == pytest.approx(general, rel=1e-6)


@pytest.mark.parametrize("piece", ["index", "centring", "parts", "roughness", "shape"])
def test_fields_that_differ_in_value_go_to_the_interior_point(piece):
    problem = three_fields(0)
    *others, term = problem.terms
    (norm, rough), centred, design = term.penalties, term.constraint, term.design
    root, null_space = rough.roughness.root, rough.roughness.null_space
    changes = {
        "index": {"design": Indexed(design.values, design.index[::-1], term.size)},
        "centring": {"constraint": Centred(1.0 + np.arange(term.size), centred.parts)},
        "parts": {"constraint": Centred(centred.normal, np.arange(term.size) % 2)},
        "roughness": {"penalties": (norm, Quadratic(rough.level, Roughness(2 * root, null_space)))},
        "shape": {"penalties": (norm, Quadratic(rough.level, Roughness.ridge(term.size)))},
    }
    dispatch.certified_runs(problem.with_terms([*others, replace(term, **changes[piece])]), dispatch.GENERAL, ())


def test_a_solver_that_knows_the_columns_still_refuses_a_new_constraint():
    problem, solver = problems.linear(0, "squared", "ridge"), ProximalNewton()
    solver.solve(problem, 1e-6, None, None)
    intercept, term = problem.terms
    centred = problem.with_terms([intercept, replace(term, constraint=Centred(np.ones(term.size)))])
    assert solver.refusal(centred) == ProximalNewton().refusal(centred) is not None
