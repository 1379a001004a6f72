"""Curves, step functions, tuning curves and coefficients with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.panels import Panel, plain

MOST_LABELS = 30


class Line(NamedTuple):
    """``margin`` is the half-width of a band around it, or has columns for how far that reaches down and up."""

    x: Array
    y: Array
    margin: Array | None = None
    label: str = ""


@dataclass(frozen=True, eq=False)
class Lines(Panel):
    """``chosen`` marks a place along x. With ``log``, x is a penalty level."""

    lines: Sequence[Line]
    x_name: str
    y_name: str = "effect"
    steps: bool = False
    log: bool = False
    chosen: float | None = None
    dots: bool = False

    def beside(self, others: Sequence[Panel], labels: Sequence[str]) -> list[Panel]:
        if len(self.lines) > 1 or self.log:
            return super().beside(others, labels)
        lines = [cast(Lines, panel).lines[0]._replace(label=label) for panel, label in zip(others, labels, strict=True)]
        return [replace(self, lines=lines)]

    def draw(self, figure: Any, ax: Any) -> None:
        for x, y, margin, label in self.lines:
            faint = {"color": "0.75", "linewidth": 0.7, "zorder": 1} if len(self.lines) > 10 and not label else {}
            (drawn,) = ax.plot(x, y, drawstyle="steps-mid" if self.steps else "default", label=plain(label), **faint)
            if len(x) == 1 or self.dots:
                drawn.set_marker("o")
            if margin is not None:
                step, (down, up) = "mid" if self.steps else None, np.broadcast_to(margin.T, (2, len(y)))
                ax.fill_between(x, y - down, y + up, color=drawn.get_color(), alpha=0.18, linewidth=0, step=step)
        if self.y_name in ("effect", "mean effect", "coefficient"):
            ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        if self.chosen:
            ax.axvline(self.chosen, color="0.3", linestyle="--", linewidth=1, label="chosen")
        if self.log and all((line.x > 0).all() for line in self.lines):
            ax.set_xscale("log")
            if np.ptp(np.log10(ax.get_xlim())) > 0.7:
                ax.tick_params(axis="x", which="minor", labelbottom=False)
        if self.lines and not self.log:
            space_ticks(ax, self.lines[0].x)
        ax.set_xlabel(self.x_name, parse_math=False)
        ax.set_ylabel(self.y_name, parse_math=False)
        if self.chosen or any(line.label for line in self.lines):
            ax.legend(fontsize="small", ncols=1 + (len(self.lines) > 6))


@dataclass(frozen=True, eq=False)
class Dots(Panel):
    """Coefficients, one to a row. ``intervals`` has the columns estimate, lower and upper for some of them."""

    values: pd.Series
    intervals: pd.DataFrame | None = None

    def height(self, width: float) -> float:
        return 1.3 + 0.24 * len(self.values)

    def draw(self, figure: Any, ax: Any) -> None:
        place = pd.Series(-np.arange(len(self.values)), self.values.index)
        ax.axvline(0, color="0.6", linewidth=0.7)
        ax.plot(self.values, place, "o", label="fit")
        if self.intervals is not None and len(known := self.intervals[self.intervals.index.isin(place.index)]):
            margin = (known["upper"] - known["lower"]) / 2
            ax.errorbar(known["estimate"], place[known.index], xerr=margin, fmt="|", color="0.25", label="95% interval")
            ax.legend(fontsize="small")
        ax.set_yticks(place, [plain(name) for name in place.index])
        ax.set_xlabel("coefficient")


@dataclass(frozen=True, eq=False)
class Ranked(Panel):
    """The ``values`` of some groups in rising order. ``margin`` has columns for how far a band reaches down and up."""

    values: pd.Series
    margin: Array | None = None

    def draw(self, figure: Any, ax: Any) -> None:
        order, count = np.argsort(self.values.to_numpy(), kind="stable"), len(self.values)
        values, place = self.values.iloc[order], np.arange(1, count + 1)
        ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        if self.margin is not None:
            down, up = self.margin[order].T
            ax.vlines(place, values - down, values + up, color="C0", alpha=0.3, linewidth=min(200 / count, 2))
        ax.plot(place, values, "o", markersize=float(np.clip(150 / count, 1.5, 5)))
        if count <= MOST_LABELS:
            ax.set_xticks(place, [plain(label)[:16] for label in values.index], rotation=90, fontsize="small")
        ax.set_xlabel(f"{values.index.name}, in order of effect", parse_math=False)
        ax.set_ylabel("effect")


def space_ticks(ax: Any, x: Array) -> None:
    """So that dates and long numbers do not run together."""
    from matplotlib.dates import ConciseDateFormatter

    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.locator_params(axis="x", nbins=5)


def tuning_curves(results: pd.DataFrame, levels: Sequence[str]) -> list[Panel]:
    """For each of the ``levels`` that was searched, the score along it, as near the chosen candidate as it came."""
    best, score = results[results["chosen"]].iloc[0], "loss" if "loss" in results else "criterion"
    panels: list[Panel] = []
    for name in (name for name in levels if name in results and results[name].nunique() > 1):
        others = [other for other in levels if other != name and other in results]
        distance = (results[others] != best[others]).sum(axis=1)
        groups = [rows for _, rows in results.groupby(others)] if others else [results]
        rows = min((g for g in groups if g[name].nunique() > 1), key=lambda g: distance[g.index[0]], default=results)
        rows = rows.drop_duplicates(name).sort_values(name)
        line = Line(
            rows[name].to_numpy(), rows[score].to_numpy(), rows["std_error"].to_numpy() if "std_error" in rows else None
        )
        panels.append(
            Lines("", [line], name, "held-out loss" if score == "loss" else score, log=True, chosen=float(best[name]))
        )
    return panels
