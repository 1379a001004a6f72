"""A function of two covariates, as colours on their plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.grounds import HATCH
from svcqr_cvx.drawing.lines import space_ticks
from svcqr_cvx.drawing.maps import COLOURS, keys_of
from svcqr_cvx.drawing.panels import Panel


@dataclass(frozen=True, eq=False)
class Sheet(Panel):
    """``grid`` has the ticks of both columns. The ``values`` are those of its ``seen`` cells, and so are the marks of
    those that are ``unclear``, which are hatched."""

    grid: pd.DataFrame
    seen: Array
    values: Array
    unclear: Array | None = None

    def legend(self) -> dict[str, Any]:
        return keys_of(["hatch"] * (self.unclear is not None))

    def draw(self, figure: Any, ax: Any) -> None:
        from matplotlib import rc_context

        (x, y), reach = (ticks.to_numpy() for _, ticks in self.grid.items()), np.abs(self.values).max() or 1.0
        painted = ax.pcolormesh(x, y, self._on_grid(self.values), cmap=COLOURS, vmin=-reach, vmax=reach)
        if self.unclear is not None and self.unclear.any():
            with rc_context({"hatch.linewidth": 0.4, "hatch.color": "0.35"}):
                ax.pcolor(x, y, self._on_grid(np.where(self.unclear, 0, np.nan)), hatch=HATCH, facecolor="none")
        figure.colorbar(painted, ax=ax, pad=0.02).set_label("effect")
        space_ticks(ax, x)
        ax.set_xlabel(self.grid.columns[0], parse_math=False)
        ax.set_ylabel(self.grid.columns[1], parse_math=False)

    def _on_grid(self, values: Array) -> Array:
        cells = np.full(self.seen.shape, np.nan)
        cells[self.seen] = values
        return cells.T
