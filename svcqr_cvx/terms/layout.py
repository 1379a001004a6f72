"""Matching declared terms to the columns of a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_grid
from svcqr_cvx.geometry.graphs import AdjacencyGraph, as_graph, default_graph
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.formula import parse_formula
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Axes, Training, check_field_count
from svcqr_cvx.terms.alignment import aligned, scrambled_warning
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.kinds import Curve, Detail, Field, Function, Linear, Surface, Trend, as_list
from svcqr_cvx.terms.penalties import CustomPenalty, Exponential, Penalties, Smooth, TotalVariation
from svcqr_cvx.terms.pieces import INTERCEPT, Piece

Product = tuple[Factor, ...]
Warn = Callable[[str | None], None] | None
SPATIAL = (Field, Surface, Detail)


def check_terms(specs: Any) -> list[Any]:
    specs = [specs] if isinstance(specs, Linear | Function) else specs
    if not isinstance(specs, list | tuple) or not all(isinstance(spec, Linear | Function) for spec in specs):
        raise ValueError(
            f"terms must be a list of Linear, Field, Surface, Detail, Curve, Steps and Trend, got {specs!r:.80}."
        )
    for spec in specs:
        check_flag("centred", spec.centred)
        if not isinstance(spec.penalty, Penalties | None):
            raise ValueError(f"penalty must be such as Lasso(1) + Smooth(), got {spec.penalty!r:.60}.")
        kinds = {type(each) for each in spec.penalty.each} if spec.penalty else set()
        if Exponential in kinds and kinds & {Smooth, TotalVariation}:
            raise ValueError("Exponential goes by distance, and Smooth and TotalVariation by a graph. Take one kind.")
        if isinstance(spec, Field) and spec.monotone:
            raise ValueError("A Field cannot be monotone: its sites have no order.")
        if isinstance(spec, Curve) and spec.monotone and spec.cyclic is not False:
            raise ValueError("A Curve cannot be both monotone and cyclic.")
        if isinstance(spec, Surface | Detail) and any(x is not None for x in (spec.lower, spec.upper, spec.monotone)):
            raise ValueError(f"A {type(spec).__name__} takes no bound or order. A Field takes bounds.")
    return list(specs)


def products(table: Table, names: Any) -> list[Product]:
    """Columns, or pieces of a formula such as ``log(area)``, as the terms that the encoder takes."""
    found: list[Product] = []
    for name in as_list(names):
        if not isinstance(name, str) or name in table.names:
            found.append((Factor(table.resolve("terms", name)[0]),))
        else:
            formula = parse_formula(f"y ~ {name}", [])
            if formula.calls or formula.offsets or not formula.has_intercept:
                raise ValueError(f"terms cannot hold {name!r}. Put it in the formula, which a Model takes beside them.")
            found += formula.terms
    table.resolve(
        "terms", list(dict.fromkeys(column for term in found for factor in term for column in factor.columns))
    )
    return found


def covariate_products(table: Table, spec: Any) -> list[Product]:
    return products(table, spec.columns if isinstance(spec, Linear) else spec.by)


def axes_of(table: Table, spec: Function) -> Axes:
    over = table.geometry if table.geometry and str(spec.over) == "geometry" else spec.over
    found = products(table, over) + products(table, getattr(spec, "time", None))
    if not found or any(len(term) > 1 for term in found) or (len(found) > 1 and not isinstance(spec, SPATIAL)):
        raise ValueError(f"A {type(spec).__name__} cannot be over {spec.over!r}.")
    axes = Axes(tuple(term[0] for term in found))
    if isinstance(spec, Trend) or getattr(spec, "cyclic", False) is not False:
        return Axes.over(axes.factors[0], table)
    return axes


def placed(field: Any, axes: Axes, data: Training, warn: Warn) -> Any:
    """The field with ``lonlat`` as the table has it, and with a given graph in the order of the rows.

    Without ``warn``, the checks are taken as done.
    """
    names = axes.names[: -1 if getattr(field, "time", None) else None]
    field = replace(field, lonlat=data.is_lonlat(names, field.lonlat))
    if not warn and field.graph is None:
        return field
    points = embed(coords := axes.read(data.table)[:, : len(names)], field.lonlat)
    graph = as_graph(field.graph, default_graph())
    if isinstance(graph, AdjacencyGraph) and graph.ids is not None:
        field = replace(field, graph=(graph := aligned(graph, data, points)))
    if warn:
        for doubt in data.coordinate_warnings(names, coords, field.lonlat):
            warn(doubt)
        if field.graph is not None:
            graph._check_fits(len(data.kept), len(Sites(coords, field.lonlat)))
        if isinstance(graph, AdjacencyGraph):
            warn(scrambled_warning(graph, data, points))
    return field


def island_warning(model: DeclaredModel) -> str | None:
    """A centred field has a mean of zero on each component of its graph."""
    for piece in (piece for piece in model.pieces if isinstance(piece.term, Field) and piece.term.centred):
        basis: Any = model.bases[piece.name]
        sizes = np.bincount(basis.geometry.graph.component[: len(basis.sites)])
        if (count := np.count_nonzero(sizes)) > 1:
            return (
                f"The graph has {count:,} separate parts, with {sizes.sum() - sizes.max():,} sites outside the "
                "largest. No part's effects can differ from the others' on average. To let them, give the "
                "KNNGraph or AdjacencyGraph connect=True."
            )
    return None


def lay_out(specs: Sequence[Any], data: Training, warn: Warn) -> tuple[list[Piece], dict[str, Array | None]]:
    """The pieces, and the grid of each level by name. A centred function's covariate gets a constant effect too,
    and so does each covariate that only the formula names."""
    table, names = data.table, data.schema.effect_names
    by_term = dict[frozenset[Factor], list[int]]()
    for j, covariate in enumerate(data.schema.encoder.covariates, 1):
        by_term.setdefault(frozenset(factor for factor, _ in covariate.parts), []).append(j)
    pieces, grids, needs_constant = [INTERCEPT], dict[str, Array | None](), list[int]()
    for position, spec in enumerate(specs):
        effects = tuple(j for product in covariate_products(table, spec) for j in by_term.get(frozenset(product), ()))
        if isinstance(spec, Linear):
            count = sum(isinstance(other, Linear) for other in specs[:position])
            label = f"linear{count + 1}" if count else "linear"
            own = [Piece(label, spec, effects)] * bool(effects)
        else:
            axes = axes_of(table, spec)
            if isinstance(spec, SPATIAL):
                spec = placed(spec, axes, data, warn)
                check_field_count(sum(isinstance(piece.term, SPATIAL) for piece in pieces) + len(effects))
            label = f"{type(spec).__name__.lower()}({', '.join(axes.names)})"
            own = [Piece(label, spec, (0,), axes=axes, column=label)]
            if spec.by is not None:
                own = [Piece(f"{names[j]}:{label}", spec, (j,), axes=axes) for j in effects]
                label = f"{'+'.join(map(str, as_list(spec.by)))}:{label}"
            needs_constant += effects * spec.centred
        penalties = spec.penalty.each if spec.penalty and own else ()
        levels = tuple(f"{label}.{p.name if isinstance(p, CustomPenalty) else type(p).__name__}" for p in penalties)
        if len(set(levels)) < len(levels):
            raise ValueError(
                f"The term {label!r} has the same penalty twice. Add their levels, or give yours different names."
            )
        grids |= {
            level: check_grid(f"The level of {level}", p.level) for level, p in zip(levels, penalties, strict=True)
        }
        pieces += [piece._replace(levels=levels) for piece in own]
    linear = [j for piece in pieces if piece.axes is None for j in piece.effects]
    if len(set(linear)) < len(linear):
        raise ValueError(f"The covariate {names[max(linear, key=linear.count)]!r} is in Linear terms twice.")
    multiplied = {j for piece in pieces for j in piece.effects}
    needs_constant += [j for j in range(1, len(names)) if j not in multiplied]
    if rest := tuple(j for j in dict.fromkeys(needs_constant) if j not in linear):
        pieces.append(Piece("constant", Linear([names[j] for j in rest]), rest))
    return pieces, grids
