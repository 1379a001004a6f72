"""The fit of a user's own list of terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.estimators.declared.rule import tune
from svcqr_cvx.estimators.noise import rough_fit
from svcqr_cvx.estimators.random_terms import with_random_levels
from svcqr_cvx.estimators.staging import at_median, left_by, staged, suit_stages, wants_stages
from svcqr_cvx.io.factors import Call
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.custom import CustomLoss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.kinds import Function, Steps, Trend
from svcqr_cvx.terms.layout import check_terms, island_warning, lay_out
from svcqr_cvx.terms.penalties import TotalVariation
from svcqr_cvx.terms.scaling import collinearity
from svcqr_cvx.tuning.cross_validation import CrossValidation, in_turn
from svcqr_cvx.tuning.folds import is_fold_count
from svcqr_cvx.tuning.losses import Smoothing, choose_loss
from svcqr_cvx.tuning.parallel import parallel_map_with_warnings
from svcqr_cvx.tuning.settings import Settings


def fit_declared(settings: Settings, data: Training) -> Fit:
    is_fold_count(settings.cv)
    specs = [*check_terms(settings.terms), *(_trend(call) for call in data.calls if call.kind == "trend")]
    pieces, grids = lay_out(specs, data, settings.checker)
    data = data.over(*(piece.axes for piece in pieces if piece.axes))
    model = DeclaredModel.of(data, pieces, CheckLoss(), settings.standardize, centre=False)
    model = replace(model, loss=_loss(settings, data, model))
    settings.warn(island_warning(model))
    if model.loss.is_paired and not model.loss.built_in:  # nothing is known of its variance, so REML cannot be used
        grids |= dict.fromkeys(model.fixed)
    else:
        model = with_random_levels(settings, data, model, model.loss)
    levels, results = settings.params.get("tuned"), None
    if levels is None:
        levels, results = tune(model, grids, CrossValidation(settings, data, model, partial(in_turn, _size)))
    problem = model.problem(levels)
    if settings.formula is not None and not (settings.quiet or problem.linear_constraints):
        settings.warn(collinearity(problem.free_space, problem.free_space.names))
    details = {"mathematics": problem.mathematics(), "errors": _error_names(settings, model, problem)}
    shown: dict[str, Any] = {"cv_results": results, "details": details, "places": data.places}
    solution, reported = settings.path_solver().solve(problem), {**model.fixed, **levels}
    return fitted(settings, data, model, problem, solution, reported, frozen={"tuned": levels}, **shown)


def stage_declared(own: Sequence[Settings], data: Training) -> list[Fit] | None:
    """A fit for the settings of each quantile, built on the median, or None if they are to be fitted directly.

    The penalties and constraints that a user declares are meant for the whole fit, and not for each of two parts.
    """
    is_free = all(call.kind != "trend" and not call.options.get("monotone") for call in data.calls)
    if not (wants_stages(own) and data.calls and is_free and not check_terms(own[0].terms) and suit_stages(data)):
        return None
    median = fit_declared(at_median(own[0]), data)
    tasks, sums = [each for each in own if each.quantile != 0.5], dict[float, Fit]()
    for departure in parallel_map_with_warnings(partial(fit_declared, data=left_by(median)), tasks, own[0].n_jobs):
        levels = {**median.levels, **{f"{name} of the departure": level for name, level in departure.levels.items()}}
        sums[departure.quantile] = staged(median, departure, levels)
    return [sums.get(each.quantile, median) for each in own]


def _trend(call: Call) -> Function:
    options: dict[str, Any] = {"monotone": call.options.get("monotone"), "penalty": TotalVariation()}
    if (order := call.options.get("order", 1)) == 0:
        return Steps(call.factor.text, **options)
    return Trend(call.factor.text, order=order, n_knots=call.options.get("k", Trend.n_knots), **options)


def _error_names(settings: Settings, model: DeclaredModel, problem: Problem) -> list[str]:
    """The methods that hold for this model. Terms alone, under a loss of the residual, get none unless asked."""
    is_family, has_groups = isinstance(model.loss, Family), any(p.axes and p.axes.are_groups for p in model.pieces)
    if not problem.is_built_in:
        return ["none", "bootstrap"]
    if not (model.bases or problem.linear_constraints or any(term.constraint for term in problem.terms)):
        names = ["sandwich", *["glm", "quasi"] * is_family, "bootstrap"]
    elif any(term.linear_constraints for term in problem.terms if term.name not in model.bases) or problem.couplings:
        return ["none", "bootstrap"]
    else:
        names = ["posterior", *["bootstrap"] * (not has_groups)]
    return names if is_family or settings.formula is not None else ["none", *names[::-1]]


def _loss(settings: Settings, data: Training, model: DeclaredModel) -> Loss:
    if isinstance(settings.loss, CustomLoss):
        if settings.quantile != 0.5:
            raise ValueError("quantile has no meaning for a loss of your own.")
        return data.loss or settings.loss
    # A user's own terms need not have a level of the noise, so the rough fit is that of the working model.
    width, rough = len(model.pieces) - 1 + data.covariates.shape[1], lambda _: rough_fit(data, model.functions)
    settings = settings.changed(standardize=True)  # the default follows the errors in any units
    return choose_loss(settings.loss, settings, Smoothing(data, width, rough))


def _size(model: DeclaredModel, coefs: Coefs) -> int:
    """A function counts as one coefficient."""
    return int(sum(coefs[p.name].any() if p.axes else np.count_nonzero(coefs[p.name]) for p in model.pieces[1:]))
