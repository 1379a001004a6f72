"""Move a guess at the multipliers to a feasible point nearby."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.normal import NormalSystem
from svcqr_cvx.model.declaration import Declaration

# The cosine at which the multipliers count as orthogonal to a free column.
ORTHOGONAL = 1e-14
# The same where those of rows and linear constraints must balance together.
BALANCED = 1e-13


def feasible_rows(problem: Declaration, rows: Array) -> Array:
    """Multipliers near ``rows`` that lie in the loss's domain and are orthogonal to every free column."""
    (low, high), space = problem.box, problem.free_space
    u = np.clip(np.nan_to_num(rows, nan=0.0, posinf=0.0, neginf=0.0), low, high)
    if np.isfinite(problem.loss.domain).all() or (problem.loss.is_paired and np.isfinite([low, high]).any(0).all()):
        # Moving only the rows with room to spare costs little: theirs are the residuals near zero.
        for _ in range(20 if problem.loss.is_paired else 5):
            if space.overlap(u) <= ORTHOGONAL:
                return u
            u = np.clip(space.remove(u, _room(u, low, high)), low, high)
    for _ in range(4):
        if space.overlap(u) <= ORTHOGONAL:
            return u
        u = space.remove(u, problem.weights)
        outside = (u < low) | (u > high)
        u = u * (np.clip(u, low, high)[outside] / u[outside]).min(initial=1.0)
    return u if space.overlap(u) <= 100 * ORTHOGONAL else np.zeros_like(u)


def _room(u: Array, low: Array, high: Array) -> Array:
    """About the distance to the nearer end. For counts and shares it is the variance."""
    with np.errstate(invalid="ignore"):
        both = (u - low) * (high - u) / np.where(high > low, high - low, 1.0)
    return np.where(np.isfinite(both), both, np.minimum(u - low, high - u))


def feasible_multipliers(problem: Declaration, rows: Array, given: Array | None) -> tuple[Array, Array]:
    """The nearest multipliers of rows and constraints, in their intervals, with no gradient in a free direction."""
    constraints, n = problem.linear_constraints, len(rows)
    low, high = np.r_[problem.box[0], constraints.low], np.r_[problem.box[1], constraints.high]
    u = np.r_[rows, np.zeros(len(constraints)) if given is None else given]
    u = np.clip(np.nan_to_num(u, nan=0.0, posinf=0.0, neginf=0.0), low, high)
    columns, lengths = problem.constrained_columns
    if not columns.shape[1]:
        return u[:n], u[n:]
    equal = np.isinf(low) & np.isinf(high) & (np.arange(len(u)) >= n)
    system, magnitudes, floor = None, abs(columns), lengths * np.linalg.norm(u[:n])
    for _ in range(6):
        negative_gradient = columns.T @ u
        if (np.abs(negative_gradient) <= BALANCED * (magnitudes.T @ np.abs(u) + floor)).all():
            return u[:n], u[n:]
        room = np.minimum(u - low, high - u)
        room[:n] = np.where(np.isinf(room[:n]), problem.weights * np.abs(u[:n]).max() / problem.weights.max(), room[:n])
        system = system or NormalSystem(columns[~equal], equations=columns[equal])
        step, shift = system.factor(room[~equal])(negative_gradient, np.zeros(equal.sum()))
        u[~equal] -= room[~equal] * (columns @ step)[~equal]
        u[equal] -= shift
        u = np.clip(np.nan_to_num(u), low, high)
    return np.zeros(n), np.zeros(len(constraints))
