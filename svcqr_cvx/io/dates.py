"""Dates as people write them. Where they could be read in two ways, the error names the flag."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from svcqr_cvx.io.record import DATES, Reading
from svcqr_cvx.io.zones import parsed, zone_in_text

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DAY_AND_MONTH = r"(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})(?!\d)(.*)"
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}.*|\d{4}-\d\d"
_IN_WORDS = rf"((?:\w+,? )?(?:{_DAY}[ -]?{_MONTH},?[ -]?|{_MONTH}[ -]{_DAY}(?:, ?|[ -])))(\d{{4}}|\d\d)(|[ ,T].*)"
_MONTH_AND_YEAR = rf"({_MONTH}),?[ /-]?['’]?(\d{{4}}|\d\d)"
DATE = rf"(?i){_YEAR_FIRST}|{_DAY_AND_MONTH}|{_IN_WORDS}|{_MONTH_AND_YEAR}"
FIRST_OLD_YEAR = 69
"""Two digits from here on are a year of the 1900s, as POSIX has it."""

Failure = Callable[[pd.Series, str], ValueError]
"""Makes the error about some cells."""


def read_dates(
    cells: pd.Series, order: str | None, earlier: Reading | None, fail: Failure
) -> tuple[pd.Series, Reading]:
    """``order`` is the user's word, and ``earlier`` says how a fit read the column."""
    if not (is_date := cells.str.fullmatch(DATE)).all():
        raise fail(cells[~is_date], "is not a date like the rest.")
    text, known = cells.copy(), earlier.date_order if earlier else None
    found = None
    if len(parts := _parts(cells, _DAY_AND_MONTH)):
        found = _order_of_numbers(parts, order, known, lambda rows, problem: fail(cells[rows.index], problem))
        day, month = (parts[0], parts[2]) if found.startswith("dmy") else (parts[2], parts[0])
        iso = _whole_year(parts[3]) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]
        text[parts.index] = iso.where(month.astype(int) <= 12)
    if len(parts := _parts(cells, _IN_WORDS)):
        text[parts.index] = parts[0] + _whole_year(parts[1]) + parts[2]
    if len(parts := _parts(cells, _MONTH_AND_YEAR)):
        if len(short := parts[parts[1].str.len() == 2]):
            if "my" not in (order, known) and _may_be_days(short):
                raise fail(cells[short.index], "may be a day without its year. If it is a month, use --date-order my.")
            found = found or "my"
        text[parts.index] = "1 " + parts[0] + " " + _whole_year(parts[1])
    zone = zone_in_text(cells)
    if earlier:  # so that a time without a zone does not get that of the other rows
        zone = earlier.zone or (zone and "UTC")
    if (dates := parsed(text, "mixed", zone)).isna().any():
        raise fail(cells[dates.isna()], "is not a date like the rest.")
    return dates, Reading(DATES, zone, date_order=found)


def _parts(cells: pd.Series, pattern: str) -> pd.DataFrame:
    return cells.str.extract(f"^(?:{pattern})$", flags=re.IGNORECASE).dropna()


def _whole_year(years: pd.Series) -> pd.Series:
    return years.where(years.str.len() == 4, np.where(years.astype(int) < FIRST_OLD_YEAR, "20", "19") + years)


def _order_of_numbers(parts: pd.DataFrame, order: str | None, known: str | None, fail: Failure) -> str:
    """With the separator after it. Dates that are written as a fit's were have its order, whatever the others show."""
    first, second, mark = parts[0].astype(int), parts[2].astype(int), parts[1].iloc[0]
    if order in ("dmy", "mdy"):
        return order + mark
    shown = "dmy" if first.max() > 12 else "mdy" if second.max() > 12 else None
    is_open = (first != second) & (first <= 12) & (second <= 12)
    if known and known[3:] == mark and is_open.any():
        if shown not in (None, known[:3]):
            contrary = parts[(second if known.startswith("dmy") else first) > 12]
            raise fail(contrary, f"is not in the order of the fit's dates, {known[:3]}. Use --date-order {shown}.")
        return known
    if not shown and is_open.any() and not (parts[1] == ".").all():
        raise fail(parts[is_open], "may have the day or the month first. Use --date-order dmy or mdy.")
    return (shown or "dmy") + mark if shown or is_open.any() else "dmy"


def _may_be_days(parts: pd.DataFrame) -> bool:
    """Years follow each other without a gap, and a file of days has more of those than it has months."""
    numbers, n_months = np.unique(parts[1].astype(int)), parts[0].str[:3].str.lower().nunique()
    is_like_years = (np.diff(numbers) == 1).all() and len(numbers) <= n_months
    return bool(numbers[0] >= 1 and numbers[-1] <= 31 and not is_like_years)
