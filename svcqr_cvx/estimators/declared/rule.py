"""The tuning rule of a declared model: each open level in turn, by cross-validation, with the others held."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.declared.declaration import Declared
from svcqr_cvx.estimators.scaling import robust_scale
from svcqr_cvx.model.penalties.quadratic import Quadratic
from svcqr_cvx.model.penalties.variation import Fused, Variation
from svcqr_cvx.tuning.cross_validation import CrossValidation

STEP, MOST_STEPS = 3.0, 12
"""An automatic search moves by this factor, and at most this many times from where it starts."""


def plausible_level(model: Declared, name: str) -> float:
    """A level at which the penalty is about as strong as the noise in the rows that bear on one coefficient."""
    spread = robust_scale(model.y, model.weights)
    slope, guesses = float(np.abs(model.loss.derivative(np.array([-spread, spread]))).mean()), []
    for term, shape in model.shapes(name):
        squares = term.design.squares(model.weights)
        typical = float(squares.mean()) or 1.0
        if isinstance(shape, Quadratic):
            stiffness = float(np.mean(shape.roughness.matrix.diagonal())) or 1.0
            level = slope / spread * typical / stiffness * (3.0 if typical < 3 * squares.sum() / len(model.y) else 0.01)
        elif isinstance(shape, Variation):
            level = slope * np.sqrt(typical) / (abs(shape.differences).sum() / term.size or 1.0)
        else:
            level = (
                0.3
                * slope
                * np.sqrt(
                    squares.sum() if isinstance(shape, Fused) or getattr(shape, "absorbs_centring", False) else typical
                )
            )
        guesses.append(level / model.factor(shape))
    return float(np.median(guesses)) or 1.0


def tune(
    model: Declared, grids: Mapping[str, Array | None], search: Callable[[], CrossValidation]
) -> tuple[dict[str, float], pd.DataFrame | None]:
    start = {
        name: plausible_level(model, name) if grid is None else float(grid[len(grid) // 2])
        for name, grid in grids.items()
    }
    open_levels = [name for name, grid in grids.items() if grid is None or len(grid) > 1]
    if not open_levels:
        return start, None
    validation, tried, best = search(), dict[tuple[float, ...], pd.Series](), dict(start)

    def try_along(name: str, values: list[float]) -> int:
        """Moves to the best of ``values``, given in falling order, and returns its position."""
        path = [best | {name: value} for value in values]
        if new := [levels for levels in path if tuple(levels.values()) not in tried]:
            tried.update(
                zip(
                    (tuple(levels.values()) for levels in new),
                    (row for _, row in validation.run(new)[1].iterrows()),
                    strict=True,
                )
            )
        losses = np.array([tried[tuple(levels.values())]["loss"] for levels in path])
        position = int(np.argmax(losses <= losses.min() * (1 + 1e-4)))
        best[name] = values[position]
        return position

    for _ in range(2 if len(open_levels) > 1 else 1):
        for name in open_levels:
            if (grid := grids[name]) is not None:
                try_along(name, grid.tolist())
                continue
            here = round(np.log(best[name] / start[name]) / np.log(STEP))
            powers = list(range(here + 2, here - 3, -1))
            while (position := try_along(name, [start[name] * STEP**power for power in powers])) in (
                0,
                len(powers) - 1,
            ):
                losses = [
                    tried[tuple((best | {name: start[name] * STEP**power}).values())]["loss"] for power in powers[:2]
                ]
                flat = position == 0 and abs(losses[0] - losses[1]) <= 1e-4 * losses[0] and powers[-1] < here - 5
                if flat or abs(powers[position]) >= MOST_STEPS:
                    break
                # Where the penalty has flattened its term, the loss says nothing, so the way on is down.
                down = position > 0 or abs(losses[0] - losses[1]) <= 1e-4 * losses[0]
                powers = [*powers, powers[-1] - 1] if down else [powers[0] + 1, *powers]
                if len(powers) > 2 * MOST_STEPS:
                    break
    results = pd.DataFrame(list(tried), columns=list(grids)).join(
        pd.DataFrame(list(tried.values())).reset_index(drop=True)
    )
    return best, results.assign(chosen=[key == tuple(best.values()) for key in tried])
