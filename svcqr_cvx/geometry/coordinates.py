"""Signs in the names and ranges of coordinates that distances between them do not mean what the user thinks."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing
from svcqr_cvx.geometry.sites import embed

LONGITUDES, LATITUDES = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
TIMES = {"year", "yr", "month", "week", "day", "date", "time", "period"}
UNEVEN = 50.0
"""Spreads that differ by this factor, or by its cube root if one is named as a time, suggest different units."""
FEW, REMOTE = 0.05, 10.0
"""At most this share of the rows are strays, if they are this many times as far from the middle as any other. The rest
then fill a hundredth of the map."""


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


def stray_warning(points: Array, labels: Any, lonlat: bool) -> str | None:
    """Of a few rows that lie far from all the rest. Missing coordinates are often written as zeros."""
    places = embed(points, lonlat)
    distances = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    is_zero = ~points.any(axis=1) & (points.shape[1] > 1)
    is_stray = np.zeros(len(points), dtype=bool)
    if is_zero.any() and is_zero.mean() < 0.5:
        gap = np.linalg.norm(places[~is_zero] - places[is_zero][0], axis=1).min()
        is_stray = is_zero & (gap > np.quantile(distances[~is_zero], 1 - FEW) > 0)
    outer = np.sort(distances)[int((1 - FEW) * len(points)) - 1 :]
    if len(leaps := np.flatnonzero((outer[1:] > REMOTE * outer[:-1]) & (outer[:-1] > 0))):
        is_stray |= distances > outer[leaps[0]]
    if not is_stray.any():
        return None
    place = ", ".join(f"{value:g}" for value in points[is_stray][0])
    return (
        f"The coordinates in row {listing(labels[is_stray].tolist(), 5)}, such as ({place}), lie far from all others. "
        "If they are missing or mistaken, remove those rows: they shrink every map to a speck."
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
