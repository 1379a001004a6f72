"""Free coefficients with no finite optimum, which can fit counts of zero, or yes and no, ever more exactly."""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.solution import Coefs


class Runaway(NamedTuple):
    """A mask of the rows whose fit has no end, and the names of the columns that carry them there."""

    rows: Array
    columns: list[str]


def runaway(problem: Declaration, coefs: Coefs) -> Runaway | None:
    """At a finite optimum Newton's step is next to nothing. Towards an infinite one it stays about 1."""
    if not isinstance(loss := problem.loss, Family):
        return None
    residual, held = problem.residual(coefs), problem.linear_constraints.matrices
    is_spent = np.isin(loss.observed, (0, loss.highest)) & (loss.value(residual) < 0.05) & (problem.weights > 0)
    if not is_spent.any():
        return None
    space = problem.with_terms(term for term in problem.terms if term.name not in held).free_space
    if not space.names:
        return None
    curvature = loss.curvature(residual)
    # Rows that are fitted beyond rounding count as if they were not quite.
    floored = np.maximum(curvature, 1e-10 * loss.trials)
    u = np.where(is_spent & (floored > curvature), np.sign(loss.observed - 0.5) * floored, loss.derivative(residual))
    step = (problem.weights * u - space.remove(problem.weights * u, problem.weights * floored)) / (
        problem.weights * floored + 1e-300
    )
    if not (rows := is_spent & (step * np.sign(loss.observed - 0.5) > 0.3)).any():
        return None
    if not hasattr(space, "coefficients"):
        return Runaway(rows, [])
    sizes = np.abs(space.coefficients(step * (problem.weights > 0))) * space.norms
    return Runaway(rows, list(dict.fromkeys(space.names[j] for j in np.flatnonzero(sizes > 0.01 * sizes.max()))))
