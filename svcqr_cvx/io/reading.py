"""Reading a delimited text file into a DataFrame."""

import codecs
import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "."]


def read_table(path: Path) -> pd.DataFrame:
    """A comma-, semicolon-, tab- or bar-separated file with a header, indexed by line number."""
    text = _decode(path)
    header = next((line for line in text.splitlines() if line.strip()), None)
    if header is None:
        raise ValueError(f"{path} is empty.")
    delimiter = max(",;\t|", key=lambda mark: len(next(csv.reader([header], delimiter=mark))))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    records = {}
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                records[reader.line_num] = cells
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}.") from None
    if len(records) < 2:
        raise ValueError(f"{path} has no rows below its header.")
    names = records.pop(next(iter(records)))
    for line, cells in records.items():
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise ValueError(f"{path}, line {line}: {len(cells)} cells, but the header has {len(names)}.")
    columns = [
        _typed([cells[position] for cells in records.values()]).rename(name)
        for position, name in enumerate(names)
        if name
    ]
    return pd.concat(columns, axis=1).set_axis(list(records))


def _typed(cells: list[str]) -> pd.Series:
    column = pd.Series(cells, dtype=object)
    column[column.isin(MISSING)] = np.nan
    try:
        numbers = column.astype(float)
    except ValueError:
        return column
    whole = numbers.abs().max() < 2**53 and (numbers == numbers.round()).all()
    return numbers.astype(np.int64) if whole else numbers


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is not a text file. Save it as CSV.")
    try:
        return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: the text is not UTF-8. Save the file as CSV in UTF-8.") from None
