"""Files with shapes in, and effects on the same shapes out."""

import json
import re
import sys
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.io.reading import DataFile, Dialect
from svcqr_cvx.io.shapes import KEY

LEVELS = {"deaths": {"surface": 1.0, "n_basis": 16}}
FORMULA = "log(births) ~ deaths"


@pytest.fixture
def counties():
    rows = sv.datasets.load_sids(shapes=True)[:100][["name", "births", "deaths", "lon", "lat", "geometry"]]
    rows.loc[0, "name"], rows.loc[3, "deaths"] = "Åsh", np.nan
    rows.loc[7, "geometry"] = None
    return rows.set_crs(4326, allow_override=True)


@pytest.fixture
def fit(svcqr, tmp_path):
    (tmp_path / "levels.json").write_text(json.dumps(LEVELS))
    shared = "--formula", FORMULA, "--levels", tmp_path / "levels.json"
    return lambda path, *more: svcqr("fit", "multiscale", path, *shared, *more)


def written(rows, folder, suffix):
    path = folder / f"counties{suffix}"
    if suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for part in written(rows, folder, ".shp").parent.glob("counties.[sdpc]*"):
                archive.write(part, f"inside/{part.name}")
    else:
        (rows.to_parquet if suffix == ".parquet" else rows.to_file)(path)
    return path


@pytest.mark.parametrize(
    ("given", "made"),
    [(".gpkg", ".gpkg"), (".shp", ".gpkg"), (".zip", ".gpkg"), (".geojson", ".geojson"), (".parquet", ".parquet")],
)
@pytest.mark.slow
def test_effects_come_back_on_the_same_shapes(given, made, counties, fit, svcqr, tmp_path):
    counties = counties if given == ".geojson" else counties.to_crs(32119)
    status, _, err = fit(path := written(counties, tmp_path, given), "--out", tmp_path / "fit", "--no-bands")
    assert status == 0, err
    assert "Dropped 2 of 100 rows" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    found = (gpd.read_parquet if made == ".parquet" else gpd.read_file)(tmp_path / "fit" / f"effects_on_shapes{made}")
    assert found.crs == counties.crs and found["name"].tolist() == counties["name"].tolist()
    assert found.geometry.bounds.to_numpy() == pytest.approx(counties.bounds.to_numpy(), nan_ok=True)
    model = sv.MultiscaleRegressor(formula=FORMULA, levels=LEVELS).fit(kept := counties.drop([3, 7]))
    expected = model.coef_at(kept)["deaths"].reindex(counties.index)
    assert found["effect deaths"].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5, nan_ok=True)
    assert svcqr("predict", tmp_path / "fit", path, "--out", tmp_path / "new.gpkg")[0] == 0
    assert gpd.read_file(tmp_path / "new.gpkg")["prediction"].dropna().tolist() == pytest.approx(
        model.predict(kept), abs=1e-4
    )


def test_coordinates_may_be_columns_and_names_may_clash(counties, fit, tmp_path):
    path = written(counties.drop(7).assign(**{"Effect Deaths": 1.5, "fid": "text"}), tmp_path, ".parquet")
    assert (
        fit(path, "--coords", "lon", "lat", "--lonlat", "--bands", "--varying-only", "--out", tmp_path / "fit")[0] == 0
    )
    found = gpd.read_parquet(tmp_path / "fit" / "effects_on_shapes.parquet")
    assert (found["Effect Deaths"] == 1.5).all() and (
        found["effect deaths lower"] < found["effect deaths_"]
    ).sum() == 98
    assert len(sv.load(tmp_path / "fit")._fits.outlines.sites) == 98


def test_the_maps_get_bands_unasked_and_the_tables_do_not(counties, fit, tmp_path):
    assert fit(written(counties, tmp_path, ".gpkg"), "--out", tmp_path / "fit")[0] == 0
    assert '"lower":' in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert list(pd.read_csv(tmp_path / "fit" / "local_effects.csv"))[2:] == ["intercept", "deaths"]


def test_a_layer_is_chosen_by_name(counties, fit, tmp_path):
    counties[:5].to_file(path := written(counties, tmp_path, ".gpkg"), layer="few")
    assert "has the layers 'counties', 'few'. Choose one with --layer" in fit(path)[2]
    assert "no layer 'fwe'" in fit(path, "--layer", "fwe")[2]
    assert len(DataFile(path, Dialect(sheet="few")).shapes) == 5


def test_bad_files_and_options_are_named(counties, fit, svcqr, tmp_path, monkeypatch):
    package, shapefile = written(counties.to_crs(32119), tmp_path, ".gpkg"), written(counties, tmp_path, ".shp")
    assert "--lonlat says" in fit(package, "--lonlat")[2]
    assert "says that it is in NAD83 / North Carolina" in fit(package, "--crs", "EPSG:2834")[2]
    shapefile.with_suffix(".dbf").unlink()
    assert "'counties.dbf' must be in the same folder" in fit(shapefile)[2]
    (cut := tmp_path / "cut.gpkg").write_bytes(package.read_bytes()[:3000])
    assert "is no GeoPackage, or is damaged" in fit(cut)[2]
    for text, words in {'{"a": 1}': "no GeoJSON FeatureCollection", '{"type": "Feat': "not valid JSON"}.items():
        (other := tmp_path / "other.json").write_text(text)
        assert words in fit(other)[2]
    for place, words in {'["n/a", 1]': "shape that cannot be read", "[Infinity, 1]": "infinite coordinate"}.items():
        feature = f'{{"properties": {{}}, "geometry": {{"type": "Point", "coordinates": {place}}}}}'
        other.write_text(f'{{"type": "FeatureCollection", "features": [{feature}]}}')
        assert words in fit(other)[2]
    counties.drop(columns="geometry").to_csv(table := tmp_path / "table.csv")
    assert fit(table)[0] == 2 and "has no shapes" in fit(table)[2]
    sv.MultiscaleRegressor(formula=FORMULA, levels={}).fit(counties.drop([3, 7])).save(tmp_path / "saved")
    assert "came from shapes" in svcqr("predict", tmp_path / "saved", table)[2]
    monkeypatch.setitem(sys.modules, "geopandas", None)
    assert "the extra 'geo'" in fit(package)[2]


def test_geojson_in_other_units_is_not_taken_for_degrees(counties, tmp_path):
    state = json.loads(counties.to_crs(32119).to_json())
    (path := tmp_path / "counties.json").write_text(json.dumps(state), encoding="utf-16")
    assert DataFile(path).shapes.crs == "EPSG:32119"
    path.write_text(json.dumps(state | {"crs": None}), encoding="utf-8-sig")
    assert DataFile(path).shapes.crs is None


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson"])
def test_ids_and_types_survive(suffix, counties, fit, tmp_path):
    big, flags = pd.array([2**53 + 1, None] * 50), pd.array([True, None] * 50)
    rows, path = counties.assign(big=big, flag=flags), tmp_path / f"counties{suffix}"
    if suffix == ".gpkg":
        rows.assign(fid=100 + 7 * rows.index).to_file(path)
    else:
        path.write_text(rows.set_axis([f"T{k}" for k in rows.index]).to_json(default=lambda value: value.item()))
    assert fit(path, "--out", tmp_path / "fit", "--no-bands")[0] == 0
    given, found = DataFile(path), DataFile(tmp_path / "fit" / f"effects_on_shapes{suffix}")
    assert found.shapes[KEY].tolist()[:2] == ([100, 107] if suffix == ".gpkg" else ["T0", "T1"])
    assert (found.shapes["big"].array == big).all() and found.shapes["flag"].dtype == "boolean"
    assert given.names == [*counties.columns[:-1], "big", "flag"]


def test_odd_columns_go_into_a_geopackage_and_no_shapefile_is_harmed(counties, fit, svcqr, tmp_path):
    odd = {"Name": "b", "Geometry": 1, "wait": pd.Timedelta(days=1), "centre": counties.to_crs(32119).centroid}
    path = written(counties.assign(**odd), tmp_path, ".parquet")
    assert fit(path, "--out", tmp_path / "fit", "--no-bands")[0] == 0
    assert svcqr("predict", tmp_path / "fit", path, "--out", tmp_path / "new.gpkg")[0] == 0
    assert gpd.read_file(tmp_path / "new.gpkg").loc[0, ["name", "Name_", "Geometry"]].tolist() == ["Åsh", "b", 1]
    (shapefile := written(counties, tmp_path, ".shp")).with_suffix(".prj").unlink()
    predict = "predict", tmp_path / "fit", shapefile
    assert "part of a shapefile" in svcqr(*predict, "--out", shapefile.with_suffix(".dbf"), "--force")[2]
    assert "Give it with --crs" in svcqr(*predict)[2]
    assert svcqr(*predict, "--crs", "EPSG:4326")[1] == svcqr("predict", tmp_path / "fit", path)[1]


def test_a_fault_in_writing_the_shapes_spares_the_fit(counties, fit, tmp_path, monkeypatch):
    monkeypatch.setattr("svcqr_cvx.cli.output.write_shapes", lambda path, *_: path.touch() or 1 / 0)
    status, _, err = fit(written(counties.to_crs(32119), tmp_path, ".gpkg"), "--out", tmp_path / "fit", "--no-bands")
    assert status == 0 and "on the shapes could not be written" in err
    assert sv.load(tmp_path / "fit") and not list((tmp_path / "fit").glob("*.gpkg"))
    assert re.search(r"distances of about \d+ km", (tmp_path / "fit" / "report.html").read_text(encoding="utf-8"))
