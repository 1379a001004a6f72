"""Guesses at the dual solution from coefficients alone."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.model.declaration import Declaration
from svcqr_cvx.model.solution import Coefs


def guess_multipliers(problem: Declaration, coefs: Coefs, residual: Array) -> Iterator[Array]:
    """Ever more laborious guesses.

    The loss's derivative is the answer except at a corner. Which residuals are at the corner is known only to
    the accuracy of the coefficients, so several thresholds are tried.
    """
    slope = problem.weights * problem.loss.derivative(residual)
    if problem.loss.kinked:
        size, counts = np.abs(residual), {0}
        for threshold in (1e-6, 1e-4, 1e-8, 1e-3, 1e-5, 1e-2):
            cornered = np.flatnonzero(size <= threshold * np.quantile(size, 0.95))
            if len(cornered) not in counts:
                counts.add(len(cornered))
                yield _balance(problem, coefs, slope, cornered)
    yield slope


def _balance(problem: Declaration, coefs: Coefs, slope: Array, cornered: Array) -> Array:
    """Set the cornered rows' multipliers so that the coefficients are stationary, by least squares."""
    terms, (low, high) = problem.terms, problem.box
    # Only where the norm has a gradient is stationarity an equation.
    scales = [((coefs[t.name] != 0) | t.outside_norm()) / _column_scale(t.design.matrix(), t.is_plain) for t in terms]
    splits = np.cumsum([term.size for term in terms])[:-1]

    def imbalance(u: Array) -> Array:
        pieces = []
        for term, scale in zip(terms, scales, strict=True):
            negative_gradient = term.negative_gradient(coefs[term.name], u)
            subgradient = term.norm.subgradient(coefs[term.name], negative_gradient) if term.norm else 0.0
            pieces.append(scale * (negative_gradient - subgradient))
        return np.concatenate(pieces)

    def forward(change: Array) -> Array:
        u = np.bincount(cornered, change, len(slope))
        return np.concatenate([s * t.project_gradient(t.design.adjoint(u)) for t, s in zip(terms, scales, strict=True)])

    def backward(stacked: Array) -> Array:
        parts = zip(terms, scales, np.split(stacked, splits), strict=True)
        return np.sum([t.design.apply(t.project(s * x)) for t, s, x in parts], axis=0)[cornered]

    u = slope.copy()
    u[cornered] = 0.0
    for _ in range(20):
        operator = LinearOperator((sum(map(len, scales)), len(cornered)), forward, backward, dtype=float)
        u[cornered] -= lsmr(operator, imbalance(u), atol=1e-12, btol=1e-12, maxiter=500)[0]
        inside = (u[cornered] >= low[cornered]) & (u[cornered] <= high[cornered])
        u, cornered = np.clip(u, low, high), cornered[inside]
        if inside.all() or not inside.any():
            break
    return u


def _column_scale(matrix: Array | sparse.csr_array, each: bool) -> Array:
    norms = column_norms(matrix)
    norms = norms if each else np.full(len(norms), np.sqrt(np.mean(norms**2)))
    return np.where(norms > 0, norms, 1.0)
