"""Reading CSV, TSV, xlsx and Parquet files as people save them, and the tables of files with shapes."""

import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from svcqr_cvx.checks import listing, suggestion
from svcqr_cvx.io.cells import Column, decimal_marks, once_each, shown, whole_if_possible
from svcqr_cvx.io.clean_text import FEWEST_BYTES, CleanText, first_lines
from svcqr_cvx.io.containers import exact_integers
from svcqr_cvx.io.decoding import Rows, decode, text_rows
from svcqr_cvx.io.headers import header_line, join_headers
from svcqr_cvx.io.labels import merged
from svcqr_cvx.io.layers import kind_of
from svcqr_cvx.io.matching import is_text
from svcqr_cvx.io.record import Reading
from svcqr_cvx.io.shapes import attributes_of, ids_of, read_shapes
from svcqr_cvx.io.table import is_categorical
from svcqr_cvx.io.workbooks import workbook_rows

MOST_COLUMNS = 100_000
_TOTAL = r"(grand )?(totals?|sum|summe|gesamt):?"


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. Whatever is None is found from the file itself."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    exact_labels: bool = False


def loose(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", name).casefold()) or name


class DataFile:
    """The cells of a file, indexed by line. A column is interpreted only when it is asked for."""

    def __init__(self, path: Path, dialect: Dialect | None = None) -> None:
        self.path, self.dialect, self._delimiter = path, dialect or Dialect(), ","
        raw = b"" if path.is_dir() else path.read_bytes()
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
        self._is_typed, self._longer = raw.startswith(b"PAR1"), list[str]()
        self._clean: CleanText | None = None
        self.kind, self.shapes = kind_of(path, raw), cast(Any, None)
        """For a file with shapes: what it is, and the GeoDataFrame of all its rows."""
        self.readings = dict[str, Reading]()
        """How each column of text was read."""
        if self.kind:
            self.shapes = read_shapes(path, raw, self.kind, self.dialect.sheet, self.dialect.encoding)
            self._cells, self._is_typed = attributes_of(self.shapes), True
        elif self._is_typed:
            self._cells = _read_parquet(path, raw)
        elif raw.startswith(b"PK\x03\x04"):
            self._cells = self._frame(workbook_rows(path, self.dialect.sheet))
        else:
            self._read_text(raw)
        self.columns = {position: str(name) for position, name in enumerate(self._cells.columns) if name}
        """The names, by position. A column without one is left out."""
        self.names = list(self.columns.values())
        if self.kind and (ids := ids_of(self.shapes)) is not None and ids.name not in self.names:
            self._cells[ids.name] = ids  # it is read by its name, and is none of the columns of a dot

    def _read_text(self, raw: bytes) -> None:
        is_plain = raw.isascii() and b"\0" not in raw and not (self.dialect.encoding or raw.endswith(b"\x1a"))
        text = None if is_plain else decode(self.path, raw, self.dialect.encoding)
        if not self._read_quickly(raw if text is None else text.encode(errors="replace")):
            text = raw.decode() if text is None else text
            rows, self._delimiter = text_rows(self.path, text, self.dialect.delimiter)
            self._cells = self._frame(rows)

    def _read_quickly(self, raw: bytes) -> bool:
        """Whether the file is long and clean. Its first lines, and its last, are still read with every care."""
        if len(raw) < FEWEST_BYTES or re.search(r"\r(?!\n)", first := first_lines(raw)):
            return False
        try:
            rows, self._delimiter = text_rows(self.path, first, self.dialect.delimiter)
            line = raw[-100_000:].rstrip().rpartition(b"\n")[2].decode()
            last = text_rows(self.path, line, self._delimiter)[0].values()
            ends = [*last, *list(rows.values())[-1:]]
            if any(_is_note(cells) or _is_total(cells) for cells in ends):
                return False
            sample = self._frame(rows)
        except ValueError:
            return False
        clean = CleanText(raw, self._delimiter, sample.index[0] - 1, sample)
        if (cells := clean.cells(has_points=self.dialect.decimal != ",")) is not None:
            self._cells, self._clean = cells, clean
        return cells is not None

    def _frame(self, rows: Rows) -> pd.DataFrame:
        if not rows:
            raise ValueError(f"{self.path} is empty.")
        if (width := max(map(len, islice(rows.values(), 100)))) > MOST_COLUMNS:
            raise ValueError(f"{self.path} has {width:,} columns; the limit is {MOST_COLUMNS:,}. Is it transposed?")
        header = self.dialect.header_line or header_line(rows)
        if header not in rows or header == max(rows):
            raise ValueError(f"{self.path} has no header with rows below it at line {header}.")
        header, names, self._longer = join_headers(rows, header, bool(self.dialect.header_line))
        body = {line: row for line, row in rows.items() if line > header}
        while len(body) > 1 and sum(map(bool, names)) > 2 and _is_note(body[max(body)]):
            del body[max(body)]
        if len(body) > 2 and _is_total(body[max(body)]):
            labels = [next(filter(None, cells)).casefold() for cells in body.values()]
            if labels.count(labels[-1]) == 1:
                warnings.warn(
                    f"{self.path}, line {body.popitem()[0]} is a row of totals, and was left out.", stacklevel=2
                )
        for line, cells in body.items():
            if len(cells) != len(names):
                if any(cells[len(names) :]) or any(names[len(cells) :]):
                    raise ValueError(
                        f"{self.path}, line {line}: {len(cells)} cells, but the header has {len(names)}. "
                        "If the header or the separator was mistaken, use --header-line or --delimiter."
                    )
                body[line] = (cells + [""] * len(names))[: len(names)]
        return pd.DataFrame(list(body.values()), index=list(body), columns=names, dtype=object)

    def find(self, name: str) -> int:
        """The position of a column, whatever its case, accents and spaces if only one column is that near."""
        names = self._cells.columns
        found = self._exact.get(name) or [
            k for k, other in enumerate(names) if other and loose(str(other)) == loose(name)
        ]
        found = found or [k for k, other in enumerate(self._longer) if other and loose(other) == loose(name)]
        if len(found) > 1:
            raise ValueError(
                f"{self.path} has more than one column that {name!r} could be: {listing(names[k] for k in found)}."
            )
        if not found:
            raise ValueError(f"{self.path} has no column {name!r}. {suggestion(name, self.names)}")
        return found[0]

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self._cells.columns):
            positions.setdefault(str(name), []).append(position)
        return positions

    def read(
        self,
        names: Iterable[str],
        labels: Collection[str] = (),
        levels: Mapping[str, list[str]] | None = None,
        earlier: Mapping[str, Reading] | None = None,
    ) -> pd.DataFrame:
        """These columns under these names. Those among ``labels`` keep their text, whatever it looks like.

        For rows to predict, ``earlier`` says how the fit read its columns, and ``levels`` has the labels that it knows.
        They keep their spelling, and others that are like them take it.
        """
        columns = {}
        for name in dict.fromkeys(names):
            cells, known = self._cells.iloc[:, self.find(name)], (levels or {}).get(name, [])
            reading = None if earlier is None else earlier.get(name, Reading())
            if self._is_typed and not (reading and name not in labels and is_text(cells)):
                column = self._from_typed(cells, name in labels)
                if column.dtype.kind == "M" and name in labels and reading and reading.date_order:
                    text = column.astype(str).astype(object).fillna("")  # the fit has them as its file wrote them
                    column = Column(text, str(self.path), earlier=reading).labels_among(known)
            else:
                column, self.readings[name] = self._from_text(self.find(name), name in labels, known, reading)
            columns[name] = column if self.dialect.exact_labels else self._with_one_spelling(column, cells, known)
        return pd.DataFrame(columns, index=self._cells.index, copy=False)

    def as_written(self, name: str) -> pd.Series:
        """A column to copy to the output, such as one of ids."""
        if self._is_typed:
            return self._cells.iloc[:, self.find(name)]
        text = self._text(self.find(name)).astype(object)
        return shown(text).mask(text == "")

    def _text(self, position: int) -> pd.Series:
        cells = self._cells.iloc[:, position]
        if self._is_typed:
            return cells.astype(object).fillna("")
        return self._clean.text(position) if self._clean and cells.dtype == float else cells

    def _from_text(
        self, position: int, are_labels: bool, known: list[str], earlier: Reading | None
    ) -> tuple[pd.Series, Reading]:
        cells = self._cells.iloc[:, position]
        if cells.dtype == float and not (are_labels or (earlier and earlier.decimal == ",")):
            numbers = whole_if_possible(cells)
            return numbers, Reading(decimal=".", marks="." * bool((numbers % 1 > 0).any()))
        text, said = self._text(position), (self.dialect.decimal, self.dialect.date_order)
        column = Column(text, str(self.path), *said, lambda: self._decimal, earlier)

        def read(column: Column) -> tuple[pd.Series, Reading]:
            if are_labels and earlier:
                return column.labels_among(known), earlier
            return column.labels() if are_labels else column.typed()

        return once_each(column, read) if self._clean else read(replace(column, text=text.astype(object)))

    def _from_typed(self, column: pd.Series, are_labels: bool) -> pd.Series:
        """Text stays text, however much it looks like numbers or like a mark for what is missing."""
        kind = pd.api.types.infer_dtype(column)
        if kind == "date":
            return pd.to_datetime(column)
        if are_labels and kind in ("decimal", "integer"):
            return column
        if kind in ("decimal", "boolean") and column.dtype == object:
            return column.astype(float)
        if hasattr(column.dtype, "numpy_dtype") and column.dtype.kind in "biuf":
            return column.astype(float if column.hasnans else column.dtype.numpy_dtype)
        if kind == "string" and not is_categorical(column):
            if not are_labels:
                message = f"{self.path} stores {column.name!r} as text, so as a covariate its numbers are labels."
                warnings.warn(message, stacklevel=2)
            return column.astype("category")
        return column

    def _with_one_spelling(self, column: pd.Series, cells: pd.Series, known: list[str]) -> pd.Series:
        if column.dtype.kind != "O":
            return column
        firsts = column[~cells.duplicated()] if cells.dtype == "category" else column  # codes are quick to compare
        distinct = pd.Series(np.asarray(firsts.unique(), dtype=object), dtype=object)
        if pd.api.types.infer_dtype(distinct) != "string" or not merged(distinct, known)[1]:
            return column
        found, changes = merged(column.astype(object), known)
        warnings.warn(
            f"{self.path}, column {column.name!r}: labels that differ only in case, width or spaces are one, so it "
            f"reads {changes}. Use --exact-labels to keep them apart.",
            stacklevel=2,
        )
        return found.astype("category") if isinstance(column.dtype, pd.CategoricalDtype) else found

    @cached_property
    def _decimal(self) -> str | None:
        """What the file as a whole shows. A file with semicolons may well have points between thousands."""
        count = 1 + 50_000 // self._cells.shape[1]
        rows = self._clean.head(count) if self._clean else self._cells.head(count).to_numpy(dtype=object)
        marks = decimal_marks(pd.Series([cell for row in rows for cell in row if isinstance(cell, str)], dtype=object))
        return next(iter(marks)) if len(marks) == 1 else None if self._delimiter == ";" else "maybe ."


def _is_total(cells: list[str]) -> bool:
    return bool(re.fullmatch(_TOTAL, next(filter(None, cells)), re.IGNORECASE))


def _is_note(cells: list[str]) -> bool:
    """A last line with just some words, such as a source."""
    return not any(cells[1:]) and " " in cells[0] and not cells[0][0].isdigit()


def _read_parquet(path: Path, raw: bytes) -> pd.DataFrame:
    try:
        from pyarrow import parquet

        frame = parquet.ParquetFile(io.BytesIO(raw)).read().to_pandas(types_mapper=exact_integers().get)
    except ImportError:
        raise ValueError("Reading Parquet needs pyarrow: install svcqr-cvx with the extra 'files'.") from None
    except (ValueError, OSError, LookupError, TypeError, NotImplementedError) as error:
        raise ValueError(f"{path} is no Parquet file, or is damaged ({error}).") from None
    frame = frame.reset_index() if any(frame.index.names) else frame
    return frame.set_axis(range(1, len(frame) + 1))


def read_coefficients(path: Path) -> pd.Series:
    """Numbers one to a line, after their names if they have any. A header is optional."""
    rows, _ = text_rows(path, decode(path, path.read_bytes(), None), None)
    frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object).fillna("")
    numbers = frame.map(lambda cell: bool(re.fullmatch(r"[-+−]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?", cell)))
    if len(frame) and not numbers.iloc[0].any():
        header, frame, numbers = [loose(name) for name in frame.iloc[0]], frame[1:], numbers[1:]
    else:
        header = []
    if len(frame) == 1 and numbers.all(axis=None):  # one row, perhaps under its names
        return pd.Series(
            Column(frame.iloc[0], str(path)).typed()[0].to_numpy(),
            rows[min(rows)] if header else None,
        )
    named = [k for k, name in enumerate(header) if name in ("coef", "coefficient", "coefficients", "estimate", "value")]
    if not (candidates := named or [k for k in frame.columns if numbers[k].mean() > 0.5]):
        raise ValueError(f"{path} holds no column of numbers.")
    position = candidates[0] if named else candidates[-1]
    values = Column(frame[position], str(path)).typed()[0]
    return values.set_axis(frame[0].str.removeprefix("'")) if position and not numbers[0].any() else values
