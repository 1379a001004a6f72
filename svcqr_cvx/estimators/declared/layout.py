"""Matching declared terms to the columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_grid
from svcqr_cvx.estimators.declared.declaration import Piece
from svcqr_cvx.estimators.declared.penalties import CustomPenalty, Penalties
from svcqr_cvx.estimators.declared.terms import Field, Function, Linear, as_list
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.formula import Factor, parse_formula
from svcqr_cvx.io.table import Table, as_times

Product = tuple[Factor, ...]


def check_specs(specs: Any) -> list[Any]:
    specs = [specs] if isinstance(specs, Linear | Function) else specs
    if not isinstance(specs, list | tuple) or not all(isinstance(spec, Linear | Function) for spec in specs):
        raise ValueError(f"terms must be a list of Linear, Field, Curve and Steps, got {specs!r:.80}.")
    for spec in specs:
        check_flag("centred", spec.centred)
        if not isinstance(spec.penalty, Penalties | None):
            raise ValueError(f"penalty must be such as Lasso(1) + Smooth(), got {spec.penalty!r:.60}.")
        if isinstance(spec, Field) and spec.monotone:
            raise ValueError("A Field cannot be monotone: its sites have no order.")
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


def place_factors(table: Table, spec: Function) -> list[Factor]:
    over = table.geometry if table.geometry and str(spec.over) == "geometry" else spec.over
    found = products(table, over) + products(table, getattr(spec, "time", None))
    if not found or any(len(term) > 1 for term in found) or (len(found) > 1 and not isinstance(spec, Field)):
        raise ValueError(f"A {type(spec).__name__} cannot be over {spec.over!r}.")
    return [term[0] for term in found]


def read_places(table: Table, factors: Sequence[Factor]) -> Array:
    return np.column_stack([as_times(factor.values(table))[0] for factor in factors])


def lay_out(specs: Sequence[Any], table: Table, encoder: Encoder) -> tuple[list[Piece], dict[str, Array | None]]:
    """The pieces, and the grid of each level by name. A centred function's covariate gets a constant effect too."""
    terms = [frozenset(factor for factor, _ in covariate.parts) for covariate in encoder.covariates]
    pieces, grids, needs_constant = list[Piece](), dict[str, Array | None](), list[int]()
    for source, spec in enumerate(specs):
        columns = [
            j
            for product in covariate_products(table, spec)
            for j, term in enumerate(terms)
            if term == frozenset(product)
        ]
        if isinstance(spec, Linear):
            count = sum(isinstance(other, Linear) for other in specs[:source])
            label = f"linear{count + 1}" if count else "linear"
            named = [(label, tuple(columns))] * bool(columns)
        else:
            over = ", ".join(factor.text for factor in place_factors(table, spec))
            label = f"{type(spec).__name__.lower()}({over})"
            named = [(f"{encoder.names[j]}:{label}", (j,)) for j in columns] if spec.by is not None else [(label, ())]
            label = label if spec.by is None else f"{'+'.join(map(str, as_list(spec.by)))}:{label}"
            needs_constant += columns * spec.centred
        penalties = spec.penalty.each if spec.penalty and named else ()
        levels = tuple(f"{label}.{p.name if isinstance(p, CustomPenalty) else type(p).__name__}" for p in penalties)
        if len(set(levels)) < len(levels):
            raise ValueError(
                f"The term {label!r} has the same penalty twice. Add their levels, or give yours different names."
            )
        grids |= {
            level: check_grid(f"The level of {level}", p.level) for level, p in zip(levels, penalties, strict=True)
        }
        pieces += [Piece(name, source, own, not isinstance(spec, Linear), levels) for name, own in named]
    linear = [j for piece in pieces if not piece.is_function for j in piece.columns]
    if len(set(linear)) < len(linear):
        raise ValueError(f"The covariate {encoder.names[max(linear, key=linear.count)]!r} is in Linear terms twice.")
    if rest := tuple(j for j in dict.fromkeys(needs_constant) if j not in linear):
        pieces.append(Piece("constant", -1, rest, False))
    return pieces, grids
