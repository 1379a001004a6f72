"""Maps of values at sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.report.panels import panel_grid


def draw_maps(
    coords: Array,
    axis_names: Sequence[str],
    values: pd.DataFrame,
    title: str,
    *,
    signed: bool,
    lonlat: bool = False,
) -> Any:
    """One map for each column of ``values``, on the first two coordinates; with only one, a profile.

    ``signed`` centres the colours on zero. They span the 1st to the 99th percentile.
    """
    east, north, aspect = coords[:, 0], coords[:, min(1, coords.shape[1] - 1)], 1.0
    if lonlat:
        east = min((east, east % 360), key=np.ptp)  # keeps a region across 180° in one piece
        aspect = 1 / max(np.cos(np.radians(north.mean())), 0.1)
    shape = aspect * np.ptp(north) / np.ptp(east) if coords.shape[1] > 1 and np.ptp(east) else 0.7
    width = 7.0 if values.shape[1] == 1 else 5.0
    height = 1.0 + 0.68 * width * float(np.clip(shape, 0.4, 1.3))
    figure, axes = panel_grid([str(name) for name in values.columns], width, height)
    figure.suptitle(title, parse_math=False)
    size = float(np.clip(12_000 / len(east), 1.2, 40)) * (width / 5) ** 2
    for ax, column in zip(axes, values.to_numpy().T, strict=True):
        ax.set_xlabel(axis_names[0], parse_math=False)
        ax.locator_params(nbins=5)
        if coords.shape[1] == 1:
            ax.scatter(east, column, s=size, linewidths=0)
            continue
        low, high = np.quantile(column, [0.01, 0.99])
        if signed:
            high = max(-low, high) or np.abs(column).max() or 1.0
            low = -high
        colours = {"cmap": "RdBu_r" if signed else "viridis", "vmin": low, "vmax": high}
        dots = ax.scatter(east, north, c=column, s=size, linewidths=0, rasterized=True, **colours)
        ax.set(aspect=aspect, adjustable="datalim", facecolor="0.82" if signed else "white")
        ax.set_ylabel(axis_names[1], parse_math=False)
        figure.colorbar(dots, ax=ax, extend="both")
    return figure
