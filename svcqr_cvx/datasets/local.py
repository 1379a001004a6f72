"""The simulation designs of Wang, Xu and Yan, and of Brooks, Zhu and Lu."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, check_number, check_option, check_quantile
from svcqr_cvx.datasets.linear import Sample, autoregressive, numbered


def _lattice(side: int) -> tuple[Array, Array]:
    v, u = np.divmod(np.arange(check_count("side", side, 2) ** 2), side)
    return u / (side - 1), v / (side - 1)


def _sample(u: Array, v: Array, x: pd.DataFrame, coef: pd.DataFrame, noise: Array) -> Sample:
    y = coef["intercept"] + (x * coef[x.columns]).sum(axis=1) + noise
    return Sample(pd.concat([pd.DataFrame({"u": u, "v": v}), x], axis=1), y.rename("y"), coef)


def make_gw(
    model: str = "I",
    rho: float = 0.0,
    errors: str = "normal",
    quantile: float = 0.5,
    side: int = 21,
    random_state: int | None = None,
) -> Sample:
    """The designs of GWQlasso, on a lattice over the unit square. The paper's X₁ is the intercept.

    Parameters
    ----------
    model : {"I", "II"}
        In I the intercept and ``x2`` vary, two effects are constant and two zero. In II ``x3`` varies too.
    rho : float
        The correlation of neighbouring covariates.
    errors : {"normal", "t3", "contaminated", "logistic"}
        The law of the noise. "contaminated" is standard normal, but ten times as large in a tenth of the rows.
    quantile : float
        The quantile of y that the true effects describe. The noise is shifted to be zero there.
    side : int
        The number of sites along each side of the lattice, which has one row at each site.
    random_state : int, optional
        The seed. By default every call gives new data.

    Returns
    -------
    X : DataFrame
        The coordinates ``u`` and ``v``, and the covariates ``x2`` to ``x6``.
    y : Series
        The response.
    coef : DataFrame
        The true effects at each row, laid out like ``coef_at``.
    """
    rng, (u, v), laws = (
        np.random.default_rng(random_state),
        _lattice(side),
        {"normal": stats.norm(), "t3": stats.t(3), "logistic": stats.logistic()},
    )
    x = numbered(autoregressive(rng, len(u), 5, check_number("rho", rho)), first=2)
    if check_option("errors", errors, [*laws, "contaminated"]) == "contaminated":
        grid = np.linspace(-60, 60, 24001)
        shift = np.interp(check_quantile(quantile), 0.9 * stats.norm.cdf(grid) + 0.1 * stats.norm.cdf(grid / 10), grid)
        noise = rng.normal(scale=np.where(rng.random(len(u)) < 0.1, 10, 1)) - shift
    else:
        noise = laws[errors].rvs(len(u), random_state=rng) - laws[errors].ppf(check_quantile(quantile))
    if check_option("model", model, ["I", "II"]) == "I":
        doppler = sum(np.sqrt(s * (1 - s)) * np.sin(np.pi * (1 + 2**-2.2) / (2 * (s + 2**-2.2))) for s in (u, v))
        effects = [10 * doppler, 3 * np.sin(np.pi * u) * np.sin(2 * np.pi * v), 4.0, 3.0, 0.0, 0.0]
    else:
        bump, waves = np.exp(1 - 2 * ((u - 0.5) ** 2 + (v - 0.5) ** 2)), np.sin(2 * np.pi * u) * np.sin(2 * np.pi * v)
        effects = [4 * bump, 5 * waves, 6 * (u**2 + v**2), 4.0, 3.0, 0.0]
    return _sample(u, v, x, pd.DataFrame(dict(zip(["intercept", *x], effects, strict=True))), noise)


def make_lagr(
    surface: str = "step", rho: float = 0.0, variance: float = 0.25, side: int = 30, random_state: int | None = None
) -> Sample:
    """The designs of LAGR: five Gaussian random fields on a lattice, of which only ``x1`` has an effect.

    Parameters
    ----------
    surface : {"step", "gradient", "parabola"}
        The shape of the effect of ``x1``: a steep ramp from 0 to 1 across the middle, an even rise along ``u``, or a
        dome.
    rho : float
        The correlation of any two covariates.
    variance : float
        The variance of the normal errors.
    side : int
        The number of sites along each side of the lattice, which is at most 70.
    random_state : int, optional
        The seed. By default every call gives new data.

    Returns
    -------
    X : DataFrame
        The coordinates ``u`` and ``v`` on the unit square, and the covariates ``x1`` to ``x5``.
    y : Series
        The response.
    coef : DataFrame
        The true effects at each row, laid out like ``coef_at``.
    """
    if side > 70:
        raise ValueError(f"side is {side}; the limit is 70, since the covariates' covariance is dense.")
    rng, (u, v) = np.random.default_rng(random_state), _lattice(side)
    surfaces = {"step": np.clip(5 * u - 2, 0, 1), "gradient": u, "parabola": 1 - 2 * ((u - 0.5) ** 2 + (v - 0.5) ** 2)}
    mixing = np.linalg.cholesky((1 - check_number("rho", rho)) * np.eye(5) + rho)
    x = numbered(_field_factor(side) @ rng.normal(size=(len(u), 5)) @ mixing.T)
    coef = pd.DataFrame(0.0, x.index, ["intercept", *x]).assign(x1=surfaces[check_option("surface", surface, surfaces)])
    return _sample(u, v, x, coef, np.sqrt(check_number("variance", variance)) * rng.normal(size=len(u)))


@cache
def _field_factor(side: int) -> Array:
    points = np.column_stack(_lattice(side))
    return np.linalg.cholesky(np.exp(-cdist(points, points) / 0.1))
