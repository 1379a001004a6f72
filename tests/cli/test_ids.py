"""Ids come back exactly, through every pair of formats."""

import gzip
import json

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyogrio
import pytest
from pyarrow import parquet

import svcqr_cvx as sv
from tests.cases import sample

X, Y = sample(6, 0)
IDS = {
    "long": [1234567890123456789, 1234567890123456788, None, -5, 0, 2**53 + 1],
    "code": ["007", "7", "250.10", None, "-1.50", "NA"],
    "word": ["Köln", "1e5", "TRUE", "Jan-20", "a,b", None],
}
TEXT = {name: [None if own is None else str(own) for own in values] for name, values in IDS.items()}
ROWS = X[["a"]].assign(**{name: pd.array(values) for name, values in IDS.items()})
SHAPES = gpd.GeoDataFrame(ROWS, geometry=gpd.points_from_xy(X["u"], X["v"]), crs=4326)
WRITERS = {
    ".csv": lambda path: ROWS.to_csv(path, index=False),
    ".xlsx": lambda path: ROWS.assign(**TEXT).to_excel(path, index=False),
    ".parquet": lambda path: parquet.write_table(pa.table({"a": X["a"], **IDS}), path),
    ".geoparquet": SHAPES.to_parquet,
    ".gpkg": SHAPES.to_file,
    ".fgb": lambda path: SHAPES.to_file(path, SPATIAL_INDEX="NO"),
    ".geojson": lambda path: path.write_text(SHAPES.to_json(default=lambda value: value.item())),
}
TABLES, WITH_SHAPES = [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet"], [".gpkg", ".geojson"]


def columns_in(path):
    """By readers that guess no types."""
    if path.suffix == ".parquet":
        return parquet.read_table(path).to_pydict()
    if path.suffix == ".gpkg":
        return pyogrio.raw.read_arrow(path)[1].to_pydict()
    if path.suffix == ".xlsx":
        return {column[0]: column[1:] for column in openpyxl.load_workbook(path).active.iter_cols(values_only=True)}
    if path.suffix == ".geojson":
        rows = [own["properties"] for own in json.loads(path.read_bytes(), parse_constant=pytest.fail)["features"]]
        return {name: [row[name] for row in rows] for name in rows[0]}
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as text:
        rows = pd.read_csv(text, sep="\t" if path.suffix == ".tsv" else ",", dtype=str, keep_default_na=False)
    return {name: [own or None for own in column] for name, column in rows.items()}


@pytest.fixture
def fit(tmp_path):
    sv.SmoothedQuantileRegressor(alpha=0).fit(X[["a"]], Y).save(tmp_path / "fit")
    return tmp_path / "fit"


@pytest.mark.parametrize("given", WRITERS)
def test_ids_pass_through_every_pair_of_formats(given, fit, svcqr, tmp_path):
    WRITERS[given](path := tmp_path / f"rows{given}")
    for made in TABLES + WITH_SHAPES * (given not in TABLES):
        status, _, err = svcqr("predict", fit, path, "--keep", *IDS, "--out", out := tmp_path / f"out{made}")
        assert status == 0, err
        found = columns_in(out)
        assert {name: [None if own is None else str(own) for own in found[name]] for name in IDS} == TEXT, made
        assert list(map(float, found["prediction"])) == pytest.approx(sv.load(fit).predict(X))


@pytest.mark.parametrize("given", WRITERS)
def test_groups_are_named_as_the_file_has_them(given, svcqr, tmp_path):
    WRITERS[given](path := tmp_path / f"rows{given}")
    assert (
        svcqr("fit", "model", path, "--formula", "a ~ re(long)", "--loss", "squared", "--out", tmp_path / "f")[0] == 0
    )
    assert columns_in(tmp_path / "f" / "local_effects.csv")["long"] == list(filter(None, TEXT["long"]))


def test_the_features_own_ids_keep_their_names(fit, svcqr, tmp_path):
    state = json.loads(SHAPES[["a", "geometry"]].set_axis([0, 5, 6, 7, 8, 9]).to_json())
    for feature in state["features"]:
        feature["id"] = int(feature["id"])
    del state["features"][3]["id"]
    (tmp_path / "id.geojson").write_text(json.dumps(state))
    SHAPES.assign(OBJECTID=7 + 3 * np.arange(6)).to_file(tmp_path / "OBJECTID.gpkg", FID="OBJECTID")
    SHAPES.set_axis(list("pqrstu")).to_parquet(tmp_path / "index.parquet")
    own = {"id.geojson": [0, 5, 6, None, 8, 9], "OBJECTID.gpkg": [*range(7, 25, 3)], "index.parquet": [*"pqrstu"]}
    for given, ids in own.items():
        name, path = given.partition(".")[0], tmp_path / given
        for made in (".xlsx", ".parquet", ".gpkg", ".geojson"):
            assert svcqr("predict", fit, path, "--keep", name, "--out", tmp_path / f"out{made}", "--force")[0] == 0
        assert list(columns_in(tmp_path / "out.xlsx")[name]) == ids
        assert ids in columns_in(tmp_path / "out.parquet").values()
        assert [row.get("id") for row in json.loads((tmp_path / "out.geojson").read_bytes())["features"]] == ids
        assert pyogrio.raw.read_arrow(tmp_path / "out.gpkg", return_fids=True)[1][name].to_pylist() == ids


def test_a_spreadsheet_runs_no_text_and_gets_numbers_as_numbers(fit, svcqr, tmp_path):
    X.assign(note=["=1+1", "-2", "+a", "", "", ""]).to_csv(path := tmp_path / "rows.csv", index=False)
    for made in (".csv", ".xlsx"):
        svcqr("predict", fit, path, "--keep", "note", "--out", tmp_path / f"out{made}")
    assert columns_in(tmp_path / "out.csv")["note"][:3] == ["'=1+1", "-2", "'+a"]
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert ".xls is not written" in svcqr("predict", fit, path, "--out", tmp_path / "out.xls")[2]


def test_the_points_of_curves_and_surfaces_are_numbers(svcqr, tmp_path):
    rows, y = sample(100, 0)
    rows.assign(y=y).to_csv(path := tmp_path / "rows.csv", index=False)
    fit = "--formula", "y ~ s(c, k=5) + s(a, b, k=4)", "--coords", "u", "v", "--no-bands", "--out", tmp_path / "fit"
    assert svcqr("fit", "multiscale", path, *fit)[0] == 0
    table = pd.read_csv(tmp_path / "fit" / "curves_and_groups.csv")
    assert list(table) == ["term", "at", "and at", "effect"]
    assert table[["at", "and at"]].min().tolist() == pytest.approx([rows[["a", "c"]].min(axis=None), rows["b"].min()])


@pytest.mark.parametrize("zone", [None, "UTC+01:00"])
def test_times_and_odd_values_pass_through_files_with_shapes(zone, fit, svcqr, tmp_path):
    SHAPES.assign(t=pd.Timestamp("2020-01-01 10:00", tz=zone)).to_file(tmp_path / "rows.gpkg")
    assert svcqr("predict", fit, tmp_path / "rows.gpkg", "--out", tmp_path / "out.gpkg")[0] == 0
    given, made = (gpd.read_file(tmp_path / name)["t"][0].isoformat() for name in ("rows.gpkg", "out.gpkg"))
    assert given == made == pd.Timestamp("2020-01-01 10:00", tz=zone).isoformat()
    (tmp_path / "rows.geojson").write_text(SHAPES[["a", "geometry"]].assign(tags=[["a", 1]] * 6).to_json())
    assert svcqr("predict", fit, tmp_path / "rows.geojson", "--out", tmp_path / "out.parquet")[0] == 0
    assert columns_in(tmp_path / "out.parquet")["tags"][0] == "['a', 1]"
