"""Step functions of one covariate."""

import numpy as np

from svcqr_cvx.arrays import Array

MOST_PLACES = 400


def nearest_value(values: Array, x: Array) -> Array:
    """The position of the nearest of the sorted ``values``: steps fall midway, and are flat beyond the ends.

    A point exactly midway goes to the lower one, whatever rounding a change of units brings.
    """
    return np.searchsorted(values[:-1] + (0.5 + 1e-6) * np.diff(values), x)


def thinned(values: list[Array]) -> list[Array]:
    """Each covariate's distinct values as a column, thinned or repeated to one length."""
    length = min(max(map(len, values), default=1), MOST_PLACES)
    return [x[np.linspace(0, len(x) - 1, length).round().astype(int), None] for x in values]
