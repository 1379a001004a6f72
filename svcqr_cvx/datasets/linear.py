"""The simulation designs of Man, Pan, Tan and Zhou, and step functions for their additive model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, check_option, check_quantile

LAWS = {"normal": stats.norm(scale=np.sqrt(2)), "t1.5": stats.t(1.5), "t3": stats.t(3)}


class Sample(NamedTuple):
    """Simulated data with its truth. It unpacks as ``X, y, coef``.

    Attributes
    ----------
    X : DataFrame
        The covariates, with any coordinates, times or subjects.
    y : Series
        The response.
    coef : Series, DataFrame or TrueEffects
        The true effects, in the form that the function which made the sample describes.
    """

    X: pd.DataFrame
    y: pd.Series
    coef: Any


def autoregressive(rng: np.random.Generator, n: int, p: int, rho: float) -> Array:
    """Standard normal rows whose columns j and k have the correlation rho^|j − k|."""
    shocks = rng.normal(size=(n, p))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=1)


def numbered(x: Array, first: int = 1) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"x{j + first}" for j in range(x.shape[1])])


def make_linear(
    n: int = 500,
    p: int = 250,
    design: str = "sparse",
    errors: str = "normal",
    quantile: float = 0.5,
    random_state: int | None = None,
) -> Sample:
    """y = 4 + x'β + (1 + x_p / 2)(ε − its quantile), on correlated normal covariates.

    Parameters
    ----------
    n : int
        The number of rows.
    p : int
        The number of covariates. The three designs need at least 19, 99 and 50.
    design : {"sparse", "dense", "group"}
        Which covariates have effects: ten among the first 19 columns; the first 99, each with 0.8; or five of 15
        groups, whose labels are in ``X.attrs["groups"]``.
    errors : {"normal", "t1.5", "t3"}
        The law of ε: normal with variance 2, or Student's t with 1.5 or 3 degrees of freedom.
    quantile : float
        The quantile of y that the true coefficients describe.
    random_state : int, optional
        The seed. By default every call gives new data.

    Returns
    -------
    X : DataFrame
        The covariates ``x1``, ``x2`` and so on.
    y : Series
        The response.
    coef : Series
        The true intercept and coefficients.
    """
    least = {"sparse": 19, "dense": 99, "group": 50}
    check_count("p", p, least[check_option("design", design, least)])
    rng, law, beta = np.random.default_rng(random_state), LAWS[check_option("errors", errors, LAWS)], np.zeros(p)
    if design == "group":
        groups = np.r_[np.repeat(np.arange(5), [5, 5, 10, 10, 10]), 5 + np.arange(p - 40) * 10 // (p - 40)]
        X = numbered(
            np.sqrt(0.4) * rng.normal(size=(check_count("n", n), p))
            + np.sqrt(0.6) * rng.normal(size=(n, 15))[:, groups]
        )
        X.attrs["groups"], beta[:40] = groups.tolist(), np.array([2, 1.6, -2, 1, 0.6])[groups[:40]]
    else:
        X = numbered(autoregressive(rng, check_count("n", n), p, 0.7))
        if design == "dense":
            beta[:99] = 0.8
        else:
            beta[:19:2] = [1.8, 1.6, 1.4, 1.2, 1, -1, -1.2, -1.4, -1.6, -1.8]
    x, noise = X.to_numpy(), law.rvs(n, random_state=rng) - law.ppf(check_quantile(quantile))
    return Sample(
        X,
        pd.Series(4 + x @ beta + (0.5 * x[:, -1] + 1) * noise, name="y"),
        pd.Series(np.r_[4, beta], ["intercept", *X]),
    )


def make_additive(n: int = 500, p: int = 10, errors: str = "t3", random_state: int | None = None) -> Sample:
    """Uniform covariates, of which the first three act through steps and the fourth through a sine.

    The paper of the fused additive model has no simulation of it, so this design is our own.

    Parameters
    ----------
    n : int
        The number of rows.
    p : int
        The number of covariates, which is at least 4. Those after the fourth have no effect.
    errors : {"normal", "t1.5", "t3"}
        The law of the noise: normal with variance 2, or Student's t with 1.5 or 3 degrees of freedom.
    random_state : int, optional
        The seed. By default every call gives new data.

    Returns
    -------
    X : DataFrame
        The covariates ``x1``, ``x2`` and so on, each between −1 and 1.
    y : Series
        The response.
    coef : DataFrame
        Each covariate's true contribution to each row.
    """
    rng, law = np.random.default_rng(random_state), LAWS[check_option("errors", errors, LAWS)]
    x, parts = rng.uniform(-1, 1, (check_count("n", n), check_count("p", p, 4))), np.zeros((n, p))
    parts[:, :4] = np.c_[
        2 * np.sign(x[:, 0]), 2 * (abs(x[:, 1]) < 0.5) - 1, np.floor(2 * x[:, 2]) + 0.5, np.sin(np.pi * x[:, 3])
    ]
    return Sample(numbered(x), pd.Series(parts.sum(axis=1) + law.rvs(n, random_state=rng), name="y"), numbered(parts))
