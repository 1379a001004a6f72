"""The coefficients that are being judged, with their objective and the scale on which its gap is measured."""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model import bulk
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.solution import Coefs


class Point(NamedTuple):
    """The arrays have an entry for each set of ``residuals``: the true ones, and then the same with far ones cut.

    A far row adds its distance to the objective, so that any gap looks small beside it. The second set is that of the
    same coefficients on responses that have been drawn in, and it is left out if there are none to draw in.
    """

    coefs: Coefs
    residuals: list[Array]
    objectives: Array
    divisors: Array

    @classmethod
    def of(cls, problem: Declaration, coefs: Coefs) -> "Point":
        residuals, penalty = [residual := problem.accurate_residual(coefs)], problem.penalty(coefs)
        if bulk.may_straighten(problem.loss):
            limit = bulk.usual_cap(np.abs(residual) * (problem.weights > 0), problem.followed(), problem.spread)
            residuals += [near] if (near := bulk.capped(problem.loss, residual, limit)) is not residual else []
        objectives = np.array([problem.loss_of(each) + penalty for each in residuals])
        return cls(coefs, residuals, objectives, np.maximum(np.abs(objectives), _floor(problem, residuals[-1])))


def _floor(problem: Declaration, residual: Array) -> float:
    """Residuals within the rounding of a usual response are a perfect fit, even if the responses hardly differ."""
    if not np.abs(residual[:: 1 + len(residual) // 10]).max() <= 1e-13 * np.abs(problem.y).max():
        return problem.gap_floor()
    usual = np.full_like(residual, np.median(np.abs(problem.y)))
    if np.abs(residual).max() > 1e-13 * usual[0]:
        return problem.gap_floor()
    return max(problem.gap_floor(), problem.loss_of(1e-6 * usual) + problem.loss_of(-1e-6 * usual))
