"""Σ wρ(y − Gθ − Σⱼ xⱼδⱼ(s)) + alpha Σⱼ wⱼ‖δⱼ‖ + smoothness Σⱼ δⱼ'Lδⱼ: its terms, and the fit at the chosen levels."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import (
    check_flag,
    check_grid_length,
    check_number,
    check_option,
    check_quantile,
    check_significance,
)
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.estimators.random_terms import with_random_levels
from svcqr_cvx.estimators.spatial.neighbours import choose_neighbours, neighbour_counts
from svcqr_cvx.estimators.spatial.rule import choose_levels
from svcqr_cvx.estimators.spatial.threshold import read_with_threshold
from svcqr_cvx.estimators.spatial.weights import GLOBAL, RIDGE, WeightedFields, solve_fold
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.graphs import default_graph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.variation import UNTESTED, as_known, with_shapes
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import Plan, fit_mixed
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.results.fit import TESTS, TUNING, Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.kinds import Field, Linear
from svcqr_cvx.terms.layout import island_warning, placed
from svcqr_cvx.terms.penalties import Group, Lasso, Smooth
from svcqr_cvx.terms.pieces import Piece, formula_pieces, single_functions
from svcqr_cvx.terms.scaling import collinearity
from svcqr_cvx.tuning.cross_validation import CrossValidation
from svcqr_cvx.tuning.folds import block_folds, is_fold_count
from svcqr_cvx.tuning.settings import Settings


def fit_spatial(settings: Settings, data: Training) -> Fit:
    _check(settings)
    data, names = over_coords(data), data.schema.effect_names
    (axes,), has_field = data.axes, np.r_[settings.varying_intercept, data.field_candidates(settings.varying)]
    field = Field(axes.names, penalty=Group() + Smooth(), graph=settings.graph, lonlat=settings.lonlat)
    field = placed(field, axes, data, settings.checker)
    given_graph, field = field.graph, replace(field, graph=default_graph(order=2)) if field.graph is None else field
    counts = neighbour_counts(settings.n_neighbors, given_graph)
    effects = np.flatnonzero(has_field).tolist()
    model = DeclaredModel.of(data, _pieces(data, field, effects), CheckLoss(settings.quantile), settings.standardize)
    candidates = single_functions(_pieces(data, replace(field, graph=given_graph), effects), names)
    model = with_random_levels(settings, data, model, model.loss, candidates)
    if counts and settings.checker and counts[-1] >= (n_sites := len(Sites(data.places[axes], field.lonlat))):
        raise ValueError(f"n_neighbors must be below the number of distinct sites, {n_sites}; got {counts[-1]}.")
    known, start = _tested(settings, data, model.loss, candidates)
    gamma = settings.gamma if settings.adaptive else None

    @cache
    def declare(k: int | None) -> tuple[DeclaredModel, Any]:
        """The model on the graph with k neighbours, and the basis of its fields."""
        own = field if k is None else replace(field, graph=replace(field.graph, k=k))
        declared = model if k is None else model.with_pieces(_pieces(data, own, effects))
        basis = declared.bases[declared.pieces[1].name] if effects else None
        return declared, basis or FieldBasis.learn(own, axes, data.places[axes], data.weights, model.rows)

    def setup(k: int | None) -> tuple[WeightedFields, CrossValidation]:
        declared, basis = declare(k)
        fields = WeightedFields(declared, basis.geometry, start)
        folds = partial(block_folds, basis.sites.points, basis.sites.of_row) if settings.folds == "blocks" else None
        rule = partial(solve_fold, fields.alpha_max, gamma, start)
        return fields, CrossValidation(settings, data, declared, rule, folds)

    k: int | None = None
    if counts:
        k, trial, results = choose_neighbours(settings, counts, setup, gamma, bool(known))
    else:
        unweighted, search = setup(None)
        trial, results = choose_levels(settings, unweighted, gamma, search, bool(known))
    levels, weighted, problem, solution = trial
    model, canvas = declare(k)
    settings.warn(island_warning(model))
    settings.warn(collinearity(weighted.without_fields.free_space, data.schema.column_names))
    if levels.smoothness and not levels.alpha and weighted.is_loose:
        settings.warn(
            "Some sites hang on the graph by links so weak that with alpha=0 the optimum lies beyond floating "
            f"point. The certified objective has {RIDGE:g} times the largest entry of L added to L's diagonal. "
            "A positive alpha, or the default graph, needs no such change."
        )
    weights = np.broadcast_to(weighted.weights, has_field.sum()).tolist()
    details = {
        "penalty_weights": list(zip(np.array(names, dtype=object)[has_field], weights, strict=True)),
        "tested": bool(known),
        "n_components": int(canvas.geometry.graph.n_components),
    }
    shown = {"cv_results": results, "details": details, "canvas": canvas, "places": {axes: canvas.sites.coords}}
    chosen = levels._asdict() | ({} if k is None else {"n_neighbors": k})
    return fitted(
        settings,
        data,
        model,
        problem,
        solution,
        chosen,
        frozen=chosen | {"field_weights": start},
        read=partial(read_with_threshold, model, settings.threshold) if settings.threshold else None,
        functions=candidates,
        known=known,
        **shown,
    )


def _pieces(data: Training, field: Field, effects: list[int]) -> list[Piece]:
    names, (axes,) = data.schema.effect_names, data.axes
    columns = Linear(names, Lasso(weights=np.arange(len(names)) > 0))
    pieces = [Piece(GLOBAL, columns, tuple(range(len(names))), ("alpha_constant",))]
    for j in effects:
        # Each norm has a level of its own, which is alpha times the field's weight.
        pieces.append(Piece(name := f"deviation[{names[j]}]", field, (j,), (name, "smoothness"), axes))
    return pieces


def _tested(
    settings: Settings, data: Training, loss: Loss, candidates: tuple[Piece, ...]
) -> tuple[dict[str, Any], Array | float]:
    """The tests, if they are to choose the fields, and each field's weight: 1, or infinity for one that fails."""
    if settings.selection != "test" or settings.alpha is not None or not candidates:
        return {}, settings.params.get("field_weights", 1.0)
    plan = Plan(settings.significance, seed=settings.random_state, n_jobs=settings.n_jobs)
    try:
        mixed = fit_mixed(data, loss, [*formula_pieces(data), *candidates], plan)
    except NoInterval as reason:
        settings.warn(UNTESTED.format(reason))
        return {TESTS: str(reason)}, np.inf
    settings.warn(mixed.caveat)
    tests = with_shapes(partial(as_known, candidates), mixed, settings, data)
    return {TESTS: tests, TUNING: mixed}, np.where(tests["p_value"] <= settings.significance, 1.0, np.inf)


def _check(settings: Settings) -> None:
    check_quantile(settings.quantile)
    check_number("gamma", settings.gamma, positive=True)
    check_number("threshold", settings.threshold)
    check_grid_length(settings.n_alphas)
    check_option("folds", settings.folds, ["random", "blocks"])
    check_option("selection", settings.selection, ["test", "sparse", "min"])
    check_significance(settings.significance)
    is_fold_count(settings.cv)
    for name in ("adaptive", "varying_intercept", "lonlat"):
        check_flag(name, getattr(settings, name))
