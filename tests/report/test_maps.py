"""What a map shows: its ground, its colours, its intercept and its marks."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import svcqr_cvx as sv
from svcqr_cvx.drawing.grounds import Grounds, Polygons, Surface
from svcqr_cvx.drawing.raster import Raster
from svcqr_cvx.report.plots import panels_by_quantile

UV = ["u", "v"]
LEVELS = {name: {"surface": 1.0, "n_basis": 32} for name in ("intercept", "x1")}


def maps(model, kind="effect", effects=None, bands=False):
    return panels_by_quantile(model._fits, kind, effects, bands, Grounds(model._fits.outlines))[0][0]


def test_a_surface_is_exact_for_a_plane_and_leaves_a_lake_empty():
    points = np.random.default_rng(0).random((3000, 2))
    raster = Raster(points := points[np.linalg.norm(points - 0.5, axis=1) > 0.2])
    (left, right, bottom, top), image = raster.box, raster.of(points @ [2.0, -1.0])
    x, y = (
        a + (b - a) * (np.arange(n) + 0.5) / n
        for a, b, n in zip((left, bottom), (right, top), image.shape[::-1], strict=True)
    )
    radius = np.hypot(*np.meshgrid(x - 0.5, y - 0.5))
    assert np.isnan(image[radius < 0.15]).all()
    land = (radius > 0.26) & (radius < 0.42)
    assert image[land] == pytest.approx((2 * x - y[:, None])[land], abs=1e-9)


@pytest.mark.parametrize("points", [np.c_[np.arange(30.0), np.zeros(30)], np.c_[np.arange(30.0), np.arange(30.0)]])
def test_sites_on_a_line_still_show(points):
    assert np.nanmax(Raster(points).of(np.arange(30.0))) == 29


@pytest.mark.parametrize(
    "model",
    [
        sv.MultiscaleRegressor(UV, levels=LEVELS),
        sv.SpatialQuantileRegressor(UV, ["x1"], alpha=0, smoothness=1, varying_intercept=True),
        sv.LocalLassoRegressor(UV, n_neighbors=150, alpha=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_intercept_is_drawn_at_the_means_whatever_zero_is(model):
    X, y, _ = sv.datasets.make_spatial(300, random_state=0)
    X = X[[*UV, "x1"]].sort_values(UV)
    X, y = X.assign(x1=X["x1"] + 50), y[X.index]
    intercept, slope = maps(model.fit(X, y), effects=["intercept", "x1"])
    assert intercept.values == pytest.approx(model.predict(X.assign(x1=X["x1"].mean())), abs=1e-6)
    assert intercept.limits[1] == pytest.approx(intercept.values.mean(), abs=0.2)
    low, centre, high = slope.limits
    assert centre == pytest.approx(model.coef_[-1]) == pytest.approx((low + high) / 2)
    assert isinstance(slope.ground, Surface)


def test_the_band_of_the_intercept_is_that_of_centred_covariates(tmp_path):
    X, y, _ = sv.datasets.make_spatial(300, random_state=0)
    centred = X.assign(**(X.iloc[:, 2:] - X.iloc[:, 2:].mean()))
    bands = sv.MultiscaleRegressor(UV, levels=LEVELS).fit(centred, y).bands()
    model = sv.MultiscaleRegressor(UV, levels=LEVELS).fit(X.assign(x1=X["x1"] + 50), y)
    model.bands()
    model.save(tmp_path / "fit")
    (drawn,) = maps(model, effects="intercept", bands=True)
    assert drawn.values + drawn.band.margin[:, 1] == pytest.approx(bands.upper["intercept"], abs=1e-3)
    loaded = sv.load(tmp_path / "fit")
    assert maps(loaded, effects="intercept", bands=True)[0].band.margin == pytest.approx(drawn.band.margin)
    del loaded._fits.first.known["view typical intercept: posterior bands"]  # as in a file of an earlier release
    (earlier,) = maps(loaded, effects="intercept", bands=True)
    assert earlier.label == "intercept at zero covariates"
    assert earlier.values + earlier.band.margin[:, 1] == pytest.approx(model.bands().upper["intercept"])


@pytest.mark.parametrize("seed", [11, 12, 13])
def test_outlined_sites_truly_lie_on_that_side_of_the_global_value(seed):
    X, y, truth = sv.datasets.make_spatial(500, random_state=seed)
    truth = truth.loc[X.sort_values(UV).index]
    for drawn in maps(sv.MultiscaleRegressor(UV, ["x1", "x3"]).fit(X, y), effects=["x1", "x3"], bands=True):
        marked, true = drawn.marks["encircle"], truth[drawn.title].to_numpy()
        assert marked.mean() > 0.4
        assert np.mean((np.sign(true - true.mean()) != np.sign(drawn.values - drawn.limits[1]))[marked]) <= 0.05


def test_each_polygon_gets_its_own_value_also_after_loading(tmp_path):
    rows = sv.datasets.load_sids(shapes=True).sample(frac=1, random_state=0)
    model = sv.MultiscaleRegressor(formula="log(births) ~ deaths", levels={"deaths": LEVELS["x1"]})
    weights = (rows["name"] != "Ashe").astype(float)
    model.fit(rows, sample_weight=weights).save(tmp_path / "fit")
    expected = model.coef_at(rows)["deaths"].groupby(rows["name"]).first().drop("Ashe")
    for fit in (model, sv.load(tmp_path / "fit")):
        (drawn,) = maps(fit, effects="deaths")
        found = pd.Series(drawn.values[drawn.ground.site_of], drawn.ground.outlines.names[:-1]).sort_index()
        assert found.to_dict() == pytest.approx(expected.to_dict())
        assert [len(shapes.get_paths()) for shapes in fit.plot("residual").axes[0].collections] == [99, 1]


def test_a_hole_stays_empty_and_coordinates_may_be_in_another_system():
    cells = [shapely.box(i, j, i + 1, j + 1) for i in range(5) for j in range(5)]
    cells[0] = cells[0] - shapely.box(0.3, 0.3, 0.7, 0.7)
    rng = np.random.default_rng(0)
    rows = gpd.GeoDataFrame(rng.normal(size=(25, 3)), columns=["u", "v", "y"], geometry=cells)
    model = sv.MultiscaleRegressor(UV, formula="y ~ 1", levels={"intercept": {"surface": 1.0, "n_basis": 8}}).fit(rows)
    assert isinstance(maps(model)[0].ground, Polygons)
    (figure := model.plot()).canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    hole, ring = (
        pixels[tuple(figure.axes[0].transData.transform(at)[::-1].astype(int))] for at in ([0.5] * 2, [0.15] * 2)
    )
    assert (hole == 255).all() and not (ring == 255).all()
