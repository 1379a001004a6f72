"""From a file whose rows have shapes to a GeoDataFrame, with its ids and types as they were. It needs the extra geo."""

import io
import json
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import free_name, listing
from svcqr_cvx.io.containers import exact_integers
from svcqr_cvx.io.decoding import check_encoding, decode, guessed_encoding
from svcqr_cvx.io.layers import GEOJSON, GEOPARQUET, SHAPEFILE, Layer, chosen_layer

KEY = "\0key"
"""The column that carries the features' own ids, which are not among their attributes. Under this key the frame's
``attrs`` have their name."""
INDEX = "index"
"""That of ids which were the unnamed index of a frame."""
LANGUAGE_BYTE = 29
"""Of a dBase file. Unless it is zero, it names the encoding."""
MISENCODED = "The text in {} is not in the encoding that it states. Give --encoding."


def import_geopandas(purpose: str) -> Any:
    try:
        import geopandas
    except ImportError:
        raise ValueError(f"{purpose} needs GeoPandas: install svcqr-cvx with the extra 'geo'.") from None
    return geopandas


def read_shapes(path: Path, raw: bytes, kind: str, layer: str | None, encoding: str | None) -> Any:
    """A GeoDataFrame, whose rows are numbered from 1."""
    geopandas = import_geopandas(f"Reading the {kind} {path}")
    from pyarrow import ArrowException
    from pyogrio.errors import DataLayerError, DataSourceError
    from pyproj.exceptions import CRSError
    from shapely.errors import ShapelyError

    damage = ArrowException, DataLayerError, DataSourceError, CRSError, ShapelyError, zipfile.BadZipFile, zlib.error
    check_encoding(encoding or "utf-8")
    try:
        if kind == GEOJSON:
            frame = _from_geojson(geopandas, path, decode(path, raw, encoding))
        elif kind == GEOPARQUET:
            frame = _from_parquet(geopandas, raw)
        else:
            with chosen_layer(path, kind, layer) as chosen:
                if chosen.kind == GEOJSON:
                    frame = _from_geojson(geopandas, path, decode(path, chosen.path.read_bytes(), encoding))
                else:
                    frame = _by_gdal(geopandas, chosen, encoding or _unstated_encoding(path, chosen))
    except UnicodeError:
        raise ValueError(MISENCODED.format(path)) from None
    except (*damage, LookupError, TypeError, AttributeError, RuntimeError, EOFError) as error:
        if isinstance(error, ArrowException) and "Wrapping" in str(error):
            raise ValueError(MISENCODED.format(path)) from None
        cause = re.sub(r"[^\s'`]*svcqr-\w+[/\\]layer\d+", path.stem, str(error))
        raise ValueError(f"{path} is no {kind}, or is damaged ({cause}).") from None
    if not len(frame):
        raise ValueError(f"{path} has no rows.")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if endless := frame.index[np.isinf(frame.bounds).any(axis=1)].tolist():
        raise ValueError(f"{path} has an infinite coordinate in the shape of row {listing(endless)}.")
    return frame


def attributes_of(shapes: Any) -> pd.DataFrame:
    """The other columns."""
    return pd.DataFrame(shapes.drop(columns=[shapes.active_geometry_name, KEY], errors="ignore"))


def ids_of(shapes: Any) -> pd.Series | None:
    """Under their own name."""
    return shapes[KEY].rename(shapes.attrs.get(KEY, "id")) if KEY in shapes else None


def _with_ids(frame: Any, ids: Any, name: str) -> Any:
    frame[KEY], frame.attrs[KEY] = ids, name
    return frame


def _by_gdal(geopandas: Any, layer: Layer, encoding: str | None) -> Any:
    """Through Arrow, whole numbers keep their digits beside nulls. Without it, GDAL makes lines of curves."""
    from pyogrio import read_dataframe, read_info

    options = {"layer": layer.name, "encoding": encoding if layer.kind == SHAPEFILE else None}
    options |= {"DOWNLOAD_SCHEMA": "NO"} if layer.path.suffix == ".gml" else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Measured|.*Non-conformant content|.*non conformant file extension")
        shapes = read_dataframe(layer.path, columns=[], fid_as_index=True, use_arrow=False, **options)
        facts, exact = read_info(layer.path, **options), {"types_mapper": exact_integers().get}
        frame = pd.DataFrame(index=range(len(shapes)))
        if len(facts["fields"]):
            frame = read_dataframe(
                layer.path, read_geometry=False, use_arrow=True, arrow_to_pandas_kwargs=exact, **options
            )
    for _, column in frame.items():
        if isinstance(column.dtype, pd.StringDtype):
            column.tolist()  # Arrow holds any bytes as text, until they are decoded
    name = free_name("geometry", frame.columns)
    frame = geopandas.GeoDataFrame(frame.assign(**{name: shapes.geometry.array}), geometry=name)
    return _with_ids(frame, shapes.index.to_numpy(), facts["fid_column"]) if facts["fid_column"] else frame


def _unstated_encoding(path: Path, layer: Layer) -> str | None:
    """Of a shapefile that does not say, from the names of its fields and from its cells."""
    if layer.kind != SHAPEFILE or layer.path.with_suffix(".cpg").exists():
        return None
    raw = layer.path.with_suffix(".dbf").read_bytes()
    if raw[LANGUAGE_BYTE]:
        return None
    start = int.from_bytes(raw[8:10], "little")
    names = [raw[k : k + 11].partition(b"\0")[0] for k in range(32, start - 1, 32)]
    text = b"\n".join([*names, *re.findall(rb"[A-Za-z]*[\x80-\xff](?: ?[^ \d])*", raw[start:])])
    return "utf-8" if text.decode(errors="ignore").encode() == text else guessed_encoding(path, text) or "utf-8"


def _from_parquet(geopandas: Any, raw: bytes) -> Any:
    frame = geopandas.read_parquet(io.BytesIO(raw), to_pandas_kwargs={"types_mapper": exact_integers().get})
    if any(frame.index.names) or frame.index.nlevels > 1:
        return frame.reset_index()
    return frame if frame.index.equals(pd.RangeIndex(len(frame))) else _with_ids(frame, frame.index.array, INDEX)


def _from_geojson(geopandas: Any, path: Path, text: str) -> Any:
    """Not through GDAL, which would fetch a coordinate system that the file gives as a link."""
    state = _collection(path, text)
    if not (features := state["features"]):
        raise ValueError(f"{path} has no rows.")
    try:
        frame = geopandas.GeoDataFrame.from_features(features)
    except ValueError as error:
        raise ValueError(f"{path} has a shape that cannot be read ({error}).") from None
    for name in frame.columns.drop(frame.active_geometry_name):
        values = [(feature.get("properties") or {}).get(name) for feature in features]
        if set(map(type, values)) - {type(None)} in ({bool}, {int}):
            frame[name] = _exact(values)
    if named := (state.get("crs") or {}).get("properties", {}).get("name"):
        frame = frame.set_crs(named)
    elif not (abs(frame.total_bounds) > [360, 90, 360, 90]).any():
        frame = frame.set_crs("EPSG:4326")  # the format prescribes degrees, but programs also write other coordinates
    ids = [feature.get("id") for feature in features]
    return frame if ids.count(None) == len(ids) else _with_ids(frame, _exact(ids), "id")


def _collection(path: Path, text: str) -> dict[str, Any]:
    """A FeatureCollection, also from a file with a feature on each line."""
    try:
        state, end = json.JSONDecoder().raw_decode(text := text.replace("\x1e", "").strip())
        if state.get("type") == "Feature":
            return {"features": [state, *map(json.loads, filter(str.strip, text[end:].split("\n")))]}
        if end < len(text):
            json.loads(text)  # names the place
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}).") from None
    if state.get("type") != "FeatureCollection":
        raise ValueError(f"{path} is JSON, but no GeoJSON FeatureCollection.")
    return dict(state)


def _exact(values: list[Any]) -> pd.Series:
    """Truth values and whole numbers get a type that has nulls, if they fit in one."""
    kinds = set(map(type, values)) - {type(None)}
    fits = kinds == {int} and all(abs(value or 0) < 2**63 for value in values)
    return pd.Series(values, dtype="boolean" if kinds == {bool} else "Int64" if fits else object)
