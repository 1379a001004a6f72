"""GeoDataFrames, libpysal weights and GeoJSON."""

import json

import geopandas as gpd
import libpysal
import numpy as np
import pytest

import svcqr_cvx as sv
from tests.cases import CASES


@pytest.mark.parametrize("method", ["spatial", "gw", "local"])
def test_a_geometry_gives_the_coordinates_in_its_own_system(method, tmp_path):
    case = CASES[method]
    X, y = case.data()
    X = X.assign(u=X["u"] - 84, v=X["v"] + 41)
    degrees = gpd.GeoDataFrame(X[["a", "b", "c"]], geometry=gpd.points_from_xy(X["u"], X["v"]), crs=4326)
    fit, metres = case.model(coords=None).fit(degrees, y), degrees.to_crs(2834)
    np.testing.assert_allclose(fit.predict(degrees), case.model(lonlat=True).fit(X, y).predict(X))
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(sv.load(tmp_path / "fit").predict(metres), fit.predict(degrees), atol=0.02)
    features = json.loads(case.model(coords=None).fit(metres, y).to_geojson())["features"]
    assert len(features) == 90
    np.testing.assert_allclose(
        np.mean([f["geometry"]["coordinates"] for f in features], axis=0), X[["u", "v"]].mean(), atol=1e-6
    )
    assert list(features[0]["properties"]) == ["intercept", "a", "b", "c"]


def test_libpysal_weights_are_a_graph():
    case = CASES["spatial"]
    X, y = case.data()
    weights = libpysal.weights.KNN(X[["u", "v"]].to_numpy(), k=6)
    same = sv.AdjacencyGraph(weights.sparse.maximum(weights.sparse.T), "combinatorial")
    objectives = [
        case.model(graph=graph).fit(X, y).objective_ for graph in (same, weights, libpysal.graph.Graph.from_W(weights))
    ]
    assert objectives == pytest.approx([objectives[0]] * 3)
