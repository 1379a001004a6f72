"""Σ wℓ(y − Σⱼ xⱼ(βⱼ + fⱼ(s) + gⱼ(s))) + the penalties of the surfaces f and the details g: its terms and its fit."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from svcqr_cvx.checks import check_flag, check_significance
from svcqr_cvx.estimators.multiscale.levels import Levels, checked
from svcqr_cvx.estimators.multiscale.rule import Findings, choose_levels, findings_at
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.inference.variation import UNTESTED, rough_fit
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.results.fit import FINDINGS, Candidate, Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.declared import DeclaredModel, Piece
from svcqr_cvx.terms.geometry import SpectralGeometry
from svcqr_cvx.terms.kinds import Detail, Linear, Surface
from svcqr_cvx.terms.layout import placed
from svcqr_cvx.terms.penalties import Matern, Smooth
from svcqr_cvx.terms.scaling import collinearity, level_factor, with_intercept
from svcqr_cvx.tuning.losses import Smoothing, choose_loss
from svcqr_cvx.tuning.settings import Settings


def fit_multiscale(settings: Settings, data: Training) -> Fit:
    check_significance(settings.significance)
    data, names = over_coords(data), data.schema.effect_names
    (axes,), given = data.axes, _given_levels(settings, names)
    surface = placed(Surface(axes.names, graph=settings.graph, lonlat=settings.lonlat), axes, data, settings.checker)
    may_vary = np.r_[
        check_flag("varying_intercept", settings.varying_intercept), data.field_candidates(settings.varying)
    ]
    may_vary |= [isinstance((given or {}).get(name), dict) for name in names]
    candidates = tuple(
        Candidate(names[j], j, axes, surface.graph, surface.lonlat) for j in np.flatnonzero(may_vary).tolist()
    )
    model = DeclaredModel.of(data, (), CheckLoss(), settings.standardize)
    if not settings.quiet:
        settings.warn(collinearity(ColumnSpace(with_intercept(model.x)), names))
    loss = choose_loss(settings.loss, settings, Smoothing(data, len(names), lambda _: rough_fit(data, candidates)))
    levels, known = given, dict[str, Any]()
    if levels is None:
        try:
            levels, known[FINDINGS] = choose_levels(
                settings, data, loss, candidates, level_factor(loss, model.y_scale, 2)
            )
        except NoInterval as reason:
            settings.warn(UNTESTED.format(reason))
            levels, known[FINDINGS] = {}, str(reason)
    model, by_name = _declare(replace(model, loss=loss), levels, surface)
    problem = model.problem(by_name)
    canvas = FieldBasis(axes, data.places[axes], surface.lonlat)
    shown: dict[str, Any] = {"canvas": canvas, "places": {axes: canvas.sites.coords}, "known": known}
    shown["details"] = {"centre": data.covariates.T @ data.weights / data.weights.sum()}
    levels, solution = _completed(levels, model), settings.path_solver().solve(problem)
    return fitted(
        settings, data, model, problem, solution, levels, frozen={"levels": levels}, candidates=candidates, **shown
    )


def findings(fit: Fit) -> Findings:
    """They come with the tuning, or for given levels are worked out when first asked for."""

    def work() -> Findings:
        source, factor = fit.source, level_factor(fit.loss, fit.source.model.y_scale, 2)
        return findings_at(dict(fit.levels), source.settings, source.data, fit.loss, source.candidates, factor)

    return remember(fit, FINDINGS, "summary()", work)


def _given_levels(settings: Settings, names: tuple[str, ...]) -> Levels | None:
    if isinstance(levels := settings.levels, list | tuple):
        position, count = settings.params.get("position", (0, 1))
        if len(levels) != count:
            raise ValueError(f"levels is a list of {len(levels)}, but there are {count} quantiles.")
        levels = levels[position]
    return None if levels is None else checked(levels, names)


def _declare(model: DeclaredModel, levels: Levels, surface: Surface) -> tuple[DeclaredModel, dict[str, float]]:
    """The model with its terms, and the level of each penalty by the name of its term."""
    (axes,), present = model.places, tuple(j for j, name in enumerate(model.names) if levels.get(name) != "zero")
    pieces, by_name = [Piece("global", Linear([model.names[j] for j in present]), present)], {}
    for j, name in enumerate(model.names):
        if not isinstance(own := levels.get(name), dict):
            continue
        penalty = Matern(**{key: own[key] for key in ("reach", "order") if key in own})
        terms = {
            "surface": replace(surface, penalty=penalty, n_basis=own.get("n_basis", surface.n_basis)),
            "detail": Detail(surface.over, penalty=Smooth(), graph=surface.graph, lonlat=surface.lonlat),
        }
        for kind in (kind for kind in terms if kind in own):
            pieces.append(Piece(label := f"{kind}[{name}]", terms[kind], (j,), (label,), axes))
            by_name[label] = own[kind]
    return replace(model, pieces=tuple(pieces)), by_name


def _completed(levels: Levels, model: DeclaredModel) -> Levels:
    """With the defaults that were used for whatever was not given."""
    levels = dict(levels)
    for piece in (piece for piece in model.pieces if isinstance(piece.term, Surface)):
        name, geometry = model.names[piece.effects[0]], cast(SpectralGeometry, model.bases[piece.name].geometry)
        used = {"reach": geometry.usual_reach, "order": piece.term.penalty.order, "n_basis": piece.term.n_basis}
        levels[name] = {"surface": None} | used | levels[name]
    return levels
