"""The fit of a user's own list of terms."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.estimators.declared.rule import tune
from svcqr_cvx.inference.variation import rough_fit
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.custom import CustomLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.solved import candidates_of, fitted
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.layout import check_terms, island_warning, lay_out
from svcqr_cvx.tuning.cross_validation import CrossValidation, in_turn
from svcqr_cvx.tuning.folds import is_fold_count
from svcqr_cvx.tuning.losses import Smoothing, choose_loss
from svcqr_cvx.tuning.settings import Settings


def fit_declared(settings: Settings, data: Training) -> Fit:
    is_fold_count(settings.cv)
    pieces, grids = lay_out(check_terms(settings.terms), data, settings.checker)
    data = data.over(*(piece.axes for piece in pieces if piece.axes))
    model = DeclaredModel.of(data, pieces, CheckLoss(), settings.standardize, centre=False)
    model = replace(model, loss=_loss(settings, data, model))
    settings.warn(island_warning(model))
    levels, results = settings.params.get("tuned"), None
    if levels is None:
        levels, results = tune(model, grids, CrossValidation(settings, data, model, partial(in_turn, _size)))
    problem = model.problem(levels)
    details = {"mathematics": problem.mathematics()}
    shown: dict[str, Any] = {"cv_results": results, "details": details, "places": data.places}
    solution = settings.path_solver().solve(problem)
    return fitted(settings, data, model, problem, solution, levels, frozen={"tuned": levels}, **shown)


def _loss(settings: Settings, data: Training, model: DeclaredModel) -> Loss:
    if isinstance(settings.loss, CustomLoss):
        if settings.quantile != 0.5:
            raise ValueError("quantile has no meaning for a loss of your own.")
        return settings.loss
    # A user's own terms need not have a level of the noise, so the rough fit is that of the working model.
    width, rough = len(model.pieces) - 1 + data.covariates.shape[1], lambda _: rough_fit(data, candidates_of(model))
    settings = settings.changed(standardize=True)  # the default follows the errors in any units
    return choose_loss(settings.loss, settings, Smoothing(data, width, rough))


def _size(model: DeclaredModel, coefs: Coefs) -> int:
    """A function counts as one coefficient."""
    return int(sum(coefs[p.name].any() if p.axes else np.count_nonzero(coefs[p.name]) for p in model.pieces[1:]))
