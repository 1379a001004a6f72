"""From the bytes of a text file or workbook to rows of cells."""

import codecs
import csv
import datetime
import gzip
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from svcqr_cvx.checks import suggestion

Rows = dict[int, list[str]]
"""The rows that are not empty, by line number."""
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949"]
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(path: Path, raw: bytes, encoding: str | None) -> str:
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError) as error:
            raise ValueError(f"{path} is damaged: {error}.") from None
    encoding = encoding or next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is unknown. {suggestion(encoding, ['utf-8', 'utf-16', *CODE_PAGES])}"
        ) from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        # A code page almost never forms valid UTF-8 by chance, so a file with some is UTF-8 with a fault.
        valid, faults = (
            len(re.findall(r"[^\x00-\x7f\ufffd]", lossy := raw.decode(errors="replace"))),
            lossy.count("\ufffd"),
        )
        if encoding or valid >= faults:
            raise ValueError(
                f"{path}, line {line}: the text is not {encoding or 'utf-8'}. Name its encoding with --encoding."
            ) from None
        guess = _code_page(raw)
        warnings.warn(
            f"{path} is not UTF-8 (line {line}), and was read as {guess}. If that is wrong, use --encoding.",
            stacklevel=2,
        )
        text = raw.decode(guess, errors="replace")
    if "\0" in text.rstrip("\0\x1a"):
        raise ValueError(f"{path} is not a text file. Save it as CSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _code_page(raw: bytes) -> str:
    """Letters beyond ASCII stand mostly alone in Western text, and in runs in other scripts."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", raw[:200_000])
    if sum(map(len, runs)) <= 1.5 * len(runs):
        return "cp1252"
    best = from_bytes(
        b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[:200_000])), cp_isolation=CODE_PAGES
    ).best()
    return best.encoding if best else "cp1252"


def text_rows(path: Path, text: str, delimiter: str | None) -> tuple[Rows, str]:
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}.")
    reader, rows, line = _reader(text, delimiter), {}, 1
    try:
        for row in reader:
            if any(cells := [cell.strip().strip("\u200b\ufeff") for cell in row]):
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from None
    if rows and text.count('"') % 2 and "\n" in rows[last := max(rows)][-1]:
        raise ValueError(f"{path}, line {last}: a quotation mark is never closed.")
    return rows, delimiter


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """The mark that splits the most lines alike. Decimal commas do that too, so the comma loses a tie."""

    def merit(mark: str) -> int:
        try:
            widths = Counter(len(row) for row in islice(_reader(text[:2_000_000], mark), 100) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max("\t;|,", key=merit)
    return best if merit(best) else ","


def workbook_rows(path: Path, sheet: str | None) -> Rows:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ValueError("Reading xlsx needs openpyxl: install svcqr-cvx with the extra 'files'.") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            sheets = load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True).worksheets
            if sheet is not None and sheet not in (titles := [page.title for page in sheets]):
                raise ValueError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, titles)}")
            found = {page.title: rows for page in sheets if sheet in (None, page.title) and (rows := _sheet_rows(page))}
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"{path} is no xlsx workbook, or is damaged ({error}).") from None
    tables = [
        title for title, rows in found.items() if sum(sum(map(bool, row)) > 1 for row in rows.values()) > 2
    ] or list(found)
    if len(tables) > 1:
        raise ValueError(
            f"{path} has several sheets with data: {', '.join(map(repr, tables))}. Choose one with --sheet."
        )
    return found[tables[0]] if tables else {}


def _sheet_rows(page: Any) -> Rows:
    def text(value: Any) -> str:
        if isinstance(value, float) and not value.is_integer():
            return f"{value:.17e}"  # no reader can take this for a number with thousands
        if isinstance(value, datetime.date):
            return value.isoformat()
        return "" if value is None else str(int(value) if isinstance(value, float) else value).strip()

    page.reset_dimensions()
    rows = {line: [text(value) for value in row] for line, row in enumerate(page.iter_rows(values_only=True), 1)}
    width = max(map(len, rows.values()), default=0)
    return {line: cells + [""] * (width - len(cells)) for line, cells in rows.items() if any(cells)}
