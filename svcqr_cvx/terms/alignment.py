"""Matching a graph that has ids to the rows of a table."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing
from svcqr_cvx.geometry.graphs import AdjacencyGraph
from svcqr_cvx.io.training import Training

SCRAMBLED = 0.7
"""Edges that are this long, as a share of the distance between two rows at random, join no neighbours."""


def aligned(graph: AdjacencyGraph, data: Training, points: Array) -> AdjacencyGraph:
    """The graph in the order of the user's rows. ``points`` are the places of those that are kept."""
    ids, given = pd.Index(graph.ids), data.given
    if ids.has_duplicates or np.shape(graph.adjacency) != (len(ids),) * 2:
        raise ValueError(
            f"graph needs a distinct id for each of its rows; got {len(ids)} for {np.shape(graph.adjacency)}."
        )
    are_numbers = ids.equals(pd.RangeIndex(len(ids)))  # which is also what a graph made without ids gets
    columns = [] if are_numbers or not given.has_names else [pd.Index(given.column(name)) for name in given.names]
    keys = [given.labels, *columns] if isinstance(given.data, pd.DataFrame) else []
    orders = [order for key in keys if key.dtype.kind != "f" and ((order := ids.get_indexer(key)) >= 0).all()]
    orders = [order for order in orders if _could_be_ids(order, len(ids), data, points)]
    is_unlabelled, in_order = given.labels.equals(pd.RangeIndex(len(given))), np.arange(len(ids))
    if are_numbers and is_unlabelled and len(ids) != len(given):
        orders = []  # rows were dropped and renumbered, and nothing says which
    if len(ids) == len(given) and (
        are_numbers
        or is_unlabelled
        or (given.labels.dtype.kind in "iu" and edge_share(replace(graph, ids=None), data, points) < SCRAMBLED)
    ):
        orders.append(in_order)
    if not orders:
        unknown = given.labels[ids.get_indexer(given.labels) < 0]
        raise ValueError(
            f"The {len(ids):,} ids of graph, {listing(ids, 3)}, do not match the index of the {len(given):,} rows of X"
            + f", which has {listing(unknown, 3)}" * bool(len(unknown))
            + ". Build the graph from the same frame, or give X an index or a column of its ids."
        )
    found = [replace(graph._for_rows(order), ids=None) for order in orders]
    lengths = np.array([edge_share(each, data, points) for each in found])
    return found[int(np.argmax(lengths <= 2 * lengths.min()))]


def _could_be_ids(order: Array, n_ids: int, data: Training, points: Array) -> bool:
    """A count of rooms also lies among the ids. But ids are distinct, or cover most of the graph, or name places."""
    distinct, first, back = np.unique(order[data.kept], return_index=True, return_inverse=True)
    return len(distinct) == len(back) or 4 * len(distinct) > 3 * n_ids or np.array_equal(points[first][back], points)


def edge_share(graph: AdjacencyGraph, data: Training, points: Array) -> float:
    """The median length of an edge, over that of the distance between two rows at random."""
    edges = sparse.coo_array(graph._for_rows(np.flatnonzero(data.kept)).adjacency)
    joined = (edges.data > 0) & (edges.row != edges.col)
    pairs = np.random.default_rng(0).integers(len(points), size=(2, 2000))
    usual = np.median(np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1))
    if not (usual and joined.any()):
        return 0.0
    return float(np.median(np.linalg.norm(points[edges.row[joined]] - points[edges.col[joined]], axis=1)) / usual)


def scrambled_warning(graph: AdjacencyGraph, data: Training, points: Array) -> str | None:
    """A graph with few edges for its size should join rows that are near each other."""
    if len(points) < 50 or graph._for_rows(np.flatnonzero(data.kept)).adjacency.nnz > len(points) ** 2 / 5:
        return None
    if edge_share(graph, data, points) < SCRAMBLED:
        return None
    return (
        "The edges of graph join rows that are about as far apart as any two. Unless it is meant to ignore the "
        "coordinates, its order is not that of the rows of X: were they sorted after it was built?"
    )
