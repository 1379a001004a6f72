"""Files with shapes as programs write them, and their coordinate systems."""

import json
import re
import shutil
import sqlite3
import struct
import zipfile

import geopandas as gpd
import numpy as np
import pytest
import shapely

import svcqr_cvx as sv
from svcqr_cvx.io.reading import DataFile, Dialect
from svcqr_cvx.io.systems import kilometres_in
from tests.cases import sample

X, Y = sample(120, 0)
POINTS = gpd.points_from_xy(380e3 + 5e4 * X["u"], 6660e3 + 5e4 * X["v"])
ROWS = gpd.GeoDataFrame(X[["a"]].assign(y=Y, town=["Köln", "Århus"] * 60), geometry=POINTS, crs=32635)
LOCAL = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
LEVELS = {"a": {"surface": 0.01, "n_basis": 9}}
DRIVERS = {".fgb": "FlatGeobuf", ".gdb": "OpenFileGDB", ".tab": "MapInfo File", ".mif": "MapInfo File", ".gml": "GML"}
DRIVERS |= {".geojsonl": "GeoJSONSeq", ".sqlite": "SQLite", ".gpkg": "GPKG", ".shp": "ESRI Shapefile"}


def model():
    return sv.MultiscaleRegressor(formula="y ~ vary(a)", levels=LEVELS)


def assert_same(path, rows=ROWS, **dialect):
    found = DataFile(path, Dialect(**dialect)).shapes.sort_values("a").to_crs(rows.crs)
    rows = rows.sort_values("a")
    assert found["town"].tolist() == rows["town"].tolist()
    assert found.get_coordinates().to_numpy() == pytest.approx(rows.get_coordinates().to_numpy(), abs=0.1)


@pytest.mark.parametrize("suffix", DRIVERS)
def test_every_format_is_read_from_any_folder_and_from_an_archive(suffix, tmp_path):
    options = {"encoding": "utf-8"} if suffix == ".shp" else {}
    rows = ROWS.assign(town=["Kiel", "Bonn"] * 60) if "MapInfo" in DRIVERS[suffix] else ROWS
    for name, own in {"new": rows, "old": rows[:9]}.items():
        (tmp_path / name).mkdir()
        own.to_file(tmp_path / name / f"d{suffix}", driver=DRIVERS[suffix], **options)
    odd = (tmp_path / "new").rename(tmp_path / "!old")
    before = sorted(odd.rglob("*"))
    assert_same(odd / f"d{suffix}", rows)
    assert sorted(odd.rglob("*")) == before
    if suffix not in (".geojsonl", ".sqlite"):
        assert_same(odd.with_name(shutil.make_archive(tmp_path / "a!b#c", "zip", odd).rpartition("/")[2]), rows)


def test_an_archive_with_several_layers_leaves_the_choice_to_the_user(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "all.zip", "w") as archive:
        for year, rows in {"2019": ROWS[:9], "2020": ROWS}.items():
            rows.to_file(tmp_path / "d.shp")
            for part in tmp_path.glob("d.*"):
                archive.write(part, f"{year}/{part.name}")
        ROWS[:5].to_file(tmp_path / "more.gpkg")
        archive.write(tmp_path / "more.gpkg", "more.gpkg")
    with pytest.raises(ValueError, match=r"layers '2019/d.shp', '2020/d.shp', 'more'. Choose one with --layer"):
        DataFile(path)
    assert_same(path, sheet="2020/d.shp")
    with pytest.raises(IsADirectoryError, match="no file geodatabase"):
        DataFile(tmp_path)


def test_a_shapefile_that_does_not_name_its_encoding(tmp_path):
    path, russian = tmp_path / "d.shp", ["Москва", "Нижний Новгород", "Омск", "Тверь", "Казань", "Ростов-на-Дону"]
    for encoding, towns in {"cp1252": ["Köln", "Århus", "Cádiz", "Nîmes", "Lund", "Malmö"], "cp1251": russian}.items():
        (rows := ROWS.assign(town=towns * 20)).to_file(path, encoding=encoding)
        path.with_suffix(".cpg").unlink()
        with pytest.warns(UserWarning, match=f"was read as {encoding}"):
            assert_same(path, rows)
        assert_same(path, rows, encoding=encoding)
    path.with_suffix(".cpg").write_text("UTF-8")
    with pytest.raises(ValueError, match="Give --encoding"):
        DataFile(path)
    ROWS.to_file(path)
    path.with_suffix(".cpg").unlink()
    assert_same(path)


def test_curves_become_lines_and_the_changes_of_an_open_file_are_read(tmp_path):
    ROWS.to_file(path := tmp_path / "d.gpkg", geometry_type="Unknown", SPATIAL_INDEX="NO")
    ring = 45 * np.array([(-1, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]) + [4e5, 6.7e6]
    circle = b"GP\0\1" + struct.pack("<iBIIBII10d", 32635, 1, 10, 1, 1, 8, 5, *ring.ravel())
    editor = sqlite3.connect(path, isolation_level=None)
    editor.execute("pragma journal_mode = wal")
    editor.execute("update d set geom = ? where fid = 1", [circle])
    assert shapely.area(DataFile(path).shapes.geometry[1]) == pytest.approx(np.pi * 45**2, rel=0.01)
    editor.close()


@pytest.mark.parametrize(
    ("crs", "kilometres"),
    [
        ("EPSG:32635", 1e-3),
        ("EPSG:3857", 0.498e-3),
        ("EPSG:32635+5773", 1e-3),
        ("EPSG:32635+6360", 1e-3),
        ("+proj=utm +zone=35 +units=us-ft +type=crs", 0.3048e-3),
        ("EPSG:4326", None),
        ("EPSG:4326+5773", None),
    ],
)
def test_distances_are_those_on_the_ground(crs, kilometres):
    rows = ROWS.to_crs(crs)
    found = kilometres_in(rows.crs.to_wkt(), rows.get_coordinates().to_numpy())
    assert found == (kilometres and pytest.approx(kilometres, rel=0.005))


def test_the_report_has_kilometres_on_the_ground_in_any_system(monkeypatch):
    monkeypatch.setattr("svcqr_cvx.report.html.pictures", lambda *_: [])
    predictions = []
    for crs, kilometres in {32635: 1e-3, 3857: 0.5e-3, "EPSG:4326+5773": 1, 4807: 1}.items():  # 4807 is in grads
        summary = (fitted := model().fit(ROWS.to_crs(crs))).summary()
        distance = float(re.search(r"distances of about ([\d.]+) km", fitted.to_html())[1])
        assert distance == pytest.approx(summary.table.loc["a", "scale"] * kilometres, rel=0.05)
        assert bool(re.search(r"is 0.49\d m on the ground", str(summary))) == (crs == 3857)
        predictions.append(fitted.predict(ROWS))
        assert predictions[-1] == pytest.approx(fitted.predict(ROWS.to_crs(crs)), abs=1e-4)
    assert predictions[3] == pytest.approx(predictions[2], abs=1e-3)


def test_a_projection_that_stretches_the_map_is_told_of():
    wide = ROWS.set_geometry(gpd.points_from_xy(30 * X["u"], 35 + 30 * X["v"], crs=4326))
    with pytest.warns(UserWarning, match="Pseudo-Mercator, one step is 1.9 times as long"):
        model().fit(wide.to_crs(3857))


@pytest.mark.filterwarnings("always::UserWarning")
def test_an_undefined_system_is_plain_coordinates(svcqr, tmp_path):
    ROWS.set_crs(LOCAL, allow_override=True).to_file(path := tmp_path / "d.gpkg")
    (tmp_path / "levels.json").write_text(json.dumps(LEVELS))
    fit = "fit", "multiscale", path, "--formula", "y ~ vary(a)", "--levels", tmp_path / "levels.json", "--no-bands"
    for name, more in {"plain": [], "named": ["--crs", "EPSG:32635"]}.items():
        status, _, err = svcqr(*fit, *more, "--out", out := tmp_path / f"{name}!")
        assert status == 0 and "Warning" not in err
        east = json.loads((out / "local_effects.geojson").read_bytes())["features"][0]["geometry"]["coordinates"][0]
        assert (east < 180) == (DataFile(out / "effects_on_shapes.gpkg").shapes.crs == "EPSG:32635") == bool(more)
    ROWS.to_crs(4326).to_file(degrees := tmp_path / "new.geojson")
    assert "120 of 120 rows lie far from every site" in svcqr("predict", tmp_path / "plain!", degrees)[2]
    assert svcqr("predict", tmp_path / "named!", degrees)[2] == ""
    assert "Give it with --crs" in svcqr("predict", tmp_path / "named!", path)[2]
