"""Portnoy and Koenker's preprocessing: exact quantile regression on many rows, most of which are pooled.

    β ← argmin Σ_band wᵢρ(rᵢ) + ρ(Σ_above wᵢrᵢ) + ρ(Σ_below wᵢrᵢ),  r = y − Xβ

A few smoothed Newton steps come near the optimum. The rows in a band around that fit go to the interior-point
method, and those above and below it are pooled into one row each. Any row that then turns out to be on the wrong
side joins the band.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.general.newton import interior_points
from svcqr_cvx.linalg.column_space import gram
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Dual, Solution
from svcqr_cvx.model.solver import Solver
from svcqr_cvx.model.terms import Term


class Preprocessing(Solver):
    name, rank, hands_over = "interior_point", 10, True

    def refusal(self, problem: Problem) -> str | None:
        plain = all(term.is_plain and isinstance(term.design, Columns) for term in problem.terms)
        if not (isinstance(problem.loss, CheckLoss) and plain and isinstance(problem.free_space.columns, np.ndarray)):
            return "it needs the check loss and dense, unpenalised columns"
        return None if len(problem.y) > 3 * _band_size(*problem.free_space.columns.shape) else "there are few rows"

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        space, (low, high), n_iter = problem.free_space, problem.box, 0
        x, size = space.columns, _band_size(*space.columns.shape)
        beta = _approach(problem, size)
        residual = problem.y - x @ beta
        band = np.abs(residual) <= np.partition(np.abs(residual), size)[size]
        while True:
            rows, above = np.flatnonzero(band), residual > 0
            sides = np.array([above & ~band, ~above & ~band]) * problem.weights
            totals = sides.sum(axis=1)
            sides /= np.where(totals > 0, totals, 1.0)[:, None]
            columns, weights = np.vstack([x[rows], sides @ x]), np.r_[problem.weights[rows], totals]
            # Far from the fit, the pooled rows keep their sides whatever happens within the band.
            reach = 10 * np.abs(residual[rows]).max()
            target = np.r_[residual[rows], np.minimum(np.abs(sides @ residual), reach) * [1, -1]]
            reduced = Problem(target, problem.loss, [Term("change", Columns(columns))], weights)
            stop = next(interior_points(reduced, (1e-2 * tol,), max_iter - n_iter if max_iter else 100))
            n_iter += stop.n_iter
            moved = residual - x @ stop.coefs["change"]
            wrong = ~band & ((moved > 0) != above)
            if not wrong.any() or n_iter == max_iter:
                break
            band |= wrong if wrong.sum() < len(rows) / 4 else np.abs(residual) <= 3 * np.abs(residual[rows]).max()
        u = np.where(above, high, low)
        u[rows] = stop.dual.rows[:-2]
        coefs = problem.zeros() | space.spread(beta + stop.coefs["change"])
        return Solution(coefs, Dual(u), problem.certify(coefs, u, tol), self.name, n_iter)


def _band_size(n: int, p: int) -> int:
    return 500 + 30 * p + int(2 * np.sqrt(n))


def _approach(problem: Problem, size: int) -> Array:
    """Newton's method on the check loss smoothed by a uniform kernel that narrows, from a fit of a sample."""
    x, (low, high), n = problem.free_space.columns, problem.box, len(problem.y)
    sample = np.arange(0, n, n // size)
    rough = Problem(
        problem.y[sample],
        problem.loss,
        [Term("beta", Columns(x[sample]))],
        problem.weights[sample] + 1e-9 * problem.weights.mean(),
    )
    beta = next(interior_points(rough, (1e-2,), 30)).coefs["beta"]
    residual, whitener = problem.y - x @ beta, problem.free_space.whitener
    for count in (4 * size, 2 * size, size):
        width = np.quantile(np.abs(residual[:: max(count // 400, 1)]), min(count / n, 0.5))
        if not width:
            break
        near = np.flatnonzero(np.abs(residual) < width)
        slope = low + problem.weights * np.clip(0.5 + residual / (2 * width), 0, 1)
        hessian = whitener.T @ gram(x[near], problem.weights[near] / (2 * width)) @ whitener
        step = whitener @ (np.linalg.pinv(hessian, hermitian=True) @ (slope @ x @ whitener))
        moved = residual - x @ step
        if np.maximum(low * moved, high * moved).sum() < np.maximum(low * residual, high * residual).sum():
            beta, residual = beta + step, moved
    return beta
