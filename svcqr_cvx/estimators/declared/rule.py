"""The tuning rule of a declared model: each open level in turn, by cross-validation, with the others held."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.tuning.cross_validation import CrossValidation
from svcqr_cvx.tuning.levels import plausible_level

STEP, MOST_STEPS = 3.0, 12
"""An automatic search moves by this factor, and at most this many times in each direction."""
EQUAL = 1e-4
"""Held-out losses this close are a tie, which the larger level wins."""


class _Walk:
    """The levels that are best so far, and the results of all that were tried."""

    def __init__(self, start: dict[str, float], validation: CrossValidation) -> None:
        self.best, self.validation, self.tried = dict(start), validation, dict[tuple[float, ...], pd.Series]()

    def along(self, name: str, values: list[float]) -> Array:
        """Moves to the best of ``values``, given in falling order, and returns their losses."""
        path = [self.best | {name: float(f"{value:.12g}")} for value in values]
        if new := [levels for levels in path if tuple(levels.values()) not in self.tried]:
            for levels, (_, row) in zip(new, self.validation.run(new).table().iterrows(), strict=True):
                self.tried[tuple(levels.values())] = row
        losses = np.array([self.tried[tuple(levels.values())]["loss"] for levels in path])
        self.best = path[int(np.argmax(losses <= losses.min() + EQUAL * abs(losses.min())))]
        return losses

    def search(self, name: str) -> None:
        """Step outwards until the loss rises on both sides or is flat above, and then take shorter steps."""
        values = [self.best[name] * STEP**power for power in (2, 1, 0, -1, -2)]
        for _ in range(MOST_STEPS):
            losses = self.along(name, values)
            lowest = losses <= losses.min() + EQUAL * abs(losses.min())
            if lowest[-1]:
                values.append(values[-1] / STEP)
            elif lowest[0] and not lowest[1]:
                values.insert(0, values[0] * STEP)
            else:
                break
        for step in (STEP**0.5, STEP**0.25):
            self.along(name, [self.best[name] * factor for factor in (step, 1, 1 / step)])


def tune(
    model: DeclaredModel, grids: Mapping[str, Array | None], search: CrossValidation
) -> tuple[dict[str, float], pd.DataFrame | None]:
    start = {k: plausible_level(model, k) if grid is None else float(grid[len(grid) // 2]) for k, grid in grids.items()}
    if not (open_levels := [name for name, grid in grids.items() if grid is None or len(grid) > 1]):
        return start, None
    walk = _Walk(start, search)
    for name in open_levels * min(len(open_levels), 2):
        if (grid := grids[name]) is None:
            walk.search(name)
        else:
            walk.along(name, grid.tolist())
    results = pd.DataFrame(list(walk.tried), columns=list(grids)).join(
        pd.DataFrame(list(walk.tried.values())).reset_index(drop=True)
    )
    return walk.best, results.assign(chosen=[key == tuple(walk.best.values()) for key in walk.tried])
