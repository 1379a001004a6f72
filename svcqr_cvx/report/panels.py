"""A figure of several panels."""

import math
from typing import Any


def panel_grid(titles: list[str], width: float = 4.6, height: float = 3.4) -> tuple[Any, list[Any]]:
    """A figure, and one axes for each title. Titles are users' text, so a ``$`` in them starts no formula."""
    import matplotlib.pyplot as plt

    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, position + 1) for position in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, parse_math=False)
    return figure, axes
