"""GeoDataFrames in, GeoJSON out. GeoPandas itself is never imported."""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing

GEOMETRY_COLUMNS = ("geometry_x", "geometry_y")


def without_geometry(frame: Any, crs: str | None) -> tuple[pd.DataFrame, str | None, bool]:
    """A plain frame with the coordinates of each centroid, its coordinate system, and whether that is in degrees."""
    shapes = frame.geometry
    if (missing := shapes.is_empty | shapes.isna()).any():
        raise ValueError(f"The geometry is missing or empty in row {listing(frame.index[missing].tolist())}.")
    if crs and shapes.crs is None:
        raise ValueError("X has no coordinate system, but the training data had one. Give it with set_crs().")
    shapes = shapes.to_crs(crs) if crs else shapes
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")  # a centroid in degrees is near enough
        centres = shapes.centroid
    east, north = centres.x.to_numpy(copy=True), centres.y.to_numpy(copy=True)
    is_geographic = bool(shapes.crs and shapes.crs.is_geographic)
    for row in np.flatnonzero(np.diff(shapes.bounds[["minx", "maxx"]]) > 180) if is_geographic else ():
        east[row], north[row] = _centre_across_the_date_line(shapes.iloc[row])
    plain = pd.DataFrame(frame.drop(columns=frame.active_geometry_name))
    plain = plain.assign(**dict(zip(GEOMETRY_COLUMNS, (east, north), strict=True)))
    return plain, shapes.crs and shapes.crs.to_wkt(), is_geographic


def _centre_across_the_date_line(shape: Any) -> tuple[float, float]:
    """Of a shape that is wider than 180°. It may only seem so, being cut where longitudes wrap around."""
    from shapely import transform

    start = -180 * (shape.bounds[0] >= 0)  # longitudes from 0 to 360 wrap at Greenwich
    moved = transform(shape, lambda xy: np.column_stack([(xy[:, 0] - start) % 360 + start, xy[:, 1]]))
    centre = (moved if moved.bounds[2] - moved.bounds[0] < 180 else shape).centroid
    return (centre.x + start + 180) % 360 - start - 180, centre.y


def is_in_degrees(crs: str) -> bool:
    """Whether a place in the system is about where the same numbers are as longitude and latitude."""
    return bool(np.allclose(to_lonlat(place := np.array([[10.0, 50.0]]), crs), place, atol=5))


def to_lonlat(coords: Array, crs: str) -> Array:
    try:
        from pyproj import Transformer
        from pyproj.exceptions import CRSError
    except ImportError:
        raise ValueError("Converting coordinates needs pyproj: install svcqr-cvx with the extra 'geo'.") from None
    try:
        return np.column_stack(Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*coords.T[:2]))
    except CRSError:
        raise ValueError(f"{crs!r:.60} is no coordinate system. Give one such as 'EPSG:2834'.") from None


def geojson(coords: Array, properties: pd.DataFrame, crs: str | None) -> str:
    """One point for each row. Coordinates in a known system become longitude and latitude, as the format requires."""
    points = to_lonlat(coords, crs) if crs else coords[:, :3]
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": values}
        for point, values in zip(points.tolist(), properties.to_dict("records"), strict=True)
    ]
    return json.dumps(
        {"type": "FeatureCollection", "features": features}, ensure_ascii=False, allow_nan=False, default=str
    )
