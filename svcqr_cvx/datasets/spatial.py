"""The simulation design of Hou, Meng and Tian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, check_option

ERROR_LAWS: dict[str, Callable[[np.random.Generator, Array], Array]] = {
    "normal": lambda rng, u: rng.normal(size=len(u)),
    # The asymmetric Laplace law at τ = ½ and unit scale has density exp(−|e|/2)/4.
    "laplace": lambda rng, u: rng.laplace(scale=2.0, size=len(u)),
    "t3": lambda rng, u: rng.standard_t(3, size=len(u)),
    "contaminated": lambda rng, u: rng.normal(scale=np.where(rng.random(len(u)) < 0.1, 5.0, 1.0)),
    "cauchy": lambda rng, u: rng.standard_cauchy(size=len(u)),
    "heteroskedastic": lambda rng, u: (0.5 + 0.5 * u) * rng.standard_t(3, size=len(u)),
}


class SpatialSample(NamedTuple):
    """Simulated data on a map, with its truth. It unpacks as ``X, y, coef``.

    Attributes
    ----------
    X : DataFrame
        The coordinates and the covariates.
    y : Series
        The response.
    coef : DataFrame
        The true effects at each row.
    """

    X: pd.DataFrame
    y: pd.Series
    coef: pd.DataFrame


def make_spatial(n: int = 1000, errors: str = "normal", random_state: int | None = None) -> SpatialSample:
    """Sites on the unit square, where the effects of ``x1`` and ``x3`` vary and the others do not.

    The paper leaves the fields' amplitudes unstated. Those here give the variances in its Table 1.

    Parameters
    ----------
    n : int
        The number of rows, each at a random site of its own.
    errors : {"normal", "laplace", "t3", "contaminated", "cauchy", "heteroskedastic"}
        The law of the noise. Each has median zero.
    random_state : int, optional
        The seed. By default every call gives new data.

    Returns
    -------
    X : DataFrame
        The coordinates ``u`` and ``v``, the covariates ``z1`` and ``z2`` that the paper holds constant, and its
        candidates for varying, ``x1`` to ``x4``.
    y : Series
        The response.
    coef : DataFrame
        The true effects on the median at each row, laid out like ``coef_at``.

    Examples
    --------
    >>> X, y, coef = make_spatial(200, random_state=0)
    >>> list(coef.columns[coef.nunique() > 1])
    ['x1', 'x3']
    """
    law = ERROR_LAWS[check_option("errors", errors, ERROR_LAWS)]
    rng = np.random.default_rng(random_state)
    u, v = rng.random((2, check_count("n", n)))
    covariates = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z1", "z2", "x1", "x2", "x3", "x4"])
    wave = 4.5 * (np.sin(2 * np.pi * u) * np.cos(2 * np.pi * v) + u - 0.5)
    bowl = 16.6 * ((u - 0.5) ** 2 + (v - 0.5) ** 2 - 1 / 6)
    coef = pd.DataFrame(
        {"intercept": 3.0, "z1": -1.0, "z2": 1.5, "x1": 5 + wave, "x2": 0.0, "x3": 2.5 + bowl, "x4": 0.0}
    )
    y = coef["intercept"] + (covariates * coef[covariates.columns]).sum(axis=1) + law(rng, u)
    return SpatialSample(pd.concat([pd.DataFrame({"u": u, "v": v}), covariates], axis=1), y.rename("y"), coef)
