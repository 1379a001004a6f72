"""Coordinate systems, as pyproj understands them."""

import importlib.util
from functools import lru_cache
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array

DEGREES = "EPSG:4326"
STRETCHED = 1.25
"""A projection is told of if it draws some distances this many times as long as others. National grids stay within a
few percent, and Web Mercator passes this between Florida and Maine."""
MOST_SAMPLED = 200


def system_of(crs: Any) -> Any:
    """Its horizontal part. None if it says nothing of where on Earth a place is, as a local grid does not."""
    if not crs:
        return None
    if not importlib.util.find_spec("pyproj"):
        raise ValueError("Converting coordinates needs pyproj: install svcqr-cvx with the extra 'geo'.")
    return _system_of(crs if isinstance(crs, str | int) else crs.to_wkt())


@lru_cache(32)
def _system_of(crs: str) -> Any:
    from pyproj import CRS, Transformer
    from pyproj.exceptions import CRSError, ProjError

    try:
        system = CRS.from_user_input(crs)
    except CRSError:
        raise ValueError(f"{crs!r:.60} is no coordinate system. Give one such as 'EPSG:2834'.") from None
    system = system.sub_crs_list[0] if system.is_compound else system
    if not (system.is_geographic or system.is_projected) or system.name.lower().startswith("undefined"):
        return None
    try:
        Transformer.from_crs(system, DEGREES)
    except ProjError:
        return None
    return system


def known_system(crs: Any) -> Any:
    """Of one that the user names."""
    if (system := system_of(crs)) is None:
        raise ValueError(f"{crs!r:.60} does not say where on Earth a place is. Give a system such as 'EPSG:2834'.")
    return system


def contradicted(own: Any, stated: Any) -> Any:
    """The system ``own``, if it is known and is not the one that the user has ``stated``. Otherwise None."""
    named, system = known_system(stated), system_of(own)
    return system if system and not system.equals(named, ignore_axis_order=True) else None


def is_in_degrees(crs: Any) -> bool:
    """Old French maps have their longitudes and latitudes in grads."""
    system = known_system(crs)
    return bool(system.is_geographic and np.isclose(system.axis_info[0].unit_conversion_factor, np.radians(1)))


def to_lonlat(coords: Array, crs: Any) -> Array:
    """Infinite for a place that the system does not have."""
    system = known_system(crs)
    from pyproj import Transformer

    return np.column_stack(Transformer.from_crs(system, DEGREES, always_xy=True).transform(*coords.T[:2]))


def kilometres_in(crs: str | None, coords: Array) -> float | None:
    """Those on the ground in one unit of a planar system, at the usual one of these places."""
    lengths = _unit_lengths(crs, coords)
    return float(np.median(np.sqrt(lengths.prod(axis=1)))) if len(lengths) else None


def stretch_warning(crs: str | None, coords: Array) -> str | None:
    if not len(lengths := _unit_lengths(crs, coords)):
        return None
    shortest, longest = np.quantile(lengths, [0.01, 0.99])
    if longest < STRETCHED * shortest:
        return None
    return (
        f"In {system_of(crs).name}, one step is {longest / shortest:.2g} times as long on the ground at some of these "
        "places, or in one direction, as at others. The fit takes all as equal. Convert the data to longitude and "
        "latitude, or to a local system."
    )


def _unit_lengths(crs: str | None, coords: Array) -> Array:
    """In kilometres, along each of the two axes, at a sample of the places. It is empty where that is not known."""
    system = system_of(crs) if importlib.util.find_spec("pyproj") else None
    if system is None or not system.is_projected or coords.shape[1] < 2:
        return np.empty((0, 2))
    from pyproj import Geod

    coords = coords[:: 1 + len(coords) // MOST_SAMPLED, :2]
    step = 1 / system.axis_info[0].unit_conversion_factor  # a metre on the map
    starts, earth = to_lonlat(coords, crs), Geod(ellps="WGS84")
    metres = [earth.inv(*starts.T, *to_lonlat(coords + move, crs).T)[2] for move in step * np.eye(2)]
    lengths = np.column_stack(metres) / (1000 * step)
    return lengths[(lengths > 0).all(axis=1)]
