"""Where the values of an effect were taken: at the rows of the data, or at places that come with them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_finite, listing
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.reading import loose
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Axes, Places

UNNAMED = "()"
"""What an index without a name is called as a column."""


class Given(NamedTuple):
    """The ``values`` of one effect, and any columns ``beside`` them."""

    name: str
    values: Array
    beside: pd.DataFrame | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Given":
        """From a number, a list, a Series or a frame whose last column has the values."""
        beside = None
        if isinstance(given, pd.DataFrame):
            beside, given = with_index(given.iloc[:, :-1]), given.iloc[:, -1]
        elif isinstance(given, pd.Series):
            beside = with_index(given.to_frame().iloc[:, :0])
        try:
            values = np.ravel(np.asarray(given, dtype=float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"The effect {name!r} must be numbers: {error}.") from None
        check_finite(f"The effect {name!r}", values)
        return cls(name, values, beside)

    def at(self, rows: Places, kept: Array) -> tuple[Places, Array]:
        """The points on each of these axes, and the values there. ``rows`` holds those of the rows in ``kept``."""
        count = len(next(iter(rows.values())))
        if len(self.values) == 1:
            return rows, np.repeat(self.values, count)
        is_by_row = len(self.values) in (count, len(kept))
        found = {axes: self._column_points(axes, is_by_row) for axes in rows}
        if all(points is not None for points in found.values()):
            return found, self.values  # type: ignore[return-value]
        if is_by_row:
            return rows, self.values if len(self.values) == count else self.values[kept]
        raise ValueError(
            f"The effect {self.name!r} has {len(self.values):,} values. It needs one, or one for each of the "
            f"{len(kept):,} rows, or the columns {listing(name for axes in rows for name in axes.names)} beside it."
        )

    def _column_points(self, axes: Axes, is_by_row: bool) -> Array | None:
        if self.beside is None:
            return None
        columns = {loose(str(name)): column for name, column in self.beside.items()}
        found = [columns.get(loose(name)) for name in axes.names]
        if len(found) == 1 and found[0] is None and (index := columns.get(UNNAMED)) is not None:
            found = [None if is_by_row and index.dtype.kind in "iuO" else index]  # those are the rows' labels
        if any(column is None for column in found):
            return None
        table = Table(pd.concat(found, axis=1, keys=axes.names))
        plain = tuple(Factor(name) for name in axes.names)  # the columns hold the values of any expressions
        return replace(axes, factors=plain, dates=None, covariate=None).read(table)


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as more columns, since it may hold the places."""
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return frame
    names = [name or (UNNAMED if frame.index.nlevels == 1 else f"({k})") for k, name in enumerate(frame.index.names)]
    return pd.concat([frame.index.to_frame(index=False).set_axis(names, axis=1), frame.reset_index(drop=True)], axis=1)


def snapped(points: Array, known: Array) -> Array:
    """Each point that is one of the ``known`` but for the digits that a file dropped, as that one."""
    known = known[distinct_rows(known)[0]]
    slack = 1e-6 * np.abs(known).max(axis=0) + 1e-300
    nearest = known[found := KDTree(known / slack).query(points / slack)[1]]
    # Far from zero, as Unix times are, the slack spans many points. It only holds if they match one for one.
    if not len(np.unique(found)) == len(known) == len(distinct_rows(points)[0]):
        slack = np.minimum(slack, 1e-4 * np.ptp(known, axis=0))
    return np.where((np.abs(nearest - points) <= slack).all(axis=1, keepdims=True), nearest, points)
