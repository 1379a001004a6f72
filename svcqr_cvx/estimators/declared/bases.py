"""What a declared function is made of: its coefficients, their geometry, and its values at any place."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix, Sparse
from svcqr_cvx.checks import check_number
from svcqr_cvx.estimators.declared.terms import Curve, Field, Function
from svcqr_cvx.geometry.graphs import KNNGraph, SiteGraph, as_graph
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.geometry.steps import nearest_value
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns, Design, Indexed
from svcqr_cvx.model.penalties.quadratic import Roughness
from svcqr_cvx.model.penalties.variation import chain_differences

DEFAULT_GRAPH = KNNGraph(10, "self-tuning", "combinatorial", connect=True)
MOST_NODES = 2_000_000


@dataclass(frozen=True, eq=False)
class Geometry:
    """What the penalties and the centring of some coefficients refer to."""

    roughness: Roughness
    differences: Sparse
    centring: Centred
    is_chain: bool = True

    @classmethod
    def chain(cls, masses: Array) -> "Geometry":
        differences = chain_differences(len(masses))
        return cls(Roughness(differences, np.ones((len(masses), 1)), "D"), differences, Centred(masses))


class Basis(ABC):
    """``places`` has one row per point: the coordinates and any time of a field, or else the one column."""

    geometry: Geometry
    """Absent from a loaded basis, which only predicts."""
    index: Array | None = None
    """The coefficient of each training row, where each has just one."""

    @abstractmethod
    def at(self, places: Array) -> Matrix:
        """The weight of each coefficient at each point."""

    @abstractmethod
    def export(self) -> dict[str, Any]: ...

    def design(self, places: Array, by: Array) -> Design:
        if self.index is None:
            return Columns(self.at(places) * by[:, None])
        return Indexed(by, self.index, len(self.geometry.centring.parts))


class StepBasis(Basis):
    def __init__(self, values: Array) -> None:
        self.values = values

    def at(self, places: Array) -> Matrix:
        nearest = nearest_value(self.values, places[:, 0])
        return Indexed(np.ones(len(places)), nearest, len(self.values)).matrix()

    def export(self) -> dict[str, Any]:
        return {"kind": "steps", "values": self.values}


class CurveBasis(Basis):
    def __init__(self, start: float, end: float, size: int) -> None:
        self.splines = Splines(start, end, size)

    def at(self, places: Array) -> Matrix:
        return self.splines.at(places[:, 0])

    def export(self) -> dict[str, Any]:
        return {"kind": "curve", **{name: getattr(self.splines, name) for name in ("start", "end", "size")}}


class FieldBasis(Basis):
    """With ``times``, the coefficients run through the sites at the first time, then at the second, and so on."""

    def __init__(self, coords: Array, lonlat: bool, times: Array | None) -> None:
        self._coords, self.lonlat, self.times = coords, lonlat, times

    @cached_property
    def sites(self) -> Sites:
        return Sites(self._coords, self.lonlat)

    def at(self, places: Array) -> Matrix:
        if self.times is None:
            return interpolation_weights(self.sites, places)
        near, m = sparse.coo_array(interpolation_weights(self.sites, places[:, :-1])), len(self.sites)
        position = np.interp(places[near.row, -1], self.times, np.arange(len(self.times)))
        before, after, share = np.floor(position).astype(int), np.ceil(position).astype(int), position % 1
        entries = np.r_[near.data * (1 - share), near.data * share]
        where = np.tile(near.row, 2), np.r_[before * m + near.col, after * m + near.col]
        return sparse.csr_array((entries, where), shape=(len(places), m * len(self.times)))

    def export(self) -> dict[str, Any]:
        return {"kind": "field", "coords": self.sites.coords, "lonlat": self.lonlat, "times": self.times}


def restore_basis(state: dict[str, Any]) -> Basis:
    kinds: dict[str, Any] = {"steps": StepBasis, "curve": CurveBasis, "field": FieldBasis}
    return kinds[state["kind"]](**{name: value for name, value in state.items() if name != "kind"})


def learn_basis(spec: Function, places: Array, weights: Array, rows: Array, lonlat: bool) -> Basis:
    """``rows`` numbers these among the user's rows, which is what an adjacency matrix refers to."""
    if isinstance(spec, Field):
        return _learn_field(spec, places, rows, lonlat)
    if isinstance(spec, Curve):
        splines = Splines.over(places[:, 0], spec.n_basis, weights.sum())
        basis: Basis = CurveBasis(splines.start, splines.end, splines.size)
        root, line = splines.roughness()
        roughness = Roughness(root, np.column_stack([np.ones(splines.size), line]), "Ω^½·")
        basis.geometry = Geometry(roughness, chain_differences(splines.size), Centred(splines.integrals))
        return basis
    values, index = np.unique(places[:, 0], return_inverse=True)
    basis = StepBasis(values)
    basis.index, basis.geometry = index, Geometry.chain(np.bincount(index, weights))
    return basis


def _learn_field(spec: Field, places: Array, rows: Array, lonlat: bool) -> FieldBasis:
    times, moment = np.unique(places[:, -1], return_inverse=True) if spec.time else (None, 0)
    basis, recipe = (
        FieldBasis(places[:, :-1] if spec.time else places, lonlat, times),
        as_graph(spec.graph, DEFAULT_GRAPH),
    )
    graph, m = recipe._for_rows(rows)._build(basis.sites), len(basis.sites)
    if times is not None and len(times) > 1:
        if m * len(times) > MOST_NODES:
            raise ValueError(
                f"A field on {m:,} sites at {len(times):,} distinct times has more than {MOST_NODES:,} values. "
                f"Round {spec.time!r} to periods, such as years."
            )
        gaps = np.diff(times)
        forward = sparse.diags_array(check_number("time_weight", spec.time_weight) * np.median(gaps) / gaps, offsets=1)
        product = sparse.kronsum(graph.adjacency, forward + forward.T, format="csr")
        product.eliminate_zeros()
        graph = SiteGraph(product, recipe.laplacian, recipe.order)
    roughness, basis.index = Roughness(graph.root, graph.null_space, graph.symbol), moment * m + basis.sites.of_row
    basis.geometry = Geometry(roughness, graph.differences, Centred(graph.degree, graph.component), is_chain=False)
    return basis
