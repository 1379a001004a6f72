"""Files whose rows have shapes: GeoPackage, shapefiles, GeoJSON and GeoParquet. They need the extra ``geo``."""

import importlib.util
import io
import json
import re
import warnings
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
KEY = "\0key"
"""The column that carries the features' own ids, which are not among their attributes."""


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
            frame = _by_gdal(geopandas, path.absolute(), layer=_chosen(path, layers, layer), fid_as_index=True)
            frame = frame.assign(**{KEY: frame.index}).reset_index(drop=True)
        else:
            frame = _by_gdal(geopandas, _shapefile(path, raw, layer), encoding=encoding)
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


def _by_gdal(geopandas: Any, place: Any, **options: Any) -> Any:
    """Whole numbers and truth values keep their types beside nulls."""
    import pyarrow as pa

    kinds = {pa.bool_(): pd.BooleanDtype(), pa.int16(): pd.Int16Dtype(), pa.int32(): pd.Int32Dtype()}
    kinds[pa.int64()] = pd.Int64Dtype()
    return geopandas.read_file(place, use_arrow=True, arrow_to_pandas_kwargs={"types_mapper": kinds.get}, **options)


def attributes_of(shapes: Any) -> pd.DataFrame:
    """The other columns, in the types of NumPy."""
    frame = pd.DataFrame(shapes.drop(columns=[shapes.active_geometry_name, KEY], errors="ignore"))
    masked = {name: column for name, column in frame.items() if hasattr(column.dtype, "numpy_dtype")}
    return frame.astype(
        {
            name: float if own.hasnans else own.dtype.numpy_dtype
            for name, own in masked.items()
            if own.dtype.kind in "biuf"
        }
    )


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
    for name in frame.columns.drop(frame.active_geometry_name):
        values = [(feature.get("properties") or {}).get(name) for feature in state["features"]]
        if (kinds := set(map(type, values)) - {type(None)}) == {bool} or (
            kinds == {int} and frame[name].abs().max() < 9e18
        ):
            frame[name] = pd.array(values)
    if any(ids := [feature.get("id") for feature in state["features"]]):
        frame[KEY] = pd.Series(ids, dtype=object).infer_objects()
    if named := (state.get("crs") or {}).get("properties", {}).get("name"):
        return frame.set_crs(named)
    # The format prescribes degrees, but programs also write other coordinates without saying so.
    return frame if (abs(frame.total_bounds) > [360, 90, 360, 90]).any() else frame.set_crs("EPSG:4326")


def write_shapes(path: Path, shapes: Any, columns: pd.DataFrame) -> None:
    """The rows of a GeoDataFrame with more ``columns``, in the kind of file that the suffix names."""
    suffix, geometry, keys = path.suffix.lower(), shapes.active_geometry_name, shapes.get(KEY)
    own, taken = shapes.drop(columns=KEY, errors="ignore"), set[str]()

    def free(name: Any) -> str:
        while str(name).casefold() in taken:  # a GeoPackage does not tell capitals apart
            name = f"{name}_"
        taken.add(str(name).casefold())
        return str(name)

    names = {name: free(name) for name in [*own.columns.drop(geometry), geometry]}
    frame = (own.rename(columns=names).set_geometry(names[geometry]) if suffix == ".gpkg" else own).copy()
    for name in frame.columns.drop(frame.active_geometry_name) if suffix != ".parquet" else ():
        if not _is_plain(frame[name], suffix):
            frame[name] = pd.Series(frame[name].to_numpy(object), frame.index).map(str, na_action="ignore")
    frame = frame.join(columns.rename(columns=free))
    if suffix == ".geojson":
        frame = (frame.to_crs("EPSG:4326") if frame.crs else frame).replace([np.inf, -np.inf], np.nan)
        state = frame.to_geo_dict(drop_id=True)
        for feature, key in zip(state["features"], [] if keys is None else keys.tolist(), strict=False):
            feature["id"] = key
        path.write_text(json.dumps(state, default=_as_json, ensure_ascii=False), encoding="utf-8")
        return
    is_number = keys is not None and keys.dtype.kind == "i" and keys.is_unique and keys.min() >= 0
    key = free("fid")
    if keys is not None:
        frame[key if is_number else free("id")] = keys if is_number else keys.map(str, na_action="ignore")
    if suffix == ".parquet":
        frame.to_parquet(path, index=False)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # nor had the input one
        options = {"FID": key, "GEOMETRY_NAME": frame.active_geometry_name}
        frame.to_file(path.absolute(), driver="GPKG", index=False, use_arrow=True, **options)


def _is_plain(column: pd.Series, suffix: str) -> bool:
    """Whether the format has a type for it."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biufM"
    is_json = suffix == ".geojson" and column.dtype == object
    return is_json or pd.api.types.infer_dtype(column) in ("string", "date", "boolean", "bytes")


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
