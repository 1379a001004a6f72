"""Maps of values at sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.panels import Panel


@dataclass(frozen=True, eq=False)
class Map(Panel):
    """Values on the first two coordinates; with only one, a profile. Colours span the 1st to the 99th percentile.

    ``signed`` centres the colours on zero. Sites outside the mask ``marked`` are grey, and ``meaning`` says why.
    """

    coords: Array
    axis_names: Sequence[str]
    values: Array
    lonlat: bool = False
    signed: bool = False
    marked: Array | None = None
    meaning: str = ""
    limits: Array | None = None

    def _plane(self) -> tuple[Array, Array, float]:
        east, north = self.coords[:, 0], self.coords[:, min(1, self.coords.shape[1] - 1)]
        if not self.lonlat:
            return east, north, 1.0
        east = min((east, east % 360), key=lambda v: np.ptp(v).round(6))  # keeps a region across 180° in one piece
        return east, north, 1 / max(np.cos(np.radians(north.mean())), 0.1)

    def height(self, width: float) -> float:
        east, north, aspect = self._plane()
        shape = aspect * np.ptp(north) / np.ptp(east) if self.coords.shape[1] > 1 and np.ptp(east) else 0.7
        return 0.9 + 0.68 * width * float(np.clip(shape, 0.4, 1.3))

    def draw(self, figure: Any, ax: Any) -> None:
        (east, north, aspect), values = self._plane(), self.values
        shown = np.ones(len(values), dtype=bool) if self.marked is None else self.marked
        style = {"s": float(np.clip(12_000 / len(east), 1.2, 40)), "linewidths": 0, "rasterized": True}
        ax.set_xlabel(self.axis_names[0], parse_math=False)
        ax.locator_params(nbins=4)
        upward = values if self.coords.shape[1] == 1 else north
        if not shown.all():
            ax.scatter(east[~shown], upward[~shown], c="0.8", label=self.meaning, **style)
            ax.legend(loc="lower right", fontsize="small", markerscale=np.sqrt(40 / style["s"]), handletextpad=0)
        if self.coords.shape[1] == 1:
            ax.scatter(east[shown], values[shown], **style)
            return
        low, high = np.quantile(values, [0.01, 0.99]) if self.limits is None else self.limits
        if self.signed:
            high = max(-low, high) or np.abs(values).max() or 1.0
            low = -high
        colours = {"cmap": "RdBu_r" if self.signed else "viridis", "vmin": low, "vmax": high}
        dots = ax.scatter(east[shown], north[shown], c=values[shown], **style, **colours)
        ax.set(aspect=aspect, adjustable="datalim", facecolor="0.82" if self.signed else "white")
        ax.set_ylabel(self.axis_names[1], parse_math=False)
        figure.colorbar(dots, ax=ax, extend="both")
