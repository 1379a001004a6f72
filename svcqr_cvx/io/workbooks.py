"""From an xlsx workbook to rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from svcqr_cvx.checks import suggestion
from svcqr_cvx.io.cells import UNCALCULATED
from svcqr_cvx.io.decoding import Rows

# A read-only workbook tells neither which cells are merged nor which hold formulas, so they are looked up in its XML.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s([^>]*)>\s*<(?:\w+:)?f(?:\s[^>]*/>|/>|[^>]*>[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)


def workbook_rows(path: Path, sheet: str | None) -> Rows:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ValueError("Reading xlsx needs openpyxl: install svcqr-cvx with the extra 'files'.") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            sheets = load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True).worksheets
            found = {page.title: rows for page in sheets if sheet in (None, page.title) and (rows := _sheet_rows(page))}
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OSError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(f"{path} is no xlsx workbook, or is damaged ({error}).") from None
    if sheet is not None and sheet not in (titles := [page.title for page in sheets]):
        raise ValueError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, titles)}")
    tables = [title for title, rows in found.items() if sum(sum(map(bool, row)) > 1 for row in rows.values()) > 2]
    if len(tables := tables or list(found)) > 1:
        raise ValueError(
            f"{path} has several sheets with data: {', '.join(map(repr, tables))}. Choose one with --sheet."
        )
    return found[tables[0]] if tables else {}


def _text(value: Any) -> str:
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.17e}"  # no reader can take this for a number with thousands
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(int(value) if isinstance(value, float) else value).strip().strip("\u200b\ufeff")


def _sheet_rows(page: Any) -> Rows:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    page.reset_dimensions()
    rows = {line: [_text(value) for value in row] for line, row in enumerate(page.iter_rows(values_only=True), 1)}
    with page._get_source() as source:
        xml = source.read()
    width = max(map(len, rows.values()), default=0)
    rows = {line: cells + [""] * (width - len(cells)) for line, cells in rows.items()}
    for line, column in map(coordinate_to_tuple, _uncalculated(xml)):
        rows[line][column - 1] = UNCALCULATED
    alone = {line for line, cells in rows.items() if sum(map(bool, cells)) < 2}
    for left, top, right, bottom in (range_boundaries(ref.decode()) for ref in _MERGED.findall(xml)):
        if top in rows and left <= width and not (top in alone and left < right):  # a title or a note stays one cell
            value, right = rows[top][left - 1], min(right, width)
            for line in range(top, min(bottom, len(rows)) + 1):
                rows[line][left - 1 : right] = [value] * (right - left + 1)
    return {line: cells for line, cells in rows.items() if any(cells)}


def _uncalculated(xml: bytes) -> list[str]:
    """The formulas that have no result. Some writers leave it out, and others put 0 for every one."""
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[\s>/]", xml) else []
    are_zeros = len(formulas) > 2 and all(value == b"0" for _, value in formulas)
    lacking = [tag for tag, value in formulas if are_zeros or not (value or b't="str"' in tag)]
    return [found[1].decode() for tag in lacking if (found := re.search(rb'\br="([A-Z]+\d+)"', tag))]
