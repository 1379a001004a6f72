"""The panels of a model's checks: points against what they should be, and bars against a limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.lines import space_ticks
from svcqr_cvx.drawing.panels import Panel, plain

LONGEST_LABEL = 28
FEWEST_BARS = 4
"""There is room for so many, so that one or two do not fill the panel."""


@dataclass(frozen=True, eq=False)
class Departures(Panel):
    """Points that should lie on the line ``expected``, or within the ``margin`` of it."""

    x: Array
    y: Array
    expected: Array
    x_name: str
    y_name: str
    margin: Array | None = None

    def draw(self, figure: Any, ax: Any) -> None:
        ax.plot(self.x, self.expected, color="0.5", linewidth=0.9)
        if self.margin is not None:
            ax.fill_between(self.x, self.expected - self.margin, self.expected + self.margin, color="0.9", linewidth=0)
        ax.plot(self.x, self.y, "o", markersize=2.5 if self.margin is None else 5)
        space_ticks(ax, self.x)
        ax.set_xlabel(self.x_name, parse_math=False)
        ax.set_ylabel(self.y_name, parse_math=False)


@dataclass(frozen=True, eq=False)
class Bars(Panel):
    """One for each label, from the top. Those beyond a ``limit`` stand out."""

    labels: Sequence[str]
    values: Array
    x_name: str
    limit: float | None = None

    def draw(self, figure: Any, ax: Any) -> None:
        place = -np.arange(len(self.values))
        is_beyond = self.values > (np.inf if self.limit is None else self.limit)
        ax.barh(place, self.values, height=0.6, color=["C3" if beyond else "C0" for beyond in is_beyond])
        ax.set_ylim(-max(len(place), FEWEST_BARS) + 0.4, 0.6)
        if self.limit is not None:
            ax.axvline(self.limit, color="0.3", linestyle="--", linewidth=1)
        ax.set_yticks(place, [plain(label[:LONGEST_LABEL]) for label in self.labels], fontsize="small")
        ax.set_xlabel(self.x_name, parse_math=False)
