"""A quick way through a long text file whose rows are all alike. Anything doubtful is left to the careful one."""

import io
import re
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.io.cells import MISSING, is_surely_numbers
from svcqr_cvx.io.decoding import text_rows

FEWEST_BYTES = 1_000_000
_BLANKS = sorted({spelling for word in MISSING for spelling in (word, word.upper())} | {"NaN"})


def first_lines(raw: bytes | memoryview, count: int = 300) -> str:
    """By default, enough to show the header and what the columns hold."""
    ends = (match.end() for match in re.finditer(b"\n", raw))
    return str(raw[: next(islice(ends, count, None), len(raw))], "utf-8")


class CleanText:
    """The lines of the UTF-8 ``raw`` after the ``header``, of which ``sample`` holds the first ones' cells."""

    def __init__(self, raw: bytes, delimiter: str, header: int, sample: pd.DataFrame) -> None:
        start = 0
        for _ in range(header):
            start = raw.index(b"\n", start) + 1
        self._body, self._delimiter, self._sample, self._header = memoryview(raw)[start:], delimiter, sample, header
        self._n_quotes = raw.count(b'"', start) if raw.find(b'"', start) >= 0 else 0

    def cells(self, has_points: bool) -> pd.DataFrame | None:
        """Sure numbers come as floats, and other columns as categories. None if the file is not clean."""
        body, sample, every = self._body, self._sample, range(self._sample.shape[1])
        if self._delimiter == " " or not self._delimiter.isascii() or self._n_quotes % 2:
            return None
        end = len(body) - (len(tail := bytes(body[-1000:])) - len(tail.rstrip(b"\r\n")))
        n_lines = 1 + sum(
            np.count_nonzero(slab == 10) for slab in np.array_split(np.frombuffer(body, np.uint8, end), 200)
        )
        numbers = {k for k in every if has_points and is_surely_numbers(sample.iloc[:200, k])}
        try:
            frame = self._parsed(every, numbers)
        except ValueError:
            return None
        if len(frame) != n_lines:  # a blank line, or a cell of several
            return None
        is_empty = np.ones(len(frame), dtype=bool)
        for k, column in frame.items():
            is_empty &= (column.isna() if k in numbers else column == "").to_numpy()
        return None if is_empty.any() else frame.set_axis(sample.columns, axis=1)

    def head(self, count: int) -> list[list[str]]:
        """The cells of the first rows, as they were written."""
        rows = text_rows(Path(), first_lines(self._body, count), self._delimiter)[0]
        return list(rows.values())[:count]

    def text(self, position: int) -> pd.Series:
        """A column as it was written."""
        return self._parsed([position], ())[position].rename(self._sample.columns[position])

    def _parsed(self, positions: Collection[int], numbers: Collection[int]) -> pd.DataFrame:
        try:
            columns = self._by_arrow(positions, numbers)
        except ImportError:
            columns = self._by_pandas(positions, numbers)
        frame = pd.DataFrame({k: columns[k] if k in numbers else _stripped(columns[k]) for k in positions}, copy=False)
        return frame.set_axis(pd.RangeIndex(self._header + 1, self._header + 1 + len(frame)))

    def _by_arrow(self, positions: Collection[int], numbers: Collection[int]) -> Any:
        import pyarrow as pa
        from pyarrow import compute, csv

        kinds = {str(k): pa.float64() if k in numbers else pa.dictionary(pa.int32(), pa.string()) for k in positions}
        table = csv.read_csv(
            pa.py_buffer(self._body),
            csv.ReadOptions(column_names=list(map(str, range(self._sample.shape[1])))),
            csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=bool(self._n_quotes)),
            csv.ConvertOptions(column_types=kinds, include_columns=list(kinds), null_values=_BLANKS),
        )
        if any(compute.any(compute.is_nan(table[str(k)])).as_py() for k in numbers):
            raise ValueError("a cell such as -nan(ind) is no mark for what is missing")
        return {k: table[str(k)].to_pandas() for k in positions}

    def _by_pandas(self, positions: Collection[int], numbers: Collection[int]) -> Any:
        """It fills up short rows, so the cells are counted."""
        every = range(self._sample.shape[1])
        kinds: dict[Any, Any] = {k: float if k in numbers else object for k in every}
        blanks = {"keep_default_na": False, "na_values": dict.fromkeys(numbers, _BLANKS)}
        options: dict[str, Any] = {"sep": self._delimiter, "header": None, **blanks}
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # its usual conversion misses the last digits
            options["float_precision"] = "round_trip"
        frame = pd.read_csv(io.BytesIO(self._body), dtype=kinds, **options)
        bare = re.sub(rb'"[^"]*"', b"", self._body) if self._n_quotes else bytes(self._body)
        if frame.shape[1] != len(every) or bare.count(self._delimiter.encode()) != len(frame) * (len(every) - 1):
            raise ValueError("its rows differ in length")
        return {k: frame[k] if k in numbers else frame[k].astype("category") for k in positions}


def _stripped(column: pd.Series) -> pd.Series:
    labels = column.cat.categories.tolist()
    if any("\r" in label for label in labels):
        raise ValueError("a cell has several lines")
    if any(label.startswith(" ") and label.lstrip().startswith('"') for label in labels):
        raise ValueError("a quotation mark follows a space")
    codes, distinct = pd.factorize(np.array([label.strip().strip("\u200b\ufeff") for label in labels], dtype=object))
    return pd.Series(pd.Categorical.from_codes(codes[column.cat.codes.to_numpy()], pd.Index(distinct, dtype=object)))
