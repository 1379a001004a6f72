"""Try guesses at the dual solution until one bounds the optimum closely enough."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.proof.duality import lower_bounds, without_faint_norms
from svcqr_cvx.model.proof.multipliers import guess_multipliers
from svcqr_cvx.model.proof.point import Point
from svcqr_cvx.model.solution import Certificate, Dual


def certify(
    problem: Declaration, coefs: Mapping[str, Any], dual: Dual | Array | None, tol: float, quick: bool
) -> Certificate:
    """The work of :meth:`Problem.certify`, which describes the parameters."""
    point = Point.of(problem, problem.checked(coefs))
    enough = point.objectives - tol * point.divisors
    # Zero multipliers are always feasible, and settle a perfect fit.
    bounds = np.full(len(enough), problem.bound_at_zero() if problem.is_proven else -np.inf)
    for guess in _guesses(problem, point, dual) if (bounds < enough).any() else ():
        bounds = np.maximum(bounds, lower_bounds(problem, point, guess, enough - np.inf if quick else enough))
        if (bounds < enough).any() and not quick and (relaxed := without_faint_norms(problem, guess.rows)):
            bounds = np.maximum(bounds, lower_bounds(relaxed, point, guess, enough))
        if (bounds >= enough).all():
            break
    gaps, violation = (point.objectives - bounds) / point.divisors, problem.violation(point.coefs)
    if violation:  # an objective below the bound shows what the breach is worth
        violation = max(violation, -float(gaps.min()))
    objective, bound, gap = float(point.objectives[0]), float(bounds[0]), max(float(gaps.max()), 0.0)
    return Certificate(objective, bound, gap, violation, tol, problem.is_proven)


def _guesses(problem: Declaration, point: Point, dual: Dual | Array | None) -> Iterator[Dual]:
    if dual is None:
        yield from map(Dual, guess_multipliers(problem, point.coefs, point.residuals[-1]))
        return
    guess = dual if isinstance(dual, Dual) else Dual(np.asarray(dual, dtype=float))
    if guess.rows.shape != problem.y.shape:
        raise ValueError(f"dual must hold {len(problem.y)} values, got shape {guess.rows.shape}.")
    yield guess
    if len(point.residuals) > 1:  # the least slack in a far row's multiplier is multiplied by its distance
        whole, near = point.residuals
        yield replace(guess, rows=np.where(whole == near, guess.rows, problem.weights * problem.loss.derivative(near)))
