"""Majorise-minimisation (MM) by reweighted ridge regression at each site: that of Wang, Xu and Yan, corrected.

    x ← (Z'DZ + diag(c))⁻¹ Z'(Dy + (τ − ½)w),  Dᵢ = wᵢ / 2√(rᵢ² + φ²),  c_g = level_g / √(‖x_g‖² + (φ/typical entry)²)

Both the check loss and the norms are majorised by parabolas, with the factors of ½ and ¼ that the paper's (10) to
(12) lose. The perturbation φ shrinks as the iteration settles, steps carry momentum, and the multipliers of the
last solve certify it.
"""

import numpy as np

from svcqr_cvx.fast.general.blocks import BlockSystem
from svcqr_cvx.fast.local.structure import WindowSolver, windows_of
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.separable import GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Dual, Solution, best_of
from svcqr_cvx.model.solver import typical_size, with_exact_zeros

SETTLED = 1e-4
"""φ is halved once a step gains less than this fraction of the error that φ itself causes."""


class Majorisation(WindowSolver):
    name, loss, loss_name = "mm", CheckLoss, "check"

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        (term,), windows, limit = problem.terms, windows_of(problem), max_iter or 50_000
        norm, nothing = term.norm if isinstance(term.norm, GroupNorm) else None, np.empty(0, np.intp)
        system, tilt = BlockSystem(windows, nothing, nothing), np.add(*problem.box) / 2
        spread = typical_size(problem.y - np.median(problem.y))
        x, phi, check_at, found = np.zeros(term.size), spread, 10, list[Solution]()
        last, run = x, 0
        for n_iter in range(1, limit + 1):
            residual, ridge = problem.y - windows.apply(x), np.zeros(term.size)
            stiffness = problem.weights / (2 * np.hypot(phi, residual))
            if norm:
                sizes = np.hypot(norm.norms(x), phi / windows.typical_entry())
                ridge = (norm.level * norm.weights / sizes)[norm.groups]
            solve = system.factor(stiffness, ridge)
            negative_gradient = windows.adjoint(stiffness * residual + tilt) - ridge * x
            moved = x + solve(negative_gradient, np.empty(0))[0]
            if n_iter in (check_at, limit):
                u = stiffness * (problem.y - windows.apply(moved)) + tilt
                found.append(with_exact_zeros(problem, {term.name: moved}, Dual(u), tol, self.name, n_iter))
                found = [best_of(*found)]
                if found[0].certificate.certified:
                    break
                check_at += 10 + n_iter // 20
            if negative_gradient @ (moved - x) < SETTLED * phi**2 / spread * problem.weights.sum():
                phi, run = max(phi / 2, 1e-10 * spread), 0
            run = run + 1 if negative_gradient @ (moved - last) > 0 else 0
            x, last = moved + run / (run + 3) * (moved - last), moved
        return found[0]
