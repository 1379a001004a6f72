"""The tuning rule of the time-varying model: alpha by smoothness on a grid, then alpha_constant, then alpha again."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.time.weights import WeightedCurves, solve_fold
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.terms.scaling import level_factor
from svcqr_cvx.tuning.cross_validation import CrossValidation
from svcqr_cvx.tuning.levels import Levels, given_grids
from svcqr_cvx.tuning.pilots import alpha_max, null_fit
from svcqr_cvx.tuning.settings import Settings

SMOOTHNESS_GRID = np.geomspace(1e2, 1e-3, 6)
"""Multiples of the model's plausible smoothness."""

Scorer = Callable[[Sequence[Levels]], tuple[pd.DataFrame, int]]
"""Gives a row for each candidate, and the position of the one to take."""


def by_cross_validation(search: CrossValidation, sparse: bool) -> Scorer:
    def score(path: Sequence[Levels]) -> tuple[pd.DataFrame, int]:
        scores = search.run(path)
        held_out, results = scores.held_out, scores.table()
        return results, held_out.simplest(results["size"].to_numpy(), 1.0) if sparse else held_out.best

    return score


def by_ebic(weighted: WeightedCurves, solver: PathSolver, gamma: float) -> Scorer:
    """log(RSS/n) + df·log(n)/n + 2γ·log(p)/n for each curve, with df the constants plus n_basis for each curve.

    Under a quantile loss, twice the log of the mean check loss takes the place of the first term. For counts
    and shares, the deviance takes that of the RSS.
    """
    model, n_basis = weighted.model, weighted.geometry.splines.size if weighted.geometry else 0
    n, p, loss = model.counts.sum(), max(model.x.shape[1], 1), model.loss.judge

    def score(path: Sequence[Levels]) -> tuple[pd.DataFrame, int]:
        rows = []
        for levels in path:
            coefs = solver.estimate(problem := weighted.problem(levels))
            (constants, curves), residual = weighted.sizes(coefs), problem.judged_residual(coefs, loss)
            misfit = np.log(np.average(loss.value(residual), weights=model.weights) + problem.gap_floor())
            size = (constants if levels.alpha_constant else p) + n_basis * curves
            cost = (np.log(n) * size + 2 * gamma * np.log(p) * curves) / n
            rows.append(
                {
                    "criterion": misfit * (1 if isinstance(loss, SquaredLoss) or loss.is_paired else 2) + cost,
                    "size": size,
                }
            )
        results = pd.DataFrame(rows)
        return results, int(np.argmin(results["criterion"].round(9)))

    return score


def tune(settings: Settings, data: Training, weighted: WeightedCurves) -> tuple[Levels, pd.DataFrame | None]:
    (alphas, smoothnesses, constants), model = given_grids(settings), weighted.model
    if settings.criterion == "ebic":
        scorer = by_ebic(weighted, settings.path_solver(), settings.ebic_gamma)
    else:
        search = CrossValidation(settings, data, model, partial(solve_fold, settings.adaptive))
        scorer = by_cross_validation(search, settings.selection == "sparse")
    if constants is None and (not model.x.shape[1] or (alphas is not None and not alphas.any())):
        constants = np.zeros(1)
    if weighted.geometry is None:
        alphas = smoothnesses = np.zeros(1)
    if smoothnesses is None:
        smoothnesses = weighted.plausible_smoothness * SMOOTHNESS_GRID
    automatic = _automatic_grids(weighted, settings.n_alphas) if alphas is None or constants is None else []
    alphas = automatic[1][0] if alphas is None else alphas
    constants, constant = automatic[0] if constants is None else (constants, float(constants[len(constants) // 2]))
    # Going back and forth over alpha keeps each candidate next to the one before it.
    path = [
        Levels(float(a), float(s), constant) for k, s in enumerate(smoothnesses) for a in alphas[:: -1 if k % 2 else 1]
    ]
    levels, tables = path[0], list[pd.DataFrame]()
    for stage in range(3 if len(constants) > 1 else 1):
        if stage:
            name, grid = ("alpha_constant", constants) if stage == 1 else ("alpha", alphas)
            path = [levels._replace(**{name: float(level)}) for level in grid]
        if len(path) > 1:
            results, best = scorer(path)
            results = pd.DataFrame(path).join(results).assign(chosen=results.index == best)
            levels, tables = path[best], [*(table.assign(chosen=False) for table in tables), results]
    return levels, pd.concat(tables, ignore_index=True) if tables else None


def _automatic_grids(weighted: WeightedCurves, n_alphas: int) -> list[tuple[Array, float]]:
    """For each norm, levels from the one that zeroes it down to the noise, and one for while it is not searched."""
    model, problem = weighted.model, weighted.problem(Levels(1.0, weighted.plausible_smoothness, 1.0))
    u, factor, grids = null_fit(problem).dual.rows, level_factor(model.loss, model.y_scale, 1), []
    for term, noise in zip(model.own(problem.terms[1:]), weighted.pilot[1], strict=True):
        top, weakest = 1.001 * alpha_max(term, u) / factor or 1.0, float(term.norm.weights.max(initial=1.0))
        bottom = np.clip(1.5 * noise / weakest, 1e-5 * top, 0.1 * top)
        grids.append((np.geomspace(top, bottom, n_alphas), float(np.clip(2 * noise / weakest**0.75, bottom, top))))
    return grids
