"""Step functions of one covariate."""

import numpy as np

from svcqr_cvx.arrays import Array


def nearest_value(values: Array, x: Array) -> Array:
    """The position of the nearest of the sorted ``values``: steps fall midway, and are flat beyond the ends.

    A point exactly midway goes to the lower one, whatever rounding a change of units brings.
    """
    return np.searchsorted(values[:-1] + (0.5 + 1e-6) * np.diff(values), x)
