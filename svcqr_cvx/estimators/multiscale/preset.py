"""Σ wℓ(y − Σⱼ xⱼ(βⱼ + fⱼ(s) + gⱼ(s))) + the penalties of the surfaces f and the details g: its terms and its fit.

With a time t, an effect may also have a surface and a detail over t, and both over s and t together.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_significance
from svcqr_cvx.estimators.multiscale.levels import (
    KEYS,
    RIDGE,
    Levels,
    StagedLevels,
    checked,
    entry,
    label,
    own_levels,
    verdicts,
    ways,
)
from svcqr_cvx.estimators.multiscale.rule import choose_levels
from svcqr_cvx.estimators.noise import rough_fit
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.estimators.random_terms import tuned_by, with_random_levels
from svcqr_cvx.evidence.limits import FEWEST_CLUSTERS, NoInterval
from svcqr_cvx.geometry.sites import Sites, distinct_rows
from svcqr_cvx.geometry.spectra import USUAL_ORDER
from svcqr_cvx.geometry.stations import Stations
from svcqr_cvx.inference.variation import UNTESTED
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.observations import are_the_same
from svcqr_cvx.io.training import Axes, Places, Training
from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.mixed import MOST_SURFACES
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.results.fit import FORMULA, IS_DEPARTURE, OWN, VERDICTS, Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.estimates import Estimates
from svcqr_cvx.terms.kinds import Course, Detail, Drift, DriftingDetail, Function, Linear, SharedIntercepts, Surface
from svcqr_cvx.terms.layout import placed
from svcqr_cvx.terms.penalties import Exponential, Matern, Ridge, Smooth
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.scaling import collinearity, level_factor
from svcqr_cvx.terms.space_time import INTERACTION, SPACE, TIME, way_of
from svcqr_cvx.tuning.losses import Smoothing, choose_loss
from svcqr_cvx.tuning.settings import Settings

Ways = dict[str, tuple[Surface, Axes]]
"""The term and the axes of each way in which effects may vary."""


def prepared(settings: Settings, data: Training) -> tuple[Training, DeclaredModel, tuple[Piece, ...], Ways]:
    """The rows with their places, the model with its loss but no effect yet, and what may vary in which ways."""
    check_significance(settings.significance)
    data, names = over_coords(data), data.schema.effect_names
    (axes,) = data.axes
    surface = placed(Surface(axes.names, graph=settings.graph, lonlat=settings.lonlat), axes, data, settings.checker)
    over = _ways(data, surface)
    data = data.over(*(own for _, own in over.values()))
    given = _given_levels(settings, data)
    candidates = tuple(_candidates(settings, data, given or {}, over))
    candidates += tuple(_shared_noise(data, candidates, given))
    model = DeclaredModel.of(data, (), CheckLoss(), settings.standardize)
    if not settings.quiet:
        settings.warn(collinearity(ColumnSpace(data.with_intercept(model.x)), data.schema.column_names))
    smoothing = Smoothing(data, len(names), lambda _: rough_fit(data, [*model.functions, *candidates]))
    return data, replace(model, loss=choose_loss(settings.loss, settings, smoothing)), candidates, over


def fit_multiscale(settings: Settings, data: Training) -> Fit:
    data, model, candidates, over = prepared(settings, data)
    given, (surface, axes) = _given_levels(settings, data), over[SPACE]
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
    ridge = _ridge(settings, model, levels)
    model, by_name = _declare(model.with_fixed(fixed), levels, over, ridge)
    problem, canvas = model.problem(by_name), FieldBasis(axes, data.places[axes], surface.lonlat)
    shown: dict[str, Any] = {"canvas": canvas, "places": _places(data, canvas.sites), "known": known}
    shown |= {"read": partial(_with_verdicts, model, verdicts(levels)), "details": {VERDICTS: verdicts(levels)}}
    shown["details"] |= {FORMULA: data.formula.spelt} if settings.shape else {}
    levels, solution = _completed(levels, model) | model.fixed, settings.path_solver().solve(problem)
    return fitted(
        settings,
        data,
        model,
        problem,
        solution,
        levels,
        frozen={"levels": levels, RIDGE: ridge},
        functions=candidates,
        **shown,
    )


def _unclear(model: DeclaredModel, levels: Levels) -> tuple[int, ...]:
    """The effects that are in the fit, with the class "zero"."""
    classes = verdicts(levels)
    return tuple(j for j, name in enumerate(model.names) if classes.get(name) == "zero")


def _ridge(settings: Settings, model: DeclaredModel, levels: Levels) -> float:
    """Most effects are about the same at all quantiles, so a departure shrinks those that its tests find no sign of."""
    if RIDGE in settings.params or not (settings.params.get(IS_DEPARTURE) and settings.standardize):
        return settings.params.get(RIDGE, 0.0)
    unclear = _unclear(model, levels)
    return model.mixed.ridge(unclear) / level_factor(model.loss, model.y_scale, 2) if unclear else 0.0


def _with_verdicts(model: DeclaredModel, classes: dict[str, str], coefs: Coefs) -> Estimates:
    """An effect is drawn only if it is classed as varying."""
    found = model.read(coefs)
    structure = tuple(classes.get(name, own) for name, own in zip(found.names, found.structure, strict=True))
    return replace(found, structure=structure, drawn=tuple(name for name in found.drawn if name not in classes))


def _ways(data: Training, surface: Surface) -> Ways:
    (axes,), names = data.axes, data.schema.roles["time"]
    if not names:
        return {SPACE: (surface, axes)}
    if len(names) > 1 or names[0] in axes.names:
        raise ValueError("time must name one column of X, which is not among coords.")
    time = Axes.over(Factor(names[0]), data.table)
    both = Axes(axes.factors + time.factors)
    drift = Drift(both.names, graph=surface.graph, lonlat=surface.lonlat)
    return {SPACE: (surface, axes), TIME: (Course(time.names), time), INTERACTION: (drift, both)}


def _covariates_to_try(settings: Settings, data: Training) -> Array:
    """A factor's indicators enter together, so tuning cannot take in one that has too many."""
    mask, terms = data.field_candidates(settings.varying), [own.term for own in data.schema.encoder.covariates]
    sizes = Counter(compress(terms, mask))
    for term in (term for term, size in sizes.items() if size >= MOST_SURFACES and settings.levels is None):
        reason = f"{term!r} has {sizes[term]:,} effects, and at most {MOST_SURFACES - 1} can vary beside the intercept"
        if data.formula.varying or settings.varying is not None:
            raise ValueError(f"{reason}. Merge some levels, or give them random intercepts with re().")
        settings.warn(f"{reason}. They are kept constant.")
        mask = mask & (np.array(terms) != term)
    return mask


def _candidates(settings: Settings, data: Training, given: Levels, over: Ways) -> Iterator[Piece]:
    names = data.schema.effect_names
    may_vary = np.r_[check_flag("varying_intercept", settings.varying_intercept), _covariates_to_try(settings, data)]
    is_spread = {way: bool(np.ptp(data.places[axes], axis=0).any()) for way, (_, axes) in over.items()}
    possible = list(over) if all(is_spread.values()) else [TIME if is_spread.get(TIME) else SPACE]
    for j in np.flatnonzero(may_vary | [bool(ways(given.get(name))) for name in names]).tolist():
        for way in possible:
            term, axes = over[way]
            yield Piece(label("surface", way, names[j]), term, (j,), (), axes, names[j])


def _places(data: Training, sites: Sites) -> Places:
    """The sites, or with a time each pair of a site and a time that the rows have."""
    if len(data.axes) == 1:
        return {data.axes[0]: sites.coords}
    first = distinct_rows(np.column_stack([data.places[data.axes[1]], sites.of_row]))[0]
    return {axes: data.places[axes][first] for axes in data.axes}


def _given_levels(settings: Settings, data: Training) -> Levels | None:
    levels = StagedLevels.of(own_levels(settings), data.schema.effect_names).median
    random = [call.name for call in data.calls]
    return None if levels is None else checked(levels, data.schema.column_names, random, len(data.axes) > 1)


def _declare(model: DeclaredModel, levels: Levels, over: Ways, ridge: float) -> tuple[DeclaredModel, dict[str, float]]:
    """The model with its terms, and the level of each penalty by the name of its term."""
    shrunk = _unclear(model, levels) if ridge else ()
    present = (j for j, name in enumerate(model.names) if levels.get(name) != "zero" and (j or model.has_intercept))
    free = tuple(j for j in present if j not in shrunk)
    pieces, by_name = [Piece("global", Linear([model.names[j] for j in free]), free)], {}
    if shrunk:
        pieces.append(Piece(RIDGE, Linear([model.names[j] for j in shrunk], Ridge()), shrunk, (RIDGE,)))
        by_name[RIDGE] = ridge
    for j, name in enumerate(model.names):
        for way, own in ways(levels.get(name)).items():
            surface, axes = over[way]
            for kind, term in _terms(surface, own, model.places[axes]).items():
                pieces.append(Piece(piece := label(kind, way, name), term, (j,), (piece,), axes))
                by_name[piece] = own[kind]
    return model.with_pieces(pieces), by_name


def _terms(surface: Surface, own: dict[str, Any], points: Array) -> dict[str, Function]:
    """Those that the levels of one way of varying call for, by the keys of their levels."""
    way, over, lonlat = way_of(surface), surface.over, surface.lonlat
    # The second number of an interaction's shape is its reach in time.
    second = own.get(KEYS[way][2], np.ptp(points[:, -1]) / 8 or 1.0 if way == INTERACTION else USUAL_ORDER)
    n_basis = own.get("n_basis", surface.n_basis)
    penalty = Exponential(None, own["range"], own["adaptivity"]) if "range" in own else Smooth()
    terms = {
        "surface": replace(surface, penalty=Matern(None, own.get("reach"), second), n_basis=n_basis),
        "detail": Detail(over, penalty=penalty, graph=surface.graph, lonlat=lonlat),
        "shared": SharedIntercepts(over, penalty=Smooth(), lonlat=lonlat),
    }
    if way == INTERACTION:
        terms["detail"] = DriftingDetail(over, penalty=penalty, lonlat=lonlat, time_range=own.get("time_range"))
    return {kind: term for kind, term in terms.items() if kind in own}


def _shared_noise(data: Training, candidates: Sequence[Piece], given: Levels | None) -> Iterator[Piece]:
    """Beside the intercept's variation over space and over time, or wherever given levels have it."""
    for piece in (piece for piece in candidates if way_of(piece.term) != INTERACTION):
        way, name = way_of(piece.term), str(piece.column)
        is_given = "shared" in ways((given or {}).get(name)).get(way, ())
        if is_given or (given is None and piece.effects == (0,) and _rows_return(data, piece)):
            term = SharedIntercepts(piece.term.over, penalty=Smooth(), lonlat=piece.term.lonlat)
            yield piece._replace(name=label("shared", way, name), term=term)


def _rows_return(data: Training, piece: Piece) -> bool:
    """Whether they return to the same stations or dates, and no ``re()`` already has an intercept for each."""
    sites = Sites(data.places[cast(Axes, piece.axes)], piece.term.lonlat)
    stations = Stations.of(sites)
    if stations.size < FEWEST_CLUSTERS or not data.observations.share_sites(stations.size):
        return False
    groupings = (data.places[axes][:, 0] for axes in data.calls.values() if axes.are_groups)
    return not any(are_the_same(groups, stations.of_site[sites.of_row]) for groups in groupings)


def _completed(levels: Levels, model: DeclaredModel) -> Levels:
    """With the defaults that were used for whatever was not given."""
    levels, terms = dict(levels), {piece.name: piece.term for piece in model.pieces}
    for name in model.names:
        for way, own in (by_way := ways(levels.get(name))).items():
            term, geometry = terms[piece := label("surface", way, name)], cast(Any, model.bases[piece].geometry)
            used = None, geometry.usual_reach, term.penalty.order, term.n_basis
            by_way[way] = dict(zip(KEYS[way], used, strict=False)) | own
            levels[name] = levels[name] | entry(by_way)
    return levels
