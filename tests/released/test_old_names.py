"""Deprecated names give what they gave when they were released, and point to their replacements."""

import numpy as np
import pytest
from scipy import sparse

import svcqr_cvx as sv
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.terms import Term


@pytest.fixture
def problem():
    terms = [Term(name, Columns(np.eye(2))) for name in ("a", "b", "free")]
    first = LinearConstraint({"a": sparse.csr_array([[1.0, 2.0]])}, np.array([5.0]))
    matrices = {"a": sparse.csr_array([[0.0, 3.0]]), "b": sparse.csr_array([[-1.0, 4.0]])}
    second = LinearConstraint(matrices, np.array([6.0]))
    return sv.Problem(np.zeros(2), SquaredLoss(), terms, couplings=[first, second])


def test_link_forces_are_the_transposed_constraints_times_the_multipliers(problem):
    with pytest.warns(DeprecationWarning, match=r"Use Problem\.negative_constraint_gradients") as caught:
        forces = problem.link_forces(multipliers=np.array([1.0, 10.0]))
    assert {name: force.tolist() for name, force in forces.items()} == {"a": [1, 32], "b": [-10, 40]}
    assert caught[0].filename == __file__


def test_there_are_no_link_forces_without_multipliers(problem):
    with pytest.warns(DeprecationWarning):
        assert problem.link_forces(None) == {}


def test_links_are_the_linear_constraints(problem):
    with pytest.warns(DeprecationWarning, match=r"Use Problem\.linear_constraints") as caught:
        links = problem.links
    assert links is problem.linear_constraints
    assert links.target.tolist() == [5, 6]
    assert links.matrices["b"].toarray().tolist() == [[0, 0], [-1, 4]]
    assert caught[0].filename == __file__
