"""Time zones: the one that a column is in, and times that lack it."""

import datetime

import pandas as pd

from svcqr_cvx.checks import warn_user

SEVERAL = "several"
"""The zone of times whose offsets from UTC differ, and that do not name the place where they do."""
_OFFSET = r"(?:\d:|T\d*)\d\d(?:[.,]\d+)?\s*(?:[AaPp][Mm])?\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"


def zone_of(column: pd.Series) -> str | None:
    """Of times, or of their ISO text. None if they have none, or are no times."""
    if column.dtype.kind == "O":
        return zone_in_text(pd.Series(column.dropna().unique(), dtype=object).astype(str))
    if column.dtype.kind != "M" or (zone := column.dt.tz) is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    return _of_offsets(column.dt.tz_localize(None) - column.dt.tz_convert(None))


def zone_in_text(text: pd.Series) -> str | None:
    offsets = text.str.extract(_OFFSET)[0].dropna().replace(["UTC", "GMT"], "Z").unique()
    return _of_offsets(pd.Series([pd.Timestamp(f"2000-01-01T00:00{offset}").utcoffset() for offset in offsets]))


def _of_offsets(offsets: pd.Series) -> str | None:
    if len(distinct := offsets.dropna().unique()) != 1:
        return SEVERAL if len(distinct) else None
    return str(datetime.timezone(distinct[0].to_pytimedelta()))


def shown_zone(zone: str) -> str:
    return "UTC" if zone == SEVERAL else zone


def parsed(text: pd.Series, form: str, zone: str | None) -> pd.Series:
    """Times in the ``zone``, which is also taken for those that state none. What is no time becomes NaT."""
    if not text.index.is_unique:
        return parsed(text.reset_index(drop=True), form, zone).set_axis(text.index)
    # Apart, since older pandas gives a time without an offset that of the row before.
    has_offset = text.str.extract(_OFFSET)[0].notna()
    stated, local = (
        pd.to_datetime(text[rows], format=form, errors="coerce", utc=True) for rows in (has_offset, ~has_offset)
    )
    local = localised(local.dt.tz_convert(None), zone).dt.tz_convert("UTC") if zone and local.notna().any() else local
    instants = pd.concat([own for own in (stated, local) if len(own)] or [local]).reindex(text.index)
    return instants.dt.tz_convert(zone and shown_zone(zone))


def localised(times: pd.Series, zone: str) -> pd.Series:
    """An hour that the clocks repeat is the first of the two, and one that they skip is the moment after it."""
    if zone == SEVERAL:
        raise ValueError(
            f"The column {times.name!r} has no time zone in row {times.first_valid_index()}, and the fit's times have "
            "several offsets from UTC. Give every time its offset, as in 2024-07-01T12:00+02:00."
        )
    warn_user(f"The column {times.name!r} has times without a zone. They are taken to be in {zone}.")
    return times.dt.tz_localize(zone, ambiguous=[True] * len(times), nonexistent="shift_forward")


def warn_of_utc(name: object) -> None:
    warn_user(
        f"The column {name!r} has a time zone, and the fit's times had none. They are taken to have been in UTC. If "
        "they were local times, remove the zone."
    )
