"""Signs in the names and ranges of coordinates that distances between them do not mean what the user thinks."""

import re
from collections.abc import Sequence

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing

LONGITUDES, LATITUDES = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
TIMES = {"year", "yr", "month", "week", "day", "date", "time", "period"}
UNEVEN = 50.0
"""Spreads that differ by this factor, or by its cube root if one is named as a time, suggest different units."""


def coordinate_warning(names: Sequence[str], points: Array, lonlat: bool) -> str | None:
    words = [set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())) for name in names]
    is_swapped = len(names) == 2 and bool(words[0] & LATITUDES or words[1] & LONGITUDES)
    if lonlat:
        return (
            f"With lonlat=True the longitude comes first, but the coordinates are {listing(names)}." * is_swapped
            or None
        )
    if len(names) == 2 and _look_like_degrees(points, words, is_swapped):
        return (
            f"The coordinates {listing(names)} look like degrees, which are not equally long to the east and to the "
            f"north. If they are, use lonlat=True (--lonlat){', with the longitude first' * is_swapped}."
        )
    spreads = np.subtract(*np.quantile(points, [0.9, 0.1], axis=0))
    if len(moving := np.flatnonzero(spreads)) < 2:
        return None
    widest, narrowest = moving[np.argmax(spreads[moving])], moving[np.argmin(spreads[moving])]
    has_time = bool((words[widest] | words[narrowest]) & TIMES)
    if (ratio := spreads[widest] / spreads[narrowest]) < UNEVEN ** (1 / 3 if has_time else 1):
        return None
    return (
        f"The coordinate {names[widest]!r} spreads {ratio:,.0f} times as far as {names[narrowest]!r}, so distances all "
        "but ignore the latter. If their units differ, rescale them until a step in each matters alike."
    )


def _look_like_degrees(points: Array, words: list[set[str]], is_swapped: bool) -> bool:
    """Unnamed, they must be fractions that keep to a band of latitude far enough out for the difference to matter."""
    lon, lat = points.T[::-1] if is_swapped else points.T
    if any(own & (LONGITUDES | LATITUDES) for own in words):
        return bool(np.abs(lon).max() <= 360 and np.abs(lat).max() <= 90)
    if np.abs(points).max() > 180 or (points == points.round()).all():
        return False
    bands = (np.abs(values) for values in points.T if values.min() > 0 or values.max() < 0)
    return any(band.min() >= 15 and band.max() <= 85 and np.ptp(band) < 1.2 * band.min() for band in bands)
