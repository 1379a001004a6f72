"""Tables in the format that a file's name asks for. A spreadsheet runs none of their text."""

import datetime
import gzip
import importlib.util
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.io.matching import PLAIN_NUMBER
from svcqr_cvx.io.shape_writing import storable

MOST_EXACT, DIGITS = 50_000, 6
"""A table of more cells is rounded to this many significant digits."""
NEEDED = {".parquet": "pyarrow", ".xlsx": "openpyxl"}
UNWRITTEN = ".xls .xlsm .xlsb .ods .json .feather .arrow .pq .geoparquet .zip .bz2 .xz .zst .fgb .gdb .kml .gml .sqlite"
UNWRITTEN += " .db .dta .sav .rds .nc .h5 .pkl .npy .html .svcqr"
"""A program that finds CSV under one of these suffixes would call it damaged."""
MOST_SHEET_ROWS, MOST_SHEET_DIGITS = 1_048_575, 15


def _inert(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula and not re.fullmatch(PLAIN_NUMBER, value) else value


def check_format(path: Path, n_rows: int = 0) -> None:
    if (suffix := path.suffix.lower()) in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
        raise ValueError(f"{path} would be part of a shapefile, which is not written. Use .gpkg or .csv.")
    if suffix in UNWRITTEN.split():
        raise ValueError(f"{suffix} is not written. Use .csv, .tsv, .csv.gz, .xlsx, .parquet, .gpkg or .geojson.")
    if suffix in NEEDED and not importlib.util.find_spec(NEEDED[suffix]):
        raise ValueError(f"Writing {suffix} needs {NEEDED[suffix]}: install svcqr-cvx with the extra 'files'.")
    if suffix == ".xlsx" and n_rows > MOST_SHEET_ROWS:
        raise ValueError(f"A sheet holds {MOST_SHEET_ROWS:,} rows, and there are {n_rows:,}. Use .csv or .parquet.")


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Without its index. A suffix that names no other format gets CSV."""
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        with path.open("wb") as stream:
            pd.DataFrame({name: storable(own, suffix) for name, own in table.items()}).to_parquet(stream, index=False)
    elif suffix == ".xlsx":
        _write_workbook(path, table)
    else:
        raw = csv_text(table, "\t" if path.name.lower().endswith((".tsv", ".tsv.gz")) else ",").encode()
        path.write_bytes(gzip.compress(raw) if suffix == ".gz" else raw)


def _write_workbook(path: Path, table: pd.DataFrame) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils.exceptions import IllegalCharacterError

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        """Text is marked as such. So is whatever a sheet would round, or has no type for."""
        is_number = isinstance(value, int | float) and np.isfinite(float(value))
        if value is None or (is_number and (isinstance(value, float) or abs(value) < 10**MOST_SHEET_DIGITS)):
            return value
        if isinstance(value, datetime.date) and not getattr(value, "tzinfo", None):
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    try:
        for row in [table.columns, *table.astype(object).where(table.notna(), None).to_numpy().tolist()]:
            sheet.append(list(map(cell, row)))
    except IllegalCharacterError:
        raise ValueError("A workbook cannot hold the control characters in this text. Use .csv or .parquet.") from None
    finally:
        book.save(path)


def csv_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    """A named index is written too. Text that would start a formula gets an apostrophe first; numbers stay numbers."""
    table = table.reset_index(allow_duplicates=True) if any(table.index.names) else table.copy()
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(position, pd.Series(list(map(_inert, table.iloc[:, position])), table.index, object))
    return table.rename(columns=_inert).to_csv(sep=delimiter, index=False, lineterminator="\n")


def rounded_if_large(table: pd.DataFrame) -> pd.DataFrame:
    """Of a table of floats."""
    if table.size <= MOST_EXACT:
        return table
    values = table.to_numpy(float)
    with np.errstate(all="ignore"):
        powers = DIGITS - 1 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(powers, 0), 10 ** np.maximum(-powers, 0)
        rounded = np.round(values * up / down) * down / up
    return pd.DataFrame(np.where(np.isfinite(rounded), rounded, values), table.index, table.columns)
