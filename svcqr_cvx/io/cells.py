"""From a column of text to numbers, dates or labels. What could be read in two ways is an error that names the flag."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from svcqr_cvx.checks import warn_user
from svcqr_cvx.io.dates import DATE, read_dates
from svcqr_cvx.io.matching import PLAIN_NUMBER, TRUTH, label_of, meaning, positions_among
from svcqr_cvx.io.record import DATES, LABELS, NUMBERS, Reading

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
_FROM_WORKBOOK = r"-?\d\.\d{17}e[-+]\d+"
_CODE = r"\d+\.\d*[1-9]0*"
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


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
    text = text[text.str.fullmatch(_NUMBER) & ~cells.str.fullmatch(_FROM_WORKBOOK)]
    point, comma = (text.str.fullmatch(_well_formed(mark)) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


@dataclass(frozen=True, eq=False)
class Column:
    """The ``text`` of a column, indexed by line.

    Attributes
    ----------
    where : names the file in errors
    decimal, date_order : what the user says
    elsewhere : gives the decimal mark that the rest of the file shows
    earlier : how a fit read the column, if these are rows to predict
    """

    text: pd.Series
    where: str
    decimal: str | None = None
    date_order: str | None = None
    elsewhere: Callable[[], str | None] = lambda: "maybe ."
    earlier: Reading | None = None

    @cached_property
    def cells(self) -> pd.Series:
        """Those that are not missing."""
        cells = self.text[~self.text.str.lower().isin(MISSING)]
        if (lacking := cells == UNCALCULATED).any():
            raise self._fail(cells[lacking], "was never calculated. Open the workbook and save it again.")
        return cells

    def _fail(self, bad: pd.Series, problem: str) -> ValueError:
        line, more = bad.index[0], f" (and {len(bad) - 1} more)" * (len(bad) > 1)
        return ValueError(f"{self.where}, line {line}, column {self.text.name!r}: {self.text[line]!r}{more} {problem}")

    def typed(self) -> tuple[pd.Series, Reading]:
        """Numbers, dates or labels, by what most cells look like, and how they were read."""
        cells, kind = self.cells[~self.cells.str.lower().isin(MISSING_NUMBER)], self.earlier and self.earlier.kind
        if kind == NUMBERS:
            cells = cells.str.lower().map({word: str(value) for word, value in TRUTH.items()}).fillna(cells)
        has_commas = "," in (self.decimal, self.decimal or (self.earlier and self.earlier.decimal))
        if not has_commas and (plain := _plain_numbers(cells)) is not None:
            has_points = _has_mark(cells, ".")
            if self.decimal or not (has_points and _may_have_thousands(cells, plain)):
                return self._whole(plain), Reading(decimal=".", marks="." * has_points)
        if kind == DATES or 2 * cells.str.fullmatch(DATE).sum() > len(cells):
            dates, reading = read_dates(cells, self.date_order, self.earlier, self._fail)
            return dates.reindex(self.text.index), reading
        text = _bare(cells)
        is_number = text.str.fullmatch(_NUMBER)
        if 2 * is_number.sum() < len(cells):
            return _tidied(self.cells).reindex(self.text.index), Reading(LABELS)
        decimal = self.decimal or self._decimal(cells, text)
        reading = Reading(decimal=decimal, marks="".join(mark for mark in ".," if _has_mark(text, mark)))
        return self._whole(self._numbers(cells, text, is_number, decimal)), reading

    def labels(self) -> tuple[pd.Series, Reading]:
        """They keep their text, and those that all are numbers or dates have the order and the reading of those.

        Only a decimal comma becomes a point, so that the labels are those of the same numbers in any other table.
        """
        cells = _tidied(self.cells[~self.cells.str.lower().isin(MISSING_NUMBER)])
        distinct = cells.drop_duplicates()
        if distinct.str.fullmatch(PLAIN_NUMBER).all():
            in_order = sorted(distinct, key=lambda label: (meaning(label), label))
            return cells.astype(pd.CategoricalDtype(in_order)).reindex(self.text.index), Reading(LABELS, decimal=".")
        values, reading = self._values_of(distinct)
        if len(values) < len(distinct):
            return _tidied(self.cells).astype("category").reindex(self.text.index), Reading(LABELS, decimal=".")
        if reading.decimal == "," and values.is_unique and distinct.str.fullmatch(r"-?\d+(,\d+)?").all():
            return cells.map(dict(zip(distinct, values, strict=True))).reindex(self.text.index), reading
        in_order = sorted(distinct) if reading.kind == DATES else distinct[values.sort_values().index].tolist()
        reading = replace(reading, kind=LABELS, decimal=reading.decimal or ".")
        return cells.astype(pd.CategoricalDtype(in_order)).reindex(self.text.index), reading

    def labels_among(self, known: list[str]) -> pd.Series:
        """Those that a fit knows are labels even if they look like missing values."""
        cells = self.cells
        if known and all(re.fullmatch(PLAIN_NUMBER, label) for label in known):
            cells = cells[~cells.str.lower().isin(MISSING_NUMBER)]
        labels = _tidied(cells).reindex(self.text.index).mask(self.text.isin(known), self.text)
        distinct = labels.dropna().drop_duplicates()
        new, earlier = distinct[positions_among(known, distinct.tolist(), True) < 0], self.earlier or Reading()
        if new.empty or (earlier.kind == LABELS and not earlier.decimal):  # the fit was given them as text
            return labels
        spellings = self._by_value(new, pd.Series(known, dtype=object, name=new.name))
        codes = [label for label, own in spellings.items() if re.fullmatch(_CODE, label) and re.fullmatch(_CODE, own)]
        if codes and earlier.kind == LABELS:
            warn_user(f"{self.where}, column {new.name!r}: {codes[0]!r} is taken as the fit's {spellings[codes[0]]!r}.")
        return labels.map(spellings).fillna(labels) if spellings else labels

    def _by_value(self, new: pd.Series, known: pd.Series) -> dict[str, str]:
        """The known label for each of the new ones that is the same number or date, written in another way."""
        is_plain = self.earlier is None or self.earlier.kind != LABELS or known.str.fullmatch(PLAIN_NUMBER).all()
        theirs = known if is_plain else replace(self, decimal=None, date_order=None)._values_of(known)[0].map(label_of)
        own = self._values_of(new)[0]
        exact = new[own.index].where(new.str.fullmatch(r"\d{16,}(\.0*)?"), own.map(label_of))  # floats would round
        positions = positions_among(theirs.drop_duplicates(keep=False).tolist(), exact.tolist())
        spellings = known[theirs.drop_duplicates(keep=False).index].tolist()
        return {label: spellings[k] for label, k in zip(new[own.index], positions, strict=True) if k >= 0}

    def _values_of(self, labels: pd.Series) -> tuple[pd.Series, Reading]:
        """Of those that are numbers or dates, if they can be read."""
        is_value = labels.str.fullmatch(DATE) | _bare(labels).str.fullmatch(_NUMBER)
        if is_value.any():
            with contextlib.suppress(ValueError):
                return replace(self, text=labels[is_value]).typed()
        return labels[:0], Reading(LABELS)

    def _whole(self, numbers: pd.Series) -> pd.Series:
        return whole_if_possible(numbers.reindex(self.text.index))

    def _decimal(self, cells: pd.Series, text: pd.Series) -> str:
        """A number that is written as a fit's were is read as those, whatever the other rows show."""
        marked, marks = text[text.str.contains(r"[.,]") & ~text.str.fullmatch(_FROM_WORKBOOK)], decimal_marks(cells)
        if len(marks) == 2:
            marks = {max(".,", key=lambda mark: text.str.fullmatch(_well_formed(mark)).sum())}
        if marked.empty:
            return "."
        mark, earlier = next(iter(marks), None) or self.elsewhere(), self.earlier or Reading()
        doubtful = marked[marked.str.fullmatch(_EITHER_WAY) & marked.str[-4].isin(list(earlier.marks))]
        if len(doubtful) and earlier.decimal:
            if mark in (".", ",") and mark != earlier.decimal:
                raise self._fail(
                    doubtful,
                    f"may have thousands or decimals: the fit's decimal mark was {earlier.decimal!r}, and this file's "
                    f"seems to be {mark!r}. If so, use --decimal {mark}",
                )
            return earlier.decimal
        if mark in (".", ",") or (mark == "maybe ." and not marked.str.contains(",").any()):
            return mark[-1]
        raise self._fail(
            marked, "may have thousands or decimals. Say which mark is the decimal one: --decimal . or --decimal ,"
        )

    def _numbers(self, cells: pd.Series, text: pd.Series, is_number: pd.Series, decimal: str) -> pd.Series:
        from_workbook = text.str.fullmatch(_FROM_WORKBOOK)
        if not (good := is_number & (text.str.fullmatch(_well_formed(decimal)) | from_workbook)).all():
            raise self._fail(
                cells[~good], "is not a number like the rest. Correct it, or wrap the column in C() if it holds labels."
            )
        if (percent := cells.str.endswith("%")).any() and not percent.all():
            raise self._fail(cells[percent == (percent.mean() < 0.5)], "mixes percentages with plain numbers.")
        plain = text.str.replace(",.".replace(decimal, ""), "").str.replace(",", ".").mask(from_workbook, text)
        return plain.astype(float) / (100 if percent.any() else 1)


def _has_mark(cells: pd.Series, mark: str) -> bool:
    """A workbook's numbers have no way of writing."""
    marked = cells[cells.str.contains(mark, regex=False)]
    return bool(len(marked) and not marked[:100].str.fullmatch(_FROM_WORKBOOK).all())


def _tidied(labels: pd.Series) -> pd.Series:
    return shown(labels).str.normalize("NFC").str.replace("\xa0", " ")


def shown(cells: pd.Series) -> pd.Series:
    """With a workbook's numbers as the sheet shows them."""
    return cells.str.replace(f"^{_FROM_WORKBOOK}$", lambda number: repr(float(number[0])), regex=True)


def whole_if_possible(numbers: pd.Series) -> pd.Series:
    is_whole = (numbers == numbers.round()).all() and numbers.abs().max() < 2**53
    return numbers.astype(np.int64) if is_whole else numbers


def is_surely_numbers(first: pd.Series) -> bool:
    """Whether these first cells leave only one reading of later ones that look like plain numbers."""
    cells = first[~first.str.lower().isin(MISSING)]
    return (plain := _plain_numbers(cells)) is not None and not _may_have_thousands(cells, plain)


def once_each(column: Column, read: Callable[[Column], tuple[pd.Series, Reading]]) -> tuple[pd.Series, Reading]:
    """For text that is categories. Each is read once, unless their numbers could matter."""
    cells = column.text
    distinct = replace(column, text=pd.Series(cells.cat.categories, dtype=object, name=cells.name))
    with contextlib.suppress(ValueError):  # an error names the lines
        found, reading = read(distinct)
        has_values = distinct.cells.str.fullmatch(DATE).any() or _bare(distinct.cells).str.fullmatch(_NUMBER).any()
        if found.dtype.kind != "O" or found.dtype == "category" or not has_values:
            return found.take(cells.cat.codes.to_numpy()).set_axis(cells.index), reading
    return read(replace(column, text=cells.astype(object)))


def _may_have_thousands(cells: pd.Series, plain: pd.Series) -> bool:
    return bool((plain.abs() >= 1).all() and cells.str.fullmatch(r"[-+]?\d{1,3}(?:\.\d{3})?").all())


def _plain_numbers(cells: pd.Series) -> pd.Series | None:
    try:
        return None if cells.str.contains("_", regex=False).any() else cells.astype(float)
    except ValueError:
        return None
