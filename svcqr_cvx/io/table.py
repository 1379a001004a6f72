"""One view of the ``X`` that estimators accept: a table with named columns, an array or a sparse matrix."""

import copy
import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_finite, listing, suggestion
from svcqr_cvx.io.containers import as_pandas, without_arrow
from svcqr_cvx.io.geo import GEOMETRY_COLUMNS, without_geometry
from svcqr_cvx.io.zones import localised, parsed

MOST_COLUMNS = 1_000_000
_NUMBER_LIKE = re.compile(r"\s*[-+−(]?[$€£]?\s?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s?[$€£%)]?\s*")


class Table:
    """Columns by name. Those of an array are called x0, x1 and so on.

    A GeoDataFrame's geometry becomes the two columns ``geometry``, in the coordinate system ``crs`` if one is given.
    """

    def __init__(self, X: Any, crs: str | None = None) -> None:
        self.geometry, self.is_geographic = list[str](), False
        self.crs: str | None = None
        X = as_pandas(X)
        if getattr(X, "active_geometry_name", None):
            X, self.crs, self.is_geographic = without_geometry(X, crs)
            self.geometry = list(GEOMETRY_COLUMNS)
        self.has_names = isinstance(X, pd.DataFrame) and not all(isinstance(c, Integral) for c in X.columns)
        if isinstance(X, pd.DataFrame):
            self.data, self.labels = X, X.index
        else:
            dtype = float if sparse.issparse(X) else None
            self.data = check_array(X, accept_sparse="csc", dtype=dtype, ensure_all_finite=False, input_name="X")
            self.labels = pd.RangeIndex(self.data.shape[0])
        if (width := self.data.shape[1]) > MOST_COLUMNS:
            raise ValueError(f"X has {width:,} columns; the limit is {MOST_COLUMNS:,}. Is it transposed?")
        if self.has_names:
            self.rename([str(column) for column in X.columns])
        else:
            self.rename([f"x{position}" for position in range(self.data.shape[1])])

    def __len__(self) -> int:
        return len(self.labels)

    def rename(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._position = {name: position for position, name in enumerate(self.names)}
        if len(self._position) < len(self.names):
            repeated = pd.Index(self.names)[pd.Index(self.names).duplicated()].unique()
            raise ValueError(f"More than one column is called {listing(repeated)}.")

    def take(self, rows: Array) -> "Table":
        part = Table(self.data.iloc[rows] if isinstance(self.data, pd.DataFrame) else self.data[rows])
        part.rename(self.names)
        part.labels, part.geometry, part.crs, part.is_geographic = (
            self.labels[rows],
            self.geometry,
            self.crs,
            self.is_geographic,
        )
        return part

    def with_columns(self, columns: Mapping[str, pd.Series]) -> "Table":
        """With these in place of its own of the same names."""
        if not columns:
            return self
        other = copy.copy(self)
        other.data = pd.DataFrame(self.data, self.labels if isinstance(self.data, np.ndarray) else None).copy(False)
        for name, column in columns.items():
            other.data.isetitem(self._position[name], column.array)
        return other

    def resolve(self, argument: str, keys: Any) -> list[str]:
        """The names of the columns that an argument gives by name or position, singly or as a list."""
        names = []
        for key in [keys] if isinstance(keys, str) or not np.iterable(keys) else keys:
            if isinstance(key, Integral) and not isinstance(key, bool):
                if not -len(self.names) <= int(key) < len(self.names):
                    raise ValueError(f"{argument} gives position {key}, but X has {len(self.names)} columns.")
                key = self.names[int(key)]
            if not isinstance(key, str):
                raise ValueError(f"{argument} must give names or positions of columns of X, got {key!r:.60}.")
            if key not in self._position:
                raise ValueError(f"{argument} names {key!r}, which is not a column. {suggestion(key, self.names)}")
            if key in names:
                raise ValueError(f"{argument} gives the column {key!r} twice.")
            names.append(key)
        return names

    def column(self, name: str) -> pd.Series:
        if name not in self._position:
            raise ValueError(f"The column {name!r} is missing. {suggestion(name, self.names)}")
        position = self._position[name]
        if isinstance(self.data, pd.DataFrame):
            return without_arrow(self.data.iloc[:, position].rename(name))
        values = self.data[:, [position]].toarray()[:, 0] if sparse.issparse(self.data) else self.data[:, position]
        return pd.Series(values, index=self.labels, name=name)

    def numbers(self, names: Sequence[str]) -> Array:
        """The named columns as a dense array of finite numbers."""
        return np.array([as_numbers(self.column(name)) for name in names]).reshape(len(names), len(self)).T

    def is_numeric_matrix(self) -> bool:
        if isinstance(self.data, pd.DataFrame):
            return all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in self.data.dtypes)
        return self.data.dtype.kind in "biuf"

    def matrix(self, names: Sequence[str]) -> Matrix:
        """Like :meth:`numbers` for a numeric matrix, but in one piece, and sparse if ``X`` was."""
        if not set(names) <= self._position.keys():
            return self.numbers(names)  # to name the missing one
        positions = [self._position[name] for name in names]
        if sparse.issparse(self.data):
            block = sparse.csr_array(self.data[:, positions])
            bad = block.indices[~np.isfinite(block.data)]
        else:
            block = np.asarray(self.data, dtype=float)[:, positions]
            bad = np.flatnonzero(~np.isfinite(block).all(axis=0))
        self.numbers([names[position] for position in bad[:1]])  # to name its rows
        return block


def is_categorical(column: pd.Series) -> bool:
    """Whether a column holds labels. Text that is mostly numbers does not: it holds numbers and mistakes."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    counts = column.value_counts()
    numeric = [isinstance(v, int | float | np.number) or _NUMBER_LIKE.fullmatch(str(v)) for v in counts.index]
    return bool(2 * counts[np.array(numeric, dtype=bool)].sum() < counts.sum())


def as_numbers(column: pd.Series) -> Array:
    """A column as finite floats, or an error that names it and the rows."""
    name = f"The column {column.name!r}"
    if column.dtype.kind in "cmM" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(f"{name} holds {column.dtype} values. Turn them into real numbers first.")
    numbers = column if column.dtype.kind in "biuf" else pd.to_numeric(column.astype(object), errors="coerce")
    stray = np.flatnonzero(numbers.isna().to_numpy() & column.notna().to_numpy())
    if stray.size:
        more = f" (and {stray.size - 1} more like it)" if stray.size > 1 else ""
        raise ValueError(
            f"{name} should hold numbers, but row {column.index[stray[0]]} has {column.iloc[stray[0]]!r}{more}. "
            "If it holds labels, wrap it in C() in a formula, or give it the category dtype."
        )
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    check_finite(name, values, column.index)
    return values


def as_dates(column: pd.Series, zone: str | None = None) -> pd.Series:
    """Dates, ISO text or the starts of periods as times. Those without a zone get this one. Anything else stays."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype if column.notna().all() else object)
    if column.dtype == object and column.infer_objects().dtype.name.startswith("period"):
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M" and zone and column.dt.tz is None:
        return localised(column, zone)
    if column.dtype.kind == "O" and _is_iso_text(column.dropna()[:1]) and _is_iso_text(column.dropna()):
        return parsed(column.astype(str).where(column.notna()), "ISO8601", zone)
    return column


def _is_iso_text(column: pd.Series) -> bool:
    text = pd.Series(column.unique(), dtype=object).astype(str)
    is_number = pd.to_numeric(text, errors="coerce").notna()
    return len(text) > 0 and not is_number.any() and bool(parsed(text, "ISO8601", None).notna().all())


def as_times(column: pd.Series) -> tuple[Array, bool]:
    """A column of numbers, or of dates as days since 1970, and whether it held dates."""
    if (column := as_dates(column)).dtype.kind not in "mM":
        return as_numbers(column), False
    is_date = column.dtype.kind == "M"
    since = column - pd.Timestamp(0, unit="s", tz=column.dt.tz and "UTC") if is_date else column
    return as_numbers(since / pd.Timedelta(days=1)), is_date


def as_days_or_numbers(column: pd.Series, had_dates: bool | None) -> Array:
    """An error says if it holds dates where the training data had none, or the other way round. None takes either."""
    values, has_dates = as_times(column)
    if had_dates not in (None, has_dates):
        raise ValueError(f"The column {column.name!r} must hold {'dates' if had_dates else 'numbers'}, as in training.")
    return values
