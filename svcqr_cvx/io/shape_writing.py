"""The rows of a file with shapes, written again with more columns."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.io.layers import GEOJSON, GEOPARQUET
from svcqr_cvx.io.shapes import INDEX, KEY, ids_of
from svcqr_cvx.io.systems import DEGREES, system_of

SUFFIXES = (".gpkg", ".geojson", ".parquet")


def suffix_for(kind: str | None) -> str:
    """Most kinds come back as a GeoPackage. A shapefile would cut the effects' names to ten letters."""
    return {GEOJSON: ".geojson", GEOPARQUET: ".parquet"}.get(str(kind), ".gpkg")


class _Names:
    """Gives out names that differ by more than their capitals, which a GeoPackage does not tell apart."""

    def __init__(self) -> None:
        self._taken = set[str]()

    def free(self, name: Any) -> str:
        while str(name).casefold() in self._taken:
            name = f"{name}_"
        self._taken.add(str(name).casefold())
        return str(name)


def write_shapes(path: Path, shapes: Any, columns: pd.DataFrame) -> None:
    """The rows of a GeoDataFrame with more ``columns``, in the kind of file that the suffix names."""
    suffix, geometry, names = path.suffix.lower(), shapes.active_geometry_name, _Names()
    frame = shapes.drop(columns=KEY, errors="ignore")
    frame.attrs = {}
    renamed = {name: names.free(name) for name in [*frame.columns.drop(geometry), geometry]}
    frame = frame.rename(columns=renamed).set_geometry(renamed[geometry]) if suffix == ".gpkg" else frame
    for name in frame.columns.drop(frame.active_geometry_name):
        frame[name] = storable(frame[name], suffix)
    frame, ids = frame.join(columns.rename(columns=names.free)), ids_of(shapes)
    if suffix == ".geojson":
        _write_geojson(path, frame, ids)
    elif suffix == ".gpkg":
        _write_geopackage(path, frame, ids, names)
    else:
        _write_parquet(path, frame, ids, names)


def _write_geojson(path: Path, frame: Any, ids: pd.Series | None) -> None:
    system = system_of(frame.crs)
    frame = frame.set_crs(system, allow_override=True).to_crs(DEGREES) if system else frame
    state = frame.replace([np.inf, -np.inf], np.nan).to_geo_dict(drop_id=True)
    for feature, key in zip(state["features"], [] if ids is None else ids.tolist(), strict=False):
        if not pd.isna(key):
            feature["id"] = key
    text = json.dumps(state, default=_as_json, ensure_ascii=False)
    if "NaN" in text or "Infinity" in text:  # within a list or a shape
        text = json.dumps(json.loads(text, parse_constant=lambda _: None), ensure_ascii=False)
    path.write_text(text, encoding="utf-8")


def _write_geopackage(path: Path, frame: Any, ids: pd.Series | None, names: _Names) -> None:
    """Through memory, so that GDAL never sees the path. Ids that could not be its own keys become a column."""
    key = None
    if ids is not None:
        name, ids = names.free(ids.name), storable(ids, ".gpkg")
        frame[name] = ids
        if ids.dtype.kind in "iu" and ids.is_unique and not ids.hasnans and ids.min() >= 0:
            key, frame[name] = name, ids.astype(np.int64)
    options = {"FID": key or names.free("fid"), "GEOMETRY_NAME": frame.active_geometry_name}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # nor had the input one
        layer = path.stem if path.stem[:1].isalnum() and not path.stem.startswith("gpkg") else "layer"
        frame.to_file(stream := io.BytesIO(), driver="GPKG", layer=layer, index=False, use_arrow=True, **options)
    path.write_bytes(stream.getbuffer())


def _write_parquet(path: Path, frame: Any, ids: pd.Series | None, names: _Names) -> None:
    is_index = ids is not None and ids.name == INDEX
    if ids is not None and is_index:
        frame.index = pd.Index(ids.array)
    elif ids is not None:
        frame[names.free(ids.name)] = storable(ids, ".parquet")
    with path.open("wb") as stream:
        frame.to_parquet(stream, index=is_index)


def storable(column: pd.Series, suffix: str) -> pd.Series:
    """As it is if the format has a type for it, and otherwise as text."""
    kind = pd.api.types.infer_dtype(column)
    if suffix == ".parquet":
        is_plain = column.dtype != object or _has_arrow_type(column)
    elif column.dtype.kind != "O":
        is_plain = column.dtype.kind in "bifM" or (column.dtype.kind == "u" and not (column >= 2**63).any())
    else:
        is_plain = (suffix == ".geojson" and column.dtype == object) or kind in ("string", "date", "boolean", "bytes")
    if is_plain:
        return column.astype("Int64") if column.dtype.kind == "u" and suffix == ".gpkg" else column
    return pd.Series(list(map(str, column.tolist())), column.index, object, column.name).mask(column.isna(), None)


def _has_arrow_type(column: pd.Series) -> bool:
    import pyarrow as pa

    try:
        pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return False
    return True


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
