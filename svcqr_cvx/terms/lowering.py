"""From declared penalties and constraints to those of a :class:`Term`, which has one norm and one quadratic."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number, check_option, check_weights
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.penalties.base import Norm, Penalty
from svcqr_cvx.model.penalties.custom import OwnPenalty
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm, SparseGroup
from svcqr_cvx.model.penalties.variation import Fused, Variation
from svcqr_cvx.terms.geometry import Geometry, KrigedGeometry, SpectralGeometry
from svcqr_cvx.terms.penalties import CustomPenalty, Exponential, Group, Lasso, Matern, Ridge, Smooth, TotalVariation


def unit_shapes(specs: Sequence[Any], geometry: Geometry, centred: bool, name: str) -> list[Penalty]:
    """Each declared penalty at a level of 1."""
    size, shapes = geometry.size, list[Penalty]()
    alone = not any(isinstance(spec, Lasso | Group | CustomPenalty) for spec in specs)
    for spec in specs:
        match spec:
            case Lasso(weights=weights):
                shapes.append(L1(1.0, check_weights(f"The weights of {name!r}", weights, size)))
            case Group(groups=None, weights=weights):
                shapes.append(GroupNorm(1.0, None, check_weights(f"The group weights of {name!r}", weights, 1)))
            case Group(groups=labels, weights=weights):
                if np.shape(labels) != (size,):
                    raise ValueError(f"The groups of {name!r} need a label for each of its {size} coefficients.")
                groups = pd.factorize(np.asarray(labels), sort=True)[0]
                sizes = np.bincount(groups)
                joint = np.sqrt(sizes) if weights is None else weights
                shapes.append(
                    GroupNorm(1.0, groups, check_weights(f"The group weights of {name!r}", joint, len(sizes)))
                )
            case Ridge() | Smooth():
                roughness = Roughness.ridge(size) if isinstance(spec, Ridge) else geometry.roughness
                shapes.append(Quadratic(float(roughness.root.nnz > 0), roughness))
            case Exponential():
                if not isinstance(geometry, KrigedGeometry):
                    raise ValueError(f"Exponential is a penalty of a Detail, which {name!r} is not.")
                shapes.append(Quadratic(1.0, geometry.roughness))
            case Matern():
                shapes.append(Quadratic(1.0, _matern_roughness(spec, geometry, name)))
            case TotalVariation():
                shapes.append(
                    Fused(1.0) if geometry.is_chain and centred and alone else Variation(1.0, geometry.differences)
                )
            case CustomPenalty():
                shapes.append(
                    own := OwnPenalty(1.0, spec.name, spec.expression, spec.prox, spec.dual_norm, spec.conjugate)
                )
                own.check(size)
    return shapes


def _matern_roughness(spec: Matern, geometry: Geometry, name: str) -> Roughness:
    if not isinstance(geometry, SpectralGeometry):
        raise ValueError(f"Matern is a penalty of a Surface, which {name!r} is not.")
    reach = geometry.usual_reach if spec.reach is None else check_number("reach", spec.reach, positive=True)
    shares = geometry.shares(reach, check_number("order", spec.order, positive=True))
    return Roughness(sparse.diags_array(shares**-0.5), None, "s^-½·")


def combined(penalties: Sequence[Penalty], size: int) -> tuple[Penalty, ...]:
    """The same sum with at most one norm and one quadratic."""
    if len(penalties) == 1:
        return tuple(penalties)
    if all(sum(isinstance(p, kind) for p in penalties) < 2 for kind in (Norm, Quadratic)):
        return tuple(p for kind in (Norm, Quadratic, Variation) for p in penalties if isinstance(p, kind))
    norms = [p for p in penalties if isinstance(p, Norm) and p.level]
    quadratics = [p for p in penalties if isinstance(p, Quadratic) and p.level]
    rest: list[Penalty] = [p for p in penalties if isinstance(p, Variation)]
    if len(quadratics) > 1:  # one of them is a ridge, so nothing is free
        root = sparse.vstack([np.sqrt(p.level) * p.roughness.root for p in quadratics])
        quadratics = [Quadratic(1.0, Roughness(root))]
    if len(norms) > 1 and any(not norm.built_in for norm in norms):
        # A lasso can stand apart as absolute differences. Other norms join the user's in one expression.
        lassos = [norm for norm in norms if isinstance(norm, L1)]
        rest += [Variation(p.level, sparse.diags_array(p.parts(size).single)) for p in lassos]
        if len(norms := [norm for norm in norms if norm not in lassos]) > 1:
            name = " + ".join(f"{norm.level:g}·{norm.formula('·')}" for norm in norms)
            norms = [OwnPenalty(1.0, f"({name})", partial(_total, norms))]
    elif len(norms) > 1:
        lasso, group = next(p for p in norms if isinstance(p, L1)), next(p for p in norms if isinstance(p, GroupNorm))
        _, groups, joint = group.parts(size)
        norms = [SparseGroup(1.0, lasso.level * lasso.parts(size).single, groups, group.level * joint)]
    return (*norms, *quadratics, *rest)


def _total(norms: Sequence[Norm], x: Any) -> Any:
    return sum(norm.level * norm.expression(x) for norm in norms)


def constraints(
    spec: Any, name: str, geometry: Geometry, scale: Array, constant: tuple[str, int, int] | None = None
) -> list[LinearConstraint]:
    """Bounds and order in the user's units, where a coefficient is ``scale`` times its effect.

    ``constant`` gives the term, position and size of a coefficient that the bounds count along with each of these.
    """
    size, found, bounds = len(scale), [], []
    for sign, given, symbol in ((1.0, spec.lower, "≥"), (-1.0, spec.upper, "≤")):
        bound = np.asarray(-sign * np.inf if given is None else given, dtype=float)
        if bound.shape not in ((), (size,)) or np.isnan(bound).any():
            raise ValueError(f"A bound of {name!r} must be one number or {size} of them, got {given!r}.")
        bounds.append(bound := np.broadcast_to(bound, size))
        if len(rows := np.flatnonzero(np.isfinite(bound))):
            matrices, whole = {name: sign * sparse.eye_array(size, format="csr")[rows]}, name
            if constant:
                where = np.arange(len(rows)), np.full(len(rows), constant[1])
                matrices[constant[0]] = sparse.csr_array(
                    (np.full(len(rows), sign), where), shape=(len(rows), constant[2])
                )
                whole = f"{name} + its constant effect"
            found.append(LinearConstraint(matrices, sign * (bound * scale)[rows], label=f"{whole} {symbol} {given}"))
    if (bounds[0] > bounds[1]).any() or (
        spec.centred and not constant and (bounds[0].min() > 0 or bounds[1].max() < 0)
    ):
        raise ValueError(f"The constraints of {name!r} contradict each other: no coefficients satisfy them all.")
    if spec.monotone is not None and geometry.rises.shape[0]:
        sign = 1.0 if check_option("monotone", spec.monotone, ["increasing", "decreasing"]) == "increasing" else -1.0
        rising = sparse.csr_array(sign * geometry.rises @ sparse.diags_array(scale[0] / scale))
        found.append(LinearConstraint({name: rising}, np.zeros(rising.shape[0]), label=f"{name} is {spec.monotone}"))
    return found
