"""A figure of several panels."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from svcqr_cvx.arrays import Array

MOST_PANELS = 24


class Band(NamedTuple):
    """At each point: how far it reaches down and up, as two columns, and whether the effect is told from zero and from
    its global value. Either is None where the question has no meaning."""

    margin: Array
    significant: Array | None
    differs: Array | None = None

    def at(self, points: Any) -> "Band":
        return Band(self.margin[points], *(None if flags is None else flags[points] for flags in self[1:]))


@dataclass(frozen=True, eq=False)
class Panel:
    """Titles and labels are users' text, so a ``$`` in them must start no formula.

    A ``caption`` stands below the title.
    """

    title: str
    caption: str = field(default="", kw_only=True)

    def height(self, width: float) -> float:
        """In inches."""
        return 0.68 * width

    def draw(self, figure: Any, ax: Any) -> None:
        raise NotImplementedError

    def legend(self) -> dict[str, Any]:
        """What it adds to the figure's legend."""
        return {}

    def beside(self, others: Sequence["Panel"], labels: Sequence[str]) -> list["Panel"]:
        """Panels that compare this one, the first of ``others``, across fits."""
        return [replace(p, title=f"{p.title}, {label}".lstrip(", ")) for p, label in zip(others, labels, strict=True)]


def draw_panels(title: str, panels: Sequence[Panel], note: str = "") -> Any:
    import matplotlib.pyplot as plt

    if len(panels) > MOST_PANELS:
        title, panels = (
            f"{title} (the first {MOST_PANELS} of {len(panels)}; name others in effects)",
            panels[:MOST_PANELS],
        )
    is_map = any(hasattr(panel, "ground") for panel in panels)
    is_wide = is_map and all(panel.height(10) < 4.6 for panel in panels)
    columns = 2 if len(panels) == 4 else min(len(panels), 2 if is_wide else 3)
    rows, width = math.ceil(len(panels) / columns), (7.5 if len(panels) == 1 else 4.7) * (1.3 if is_map else 1)
    height, keys = max(panel.height(width) for panel in panels), {k: v for p in panels for k, v in p.legend().items()}
    note = textwrap.fill(note, int(14 * width * columns))
    spare = 0.4 + 0.4 * bool(keys) + 0.18 * len(note.splitlines())
    figure = plt.figure(figsize=(width * columns, height * rows + spare), layout="constrained")
    figure.suptitle(title + "\n" * 2 * bool(keys), parse_math=False)
    if keys:
        below_title = 0.5, 1 - 0.28 / figure.get_figheight()
        figure.legend(keys.values(), keys, loc="upper center", bbox_to_anchor=below_title, ncols=4, frameon=False)
    if note:
        figure.supxlabel(note, fontsize="small", parse_math=False)
    for position, panel in enumerate(panels):
        ax = figure.add_subplot(rows, columns, position + 1)
        lines = textwrap.wrap(panel.caption, int(11 * width))
        ax.set_title(panel.title, parse_math=False, pad=6 + 11 * len(lines))
        if lines:
            style: dict[str, Any] = {"ha": "center", "fontsize": "small", "color": "0.3", "parse_math": False}
            ax.annotate("\n".join(lines), (0.5, 1), (0, 4), "axes fraction", "offset points", **style)
        panel.draw(figure, ax)
    return figure


def plain(text: object) -> str:
    """Text for the places where matplotlib cannot be told to leave dollar signs alone, such as ticks and legends."""
    return str(text).replace("$", r"\$")
