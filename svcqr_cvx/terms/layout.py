"""Matching declared terms to the columns of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_grid
from svcqr_cvx.geometry.graphs import as_graph, default_graph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.formula import Factor, parse_formula
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.terms.declared import INTERCEPT, Piece
from svcqr_cvx.terms.kinds import Detail, Field, Function, Linear, Surface, as_list
from svcqr_cvx.terms.penalties import CustomPenalty, Penalties

Product = tuple[Factor, ...]
SPATIAL = (Field, Surface, Detail)


def check_terms(specs: Any) -> list[Any]:
    specs = [specs] if isinstance(specs, Linear | Function) else specs
    if not isinstance(specs, list | tuple) or not all(isinstance(spec, Linear | Function) for spec in specs):
        raise ValueError(f"terms must be a list of Linear, Field, Surface, Detail, Curve and Steps, got {specs!r:.80}.")
    for spec in specs:
        check_flag("centred", spec.centred)
        if not isinstance(spec.penalty, Penalties | None):
            raise ValueError(f"penalty must be such as Lasso(1) + Smooth(), got {spec.penalty!r:.60}.")
        if isinstance(spec, Field) and spec.monotone:
            raise ValueError("A Field cannot be monotone: its sites have no order.")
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
            found += parse_formula(f"y ~ {name}", []).terms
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
    return Axes(tuple(term[0] for term in found))


def placed(field: Any, axes: Axes, data: Training, check_graph: bool) -> Any:
    """The field with ``lonlat`` as the table has it, and with a given graph checked against the sites."""
    names = axes.names[: -1 if getattr(field, "time", None) else None]
    lonlat = data.is_lonlat(names, field.lonlat)
    if field.graph is not None and check_graph:
        sites = Sites(axes.read(data.table)[:, : len(names)], lonlat)
        as_graph(field.graph, default_graph())._check_fits(len(data.kept), len(sites))
    return replace(field, lonlat=lonlat)


def lay_out(specs: Sequence[Any], data: Training, check_graphs: bool) -> tuple[list[Piece], dict[str, Array | None]]:
    """The pieces, and the grid of each level by name. A centred function's covariate gets a constant effect too."""
    table, names = data.table, data.schema.effect_names
    terms = [frozenset(factor for factor, _ in covariate.parts) for covariate in data.schema.encoder.covariates]
    pieces, grids, needs_constant = [INTERCEPT], dict[str, Array | None](), list[int]()
    for position, spec in enumerate(specs):
        wanted = map(frozenset, covariate_products(table, spec))
        effects = tuple(j for product in wanted for j, term in enumerate(terms, 1) if term == product)
        if isinstance(spec, Linear):
            count = sum(isinstance(other, Linear) for other in specs[:position])
            label = f"linear{count + 1}" if count else "linear"
            own = [Piece(label, spec, effects)] * bool(effects)
        else:
            axes = axes_of(table, spec)
            spec = placed(spec, axes, data, check_graphs) if isinstance(spec, SPATIAL) else spec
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
    if rest := tuple(j for j in dict.fromkeys(needs_constant) if j not in linear):
        pieces.append(Piece("constant", Linear([names[j] for j in rest]), rest))
    return pieces, grids
