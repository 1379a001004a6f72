"""Σ wℓ(y − Σⱼ xⱼ(βⱼ + fⱼ(s) + gⱼ(s))) + the penalties of the surfaces f and the details g: its terms and its fit.

With a time t, an effect may also have a surface and a detail over t, and a surface over s and t together.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from svcqr_cvx.checks import check_flag, check_significance
from svcqr_cvx.estimators.multiscale.levels import KEYS, Levels, checked, entry, ways
from svcqr_cvx.estimators.multiscale.rule import choose_levels
from svcqr_cvx.estimators.noise import rough_fit
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.estimators.random_terms import tuned_by, with_random_levels
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.sites import Sites, distinct_rows
from svcqr_cvx.geometry.spectra import USUAL_ORDER
from svcqr_cvx.inference.variation import UNTESTED
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.table import as_times
from svcqr_cvx.io.training import Axes, Places, Training
from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.results.fit import OWN, Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.kinds import Course, Detail, Drift, Linear, Surface
from svcqr_cvx.terms.layout import placed
from svcqr_cvx.terms.penalties import Matern, Smooth
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.scaling import collinearity
from svcqr_cvx.terms.space_time import INTERACTION, SPACE, TIME
from svcqr_cvx.tuning.losses import Smoothing, choose_loss
from svcqr_cvx.tuning.settings import Settings

Ways = dict[str, tuple[Surface, Axes]]
"""The term and the axes of each way in which effects may vary."""


def fit_multiscale(settings: Settings, data: Training) -> Fit:
    check_significance(settings.significance)
    data, names = over_coords(data), data.schema.effect_names
    (axes,) = data.axes
    surface = placed(Surface(axes.names, graph=settings.graph, lonlat=settings.lonlat), axes, data, settings.checker)
    over = _ways(data, surface)
    data = data.over(*(own for _, own in over.values()))
    given = _given_levels(settings, data)
    candidates = tuple(_candidates(settings, data, given or {}, over))
    model = DeclaredModel.of(data, (), CheckLoss(), settings.standardize)
    if not settings.quiet:
        settings.warn(collinearity(ColumnSpace(data.with_intercept(model.x)), data.schema.column_names))
    smoothing = Smoothing(data, len(names), lambda _: rough_fit(data, [*model.functions, *candidates]))
    model = replace(model, loss=choose_loss(settings.loss, settings, smoothing))
    levels, known = given or {}, dict[str, Any]()
    if given is None:
        try:
            levels, known[OWN] = choose_levels(settings, data, model, candidates)
            model = tuned_by(known[OWN], model)
        except NoInterval as reason:
            settings.warn(UNTESTED.format(reason))
            known[OWN] = str(reason)
    fixed = {name: levels[name] for name in model.fixed if name in levels}
    if not model.mixed and len(fixed) < len(model.fixed):
        varying = [piece for piece in candidates if ways(levels.get(str(piece.column)))]
        model = with_random_levels(settings, data, model, model.loss, varying)
    model, by_name = _declare(model.with_fixed(fixed), levels, over)
    problem, canvas = model.problem(by_name), FieldBasis(axes, data.places[axes], surface.lonlat)
    shown: dict[str, Any] = {"canvas": canvas, "places": _places(data, canvas.sites), "known": known}
    levels, solution = _completed(levels, model) | model.fixed, settings.path_solver().solve(problem)
    return fitted(
        settings, data, model, problem, solution, levels, frozen={"levels": levels}, functions=candidates, **shown
    )


def _ways(data: Training, surface: Surface) -> Ways:
    (axes,), names = data.axes, data.schema.roles["time"]
    if not names:
        return {SPACE: (surface, axes)}
    if len(names) > 1 or names[0] in axes.names:
        raise ValueError("time must name one column of X, which is not among coords.")
    time = Axes((Factor(names[0]),), as_times(data.table.column(names[0]))[1])
    both = Axes(axes.factors + time.factors)
    drift = Drift(both.names, graph=surface.graph, lonlat=surface.lonlat)
    return {SPACE: (surface, axes), TIME: (Course(time.names), time), INTERACTION: (drift, both)}


def _candidates(settings: Settings, data: Training, given: Levels, over: Ways) -> Iterator[Piece]:
    names = data.schema.effect_names
    may_vary = np.r_[
        check_flag("varying_intercept", settings.varying_intercept), data.field_candidates(settings.varying)
    ]
    is_spread = {way: bool(np.ptp(data.places[axes], axis=0).any()) for way, (_, axes) in over.items()}
    possible = list(over) if all(is_spread.values()) else [TIME if is_spread.get(TIME) else SPACE]
    for j in np.flatnonzero(may_vary | [bool(ways(given.get(name))) for name in names]).tolist():
        for way in possible:
            term, axes = over[way]
            yield Piece(_label("surface", way, names[j]), term, (j,), (), axes, names[j])


def _places(data: Training, sites: Sites) -> Places:
    """The sites, or with a time each pair of a site and a time that the rows have."""
    if len(data.axes) == 1:
        return {data.axes[0]: sites.coords}
    first = distinct_rows(np.column_stack([data.places[data.axes[1]], sites.of_row]))[0]
    return {axes: data.places[axes][first] for axes in data.axes}


def _given_levels(settings: Settings, data: Training) -> Levels | None:
    if isinstance(levels := settings.levels, list | tuple):
        position, count = settings.params.get("position", (0, 1))
        if len(levels) != count:
            raise ValueError(f"levels is a list of {len(levels)}, but there are {count} quantiles.")
        levels = levels[position]
    random = [call.name for call in data.calls]
    return None if levels is None else checked(levels, data.schema.column_names, random, len(data.axes) > 1)


def _label(kind: str, way: str, name: str) -> str:
    return f"{kind}[{name}]" if way == SPACE else f"{way} {kind}[{name}]"


def _declare(model: DeclaredModel, levels: Levels, over: Ways) -> tuple[DeclaredModel, dict[str, float]]:
    """The model with its terms, and the level of each penalty by the name of its term."""
    present = tuple(
        j for j, name in enumerate(model.names) if levels.get(name) != "zero" and (j or model.has_intercept)
    )
    pieces, by_name = [Piece("global", Linear([model.names[j] for j in present]), present)], {}
    for j, name in enumerate(model.names):
        for way, own in ways(levels.get(name)).items():
            surface, axes = over[way]
            # The second number of an interaction's shape is its reach in time.
            second = own.get(
                KEYS[way][2], np.ptp(model.places[axes][:, -1]) / 8 or 1.0 if way == INTERACTION else USUAL_ORDER
            )
            terms = {
                "surface": replace(
                    surface, penalty=Matern(None, own.get("reach"), second), n_basis=own.get("n_basis", surface.n_basis)
                ),
                "detail": Detail(surface.over, penalty=Smooth(), graph=surface.graph, lonlat=surface.lonlat),
            }
            for kind in (kind for kind in terms if kind in own):
                pieces.append(Piece(label := _label(kind, way, name), terms[kind], (j,), (label,), axes))
                by_name[label] = own[kind]
    return model.with_pieces(pieces), by_name


def _completed(levels: Levels, model: DeclaredModel) -> Levels:
    """With the defaults that were used for whatever was not given."""
    levels, terms = dict(levels), {piece.name: piece.term for piece in model.pieces}
    for name in model.names:
        for way, own in (by_way := ways(levels.get(name))).items():
            term, geometry = terms[label := _label("surface", way, name)], cast(Any, model.bases[label].geometry)
            used = None, geometry.usual_reach, term.penalty.order, term.n_basis
            by_way[way] = dict(zip(KEYS[way], used, strict=False)) | own
            levels[name] = entry(by_way)
    return levels
