"""The basis of each kind of term, and the name that it has in a saved fit."""

from dataclasses import asdict
from typing import Any

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.training import Axes
from svcqr_cvx.terms.bases import Basis, CurveBasis, DeviationBasis, FieldBasis, StepBasis
from svcqr_cvx.terms.groups import GroupBasis, SlopeBasis
from svcqr_cvx.terms.kinds import Function
from svcqr_cvx.terms.kriged import KrigedBasis, SharedBasis, shape_of
from svcqr_cvx.terms.products import GroupCurveBasis, PairBasis
from svcqr_cvx.terms.smooths import EffectBasis, SmoothBasis
from svcqr_cvx.terms.space_time import CourseBasis, DriftBasis
from svcqr_cvx.terms.surfaces import DetailBasis, SurfaceBasis
from svcqr_cvx.terms.trends import TrendBasis

BASES: tuple[type[Basis], ...] = (
    *(StepBasis, CurveBasis, TrendBasis, DeviationBasis),
    *(GroupCurveBasis, EffectBasis, SmoothBasis, PairBasis, SlopeBasis, GroupBasis),
    *(FieldBasis, CourseBasis, DriftBasis, SurfaceBasis, DetailBasis, KrigedBasis, SharedBasis),
)


def learn_basis(term: Function, axes: Axes, points: Array, weights: Array, rows: Array) -> Basis:
    kind = KrigedBasis if shape_of(term) else next(kind for kind in BASES if isinstance(term, kind.term))
    return kind.learn(term, axes, points, weights, rows)


def export_basis(basis: Basis) -> dict[str, Any]:
    return {"kind": basis.kind, "axes": asdict(basis.axes), **basis.export()}


def restore_basis(state: dict[str, Any]) -> Basis:
    kinds: dict[str, Any] = {kind.kind: kind for kind in BASES}
    own = {name: value for name, value in state.items() if name not in ("kind", "axes")}
    return kinds[state["kind"]](Axes.restore(state["axes"]), **own)
