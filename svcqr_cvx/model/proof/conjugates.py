"""An upper bound on the conjugate of one term's penalties.

With R = norm + quadratic on a subspace with projector Π, any anchor x̃ for which Π(v − ∇quadratic(x̃)) lies in
the norm's dual ball gives R*(v) ≤ quadratic(x̃).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.accurate import EPS
from svcqr_cvx.model.terms import Term

NEGLIGIBLE = 1e-11


class ConjugateBound(NamedTuple):
    """R*(s·v) ≤ s²·quadratic + s·rounding + the norm's conjugate at s·rest, for every s ≤ 1/dual_norm.

    ``rest`` is also what is left of v where no norm acts. It is rounding error there, and is taken as zero.
    """

    dual_norm: float
    quadratic: float
    rounding: float
    rest: Array


class Doubt(NamedTuple):
    """The most that the rounding of A'u can add to the dual norm, and to the root of the quadratic's conjugate."""

    dual_norm: float = 0.0
    root: float = 0.0


def gradient_doubt(term: Term, u: Array, scale: float) -> Doubt:
    """It matters where a penalty is slight beside the size of its columns. ``scale`` is about the objective."""
    if not (term.norm or term.quadratic) or not term.size:
        return Doubt()
    design, doubt = term.design, Doubt()
    for is_rough in (True, False):
        sizes = design.lengths * np.abs(u).max() if is_rough else np.sqrt(design.squares(u**2))
        error = EPS * np.sqrt(design.nnz / term.size) * sizes
        doubt = Doubt(term.norm.dual_norm(error) if term.norm else np.inf)
        if term.quadratic and (doubt.dual_norm > NEGLIGIBLE or term.outside_norm().any()):
            diagonal = term.quadratic.level * term.quadratic.roughness.diagonal
            doubt = Doubt(0.0, float(np.sqrt(np.sum(error[diagonal > 0] ** 2 / diagonal[diagonal > 0])) / 2))
        if doubt.dual_norm <= NEGLIGIBLE and doubt.root <= NEGLIGIBLE * np.sqrt(scale):
            break
    return doubt


def bound_conjugate(term: Term, v: Array, anchor: Array, x: Array, gross: float, doubt: Doubt) -> ConjugateBound:
    """``v`` is the negative gradient Π A'u for a u that is orthogonal to the free columns.

    ``x`` is the coefficients, and ``gross`` the length of A'u before constraints and centring cancelled any of it.
    """
    norm, outside = term.norm, term.outside_norm()
    value, tangent = 0.0, np.zeros_like(v)
    if term.quadratic and anchor.any():
        value, gradient = term.quadratic.value_and_gradient(anchor)
        tangent = term.project_gradient(gradient)
    stretch = 1.0
    if norm and norm.built_in and value and not outside.any():
        stretch = _least_stretch(lambda t: norm.dual_norm(v - t * tangent))
    rest = v - stretch * tangent
    dual_norm, rounding = (norm.dual_norm(rest) + doubt.dual_norm if norm else 0.0), 0.0
    # Where no norm acts, the rest must vanish. What a quadratic's anchor leaves of it is charged to the bound.
    if term.quadratic and (left := rest[outside]).size:
        cancelled = 2 * term.quadratic.level * term.quadratic.roughness.system.size * np.linalg.norm(anchor)
        if not np.linalg.norm(left) <= 1e-10 * gross + 1e-14 * cancelled:
            dual_norm = np.inf
        rounding = float(np.abs(left) @ (np.abs(x[outside]) + np.abs(anchor[outside])))
    return ConjugateBound(dual_norm, (stretch * np.sqrt(value) + doubt.root) ** 2, rounding, rest)


def _least_stretch(dual_norm: Callable[[float], float]) -> float:
    """The multiple of the anchor, near 1, at which a convex dual norm comes down to 1, by the secant method."""
    tried = [(t, dual_norm(t)) for t in (1.0, 1.0 - 1e-4)]
    for _ in range(12):
        (t0, g0), (t1, g1) = tried[-2:]
        if abs(g1 - 1) < 1e-13 or not (g1 - g0) * (t1 - t0) < 0:
            break
        t = min(max(t1 + (1 - g1) * (t1 - t0) / (g1 - g0), 0.0), 2.0)
        tried.append((t, dual_norm(t)))
    return min(tried, key=lambda pair: (max(pair[1], 1 + 1e-13), pair[0]))[0]


def solve_anchor(term: Term, v: Array, anchor: Array) -> Array:
    """Move ``anchor`` towards the maximiser of v'x − R(x), at which the bound is exact.

    The norm is replaced by the quadratic that touches it at the anchor, so each step is one sparse solve.
    """
    quadratic, norm = term.quadratic, term.norm
    assert quadratic is not None
    if norm and not norm.built_in:
        return anchor
    if norm and not anchor.any() and not term.outside_norm().any() and norm.dual_norm(v) <= 1:
        return anchor

    def imbalance(x: Array) -> tuple[Array, Array]:
        negative_gradient = v - term.project_gradient(quadratic.gradient(x))
        subgradient = norm.subgradient(x, negative_gradient) if norm else np.zeros_like(x)
        return negative_gradient - subgradient, subgradient

    rest, subgradient = imbalance(anchor)
    stiff = 1e8 * quadratic.level * quadratic.roughness.system.size
    curvature = np.divide(np.abs(subgradient), np.abs(anchor), out=stiff * ~term.outside_norm(), where=anchor != 0)
    solve: Callable[[Array], Array] = partial(quadratic.solve, curvature)
    if term.centring:
        solve = term.centring.restrict(solve)
    for _ in range(4):
        anchor = anchor + solve(rest)
        rest, _ = imbalance(anchor)
    return anchor
