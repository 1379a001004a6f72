"""From a column of text to numbers, dates or labels. What could be read in two ways is an error that names the flag."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "nan",
    "null",
    "<na>",
    "nat",
    ".",
    "..",
    "-",
    "--",
    "–",
    "—",
    "?",
    "\\n",
}
MISSING_NUMBER = {"none", "missing", "nil", "#div/0!", "#value!", "#null!", "#num!", "#ref!", "#nv"}
"""These mean a missing value among numbers, but may be labels elsewhere."""
UNCALCULATED = "=(a formula with no result)"
"""Stands for such a cell of a workbook."""
_SYMBOLS = r"[$€£¥₹]|\b(?:USD|EUR|GBP|CHF)\b"
_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_DAY_AND_MONTH = r"(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})(?!\d)(.*)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}.*|\d{4}-\d\d"
_IN_WORDS = rf"(?:\w+,? )?(?:\d\d?\w{{0,2}}[ -]?{_MONTH}|{_MONTH}(?: \d\d?\w{{0,2}})?),?[ -]?\d{{2,4}}.*"
_DATE = rf"(?i){_YEAR_FIRST}|{_DAY_AND_MONTH}|{_IN_WORDS}"


def _well_formed(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(",.".replace(decimal, ""))
    return rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})(?:{point}\d*)?(?:[eE][-+]?\d+)?"


def _bare(cells: pd.Series) -> pd.Series:
    """Without currency, percent signs, and the spaces or apostrophes between thousands."""
    cells = cells.str.normalize("NFKC")
    text = cells.str.replace(r'^="(.*)"$|^\'(.*)$', r"\1\2", regex=True).str.replace(r"[−–]", "-", regex=True)
    text = text.str.replace(rf"\s*(?:{_SYMBOLS}|%$)\s*", "", regex=True)
    text = text.str.replace(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)
    return text.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", regex=True)


def decimal_marks(cells: pd.Series) -> set[str]:
    """The marks that some of these cells can only have as their decimal one."""
    text = _bare(cells)
    text = text[text.str.fullmatch(_NUMBER) & ~cells.str.fullmatch(r"-?\d\.\d{17}e[-+]\d+")]
    point, comma = (text.str.fullmatch(_well_formed(mark)) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


class Column:
    """``cells`` is indexed by line. Errors start with ``where``, which names the file."""

    def __init__(self, cells: pd.Series, where: str) -> None:
        self.all, self.where = cells, where
        self.cells = cells[~cells.str.lower().isin(MISSING)]

    def _fail(self, bad: pd.Series, problem: str) -> ValueError:
        line, more = bad.index[0], f" (and {len(bad) - 1} more)" * (len(bad) > 1)
        return ValueError(f"{self.where}, line {line}, column {self.all.name!r}: {self.all[line]!r}{more} {problem}")

    def typed(
        self, decimal: str | None, elsewhere: Callable[[], str | None], date_order: str | None, labels: bool
    ) -> pd.Series:
        """``elsewhere`` gives the decimal mark that the rest of the file shows. With ``labels``, text is welcome."""
        if (lacking := self.cells == UNCALCULATED).any():
            raise self._fail(self.cells[lacking], "was never calculated. Open the workbook and save it again.")
        cells = self.cells[~self.cells.str.lower().isin(MISSING_NUMBER)]
        if labels and _are_codes(cells):
            return cells.reindex(self.all.index)
        if decimal != "," and (plain := _plain_numbers(cells)) is not None:
            is_sure = decimal or not _may_have_thousands(cells, plain)
            if is_sure or not cells.str.contains(".", regex=False).any():
                return self._whole(plain)
        is_date = cells.str.fullmatch(_DATE)
        if not labels and 2 * is_date.sum() > len(cells):
            return self._dates(cells, is_date, date_order).reindex(self.all.index)
        text = _bare(cells)
        is_number = text.str.fullmatch(_NUMBER)
        if not is_number.all() and (labels or 2 * is_number.sum() < len(cells)):
            return self.cells.str.normalize("NFC").str.replace("\xa0", " ").reindex(self.all.index)
        return self._whole(self._numbers(cells, text, is_number, decimal or self._decimal(cells, text, elsewhere)))

    def _whole(self, numbers: pd.Series) -> pd.Series:
        return whole_if_possible(numbers.reindex(self.all.index))

    def _decimal(self, cells: pd.Series, text: pd.Series, elsewhere: Callable[[], str | None]) -> str:
        marked, shown = text[text.str.contains(r"[.,]") & ~text.str.contains(r"\.\d{17}e")], decimal_marks(cells)
        if len(shown) == 2:
            return max(".,", key=lambda mark: text.str.fullmatch(_well_formed(mark)).sum())
        if shown or marked.empty:
            return next(iter(shown), ".")
        if (mark := elsewhere()) in (".", ",") or (mark == "maybe ." and not marked.str.contains(",").any()):
            return mark[-1]
        raise self._fail(
            marked, "may have thousands or decimals. Say which mark is the decimal one: --decimal . or --decimal ,"
        )

    def _numbers(self, cells: pd.Series, text: pd.Series, is_number: pd.Series, decimal: str) -> pd.Series:
        from_workbook = text.str.contains(r"\.\d{17}e")
        if not (good := is_number & (text.str.fullmatch(_well_formed(decimal)) | from_workbook)).all():
            raise self._fail(
                cells[~good], "is not a number like the rest. Correct it, or wrap the column in C() if it holds labels."
            )
        if (percent := cells.str.endswith("%")).any() and not percent.all():
            raise self._fail(cells[percent == (percent.mean() < 0.5)], "mixes percentages with plain numbers.")
        plain = text.str.replace(",.".replace(decimal, ""), "").str.replace(",", ".").mask(from_workbook, text)
        return plain.astype(float) / (100 if percent.any() else 1)

    def _dates(self, cells: pd.Series, is_date: pd.Series, order: str | None) -> pd.Series:
        parts = cells.str.extract(f"^{_DAY_AND_MONTH}$").dropna()
        if len(parts):
            first, second = parts[0].astype(int), parts[2].astype(int)
            dotted = (parts[1] == ".").all() and second.max() <= 12
            order = order or (
                "dmy" if first.max() > 12 or dotted or (first == second).all() else "mdy" if second.max() > 12 else None
            )
            if order is None:
                raise self._fail(
                    cells[parts.index][first != second],
                    "may have the day or the month first. Use --date-order dmy or mdy.",
                )
            day, month = (parts[0], parts[2]) if order == "dmy" else (parts[2], parts[0])
            year = parts[3].where(parts[3].str.len() == 4, np.where(parts[3].astype(int) < 69, "20", "19") + parts[3])
            is_date = is_date & (month.astype(int) <= 12).reindex(cells.index, fill_value=True)
            cells = (
                (year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[4]).reindex(cells.index).fillna(cells)
            )
        dates = pd.to_datetime(cells.where(is_date), format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
        if dates.isna().any():
            raise self._fail(cells[dates.isna()], "is not a date like the rest.")
        return dates


def whole_if_possible(numbers: pd.Series) -> pd.Series:
    is_whole = (numbers == numbers.round()).all() and numbers.abs().max() < 2**53
    return numbers.astype(np.int64) if is_whole else numbers


def is_surely_numbers(first: pd.Series) -> bool:
    """Whether these first cells leave only one reading of later ones that look like plain numbers."""
    cells = first[~first.str.lower().isin(MISSING)]
    return (plain := _plain_numbers(cells)) is not None and not _may_have_thousands(cells, plain)


def typed_once_each(cells: pd.Series, where: str, *options: Any) -> pd.Series:
    """As :meth:`Column.typed`, for cells that are categories. Each is read once, unless their numbers could matter."""
    distinct = pd.Series(cells.cat.categories, dtype=object, name=cells.name)
    with contextlib.suppress(ValueError):  # an error names the lines
        found = (column := Column(distinct, where)).typed(*options)
        if found.dtype.kind != "O" or not (
            column.cells.str.fullmatch(_DATE).any() or _bare(column.cells).str.fullmatch(_NUMBER).any()
        ):
            return found.take(cells.cat.codes.to_numpy()).set_axis(cells.index)
    return Column(cells.astype(object), where).typed(*options)


def _may_have_thousands(cells: pd.Series, plain: pd.Series) -> bool:
    return bool((plain.abs() >= 1).all() and cells.str.fullmatch(r"[-+]?\d{1,3}(?:\.\d{3})?").all())


def _are_codes(cells: pd.Series) -> bool:
    """Whether some labels would become one as numbers, as 01234 and 1234 would, or two long identifiers."""
    distinct = cells.drop_duplicates()
    return bool(distinct.str.fullmatch(r"[0-9]+").all() and distinct.astype(float).duplicated().any())


def _plain_numbers(cells: pd.Series) -> pd.Series | None:
    try:
        return None if cells.str.contains("_", regex=False).any() else cells.astype(float)
    except ValueError:
        return None
