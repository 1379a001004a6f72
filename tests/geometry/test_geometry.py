"""Sites, graphs and windows."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import svcqr_cvx as sv
from svcqr_cvx.geometry.neighbourhoods import DISTANCE_KERNELS, Bandwidth, find_pairs, nearby_runs
from svcqr_cvx.geometry.sites import Sites


@pytest.mark.parametrize("weights", ["gaussian", "self-tuning"])
def test_coincident_rows_are_one_node_without_a_loop(weights):
    sites = Sites(np.array([[0.0, 0], [0, 0], [5, 5], [9, 1]]))
    adjacency = sv.KNNGraph(10, weights)._build(sites).adjacency.toarray()
    assert sites.of_row.tolist() == [0, 0, 1, 2]
    assert ((adjacency > 0) == ~np.eye(3, dtype=bool)).all()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_self_tuning_weights_and_the_squared_laplacian(dimension):
    sites = Sites(np.random.default_rng(0).random((40, dimension)))
    distance = cdist(sites.points, sites.points) + np.diag(np.full(40, np.inf))
    sigma = np.sort(distance, axis=1)[:, 3]
    adjacency = ((distance <= sigma) | (distance <= sigma).T) * np.exp(-(distance**2) / np.outer(sigma, sigma))
    graph = sv.KNNGraph(4, "self-tuning", "combinatorial", 2)._build(sites)
    np.testing.assert_allclose(graph.root.toarray(), np.diag(adjacency.sum(axis=1)) - adjacency, atol=1e-12)


def test_islands_are_joined_only_when_asked():
    sites = Sites(np.random.default_rng(0).random((60, 2)) + 10 * (np.arange(60) % 3)[:, None])
    assert [sv.KNNGraph(5, connect=connect)._build(sites).n_components for connect in (False, True)] == [3, 1]


def test_distances_on_the_sphere():
    sites = Sites(np.array([[179.5, 0], [-179.5, 0], [180, 90], [0, 90]]), lonlat=True)
    assert len(sites) == 3
    assert sites.nearest(sites.points[sites.of_row[:1]], 2)[2][1] == pytest.approx(111.195, abs=1e-3)


@pytest.mark.parametrize("kernel", DISTANCE_KERNELS)
@pytest.mark.parametrize(("rule", "value"), [("bandwidth", 0.1), ("n_neighbors", 12), ("neighbor_fraction", 0.02)])
def test_windows_are_those_of_all_pairwise_distances(kernel, rule, value):
    sites = Sites(np.random.default_rng(0).normal(size=(700, 2)) ** 3)
    points = sites.points[nearby_runs(sites.points, 700)[0]]
    pairs, distance = (
        find_pairs(sites, np.full(700, 1 / 700), points, Bandwidth(rule, value, kernel)),
        cdist(points, sites.points),
    )
    closeness, found = DISTANCE_KERNELS[kernel].shape((distance / pairs.bandwidths[:, None]) ** 2), np.zeros((700, 700))
    found[pairs.point, pairs.site] = pairs.closeness
    np.testing.assert_allclose(found, closeness, atol=1e-10)
    if rule == "n_neighbors":
        np.testing.assert_allclose(pairs.bandwidths, np.sort(distance, axis=1)[:, 11], rtol=1e-6)
    if rule == "neighbor_fraction":
        np.testing.assert_allclose(closeness.mean(axis=1), 0.02, rtol=1e-6)
