"""Try guesses at the dual solution until one bounds the optimum closely enough."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.proof.duality import lower_bound, without_faint_norms
from svcqr_cvx.model.proof.multipliers import guess_multipliers
from svcqr_cvx.model.solution import Certificate, Dual


def certify(
    problem: Declaration, coefs: Mapping[str, Any], dual: Dual | Array | None, tol: float, quick: bool
) -> Certificate:
    """The work of :meth:`Problem.certify`, which describes the parameters."""
    checked = problem.checked(coefs)
    objective = problem.objective(checked)
    divisor = max(objective, problem.gap_floor())
    enough = objective - tol * divisor
    # Zero multipliers are always feasible, and settle a perfect fit.
    bound = problem.bound_at_zero() if problem.is_proven else -np.inf
    if dual is None:
        guesses: Iterable[Dual] = map(Dual, guess_multipliers(problem, checked))
    else:
        guesses = [dual if isinstance(dual, Dual) else Dual(np.asarray(dual, dtype=float))]
    for guess in guesses if bound < enough else ():
        if guess.rows.shape != problem.y.shape:
            raise ValueError(f"dual must hold {len(problem.y)} values, got shape {guess.rows.shape}.")
        bound = max(bound, lower_bound(problem, checked, guess, -np.inf if quick else enough))
        if bound < enough and not quick and (relaxed := without_faint_norms(problem, guess.rows)):
            bound = max(bound, lower_bound(relaxed, checked, guess, enough))
        if bound >= enough:
            break
    gap = max(objective - bound, 0) / divisor
    return Certificate(objective, bound, gap, problem.violation(checked), tol, problem.is_proven)
