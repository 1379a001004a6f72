"""(1/2n) ‖y − b₀ − Xμ − Σₖ Zₖθₖ‖² + alpha Σ wₖ‖θₖ‖ + smoothness Σ θₖ'Ωθₖ + alpha_constant Σ vⱼ|μⱼ|.

These are its terms and its fit. Other losses have the factor 1/n.
"""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from svcqr_cvx.checks import check_flag, check_grid_length, check_number, check_option, listing
from svcqr_cvx.estimators.random_terms import with_random_levels
from svcqr_cvx.estimators.time.rule import tune
from svcqr_cvx.estimators.time.weights import CONSTANT, CURVES, WeightedCurves
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.linalg.column_space import ColumnSpace, column_norms
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.bases import DeviationBasis
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.estimates import Estimates, classify
from svcqr_cvx.terms.kinds import DeviationCurves, Linear
from svcqr_cvx.terms.penalties import Group, Lasso, Smooth
from svcqr_cvx.terms.pieces import INTERCEPT, Piece
from svcqr_cvx.terms.scaling import collinearity, robust_scale
from svcqr_cvx.terms.support import Support
from svcqr_cvx.tuning.folds import is_fold_count
from svcqr_cvx.tuning.levels import Levels
from svcqr_cvx.tuning.losses import RoughFits, Smoothing, choose_loss, unsmoothed_loss
from svcqr_cvx.tuning.settings import Settings


def fit_time(settings: Settings, data: Training) -> Fit:
    _check(settings, data.schema.roles)
    if settings.demean and (data.loss or any(call.kind == "re" for call in data.calls)):
        raise ValueError("demean=True goes with neither counts, shares nor re(). Give the subjects re() in its place.")
    data = data.over(axes := Axes.over(Factor(data.schema.roles["time"][0]), data.table))
    splines = Splines.over(data.places[axes][:, 0], settings.n_basis, data.counts.sum(), settings.knots)
    model = _declare(settings, data, splines)
    names, removed = np.array(model.names, dtype=object), model.idle[1:] & (column_norms(model.x) > 0)
    settings.warn(removal_note(names[1:][removed].tolist()))
    curves = WeightedCurves(model, settings.adaptive)
    levels, results = tune(settings, data, curves)
    problem, support = curves.problem(levels), None
    if not levels.alpha_constant:
        columns = data.with_intercept(problem.terms[1].design.take(np.flatnonzero(~removed)))
        settings.warn(
            collinearity(ColumnSpace(columns), np.array(data.schema.column_names)[np.r_[True, ~removed]].tolist())
        )
    solution = settings.path_solver().solve(problem)
    if settings.refit:
        support = Support(problem, solution.coefs, smooth=True)
        problem, solution = support.problem, settings.path_solver().solve(support.problem)
    return fitted(
        settings,
        data,
        model,
        problem,
        solution,
        levels._asdict(),
        frozen=levels._asdict() | {"n_basis": splines.size, "knots": "even" if splines.marks is None else "observed"},
        read=partial(_read, settings, model, levels),
        support=support,
        cv_results=results,
        details={"removed": names[1:][removed].tolist()},
        canvas=model.bases.get(CURVES) or DeviationBasis(axes, **asdict(splines)),
        places={axes: splines.grid(101)[:, None]},
    )


def removal_note(removed: list[str]) -> str | None:
    if not removed:
        return None
    return (
        f"De-meaning removes the constant effects of {listing(removed)}, which do not change within a "
        "subject. Only the changes of their effects over time are estimated."
    )


def _check(settings: Settings, roles: dict[str, list[str]]) -> None:
    if len(roles["time"]) != 1 or len(roles["subject"]) > 1:
        raise ValueError("time must name one column of X, and subject at most one.")
    check_option("roughness", settings.roughness, ["exact", "differences"])
    check_option("criterion", settings.criterion, ["cv", "ebic"])
    if check_number("ebic_gamma", settings.ebic_gamma) > 1:
        raise ValueError(f"ebic_gamma must be between 0 and 1, got {settings.ebic_gamma!r}.")
    check_option("selection", settings.selection, ["sparse", "min"])
    check_grid_length(settings.n_alphas)
    check_number("threshold", settings.threshold or 0)
    is_fold_count(settings.cv)
    for name in ("adaptive", "varying_intercept", "demean", "refit"):
        check_flag(name, getattr(settings, name))
    if settings.demean and not roles["subject"]:
        raise ValueError("demean=True needs subject, the column within whose values the means are taken.")


def _declare(settings: Settings, data: Training, splines: Splines) -> DeclaredModel:
    names, (axes,) = data.schema.effect_names, data.axes
    pieces = [INTERCEPT, Piece(CONSTANT, Linear(names[1:], Lasso()), tuple(range(1, len(names))), ("alpha_constant",))]
    has_curve = np.r_[settings.varying_intercept, data.candidates(settings.varying)] & (splines.end > splines.start)
    if effects := tuple(np.flatnonzero(has_curve).tolist()):
        penalty = Group(groups=np.repeat(effects, splines.size), weights=1.0) + Smooth()
        by, exact = [names[j] for j in effects], settings.roughness == "exact"
        curves = DeviationCurves(axes.names, by, penalty, splines=splines, exact=exact)
        pieces.append(Piece(CURVES, curves, effects, ("alpha", "smoothness"), axes))
    model = DeclaredModel.of(data, pieces, SquaredLoss(), settings.standardize)
    model = replace(model, total_weight=1.0, within=data.numbered("subject") if settings.demean else None)
    model = with_random_levels(settings, data, model, unsmoothed_loss(settings.loss, settings, data))
    rough = RoughFits(model, lambda m: WeightedCurves(m).for_pilot())
    loss = choose_loss(settings.loss, settings, Smoothing(data, len(names) - 1, rough))
    return replace(model, loss=loss, total_weight=0.5 if isinstance(loss, SquaredLoss) else 1.0)


def _read(settings: Settings, model: DeclaredModel, levels: Levels, coefs: Coefs) -> Estimates:
    """Where no lasso acts on them, constant effects count as zero up to a threshold."""
    found, threshold = model.read(coefs), 0.0 if levels.alpha_constant else settings.threshold or 0.0
    if levels.alpha and not levels.alpha_constant and settings.threshold is None:
        residual, n = model.unpenalised.residual(coefs), model.counts.sum()
        scale = 1.25 * robust_scale(residual, model.weights) * bool(np.ptp(residual)) if settings.standardize else 1.0
        scale = (model.loss.dispersion / model.loss.usual_variance) ** 0.5 if isinstance(model.loss, Family) else scale
        threshold = scale * np.sqrt(np.log(max(model.x.shape[1], 1)) / n)
    present = np.r_[True, np.abs(coefs[CONSTANT]) > threshold] & ~model.idle
    return replace(found, structure=classify(np.array(found.structure) == "varying", present))
