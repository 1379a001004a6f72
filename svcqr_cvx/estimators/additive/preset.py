"""(1/n) Σ ℓ(y − b₀ − Σⱼ θⱼ(xⱼ)) + alpha Σⱼ TV(θⱼ): centred steps of each covariate, and alpha by cross-validation."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from svcqr_cvx.checks import check_grid, check_grid_length, check_option
from svcqr_cvx.estimators.random_terms import with_random_levels
from svcqr_cvx.geometry.steps import thinned
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.linalg.column_space import ColumnSpace, dense
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.estimates import Estimates, classify
from svcqr_cvx.terms.kinds import Steps
from svcqr_cvx.terms.penalties import TotalVariation
from svcqr_cvx.terms.pieces import INTERCEPT, Piece
from svcqr_cvx.terms.scaling import Scaling, collinearity, with_intercept
from svcqr_cvx.tuning.cross_validation import CrossValidation, in_turn
from svcqr_cvx.tuning.folds import is_fold_count
from svcqr_cvx.tuning.losses import RoughFits, Smoothing, choose_loss, unsmoothed_loss
from svcqr_cvx.tuning.pilots import alpha_max, null_fit
from svcqr_cvx.tuning.settings import Settings

SMALLEST_ALPHA = 1e-2


def fit_additive(settings: Settings, data: Training) -> Fit:
    check_option("selection", settings.selection, ["min", "1se"])
    check_grid_length(settings.n_alphas)
    is_fold_count(settings.cv)
    if not data.schema.has_intercept:
        raise ValueError("The additive model needs its intercept, since every step function has a mean of zero.")
    data = data.over(*(Axes((Factor(name),), False, j) for j, name in enumerate(data.schema.encoder.names)))
    alphas, model = check_grid("alpha", settings.alpha), _declare(settings, data)
    if alphas is None:
        problem = _at_unit_level(model)
        u = null_fit(problem).dual.rows
        top = (
            max((alpha_max(term, u) / term.penalties[0].level for term in model.own(problem.terms[1:])), default=0.0)
            or 1.0
        )
        alphas = 1.001 * top * np.geomspace(1, SMALLEST_ALPHA, settings.n_alphas)
    alpha, results = CrossValidation(settings, data, model, partial(in_turn, _count_jumps)).choose_alpha(alphas)
    problem, bases = (
        model.problem(levels := {"alpha": alpha}),
        [cast(Any, model.bases[piece.name]) for piece in model.own(model.pieces[1:])],
    )
    places = dict(zip(data.axes, thinned([basis.values for basis in bases]), strict=True))
    solution, read = settings.path_solver().solve(problem), partial(_read, model)
    return fitted(settings, data, model, problem, solution, levels, read=read, cv_results=results, places=places)


def _declare(settings: Settings, data: Training) -> DeclaredModel:
    names, weights = data.schema.encoder.names, data.weights
    if (width := len(names)) < len(weights):
        x = dense(data.covariates)
        space = ColumnSpace(with_intercept(Scaling.learn(x, weights).standardised(x)))
        settings.warn(collinearity(space, data.schema.effect_names))
        width = space.whitener.shape[1] - 1
    steps = [
        Piece(f"f[{name}]", Steps(name, penalty=TotalVariation()), (0,), ("alpha",), axes, name, optional=True)
        for name, axes in zip(names, data.axes, strict=True)
    ]
    model = replace(DeclaredModel.of(data, [INTERCEPT, *steps], CheckLoss(), settings.standardize), total_weight=1.0)
    model = with_random_levels(settings, data, model, unsmoothed_loss(settings.loss, settings, data))
    smoothing = Smoothing(data, width, RoughFits(model, _at_unit_level))
    return replace(model, loss=choose_loss(settings.loss, settings, smoothing))


def _at_unit_level(model: DeclaredModel) -> Problem:
    return model.problem({"alpha": 1.0})


def _count_jumps(model: DeclaredModel, coefs: Coefs) -> int:
    return sum(int(np.count_nonzero(np.diff(values))) for name, values in coefs.items() if name not in model.fixed)


def _read(model: DeclaredModel, coefs: Coefs) -> Estimates:
    """Each covariate's effect is its step function, and its coefficient that function's least-squares slope."""
    found = model.read(coefs)
    coef, present, varies = found.coef.copy(), *np.zeros((2, len(found.names)), dtype=bool)
    for j, function in enumerate(model.own(found.functions), 1):
        if function.coefs.any():
            values, mass = function.basis.values, function.basis.geometry.masses
            centred = values - np.average(values, weights=mass)
            coef[j], present[j], varies[j] = (
                (mass * centred) @ function.coefs / (mass @ centred**2),
                True,
                len(mass) > 2,
            )
    return replace(found, coef=coef, structure=classify(varies, present), columns=(*found.names[1:], *model.fixed))
