"""Local adaptive majorise-minimisation (LAMM), a proximal gradient method: Algorithm 1 of Man, Pan, Tan and Zhou.

    x ← prox_{penalties/φ}(x + A'u/φ),  u = wℓ'(r),  with φ raised until its parabola majorises the loss at the new x

The sparse-group update shrinks by the norm of the soft-thresholded vector, where the paper prints that of the
unthresholded one. It stops on the certified gap and not on the length of a step.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.smooth_losses import evaluate, loss_code
from svcqr_cvx.model.penalties.separable import Separable
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.solver import Solver, free_fit
from svcqr_cvx.model.terms import Term

INFLATION, LEAST_CURVATURE = 1.2, 0.01
"""The paper's γ and φ₀. The latter is relative to the largest curvature of the loss, so that units do not matter."""


class LAMM(Solver):
    name = "lamm"

    def refusal(self, problem: Problem) -> str | None:
        if loss_code(problem.loss) is None:
            return "it needs a smoothed or the squared loss"
        for term in problem.terms:
            ridge = term.quadratic is None or not term.quadratic.roughness.symbol
            if term.constraint or not ridge or (term.norm and not isinstance(term.norm, Separable)):
                return f"term {term.name!r} has more than a lasso, group or ridge penalty"
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        code, limit, weights = loss_code(problem.loss), max_iter or 200_000, problem.weights
        coefs = start.coefs if start else free_fit(problem)
        residual, (u, trial_u, spare) = problem.residual(coefs), np.empty((3, len(weights)))
        loss = evaluate(code, residual, weights, u, spare)
        least = LEAST_CURVATURE * 1e-2 * float(weights @ problem.loss.curvature(np.zeros_like(residual)))
        phi, check_at = 100 * least, 10
        for n_iter in range(1, limit + 1):
            negative_gradients, phi = [term.design.adjoint(u) for term in problem.terms], max(least, phi / INFLATION)
            while True:
                trial: Coefs = {
                    t.name: _prox(t, coefs[t.name] + g / phi, 1 / phi)
                    for t, g in zip(problem.terms, negative_gradients, strict=True)
                }
                squares = sum(np.sum((trial[name] - coefs[name]) ** 2) for name in coefs)
                moved = problem.residual(trial)
                found = evaluate(code, moved, weights, trial_u, spare)
                # Where rounding hides the majoriser's excess, the change of slope along the step still shows it.
                excess = found - loss - u @ (moved - residual)
                if abs(excess) < 1e-11 * loss:
                    excess = (trial_u - u) @ (moved - residual) / 2
                if excess <= phi * squares / 2 or not squares:
                    break
                phi *= INFLATION
            coefs, residual, loss, u, trial_u = trial, moved, found, trial_u, u
            if n_iter in (check_at, limit):
                check_at += 10 + n_iter // 10
                if (certificate := problem.certify(coefs, u, tol)).certified:
                    break
        return Solution(coefs, Dual(u), certificate, self.name, n_iter)


def _prox(term: Term, v: Array, step: float) -> Array:
    shrunk = term.norm.prox(v, step) if term.norm else v
    return shrunk / (1 + 2 * step * term.quadratic.level) if term.quadratic else shrunk
