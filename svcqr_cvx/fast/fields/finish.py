"""Turn the iterate of a first-order method into the best certified solution that lies near it."""

from collections.abc import Callable

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields.structure import Fields
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.model.solution import Coefs, Dual, Solution

Newton = Callable[[Array, Array], Array]
"""Given an imbalance and the norms' curvature, solves roughly with the Hessian of the penalties."""


class Finisher:
    """Corrects iterates, and certifies them.

    Two cheap corrections make the gap quadratic in an iterate's error rather than linear, which halves the
    iterations: residuals that belong at zero are put there, and the anchors take one Newton step.
    """

    def __init__(self, fields: Fields, name: str, tol: float) -> None:
        self.fields, self.name, self.tol = fields, name, tol
        self._checks = 0

    def check(
        self,
        free_part: Array,
        deviations: Array,
        u: Array,
        n_iter: int,
        newton: Newton | None = None,
    ) -> Solution:
        fields, problem = self.fields, self.fields.problem
        feasible = problem.feasible_rows(u)
        dual = Dual(feasible, anchors(fields, deviations, feasible, newton))
        coefs = fields.coefs(free_part, self._polish(free_part, deviations, u))
        self._checks += 1
        # Without a norm, only an exact solve gives a bound. Otherwise it is worth trying now and then.
        quick = bool(fields.alpha.all()) and self._checks % 6 != 0
        return Solution(coefs, dual, problem.certify(coefs, dual, self.tol, quick=quick), self.name, n_iter)

    def _polish(self, free_part: Array, deviations: Array, u: Array) -> Array:
        if not (fields := self.fields).terms:
            return deviations
        give = pliancy(fields, deviations)
        target, u, polished = fields.problem.y - free_part, u.copy(), deviations.copy()
        sweeps = 1 if len(u) == fields.n_sites else 10
        for _ in range(2):
            _settle_rows(fields.x, fields.site, target, *fields.problem.box, give, sweeps, u, polished)
            polished = fields.centre(polished)
        return polished


def anchors(fields: Fields, deviations: Array, u: Array, newton: Newton | None) -> Coefs:
    """Where to take the tangents of the roughness, for the feasible multipliers ``u``."""
    if newton:
        curvature = _curvature(fields, deviations)
        imbalance = fields.negative_gradient(u) - fields.roughness_gradient(deviations)
        imbalance -= np.where(np.isfinite(curvature), curvature, 0)[:, None] * deviations
        deviations = deviations + newton(imbalance, curvature)
    return {term.name: row for term, row in zip(fields.terms, deviations, strict=True)}


def pliancy(fields: Fields, deviations: Array) -> Array:
    """How far each deviation moves per unit of negative gradient, while the others stay."""
    diagonal = fields.roughness.system.diagonal if fields.roughness else np.zeros(fields.n_sites)
    stiffness = 2 * fields.smoothness[:, None] * diagonal + _curvature(fields, deviations)[:, None]
    # A site with next to no penalty would otherwise take the whole of any correction.
    return 1 / np.maximum(stiffness, 1e-3 * stiffness.mean(axis=1, keepdims=True) + 1e-100)


def _curvature(fields: Fields, deviations: Array) -> Array:
    norms = np.linalg.norm(deviations, axis=1)
    return np.divide(fields.alpha, norms, out=np.full(len(norms), np.inf), where=norms > 0)


@compiled
def _settle_rows(
    x: Array,
    site: Array,
    target: Array,
    low: Array,
    high: Array,
    give: Array,
    sweeps: int,
    u: Array,
    out: Array,
) -> None:
    """Coordinate ascent on the multipliers, each row moving only the deviations at its own site."""
    for _ in range(sweeps):
        for i in range(len(site)):
            s, residual, softness = site[i], target[i], 0.0
            for j in range(len(x)):
                residual -= x[j, i] * out[j, s]
                softness += x[j, i] ** 2 * give[j, s]
            if softness > 0:
                change = min(max(residual / softness, low[i] - u[i]), high[i] - u[i])
                u[i] += change
                for j in range(len(x)):
                    out[j, s] += give[j, s] * x[j, i] * change
