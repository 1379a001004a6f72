"""Feasible multipliers for a problem with links, where rows and links must balance together."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.linalg.normal import NormalSystem

if TYPE_CHECKING:
    from svcqr_cvx.model.problem import Problem

# The cosine at which the multipliers count as orthogonal to a free column. What is left is charged to the bound.
ORTHOGONAL = 1e-13


def feasible_multipliers(problem: "Problem", rows: Array, given: Array | None) -> tuple[Array, Array]:
    """The nearest multipliers of rows and links, within their intervals, that exert no force in a free direction."""
    links, n = problem.links, len(rows)
    low, high = np.r_[problem.box[0], links.low], np.r_[problem.box[1], links.high]
    u = np.r_[rows, np.zeros(len(links)) if given is None else given]
    u = np.clip(np.nan_to_num(u, nan=0.0, posinf=0.0, neginf=0.0), low, high)
    blocks = []
    for term in problem.terms:
        if (directions := term.free_directions()).shape[1]:
            linked = links.matrices.get(term.name, sparse.csr_array((len(links), term.size)))
            blocks.append(sparse.vstack([sparse.csr_array(term.free_columns(directions)), linked @ directions]))
    if not blocks:
        return u[:n], u[n:]
    columns = sparse.hstack(blocks, format="csr")
    equal = np.isinf(low) & np.isinf(high) & (np.arange(len(u)) >= n)
    system, magnitudes = None, abs(columns)
    floor = column_norms(columns[:n]) * np.linalg.norm(u[:n])
    for _ in range(6):
        force = columns.T @ u
        if (np.abs(force) <= ORTHOGONAL * (magnitudes.T @ np.abs(u) + floor + 1e-3 * floor.mean())).all():
            return u[:n], u[n:]
        room = np.minimum(u - low, high - u)
        room[:n] = np.where(np.isinf(room[:n]), problem.weights * np.abs(u[:n]).max() / problem.weights.max(), room[:n])
        system = system or NormalSystem(columns[~equal], equations=columns[equal])
        step, shift = system.factor(room[~equal])(force, np.zeros(equal.sum()))
        u[~equal] -= room[~equal] * (columns @ step)[~equal]
        u[equal] -= shift
        u = np.clip(np.nan_to_num(u), low, high)
    return np.zeros(n), np.zeros(len(links))
