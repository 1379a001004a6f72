"""The problems that this family accepts."""

from typing import cast

from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.penalties.separable import GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solver import Solver
from svcqr_cvx.model.windows import Windows


class WindowSolver(Solver):
    loss: type[Loss]
    loss_name: str

    def refusal(self, problem: Problem) -> str | None:
        term = problem.terms[0]
        if len(problem.terms) > 1 or not isinstance(term.design, Windows) or term.quadratic or term.constraint:
            return "it needs a geographically weighted model"
        if term.norm and not (isinstance(term.norm, GroupNorm) and term.norm.groups is not None):
            return "it takes only group norms"
        return None if isinstance(problem.loss, self.loss) else f"it needs the {self.loss_name} loss"


def windows_of(problem: Problem) -> Windows:
    return cast(Windows, problem.terms[0].design)
