"""Recipes for a graph over sites, and the graph that they build."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.checks import check_count, check_flag, check_number, check_option
from svcqr_cvx.geometry.sites import Sites

# Keeps a remote site attached, and products of two degrees above the smallest float.
SMALLEST_WEIGHT = 1e-150
# The distance, in units of σ, at which a gaussian weight falls to that.
FARTHEST_REACH = np.sqrt(-np.log(SMALLEST_WEIGHT))


class SiteGraph:
    """A weighted graph with one node per site, and its roughness matrix L or L²."""

    def __init__(self, adjacency: Sparse, laplacian: str, order: int) -> None:
        self.adjacency = sparse.csr_array(adjacency)
        self.normalized, self.order = laplacian == "normalized", order
        self.symbol = "L^½·" if order == 1 else "L·"
        degree = self.adjacency.sum(axis=1)
        # Counting an isolated node's degree as 1 lets the centring hold its deviation at zero.
        self.degree: Array = np.where(degree > 0, degree, 1.0)
        self.n_components, self.component = connected_components(self.adjacency, directed=False)

    @cached_property
    def flat_field(self) -> Array:
        """The field without roughness: constant for D − A, √degree for the normalised Laplacian."""
        return np.sqrt(self.degree) if self.normalized else np.ones(len(self.degree))

    def _incidence(self, power: float) -> Sparse:
        edges = sparse.triu(self.adjacency, k=1, format="coo")
        ends, values = np.column_stack([edges.row, edges.col]), edges.data[:, None] ** power * [1.0, -1.0]
        return sparse.csr_array(
            (values.ravel(), ends.ravel(), 2 * np.arange(edges.nnz + 1)), shape=(edges.nnz, len(self.degree))
        )

    @cached_property
    def differences(self) -> Sparse:
        """D with total variation ‖Dδ‖₁: for each edge, its weight times the difference across it."""
        return self._incidence(1.0)

    @cached_property
    def root(self) -> Sparse:
        """B with roughness ‖Bδ‖²: the weighted incidence matrix for order 1, the Laplacian for order 2."""
        incidence = self._incidence(0.5)
        incidence.data /= self.flat_field[incidence.indices]
        return incidence if self.order == 1 else sparse.csr_array(incidence.T @ incidence)

    @property
    def null_space(self) -> Sparse:
        """One column per component, holding the flat field there."""
        return sparse.csc_array((self.flat_field, (np.arange(len(self.degree)), self.component)))


def _connected(edges: Sparse, sites: Sites) -> Sparse:
    """With links of the median weight along the shortest gaps between components, until there is one."""
    weight = np.median(edges.data) if edges.nnz else 1.0
    while (parts := connected_components(edges, directed=False))[0] > 1:
        node, other = sites.shortest_links(parts[1])
        edges = edges + sparse.csr_array((np.full(len(node), weight), (node, other)), shape=edges.shape)
    return edges


def _check_roughness(laplacian: str, order: int) -> None:
    check_option("laplacian", laplacian, ["normalized", "combinatorial"])
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, got {order!r}.")


@dataclass(frozen=True)
class KNNGraph:
    """Join two sites when either is among the other's ``k`` nearest. The defaults give the paper's graph.

    Parameters
    ----------
    k : int
        Neighbours of each site. Sites tied with the k-th are neighbours too.
    weights : {"gaussian", "self-tuning"}
        The weight of an edge of length d is exp(−d²/σ²), or exp(−d²/(σᵢσⱼ)) with σᵢ the distance from site i to its
        k-th neighbour.
    laplacian : {"normalized", "combinatorial"}
        L is I − D^-½ A D^-½, or D − A, where A holds the weights and D their sums by site.
    order : {1, 2}
        The roughness of a field δ is δ'Lδ, or ‖Lδ‖².
    connect : bool
        Join the components by their shortest links, each with the median weight. Otherwise every island's
        deviations are centred on their own, and no island can differ from the rest on average.
    sigma : float, optional
        The σ of the gaussian weights, in the units of the coordinates or with ``lonlat`` in kilometres. By default
        it is the root of the median squared distance to the k neighbours.
    """

    k: int = 10
    weights: str = "gaussian"
    laplacian: str = "normalized"
    order: int = 1
    connect: bool = False
    sigma: float | None = None

    def __post_init__(self) -> None:
        check_count("k", self.k)
        check_flag("connect", self.connect)
        check_option("weights", self.weights, ["gaussian", "self-tuning"])
        if self.sigma is not None:
            check_number("sigma", self.sigma, positive=True)
            if self.weights != "gaussian":
                raise ValueError("sigma needs weights='gaussian'. Self-tuning weights give each site its own width.")
        _check_roughness(self.laplacian, self.order)

    def _check_fits(self, n_rows: int, n_sites: int) -> None:
        if self.k >= n_sites:
            raise ValueError(
                f"graph has k={self.k}, but there are only {n_sites} distinct sites. "
                f"Use k below {n_sites}, or the default graph."
            )

    def _for_rows(self, rows: Array) -> "KNNGraph":
        return self

    def _build(self, sites: Sites) -> SiteGraph:
        n, k = len(sites), min(self.k, len(sites) - 1)
        if k == 0:
            return SiteGraph(sparse.csr_array((n, n)), self.laplacian, self.order)
        node, other, distance = sites.nearest(sites.points, k + 1)
        node, other, distance = (part[node != other] for part in (node, other, distance))
        to_neighbours = distance[np.searchsorted(node, np.arange(n))[:, None] + np.arange(k)]
        if self.sigma is not None:
            if self.sigma < (least := distance.min()) / FARTHEST_REACH:
                raise ValueError(
                    f"sigma={self.sigma:g} leaves every edge without weight, since the nearest two sites are "
                    f"{least:.3g} apart. It is in the units of the coordinates, or with lonlat in kilometres."
                )
            spread = np.square(min(float(self.sigma), 1e150))
        elif self.weights == "gaussian":
            spread = np.median(to_neighbours**2)
        else:
            spread = to_neighbours[node, -1] * to_neighbours[other, -1]
        weight = np.maximum(np.exp(-(distance**2) / spread), SMALLEST_WEIGHT)
        directed = sparse.csr_array((weight, (node, other)), shape=(n, n))
        directed = _connected(directed, sites) if self.connect else directed
        return SiteGraph(directed.maximum(directed.T), self.laplacian, self.order)


@dataclass(frozen=True, eq=False)
class AdjacencyGraph:
    """A graph of your own.

    Parameters
    ----------
    adjacency : sparse or dense matrix
        Symmetric, non-negative weights with one row and column for each row of ``X``. The diagonal is ignored. Rows at
        the same coordinates become one node, which takes their strongest edges.
    laplacian : {"normalized", "combinatorial"}
        L is I − D^-½ A D^-½, or D − A, where A holds the weights and D their sums by site.
    order : {1, 2}
        The roughness of a field δ is δ'Lδ, or ‖Lδ‖².
    connect : bool
        Join the components by their shortest links, each with the median weight. Otherwise every island's deviations
        are centred on their own, and no island can differ from the rest on average.
    ids : list, optional
        The label of each of its rows. They are matched to the index of ``X``, or else to a column of it, so the two may
        differ in order and ``X`` may lack some.
    """

    adjacency: Any
    laplacian: str = "normalized"
    order: int = 1
    connect: bool = False
    ids: Any = None

    def __post_init__(self) -> None:
        check_flag("connect", self.connect)
        _check_roughness(self.laplacian, self.order)

    def _check_fits(self, n_rows: int, n_sites: int) -> None:
        if np.shape(self.adjacency) != (n_rows, n_rows):
            raise ValueError(
                f"graph must have one row and column per row of X, ({n_rows}, {n_rows}); "
                f"got {np.shape(self.adjacency)}."
            )
        matrix = sparse.csr_array(self.adjacency, dtype=float)
        if not np.isfinite(matrix.data).all() or (matrix.data < 0).any():
            raise ValueError("graph must hold finite, non-negative weights.")
        if abs(matrix - matrix.T).max() > 1e-10 * matrix.max():
            raise ValueError("graph must be symmetric. A.maximum(A.T) keeps every edge of a directed one.")

    def _for_rows(self, rows: Array) -> "AdjacencyGraph":
        return replace(self, adjacency=sparse.csr_array(self.adjacency, dtype=float)[rows][:, rows])

    def _build(self, sites: Sites) -> SiteGraph:
        edges, n = sparse.coo_array(self.adjacency, dtype=float), len(sites)
        node, other = sites.of_row[edges.row], sites.of_row[edges.col]
        keep = np.flatnonzero((node != other) & (edges.data > 0))
        keep = keep[np.argsort(-edges.data[keep], kind="stable")]
        strongest = keep[np.unique(node[keep] * n + other[keep], return_index=True)[1]]
        merged = sparse.csr_array((edges.data[strongest], (node[strongest], other[strongest])), shape=(n, n))
        merged = _connected(merged, sites) if self.connect else merged
        return SiteGraph(merged.maximum(merged.T), self.laplacian, self.order)


def default_graph(order: int = 1) -> KNNGraph:
    """The graph of a field for which none is given. The paper's spatial model takes it at order 2."""
    return KNNGraph(10, "self-tuning", "combinatorial", order, connect=True)


def as_graph(graph: Any, default: KNNGraph) -> KNNGraph | AdjacencyGraph:
    """A recipe from what users give: one of ours, a matrix, or a libpysal W or Graph."""
    if graph is None or isinstance(graph, KNNGraph | AdjacencyGraph):
        return graph or default
    if type(graph).__module__.startswith("libpysal"):
        # Nearest-neighbour and row-standardised weights are not symmetric. An edge keeps the larger of its two.
        matrix = sparse.csr_array(graph.sparse, dtype=float)
        ids = graph.unique_ids if hasattr(graph, "unique_ids") else graph.id_order
        return AdjacencyGraph(matrix.maximum(matrix.T), "combinatorial", connect=True, ids=ids)
    if isinstance(graph, pd.DataFrame) and set(graph.columns) == set(graph.index):
        return AdjacencyGraph(graph[graph.index].to_numpy(), ids=graph.index)
    if np.ndim(graph) != 2:
        raise ValueError(
            f"graph must be a KNNGraph, an AdjacencyGraph, libpysal weights or a matrix, got {graph!r:.60}."
        )
    return AdjacencyGraph(graph)


def export_graph(graph: Any) -> dict[str, Any]:
    """A recipe or an adjacency matrix, as plain values for a saved fit."""
    if isinstance(graph, KNNGraph):
        return {name: value for name, value in asdict(graph).items() if value is not None}
    graph = cast(AdjacencyGraph, as_graph(graph, KNNGraph()))
    edges = sparse.coo_array(graph.adjacency, dtype=float)
    adjacency = {"size": edges.shape[0], "row": edges.row, "column": edges.col, "weight": edges.data}
    ids = None if graph.ids is None else [k if isinstance(k, int) else str(k) for k in pd.Index(graph.ids).tolist()]
    options = {name: getattr(graph, name) for name in ("laplacian", "order", "connect")}
    return {"adjacency": adjacency, "ids": ids, **options}


def restore_graph(state: dict[str, Any]) -> KNNGraph | AdjacencyGraph:
    if (edges := state.get("adjacency")) is None:
        return KNNGraph(**state)
    matrix = sparse.csr_array((edges["weight"], (edges["row"], edges["column"])), shape=(edges["size"],) * 2)
    return AdjacencyGraph(matrix, state["laplacian"], state["order"], state.get("connect", False), state.get("ids"))
