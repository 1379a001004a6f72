"""GeoDataFrames, libpysal weights and GeoJSON."""

import json
import re

import geopandas as gpd
import libpysal
import numpy as np
import pytest
from shapely import MultiPolygon, Polygon, box

import svcqr_cvx as sv
from svcqr_cvx.io.table import Table
from tests.cases import CASES, sample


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
    same = sv.AdjacencyGraph(weights.sparse.maximum(weights.sparse.T), "combinatorial", connect=True)
    objectives = [
        case.model(graph=graph).fit(X, y).objective_ for graph in (same, weights, libpysal.graph.Graph.from_W(weights))
    ]
    assert objectives == pytest.approx([objectives[0]] * 3)


def two_lands():
    """Squares of a mainland, where the slope is 1, and of an island, where it is 3."""
    cells = [
        box(x + i, j, x + i + 1, j + 1) for x, side in ((0, 11), (16, 6)) for i in range(side) for j in range(side)
    ]
    rng, island = np.random.default_rng(0), np.arange(157) >= 121
    frame = gpd.GeoDataFrame({"a": rng.normal(size=157)}, geometry=cells, crs=3857)
    return frame.assign(y=np.where(island, 3, 1) * frame["a"] + 0.3 * rng.normal(size=157)), island


@pytest.mark.parametrize("kind", [sv.SpatialQuantileRegressor, sv.MultiscaleRegressor])
def test_an_island_may_differ_from_the_mainland(kind):
    frame, island = two_lands()
    model = kind.from_formula("y ~ a", graph=libpysal.graph.Graph.build_contiguity(frame, rook=False)).fit(frame)
    slope = model.coef_at(frame)["a"]
    assert (slope[~island].mean(), slope[island].mean()) == pytest.approx((1, 3), abs=0.25)


def test_a_graph_that_keeps_islands_apart_names_the_option(tmp_path):
    frame, island = two_lands()
    matrix = libpysal.graph.Graph.build_contiguity(frame, rook=False).sparse
    for graph in (matrix, sv.KNNGraph(4)):
        with pytest.warns(UserWarning, match="2 separate parts, with 36 sites.*connect=True"):
            sv.Model([sv.Field("geometry", "a", sv.Smooth(1), graph=graph)], "y").fit(frame)
    joined = sv.AdjacencyGraph(matrix, "combinatorial", connect=True, ids=frame.index)
    sv.Model([sv.Field("geometry", "a", sv.Smooth(1), graph=joined)], "y").fit(frame).save(tmp_path / "fit")
    assert sv.load(tmp_path / "fit").fit(frame[::-1]).coef_at(frame)["a"][island].mean() > 2.5


def test_ids_are_found_in_a_column_or_a_subset_and_conflicts_are_refused():
    frame = two_lands()[0][:121].assign(code=[f"k{k}" for k in range(121)])
    graph = libpysal.graph.Graph.build_contiguity(frame.set_index("code"), rook=False)
    shuffled = frame.sample(frac=1, random_state=0)

    def objective(graph, rows):
        return sv.Model([sv.Field("geometry", "a", sv.Smooth(1), graph=graph)], "y").fit(rows).objective_

    by_position = libpysal.weights.Queen.from_dataframe(shuffled, use_index=False)
    found = [objective(graph, shuffled.reset_index(drop=True)), objective(by_position, shuffled)]
    assert found == pytest.approx([objective(graph, frame)] * 2, rel=1e-5)
    part = frame[:99].set_index("code")
    assert objective(graph, part) == pytest.approx(
        objective(libpysal.graph.Graph.build_contiguity(part, rook=False), part)
    )
    with pytest.raises(ValueError, match=r"ids of graph, 'k0'.*do not match.*'K0'"):
        objective(graph, frame.set_index(frame["code"].str.upper()).drop(columns="code"))
    with pytest.warns(UserWarning, match="sorted after it was built"):
        objective(graph.sparse, shuffled)


def test_shapes_that_are_cut_at_the_date_line_are_placed_there():
    cut = MultiPolygon([box(179, -17, 180, -16), box(-180, -17, -177, -16)])
    ring = Polygon([(178, 0), (-179, 0), (-179, 2), (178, 2)])
    shapes = gpd.GeoDataFrame(geometry=[cut, ring, box(10, 0, 12, 2)], crs=4326)
    found = Table(shapes).numbers(["geometry_x", "geometry_y"])
    np.testing.assert_allclose(found, [[-179, -16.5], [179.5, 1], [11, 1]])
    whole = gpd.GeoDataFrame(geometry=[box(-170, -80, 170, -70).segmentize(10)], crs=4326)
    assert Table(whole).numbers(["geometry_x"]) == pytest.approx(0)


def test_the_system_of_the_geometry_is_not_applied_to_other_columns():
    X, y = CASES["spatial"].data()
    X = X.assign(u=X["u"] - 84, v=X["v"] + 41)
    frame = gpd.GeoDataFrame(X, geometry=gpd.points_from_xy(X["u"], X["v"]), crs=4326).to_crs(2834)
    frame = frame.assign(
        x=frame.geometry.x, y=frame.geometry.y, km_x=frame.geometry.x / 1e3, km_y=frame.geometry.y / 1e3
    )
    for coords, lonlat, wanted in [
        ("uv", True, "uv"),
        ("xy", False, "uv"),
        (["km_x", "km_y"], False, ["km_x", "km_y"]),
    ]:
        model = CASES["spatial"].model(coords=list(coords), lonlat=lonlat, formula="z ~ a").fit(frame.assign(z=y))
        points = [feature["geometry"]["coordinates"] for feature in json.loads(model.to_geojson())["features"]]
        np.testing.assert_allclose(np.mean(points, axis=0), frame[list(wanted)].mean(), atol=1e-6)


@pytest.mark.parametrize("method", ["spatial", "multiscale", "gw", "local"])
@pytest.mark.parametrize(
    ("columns", "lonlat", "message"),
    [
        ({"Longitude": (3, 0), "Latitude": (3, 5)}, False, "look like degrees.*lonlat=True"),
        ({"x": (1, -84), "y": (1, 41)}, False, "look like degrees"),
        ({"lat": (1, 41), "lon": (1, -84)}, True, "longitude comes first"),
        ({"x": (1e4, 0), "y": (1e4, 0), "year": (10, 2000)}, False, "times as far as 'year'"),
        ({"x": (1e4, 5e5), "y": (3e3, 2e5)}, False, None),
        ({"x": (100, 0), "y": (60, 0)}, False, None),
    ],
)
def test_doubtful_coordinates_draw_a_warning(method, columns, lonlat, message, recwarn):
    X, y = sample(60, 0)
    places = {name: scale * X[old] + shift for (name, (scale, shift)), old in zip(columns.items(), "uvt", strict=False)}
    CASES[method].model(coords=list(columns), lonlat=lonlat).fit(X[["a"]].assign(**places), y)
    assert [bool(re.search(message, str(each.message))) for each in recwarn] == [True] * bool(message)
