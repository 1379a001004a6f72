"""Maps of values at sites."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.grounds import GREY, HATCH, INK, Ground, Grounds
from svcqr_cvx.drawing.lines import Line, Lines
from svcqr_cvx.drawing.panels import Band, Panel, plain
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.io.geo import GEOMETRY_COLUMNS

COLOURS = "RdYlBu_r"
AXES = dict(zip(GEOMETRY_COLUMNS, [("east", "longitude"), ("north", "latitude")], strict=True))
MEANINGS = {
    "grey": "not selected",
    "hatch": "may be zero",
    "encircle": "clearly above or below the global value",
    "empty": "not in the fit",
}
"""Of the marks that a ground can make."""


def keys_of(marks: Sequence[str]) -> dict[str, Any]:
    """For a legend."""
    from matplotlib.patches import Patch

    styles: dict[str, Any] = {
        "grey": {"facecolor": GREY},
        "hatch": {"facecolor": "none", "edgecolor": "0.35", "linewidth": 0, "hatch": HATCH},
        "encircle": {"facecolor": "none", "edgecolor": INK},
        "empty": {"facecolor": "none", "edgecolor": "0.55", "linewidth": 0.5},
    }
    return {MEANINGS[name]: Patch(**styles[name]) for name in marks}


@dataclass(frozen=True, eq=False)
class Map(Panel):
    """Values on the first two of several coordinates.

    Attributes
    ----------
    centre : what the colours diverge around; by default the mean
    selected : sites outside this mask are grey
    scaled_by : the values that set the colours' range, if several maps share it
    is_smooth : whether values between the sites have a meaning
    """

    coords: Array
    axis_names: Sequence[str]
    values: Array
    lonlat: bool = False
    band: Band | None = None
    centre: float | None = None
    label: str = "effect"
    selected: Array | None = None
    scaled_by: Array | None = None
    is_smooth: bool = True
    grounds: Grounds = field(default_factory=Grounds)

    @classmethod
    def of_rows(cls, title: str, coords: Array, names: Sequence[str], values: Array, lonlat: bool, **more: Any) -> Any:
        """Rows at one place become one site, at their mean. On a single coordinate the panel is a profile."""
        first, site = distinct_rows(coords)
        values, band = np.bincount(site, values) / np.bincount(site), more.get("band")
        if coords.shape[1] == 1:
            line = Line(coords[first, 0], values, band and band.margin[first])
            return Lines(title, [line], names[0], more.get("label", "effect"), dots=not more.get("is_smooth", True))
        more |= {"band": band.at(first)} if band else {}
        more |= {"selected": more["selected"][first]} if "selected" in more else {}
        return cls(title, coords[first], names, values, lonlat, **more)

    @property
    def ground(self) -> Ground:
        return self.grounds.of(self.coords, self.lonlat, self.is_smooth)

    @property
    def limits(self) -> tuple[float, float, float]:
        """The low end, the middle and the high end of the colours. One value in fifty may lie beyond."""
        values = self.values if self.scaled_by is None else self.scaled_by
        centre = float(values.mean() if self.centre is None else self.centre)
        sizes = np.abs(values - centre)
        reach = next((r for r in (np.quantile(sizes, 0.98), sizes.max()) if r > 1e-9 * abs(centre)), abs(centre) or 1.0)
        return centre - reach, centre, centre + reach

    @property
    def marks(self) -> dict[str, Array]:
        """The sites that get each of the ``MEANINGS``."""
        marks = {} if self.selected is None else {"grey": ~self.selected}
        if self.band and self.band.significant is not None:
            marks["hatch"] = ~self.band.significant & (True if self.selected is None else self.selected)
        return marks | ({"encircle": self.band.differs} if self.band and self.band.differs is not None else {})

    def height(self, width: float) -> float:
        left, right, bottom, top = self.ground.box
        return 0.95 + 0.74 * width * float(np.clip(self.ground.aspect * (top - bottom) / (right - left), 0.3, 1.3))

    def legend(self) -> dict[str, Any]:
        return keys_of([*self.marks, *["empty"] * self.ground.has_left_out])

    def draw(self, figure: Any, ax: Any) -> None:
        from matplotlib import colors, rc_context

        ground, (low, centre, high) = self.ground, self.limits
        painted = ground.colour(ax, self.values, cmap=COLOURS, norm=colors.Normalize(low, high))
        with rc_context({"hatch.linewidth": 0.4}):
            for name, flags in self.marks.items():
                getattr(ground, name)(ax, flags)
        bar = figure.colorbar(painted, ax=ax, extend="both", shrink=0.85, pad=0.02)
        bar.set_label(plain(self.label))
        digits = int(np.clip(2 - np.floor(np.log10(high - centre)), 0, 9))
        ticks = np.linspace(low, high, 5)
        bar.set_ticks(ticks, labels=[f"{tick:z,.{digits}f}" if digits < 9 else f"{tick:z.4g}" for tick in ticks])
        bar.ax.axhline(centre, color=INK, linewidth=1)
        ax.set(xlim=ground.box[:2], ylim=ground.box[2:], aspect=ground.aspect)
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="x-small", colors="0.45")
        ax.spines[:].set_color("0.8")
        for set_label, name in zip((ax.set_xlabel, ax.set_ylabel), self.axis_names, strict=False):
            set_label(AXES.get(name, (name, name))[ground.lonlat], parse_math=False, fontsize="small", color="0.45")
