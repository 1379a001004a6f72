"""What a fit remembers of its columns: how each was read, and the values that it had."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.io import zones
from svcqr_cvx.io.matching import is_text, label_of
from svcqr_cvx.io.table import Table, as_dates, is_categorical

NUMBERS, DATES, LABELS = "numbers", "dates", "labels"
MOST_USUAL = 200
"""A table with more columns is a matrix of features, which nobody maps."""
MOST_SLACK = 0.05
"""Of the range. It only binds where the values have a wide gap."""


@dataclass(frozen=True)
class Reading:
    """How a column was read. All but the first two are known only of a text file.

    Attributes
    ----------
    kind : numbers, dates, or labels for any other text
    zone : that of its times, if they had one
    decimal, marks : its decimal mark, and which of the point and the comma its numbers had
    date_order : as in "dmy/" or "my-", the order of its dates' parts and what stood between them
    """

    kind: str = NUMBERS
    zone: str | None = None
    decimal: str | None = None
    marks: str = ""
    date_order: str | None = None

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        if as_dates(column).dtype.kind == "M" and not isinstance(column.dtype, pd.PeriodDtype):
            return cls(DATES, zones.zone_of(column))
        return cls(LABELS if is_categorical(column) or is_text(column) else NUMBERS)


class Span(NamedTuple):
    """The range of some values. A point within the ``slack`` of it is as near to them as some inside it are."""

    low: float
    high: float
    slack: float

    @classmethod
    def of(cls, values: Array) -> "Span":
        values = np.unique(values)
        slack = min(np.diff(values).max(initial=0) / 2, MOST_SLACK * np.ptp(values))
        return cls(float(values[0]), float(values[-1]), float(slack))

    def excess(self, values: Array) -> Array:
        """How far each lies outside. It is negative below the range."""
        return values - np.clip(values, self.low, self.high)

    def is_outside(self, values: Array) -> Array:
        return np.abs(self.excess(values)) > self.slack


@dataclass(frozen=True, eq=False)
class Record:
    """A fit that an earlier release saved has an empty one.

    Attributes
    ----------
    readings : of the columns that predictions need, unless all of the table was numbers
    spans : of the columns and expressions that functions are over, apart from coordinates
    ranges : the least value of each covariate, above its greatest
    usual : the middle or the commonest value of each column, for the rows of a grid
    """

    readings: dict[str, Reading] = field(default_factory=dict)
    spans: dict[str, Span] = field(default_factory=dict)
    ranges: Array | None = None
    usual: dict[str, float | str] = field(default_factory=dict)

    def zoned(self, table: Table) -> Table:
        """The table with its times in the zones of the fit's."""
        timed = {name: own.zone for name, own in self.readings.items() if own.kind == DATES and name in table.names}
        changed = {}
        for name, zone in timed.items():
            column = table.column(name)
            if zone is None and zones.zone_of(column):
                zones.warn_of_utc(name)
            elif zone and (times := as_dates(column, zone)).dtype.kind == "M":
                changed[name] = times.dt.tz_convert(zones.shown_zone(zone))
        return table.with_columns(changed)

    def export(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        readings = {name: Reading(**own) for name, own in state.get("readings", {}).items()}
        spans = {name: Span(*own) for name, own in state.get("spans", {}).items()}
        return cls(readings, spans, state.get("ranges"), state.get("usual", {}))


def usual_values(table: Table, names: Iterable[str]) -> dict[str, float | str]:
    """Each is one that the column has. Whatever is no number is given as text."""
    found, names = dict[str, float | str](), list(dict.fromkeys(names))
    for column in map(table.column, names if len(names) <= MOST_USUAL else ()):
        is_ordered = column.dtype.kind in "biufmM"
        value = column.sort_values().iloc[len(column) // 2] if is_ordered else column.value_counts().index[0]
        value = value / pd.Timedelta(days=1) if column.dtype.kind == "m" else value
        found[str(column.name)] = float(value) if column.dtype.kind in "bfm" else label_of(value)
    return found


def readings_of(table: Table, names: Iterable[str]) -> dict[str, Reading]:
    return {} if table.is_numeric_matrix() else {name: Reading.of(table.column(name)) for name in dict.fromkeys(names)}
