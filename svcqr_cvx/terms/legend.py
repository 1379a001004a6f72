"""What the coefficients of a problem mean in the user's terms, as JSON values and arrays.

It goes into problem files, so docs/verifying.md describes its keys: add to them, never rename.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.model import bulk
from svcqr_cvx.terms.bases import Basis, FieldBasis, StepBasis
from svcqr_cvx.terms.catalogue import export_basis
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.estimates import Estimates
from svcqr_cvx.terms.groups import GroupBasis
from svcqr_cvx.terms.kriged import KrigedBasis, SharedBasis
from svcqr_cvx.terms.scaling import Scaling
from svcqr_cvx.terms.support import Support
from svcqr_cvx.terms.surfaces import SurfaceBasis
from svcqr_cvx.terms.trends import TrendBasis

Legend = dict[str, Any]


def legend_of_terms(data: Training, model: DeclaredModel, support: Support | None) -> Legend:
    bases, parts, entries = list(dict.fromkeys(model.bases.values())), [], {}
    sizes = {term.name: term.size for term in model.unpenalised.terms}
    for piece in (piece for piece in model.pieces if sizes.get(piece.name)):
        basis, width = model.bases.get(piece.name), sizes[piece.name] // len(piece.effects)
        kept = np.arange(sizes[piece.name]) if support is None else support.columns[piece.name]
        position = np.full(sizes[piece.name], -1)
        position[kept] = np.arange(len(kept))
        columns = [piece.column or model.names[j] for j in piece.effects]
        for j, column, own in zip(piece.effects, columns, position.reshape(-1, width), strict=True):
            parts.append(part(piece.name, column, j, own, bases.index(basis) if basis else None))
        described = {"effect": np.repeat(columns, width)} | (places_of(basis) if basis else {})
        entries[piece.name] = {key: np.resize(values, len(position))[kept] for key, values in described.items()}
    shared = legend(data, model.scaling, model.y_centre, bases, parts, entries)
    return shared | {"subtracted": np.r_[0.0, model.scaling.subtracted(model.x)], "demeaned": model.within is not None}


def legend(
    data: Training, scaling: Scaling, y_centre: float, bases: list[Basis], parts: list[Legend], entries: Legend
) -> Legend:
    typical = np.r_[1.0, column_norms(data.covariates) / np.sqrt(len(data.y))]
    return {
        "effects": list(data.schema.effect_names),
        "entries": entries,
        "parts": parts,
        "bases": [export_basis(basis) for basis in bases],
        "places": [[asdict(axes), points] for axes, points in data.places.items()],
        "kept": data.kept,
        "y_centre": y_centre,
        "centre": np.r_[0.0, scaling.centre],
        "subtracted": np.r_[0.0, scaling.centre],
        "scale": np.r_[1.0, scaling.scale],
        "typical": (bulk.spread(data.y) or 1.0) / np.where(typical > 0, typical, 1.0),
        "demeaned": False,
    }


def with_median(departure: Callable[[], Legend], median: Estimates) -> Legend:
    """For effects that are given as the sum of a departure's and of these."""
    bases = list(dict.fromkeys(function.basis for function in median.functions))
    functions = [{"column": f.column, "basis": bases.index(f.basis), "coefs": f.coefs} for f in median.functions]
    own = {"constants": median.constants, "bases": [export_basis(basis) for basis in bases], "functions": functions}
    return departure() | {"median": own}


def part(term: str, column: str, by: int, positions: Array, basis: int | None) -> Legend:
    """The coefficients at these ``positions`` of a term add a constant, or a function on a ``basis``, to an effect.

    A position of −1 stands for a coefficient that the problem holds at zero.
    """
    return {"term": term, "column": column, "by": by, "positions": positions, "basis": basis}


def places_of(basis: Basis) -> dict[str, Array]:
    """The place of each coefficient by the name of its axis, if each is the value at one."""
    if isinstance(basis, StepBasis):
        points = basis.values[:, None]
    elif isinstance(basis, TrendBasis):
        points = basis.knots[:, None]
    elif isinstance(basis, GroupBasis):
        return {basis.axes.names[0]: np.array(basis.axes.labels)}
    elif isinstance(basis, KrigedBasis):
        points = basis.points
    elif isinstance(basis, FieldBasis) and not isinstance(basis, SurfaceBasis | SharedBasis):
        points, times = basis.sites.coords, basis.times
        if times is not None:
            points = np.column_stack([np.tile(points, (len(times), 1)), np.repeat(times, len(points))])
    else:
        return {}
    return {name + "_" * (name == "effect"): values for name, values in zip(basis.axes.names, points.T, strict=True)}
