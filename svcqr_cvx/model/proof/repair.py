"""Move a guess at the multipliers to a feasible point nearby."""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.linalg.normal import NormalSystem
from svcqr_cvx.model.declaration import Declaration

# The cosine at which the multipliers count as orthogonal to a free column. What is left is charged to the bound.
ORTHOGONAL = 1e-14
# The same where those of rows and linear constraints must balance together.
BALANCED = 1e-13


def feasible_rows(problem: Declaration, rows: Array) -> Array:
    """Multipliers near ``rows`` that lie in the loss's domain and are orthogonal to every free column."""
    (low, high), space = problem.box, problem.free_space
    u = np.clip(np.nan_to_num(rows, nan=0.0, posinf=0.0, neginf=0.0), low, high)
    if np.isfinite(problem.loss.domain).all():
        # Moving only the rows with room to spare costs little: theirs are the residuals near zero.
        for _ in range(5):
            if space.overlap(u) <= ORTHOGONAL:
                return u
            room = (u - low) * (high - u) / np.where(high > low, high - low, 1.0)
            u = np.clip(space.remove(u, room), low, high)
    for _ in range(4):
        if space.overlap(u) <= ORTHOGONAL:
            return u
        u = space.remove(u, problem.weights)
        outside = (u < low) | (u > high)
        u = u * (np.clip(u, low, high)[outside] / u[outside]).min(initial=1.0)
    return u if space.overlap(u) <= 100 * ORTHOGONAL else np.zeros_like(u)


def feasible_multipliers(problem: Declaration, rows: Array, given: Array | None) -> tuple[Array, Array]:
    """The nearest multipliers of rows and constraints, in their intervals, with no gradient in a free direction."""
    constraints, n = problem.linear_constraints, len(rows)
    low, high = np.r_[problem.box[0], constraints.low], np.r_[problem.box[1], constraints.high]
    u = np.r_[rows, np.zeros(len(constraints)) if given is None else given]
    u = np.clip(np.nan_to_num(u, nan=0.0, posinf=0.0, neginf=0.0), low, high)
    blocks = []
    for term in problem.terms:
        if (directions := term.free_directions()).shape[1]:
            matrix = constraints.matrices.get(term.name, sparse.csr_array((len(constraints), term.size)))
            blocks.append(sparse.vstack([sparse.csr_array(term.free_columns(directions)), matrix @ directions]))
    if not blocks:
        return u[:n], u[n:]
    columns = sparse.hstack(blocks, format="csr")
    equal = np.isinf(low) & np.isinf(high) & (np.arange(len(u)) >= n)
    system, magnitudes = None, abs(columns)
    floor = column_norms(columns[:n]) * np.linalg.norm(u[:n])
    for _ in range(6):
        negative_gradient = columns.T @ u
        if (np.abs(negative_gradient) <= BALANCED * (magnitudes.T @ np.abs(u) + floor + 1e-3 * floor.mean())).all():
            return u[:n], u[n:]
        room = np.minimum(u - low, high - u)
        room[:n] = np.where(np.isinf(room[:n]), problem.weights * np.abs(u[:n]).max() / problem.weights.max(), room[:n])
        system = system or NormalSystem(columns[~equal], equations=columns[equal])
        step, shift = system.factor(room[~equal])(negative_gradient, np.zeros(equal.sum()))
        u[~equal] -= room[~equal] * (columns @ step)[~equal]
        u[equal] -= shift
        u = np.clip(np.nan_to_num(u), low, high)
    return np.zeros(n), np.zeros(len(constraints))
