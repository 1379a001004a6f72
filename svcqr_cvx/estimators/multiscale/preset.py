"""Σ wℓ(y − Σⱼ xⱼ(βⱼ + fⱼ(s) + gⱼ(s))) + the penalties of the surfaces f and the details g: its terms and its fit.

With a time t, an effect may also have a surface and a detail over t, and a surface over s and t together.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from svcqr_cvx.checks import check_flag, check_significance
from svcqr_cvx.estimators.added import at_levels, with_added_levels
from svcqr_cvx.estimators.multiscale.levels import KEYS, Levels, checked, entry, ways
from svcqr_cvx.estimators.multiscale.rule import Findings, choose_levels, findings_at
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.geometry.sites import Sites, distinct_rows
from svcqr_cvx.geometry.spectra import USUAL_ORDER
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.inference.mixed.domain import INTERACTION, SPACE, TIME
from svcqr_cvx.inference.variation import UNTESTED, rough_fit
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.table import as_times
from svcqr_cvx.io.training import Axes, Places, Training
from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.results.fit import FINDINGS, Candidate, Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.declared import DeclaredModel, Piece
from svcqr_cvx.terms.kinds import Course, Detail, Drift, Linear, Surface
from svcqr_cvx.terms.layout import placed
from svcqr_cvx.terms.penalties import Matern, Smooth
from svcqr_cvx.terms.scaling import collinearity, level_factor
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
    loss = choose_loss(settings.loss, settings, Smoothing(data, len(names), lambda _: rough_fit(data, candidates)))
    model, levels, known = replace(model, loss=loss), given, dict[str, Any]()
    added = {name: {"level": level} for name, level in (given or {}).items() if name in model.added}
    if levels is None:
        try:
            factor = level_factor(loss, model.y_scale, 2)
            levels, added, known[FINDINGS] = choose_levels(settings, data, loss, candidates, factor)
        except NoInterval as reason:
            settings.warn(UNTESTED.format(reason))
            levels, known[FINDINGS] = {}, str(reason)
    if len(added) < len(model.added):
        model = with_added_levels(settings, data, model, loss, [c for c in candidates if ways(levels.get(c.column))])
    model, by_name = _declare(at_levels(model, added), levels, over)
    problem, canvas = model.problem(by_name), FieldBasis(axes, data.places[axes], surface.lonlat)
    shown: dict[str, Any] = {"canvas": canvas, "places": _places(data, canvas.sites), "known": known}
    levels, solution = _completed(levels, model) | dict(model.added), settings.path_solver().solve(problem)
    return fitted(
        settings, data, model, problem, solution, levels, frozen={"levels": levels}, candidates=candidates, **shown
    )


def findings(fit: Fit) -> Findings:
    """They come with the tuning, or for given levels are worked out when first asked for."""

    def work() -> Findings:
        source, factor = fit.source, level_factor(fit.loss, fit.source.model.y_scale, 2)
        return findings_at(dict(fit.levels), source.settings, source.data, fit.loss, source.candidates, factor)

    return remember(fit, FINDINGS, "summary()", work)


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


def _candidates(settings: Settings, data: Training, given: Levels, over: Ways) -> Iterator[Candidate]:
    names = data.schema.effect_names
    may_vary = np.r_[
        check_flag("varying_intercept", settings.varying_intercept), data.field_candidates(settings.varying)
    ]
    is_spread = {way: bool(np.ptp(data.places[axes], axis=0).any()) for way, (_, axes) in over.items()}
    possible = list(over) if all(is_spread.values()) else [TIME if is_spread.get(TIME) else SPACE]
    for j in np.flatnonzero(may_vary | [bool(ways(given.get(name))) for name in names]).tolist():
        for way, (term, axes) in ((way, over[way]) for way in possible):
            yield Candidate(names[j], j, axes, term.graph, term.lonlat, way=way * (len(over) > 1))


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
    added = [call.name for call in data.added]
    return None if levels is None else checked(levels, data.schema.column_names, added, len(data.axes) > 1)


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
