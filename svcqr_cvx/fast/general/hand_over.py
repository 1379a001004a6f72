"""The one place where the interior point takes over from a solver that stopped short."""

from dataclasses import replace

from svcqr_cvx.fast.general.interior_point import InteriorPoint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution, best_of


def hand_over(problem: Problem, found: Solution, tol: float, max_iter: int | None, *, count_both: bool) -> Solution:
    """The better of ``found`` and a fresh interior-point solution, unless ``found`` certifies or used up ``max_iter``.

    With ``count_both`` it reports the iterations of the two together, and otherwise those of the better one.
    """
    if found.certificate.certified or found.n_iter == max_iter:
        return found
    rescue = InteriorPoint().solve(problem, tol, max_iter and max_iter - found.n_iter, None)
    best = best_of(found, rescue)
    return replace(best, n_iter=found.n_iter + rescue.n_iter) if count_both else best
