"""Several quantiles as one problem, in which no fit may fall below that of a lower quantile on any row."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.designs import Padded
from svcqr_cvx.model.linear_constraints import LinearConstraint, SignedDesigns
from svcqr_cvx.model.losses.stacked import StackedLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution


class JointProblem(Problem):
    """Remembers its quantiles, for a solver that works on them one at a time."""

    joint: "Joint"

    def with_response(self, y: Array) -> Problem:
        """It stays one of several quantiles if each of their responses changes alike."""
        runs, joint = y.reshape(len(self.joint.parts), -1), copy.copy(self.joint)
        if not np.array_equal(np.diff(runs, axis=0), np.diff(self.y.reshape(runs.shape), axis=0)):
            return super().with_response(y)
        joint.parts = [part.with_response(run) for part, run in zip(joint.parts, runs, strict=True)]
        joint.problem = JointProblem(y, self.loss, self.terms, self.weights, self.couplings)
        joint.problem.joint = joint
        return joint.problem


class Joint:
    """``problems`` are on the same rows, in rising order of quantile. Their terms are renamed with ``labels``.

    Unless it ``is_ordered``, nothing couples them, and the one problem is just their sum.
    """

    def __init__(self, problems: Sequence[Problem], labels: Sequence[str], is_ordered: bool = True) -> None:
        self.parts, self.labels, self._is_ordered = problems, labels, is_ordered
        terms, couplings = [], []
        for position, (problem, label) in enumerate(zip(problems, labels, strict=True)):
            for term in problem.terms:
                design, limits = Padded(term.design, position, len(problems)), [_renamed(k, label) for k in term.limits]
                terms.append(replace(term, name=f"{term.name}@{label}", design=design, limits=tuple(limits)))
            couplings += [_renamed(constraint, label) for constraint in problem.couplings]
        for (low, below), (high, above) in pairwise(zip(problems, labels, strict=True)) if is_ordered else ():
            designs = {
                f"{term.name}@{label}": (sign, term.design)
                for sign, problem, label in ((-1, low, below), (1, high, above))
                for term in problem.terms
            }
            label = f"fit@{above} ≥ fit@{below} on every row"
            couplings.append(LinearConstraint(SignedDesigns(designs), high.y - low.y, label=label))
        y, weights = (np.concatenate([getattr(problem, name) for problem in problems]) for name in ("y", "weights"))
        loss = StackedLoss(tuple(problem.loss for problem in problems), len(problems[0].y))
        self.problem = (JointProblem if is_ordered else Problem)(y, loss, terms, weights, couplings)
        if isinstance(self.problem, JointProblem):
            self.problem.joint = self

    def stack(self, solutions: Sequence[Solution], tol: float) -> Solution:
        """The separate solutions as one of the joint problem. It is certified if they do not cross."""
        coefs, anchors = self.merge([s.coefs for s in solutions]), self.merge([s.dual.anchors for s in solutions])
        own, shared = list[Array](), list[Array]()
        for problem, solution in zip(self.parts, solutions, strict=True):
            multipliers = (
                np.zeros(len(problem.linear_constraints)) if solution.dual.links is None else solution.dual.links
            )
            cut = len(multipliers) - sum(len(constraint.target) for constraint in problem.couplings)
            own, shared = [*own, multipliers[:cut]], [*shared, multipliers[cut:]]
        of_order = np.zeros((len(solutions) - 1) * len(self.parts[0].y) * self._is_ordered)
        multipliers = np.concatenate([*own, *shared, of_order])
        dual = Dual(np.concatenate([solution.dual.rows for solution in solutions]), anchors, multipliers)
        n_iter = sum(solution.n_iter for solution in solutions)
        return Solution(coefs, dual, self.problem.certify(coefs, dual, tol), solutions[0].solver, n_iter)

    def merge(self, by_quantile: Sequence[Coefs]) -> Coefs:
        pairs = zip(by_quantile, self.labels, strict=True)
        return {f"{name}@{label}": x for coefs, label in pairs for name, x in coefs.items()}

    def split(self, coefs: Coefs) -> list[Coefs]:
        return [
            {t.name: coefs[f"{t.name}@{label}"] for t in p.terms}
            for p, label in zip(self.parts, self.labels, strict=True)
        ]


def _renamed(constraint: LinearConstraint, label: str) -> LinearConstraint:
    return replace(
        constraint,
        matrices={f"{name}@{label}": m for name, m in constraint.matrices.items()},
        label=f"{constraint.label} @{label}",
    )
