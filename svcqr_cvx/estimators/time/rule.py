"""The tuning rule of the time-varying model: alpha by smoothness on a grid, then alpha_constant, then alpha again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.losses import judging_loss
from svcqr_cvx.estimators.scaling import as_counts, level_factor
from svcqr_cvx.estimators.time.declaration import Levels, TimeModel
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.cross_validation import CrossValidation
from svcqr_cvx.tuning.pilots import null_fit, zeroing_level

SMOOTHNESS_GRID = np.geomspace(1e2, 1e-3, 6)
"""Multiples of the model's plausible smoothness."""
EBIC_GAMMA = 0.5

Scorer = Callable[[Sequence[Levels]], tuple[pd.DataFrame, int]]
"""Gives a row for each candidate, and the position of the one to take."""


class Grids(NamedTuple):
    alpha: Array | None
    smoothness: Array | None
    alpha_constant: Array | None


def by_cross_validation(search: CrossValidation, sparse: bool) -> Scorer:
    def score(path: Sequence[Levels]) -> tuple[pd.DataFrame, int]:
        held_out, results = search.run(path)
        return results, held_out.simplest(results["size"].to_numpy(), 1.0) if sparse else held_out.best

    return score


def by_ebic(model: TimeModel, solver: PathSolver) -> Scorer:
    """log(RSS/n) + df·log(n)/n + 2γ·log(p)/n for each curve, with df the constants plus n_basis for each curve.

    Under a quantile loss, twice the log of the mean check loss takes the place of the first term.
    """
    n, p, loss = as_counts(model.weights).sum(), max(len(model.names), 1), judging_loss(model.loss)

    def score(path: Sequence[Levels]) -> tuple[pd.DataFrame, int]:
        rows = []
        for levels in path:
            coefs = solver.estimate(problem := model.problem(levels))
            (constants, curves), residual = model.sizes(coefs), problem.residual(coefs)
            misfit = np.log(np.average(loss.value(residual), weights=model.weights) + problem.gap_floor())
            size = (constants if levels.alpha_constant else p) + model.splines.size * curves
            cost = (np.log(n) * size + 2 * EBIC_GAMMA * np.log(p) * curves) / n
            rows.append({"criterion": misfit * (1 if isinstance(loss, SquaredLoss) else 2) + cost, "size": size})
        results = pd.DataFrame(rows)
        return results, int(np.argmin(results["criterion"].round(9)))

    return score


def tune(
    model: TimeModel, grids: Grids, n_alphas: int, scorer: Callable[[], Scorer]
) -> tuple[Levels, pd.DataFrame | None]:
    alphas, smoothnesses, constants = grids
    if constants is None and (not model.names or (alphas is not None and not alphas.any())):
        constants = np.zeros(1)
    if not model.local.shape[1]:
        alphas = smoothnesses = np.zeros(1)
    if smoothnesses is None:
        smoothnesses = model.plausible_smoothness * SMOOTHNESS_GRID
    automatic = _automatic_grids(model, n_alphas) if alphas is None or constants is None else []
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
            results, best = scorer()(path)
            results = pd.DataFrame(path).join(results).assign(chosen=results.index == best)
            levels, tables = path[best], [*(table.assign(chosen=False) for table in tables), results]
    return levels, pd.concat(tables, ignore_index=True) if tables else None


def _automatic_grids(model: TimeModel, n_alphas: int) -> list[tuple[Array, float]]:
    """For each norm, levels from the one that zeroes it down to the noise, and one for while it is not searched."""
    problem = model.problem(Levels(1.0, model.plausible_smoothness, 1.0))
    u, factor, grids = null_fit(problem).dual.rows, level_factor(model.loss, model.y_scale, 1), []
    for term, norm, noise in zip(problem.terms[1:], model.norms, model.pilot[1], strict=True):
        top, weakest = 1.001 * zeroing_level(term, u) / factor or 1.0, float(norm.weights.max(initial=1.0))
        bottom = np.clip(1.5 * noise / weakest, 1e-5 * top, 0.1 * top)
        grids.append((np.geomspace(top, bottom, n_alphas), float(np.clip(2 * noise / weakest**0.75, bottom, top))))
    return grids
