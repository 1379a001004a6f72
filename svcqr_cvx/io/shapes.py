"""Files whose rows have shapes: GeoPackage, shapefiles, GeoJSON and GeoParquet. They need the extra ``geo``."""

import importlib.util
import io
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import listing, suggestion
from svcqr_cvx.io.decoding import decode

GEOPACKAGE, SHAPEFILE, GEOJSON, GEOPARQUET = "GeoPackage", "shapefile", "GeoJSON", "GeoParquet"
SUFFIXES = {GEOPACKAGE: ".gpkg", SHAPEFILE: ".gpkg", GEOJSON: ".geojson", GEOPARQUET: ".parquet"}
"""In which each kind is written. A shapefile would cut the effects' names to ten letters."""


def import_geopandas(purpose: str) -> Any:
    try:
        import geopandas
    except ImportError:
        raise ValueError(f"{purpose} needs GeoPandas: install svcqr-cvx with the extra 'geo'.") from None
    return geopandas


def kind_of(path: Path, raw: bytes) -> str | None:
    """By the file's content. None if it has no shapes."""
    if raw.startswith(b"SQLite format 3\0"):
        return GEOPACKAGE
    if raw.startswith(b"\0\0\x27\x0a") or (path.suffix.lower() == ".dbf" and path.with_suffix(".shp").exists()):
        return SHAPEFILE
    if raw.startswith(b"PK\x03\x04"):
        return SHAPEFILE if _zipped_shapefiles(raw) else None
    if raw.startswith(b"PAR1"):  # without GeoPandas its other columns can still be read
        footer = raw[-8 - int.from_bytes(raw[-8:-4], "little") :]
        return GEOPARQUET if b'"primary_column"' in footer and importlib.util.find_spec("geopandas") else None
    start = raw[:2000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return GEOJSON if re.match(rb'\{\s*"', start) else None


def _zipped_shapefiles(raw: bytes) -> list[str]:
    try:
        names = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    except zipfile.BadZipFile:
        return []
    return [name for name in names if name.lower().endswith(".shp") and not name.startswith("__MACOSX")]


def read_shapes(path: Path, raw: bytes, kind: str, layer: str | None, encoding: str | None) -> Any:
    """A GeoDataFrame, whose rows are numbered from 1."""
    geopandas = import_geopandas(f"Reading the {kind} {path}")
    from pyogrio.errors import DataLayerError, DataSourceError
    from pyproj.exceptions import CRSError
    from shapely.errors import ShapelyError

    try:
        if kind == GEOJSON:
            frame = _from_geojson(geopandas, path, decode(path, raw, encoding))
        elif kind == GEOPARQUET:
            frame = geopandas.read_parquet(io.BytesIO(raw))
        elif kind == GEOPACKAGE:
            layers = geopandas.list_layers(path.absolute()).dropna()["name"].tolist()
            frame = geopandas.read_file(path.absolute(), layer=_chosen(path, layers, layer))
        else:
            frame = geopandas.read_file(_shapefile(path, raw, layer), encoding=encoding)
    except UnicodeDecodeError:
        raise ValueError(f"The text in {path} is not in the encoding that it states. Give --encoding.") from None
    except (DataLayerError, DataSourceError, CRSError, ShapelyError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is no {kind}, or is damaged ({error}).") from None
    if not len(frame):
        raise ValueError(f"{path} has no rows.")
    frame = frame.reset_index() if any(frame.index.names) else frame
    frame = frame.set_axis(range(1, len(frame) + 1))
    if endless := frame.index[np.isinf(frame.bounds).any(axis=1)].tolist():
        raise ValueError(f"{path} has an infinite coordinate in the shape of row {listing(endless)}.")
    return frame


def _chosen(path: Path, layers: list[str], layer: str | None) -> str:
    if not layers:
        raise ValueError(f"{path} has no layer with shapes.")
    if layer is None and len(layers) > 1:
        raise ValueError(f"{path} has the layers {listing(layers)}. Choose one with --layer.")
    if layer is not None and layer not in layers:
        raise ValueError(f"{path} has no layer {layer!r}. {suggestion(layer, layers)}")
    return layer or layers[0]


def _shapefile(path: Path, raw: bytes, layer: str | None) -> str:
    """Where GDAL finds it."""
    if raw.startswith(b"PK"):
        inside = {Path(name).stem: name for name in _zipped_shapefiles(raw)}
        return f"/vsizip/{{{path.absolute()}}}/{inside[_chosen(path, list(inside), layer)]}"
    beside = {other.suffix.lower(): other for other in path.parent.iterdir() if other.stem == path.stem}
    if lacking := [path.stem + suffix for suffix in (".shp", ".shx", ".dbf") if suffix not in beside]:
        raise ValueError(f"A shapefile is several files, and {listing(lacking)} must be in the same folder as {path}.")
    return str(beside[".shp"].absolute())


def _from_geojson(geopandas: Any, path: Path, text: str) -> Any:
    """Not through GDAL, which would fetch a coordinate system that the file gives as a link."""
    try:
        state = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}).") from None
    if state.get("type") != "FeatureCollection":
        raise ValueError(f"{path} is JSON, but no GeoJSON FeatureCollection.")
    if not state["features"]:
        raise ValueError(f"{path} has no rows.")
    try:
        frame = geopandas.GeoDataFrame.from_features(state["features"])
    except ValueError as error:
        raise ValueError(f"{path} has a shape that cannot be read ({error}).") from None
    if named := (state.get("crs") or {}).get("properties", {}).get("name"):
        return frame.set_crs(named)
    # The format prescribes degrees, but programs also write other coordinates without saying so.
    return frame if (abs(frame.total_bounds) > [360, 90, 360, 90]).any() else frame.set_crs("EPSG:4326")


def write_shapes(path: Path, shapes: Any, columns: pd.DataFrame) -> None:
    """The rows of a GeoDataFrame with more ``columns``, in the kind of file that the suffix names."""
    taken, frame = {"fid", "geom", *(str(name).casefold() for name in shapes)}, shapes.copy()
    added = {}
    for name, column in columns.items():
        while str(name).casefold() in taken:  # a GeoPackage does not tell capitals apart
            name = f"{name}_"
        taken.add(str(name).casefold())
        added[name] = column
    frame = frame.join(pd.DataFrame(added))
    if path.suffix.lower() == ".parquet":
        frame.to_parquet(path, index=False)
    elif path.suffix.lower() == ".geojson":
        frame = frame.to_crs("EPSG:4326") if frame.crs else frame
        path.write_text(frame.to_json(drop_id=True, default=str, ensure_ascii=False), encoding="utf-8")
    else:
        key = next(name for name in ("fid" + "_" * k for k in range(99)) if name not in map(str.casefold, frame))
        frame.to_file(path.absolute(), driver="GPKG", index=False, FID=key, GEOMETRY_NAME=frame.active_geometry_name)
