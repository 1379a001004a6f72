"""Weighted least squares in each window, from its Gram matrix, by Cholesky or by block coordinate descent.

    x ← argmin_z ½(z − x)'G(z − x) − g'(z − x) + Σ_b level_b‖z_b‖,  G = 2Z'WZ,  g = 2Z'Wr

Without a group lasso that is x + G⁻¹g, and repeating it is iterative refinement.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.columns.descent import block_work, minimise
from svcqr_cvx.fast.local.structure import WindowSolver, windows_of
from svcqr_cvx.linalg.compiling import compiled
from svcqr_cvx.linalg.small import backward, cholesky, copy, forward
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.penalties.separable import GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.windows import Windows


def site_groups(windows: Windows) -> Array:
    """One group for each column at each site: its coefficient and its slopes."""
    n_sites, _, p = windows.layout
    return np.broadcast_to(np.arange(n_sites * p).reshape(n_sites, 1, p), windows.layout).ravel()


class LocalLeastSquares(WindowSolver):
    name, rank, hands_over, takes_perfect_fits = "block_descent", 5, True, True
    loss, loss_name = SquaredLoss, "squared"

    def __init__(self) -> None:
        self._problem: Problem | None = None

    def refusal(self, problem: Problem) -> str | None:
        if (refusal := super().refusal(problem)) or not isinstance(norm := problem.terms[0].norm, GroupNorm):
            return refusal
        return (
            None if np.array_equal(norm.parts(0).groups, site_groups(windows_of(problem))) else "its norms span sites"
        )

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        windows, name = windows_of(problem), problem.terms[0].name
        self._prepare(problem)
        for n_iter in range(1, min(max_iter or 4, 4) + 1):
            coefs = self._run(problem, 10.0 ** (-3 - 3 * n_iter) * tol)
            u = 2 * problem.weights * problem.residual(coefs)
            if (certificate := problem.certify(coefs, u, tol)).certified:
                break
            # Squaring the design cost digits. The gradient at the true residuals gives them back.
            self._negative_gradient = self._ordered(windows.adjoint(u), windows)
        return Solution({name: coefs[name]}, Dual(u), certificate, self.name, n_iter)

    def estimate(self, problem: Problem, tol: float, max_iter: int | None) -> Coefs | None:
        self._prepare(problem)
        return self._run(problem, 1e-2 * tol)

    def site_losses(self) -> Array:
        """Each site's weighted sum of squares at the last coefficients, without a pass over the windows."""
        return np.maximum(
            self._sizes - np.einsum("tj,tj->t", self._x, self._negative_gradient + self._negative_gradient_at_zero) / 2,
            0,
        )

    def _ordered(self, values: Array, windows: Windows) -> Array:
        """By site, with each group's entries side by side."""
        return np.ascontiguousarray(values.reshape(windows.n_sites, -1)[:, self._order])

    def _prepare(self, problem: Problem) -> None:
        known, windows = self._problem, windows_of(problem)
        if known and windows is windows_of(known) and problem.y is known.y and problem.weights is known.weights:
            return
        self._problem, self._order = problem, np.arange(windows.width).reshape(windows.layout[1:]).T.ravel()
        self._grams = np.ascontiguousarray(windows.grams(2 * problem.weights)[:, self._order][:, :, self._order])
        self._negative_gradient = self._ordered(windows.adjoint(2 * problem.weights * problem.y), windows)
        self._negative_gradient_at_zero = self._negative_gradient.copy()
        self._x, self._sizes = (
            np.zeros_like(self._negative_gradient),
            np.add.reduceat(problem.weights * problem.y**2, windows.starts[:-1]),
        )

    def _run(self, problem: Problem, accuracy: float) -> Coefs:
        windows, term = windows_of(problem), problem.terms[0]
        levels = np.zeros((windows.n_sites, windows.layout[2]))
        if isinstance(term.norm, GroupNorm):
            levels += term.norm.level * term.norm.weights.reshape(levels.shape)
        state, size = (self._grams, self._negative_gradient, self._x), windows.layout[1]
        _solve_free_sites(*state, is_free := ~levels.any(axis=1))
        if (penalised := np.flatnonzero(~is_free)).size:
            penalties = np.arange(0, windows.width + 1, size), np.zeros(windows.width), levels
            _solve_sites(*state, penalised, *penalties, accuracy * 1e-2 * self._sizes, block_work(size))
        return {term.name: self._x[:, np.argsort(self._order)].ravel()}


@compiled
def _solve_sites(
    grams: Array,
    negative_gradient: Array,
    x: Array,
    sites: Array,
    starts: Array,
    single: Array,
    levels: Array,
    enough: Array,
    work: Array | None,
) -> None:
    for t in sites:
        minimise(grams[t], negative_gradient[t], x[t], starts, single, levels[t], enough[t], 0.0, work)


@compiled
def _solve_free_sites(grams: Array, negative_gradient: Array, x: Array, is_free: Array) -> None:
    q = x.shape[1]
    factor, step = np.empty((q, q)), np.empty(q)
    for t in range(len(x)):
        if not is_free[t]:
            continue
        for i in range(q):
            copy(factor[i], grams[t, i], q)
        copy(step, negative_gradient[t], q)
        cholesky(factor, q, 1e-13)
        forward(factor, q, step)
        backward(factor, q, step)
        for i in range(q):
            x[t, i] += step[i]
            for j in range(q):
                negative_gradient[t, j] -= grams[t, i, j] * step[i]
