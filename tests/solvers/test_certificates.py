"""A certificate proves what it says, whatever it is given."""

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.conic.solver import ConicSolver
from svcqr_cvx.model.solution import Dual
from svcqr_cvx.tuning.pilots import with_norm_levels
from tests import problems

MAKERS = {
    "spatial": problems.spatial,
    "linear": lambda seed: problems.linear(seed, problems.LOSSES[seed], problems.PENALTIES[seed + 1]),
    "additive": lambda seed: problems.additive(seed, problems.LOSSES[seed]),
    "local": lambda seed: problems.local(seed, "check", "across"),
    "combination": problems.combination,
}
each = pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in MAKERS for seed in range(4)])


@each
def test_no_dual_guess_gives_a_bound_above_the_optimum(kind, seed):
    problem, rng = MAKERS[kind](seed), np.random.default_rng(seed)
    best = sv.solve(problem, tol=1e-8)

    def shaken(values, size):
        return None if values is None else values + size * rng.normal(size=len(values))

    for size in (1e-9, 1e-5, 1e-2, 1, 1e4):
        coefs = {name: shaken(x, size) for name, x in best.coefs.items()}
        dual = Dual(shaken(best.dual.rows, size), coefs, shaken(best.dual.links, size))
        for point in (coefs, best.coefs):
            assert problem.certify(point, dual).lower_bound <= best.certificate.objective * (1 + 1e-8)


@each
def test_a_perturbed_solution_fails(kind, seed):
    problem = MAKERS[kind](seed)
    best, name = sv.solve(problem), problem.terms[0].name
    moved = best.coefs | {name: best.coefs[name] + 0.2}
    assert not problem.certify(moved, best.dual).certified
    assert not problem.certify(moved).certified


@pytest.mark.parametrize("loss", ["check", "squared", "logistic"])
def test_coefficients_alone_can_be_certified(loss):
    problem = problems.linear(1, loss, "lasso")
    assert problem.certify(sv.solve(problem, tol=1e-10).coefs).certified


def test_a_broken_constraint_fails():
    problem = problems.spatial(0)
    best = sv.solve(problem)
    assert problem.certify(best.coefs | {"field0": best.coefs["field0"] + 1}, best.dual).violation > 1e-2


def test_a_penalty_fainter_than_rounding_is_certified():
    problem = problems.local(0, "squared", "within")
    assert sv.solve(with_norm_levels(problem, [1e-16])).certificate.certified


def test_a_conic_path_compiles_once_and_reports_exact_zeros():
    problem, solver = problems.linear(1, "check", "lasso"), ConicSolver("clarabel")
    found, programs = [], set()
    for level in (1e4, 5.0, 0.5):
        found.append(solver.solve(with_norm_levels(problem, [level]), 1e-6, None, None))
        programs.add(solver._program)
    assert len(programs) == 1
    assert all(solution.certificate.certified for solution in found)
    assert np.count_nonzero(found[0].coefs["x"]) == 1 < np.count_nonzero(found[2].coefs["x"])


def test_the_cvxpy_problem_has_the_same_optimum():
    problem = problems.spatial(1)
    assert problem.to_cvxpy().solve("CLARABEL") == pytest.approx(sv.solve(problem).certificate.objective, rel=2e-6)
