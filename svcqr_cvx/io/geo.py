"""GeoDataFrames in, GeoJSON out. GeoPandas itself is never imported."""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing
from svcqr_cvx.geometry.outlines import Outlines
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.io.systems import DEGREES, is_in_degrees, system_of, to_lonlat

GEOMETRY_COLUMNS = ("geometry_x", "geometry_y")
POLYGONS = 3, 6
"""Shapely's numbers for a polygon and for several."""
MOST_VERTICES = 200_000
"""Outlines with more are simplified for drawing."""


def without_geometry(frame: Any, crs: str | None) -> tuple[pd.DataFrame, str | None, bool]:
    """A plain frame with the coordinates of each centroid, its coordinate system, and whether that is in degrees."""
    shapes = frame.geometry
    if (missing := shapes.is_empty | shapes.isna()).any():
        raise ValueError(f"The geometry is missing or empty in row {listing(frame.index[missing].tolist())}.")
    shapes = in_working_system(shapes, crs)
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


def in_working_system(shapes: Any, crs: str | None = None) -> Any:
    """A GeoSeries in that system, or else in the horizontal part of its own. Angles are in degrees."""
    own, wanted = system_of(shapes.crs), system_of(crs)
    if wanted and not own:
        raise ValueError("X has no coordinate system, but the training data had one. Give it with set_crs().")
    shapes = shapes.set_crs(own, allow_override=True)
    if not wanted and own and own.is_geographic and not is_in_degrees(own):
        wanted = DEGREES
    return shapes.to_crs(wanted) if wanted else shapes


def _centre_across_the_date_line(shape: Any) -> tuple[float, float]:
    """Of a shape that is wider than 180°. It may only seem so, being cut where longitudes wrap around."""
    from shapely import transform

    start = -180 * (shape.bounds[0] >= 0)  # longitudes from 0 to 360 wrap at Greenwich
    moved = transform(shape, lambda xy: np.column_stack([(xy[:, 0] - start) % 360 + start, xy[:, 1]]))
    centre = (moved if moved.bounds[2] - moved.bounds[0] < 180 else shape).centroid
    return (centre.x + start + 180) % 360 - start - 180, centre.y


def outlines_of(frame: Any, rows: Array, sites: Array) -> Outlines | None:
    """Of a GeoDataFrame whose ``rows`` were fitted at ``sites``, if all are polygons. A column "name" labels them."""
    import shapely

    geometry = in_working_system(frame.geometry)
    shapes = np.asarray(geometry.array)
    is_polygon, bounds = (
        np.isin(shapely.get_type_id(shapes), POLYGONS) & ~shapely.is_empty(shapes),
        shapely.bounds(shapes),
    )
    if not is_polygon[rows].all():
        return None
    distinct, polygons = distinct_rows(np.column_stack([sites, bounds[rows]]))[0], np.flatnonzero(is_polygon)
    each, same_as = distinct_rows(bounds[polygons])
    first = np.r_[rows[distinct], polygons[np.delete(each, same_as[np.isin(polygons, rows)])]]
    shapes, left_bottom_right_top = shapes[first], shapely.total_bounds(shapes)
    side = np.ptp(left_bottom_right_top.reshape(2, 2), axis=0).max()
    for share in (1e-5, 1e-4, 3e-4, 1e-3):
        if shapely.get_num_coordinates(shapes).sum() > MOST_VERTICES:
            shapes = shapely.simplify(shapes, share * side)
    parts, shape_of = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    starts = np.r_[0, np.cumsum(shapely.get_num_coordinates(rings))]
    firsts = np.searchsorted(shape_of[part_of], np.arange(len(shapes) + 1))
    labels = next((column for name, column in frame.items() if str(name).casefold() == "name"), None)
    names = [] if labels is None else ["" if pd.isna(label) else str(label) for label in labels.iloc[first]]
    lonlat = bool(geometry.crs and geometry.crs.is_geographic)
    return Outlines(sites[distinct], shapely.get_coordinates(rings), starts, firsts, lonlat, names)


def geojson(coords: Array, properties: pd.DataFrame, crs: str | None) -> str:
    """One point for each row. Coordinates in a known system become longitude and latitude, as the format requires."""
    points = to_lonlat(coords, crs).round(9) if crs else coords[:, :3]
    if crs and not (np.abs(points) <= [360, 90]).all():
        raise ValueError(f"Some of the coordinates are no places in {system_of(crs).name}. Is that their system?")
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": values}
        for point, values in zip(points.tolist(), properties.to_dict("records"), strict=True)
    ]
    whole = {"type": "FeatureCollection", "features": features}
    return json.dumps(whole, ensure_ascii=False, allow_nan=False, default=str, separators=(",", ":"))
