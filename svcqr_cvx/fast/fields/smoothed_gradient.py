"""Smoothed proximal gradient (FISTA on a Moreau envelope): that of Hou, Meng and Tian, corrected to converge.

    u = clip(ū + r/h) to the loss's interval,  δ ← prox_{t·norms}(Π(δ + t(X'u − ∇roughness(δ)))),  at extrapolated δ

Fields are projected orthogonally and then shrunk, which is the true proximal map. Each stage of the continuation
centres the Moreau envelope on the last stage's multipliers ū, so the bias of smoothing vanishes before h does.
"""

from collections.abc import Iterator

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields.finish import Finisher
from svcqr_cvx.fast.fields.structure import Fields, FieldSolver
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution, first_certified


class SmoothedGradient(FieldSolver):
    name = "smoothed_gradient"

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        return first_certified(self._checked_stages(Fields(problem), tol, max_iter or 500_000, start))

    def _checked_stages(self, fields: Fields, tol: float, limit: int, start: Solution | None) -> Iterator[Solution]:
        finisher = Finisher(fields, self.name, tol)
        free_part, deviations, u = fields.start(start)
        h, n_iter, check_at, last_change = 1 / fields.curvature(), 0, 20, np.inf
        smallest_h = 1e-4 * h
        while n_iter < limit:
            free_part, deviations, new_u, steps = _stage(fields, free_part, deviations, u, h, limit - n_iter)
            change, u, n_iter = float(np.linalg.norm(new_u - u)), new_u, n_iter + steps
            if n_iter >= min(check_at, limit):
                yield finisher.check(free_part, deviations, u, n_iter)
                check_at = n_iter + 20 + n_iter // 10
            # A smaller h speeds the multipliers and slows the stages, so it is lowered only while those are short.
            if change > 0.7 * last_change and steps < 30 * (fields.curvature() * h) ** -0.5:
                h = max(0.7 * h, smallest_h)
            last_change = change


def _stage(
    fields: Fields, free_part: Array, deviations: Array, centre: Array, h: float, limit: int
) -> tuple[Array, Array, Array, int]:
    """Accelerated proximal gradient with restarts, until its step is small beside the multipliers' change."""
    y, (low, high) = fields.problem.y, fields.problem.box
    # Each block's step is the reciprocal of its share of a bound on the Hessian.
    x = fields.x / fields.scale[:, None]
    loss_bound = 1 + np.bincount(fields.site, (x * x).sum(axis=0)).max()
    rough_bound = abs(fields.roughness.matrix).sum(axis=1).max() if fields.roughness else 0.0
    free_step = h / loss_bound
    steps = 1 / (fields.scale**2 / free_step + 2 * fields.smoothness * rough_bound)

    ahead_free, ahead, momentum = free_part, deviations, 1.0
    for n_iter in range(1, limit + 1):
        u = np.clip(centre + (y - ahead_free - fields.fit(ahead)) / h, low, high)
        new_free = ahead_free + free_step * fields.project(u)
        descent = fields.negative_gradient(u) - fields.roughness_gradient(ahead)
        new = fields.shrink(fields.centre(ahead + steps[:, None] * descent), steps)
        free_gradient, gradient = (new_free - ahead_free) / free_step, (new - ahead) / steps[:, None]
        free_move, move = new_free - free_part, new - deviations
        free_part, deviations = new_free, new
        size = np.linalg.norm(free_gradient) + np.linalg.norm(gradient / fields.scale[:, None])
        if n_iter == 2000 or (n_iter >= 5 and size <= 0.03 * np.linalg.norm(u - centre)):
            break
        if free_gradient @ free_move + np.vdot(gradient, move) < 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        carry, momentum = (momentum - 1) / following, following
        ahead_free, ahead = free_part + carry * free_move, deviations + carry * move
    return free_part, deviations, u, n_iter
