"""The response of a table: numbers, counts, yes or no, or successes out of some trials."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.table import Table, as_numbers, is_categorical
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.families import BinomialLoss, Family
from svcqr_cvx.model.losses.paired import Paired

ANSWERS = {**dict.fromkeys(("yes", "y", "true", "t", "1"), 1.0), **dict.fromkeys(("no", "n", "false", "f", "0"), 0.0)}


def response_of(table: Table, response: Factor | None, y: Any, estimator: str, loss: Loss | None = None) -> Array:
    """From the formula, from ``y``, or from both if they agree, as they must when scikit-learn passes on its y."""
    if response is None or y is None:
        return read_response(table, response if y is None else y, estimator, loss)
    if not set(response.columns) <= set(table.names):
        if response.computed:
            warnings.warn(f"y is taken as the values of {response.text}, and is not transformed.", stacklevel=3)
        return read_response(table, y, estimator, loss)
    own, given = (read_response(table, source, estimator, loss) for source in (response, y))
    if not np.allclose(own, given, rtol=1e-6, atol=0):
        raise ValueError(
            f"y differs from the formula's response, {response.text}. Leave y out, or give those values: predictions "
            "are on their scale."
        )
    return own


def read_response(table: Table, y: Any, estimator: str, loss: Loss | None = None) -> Array:
    """``y`` holds the values, or is the factor of a formula that gives them."""
    if y is None:
        raise ValueError(f"{estimator} requires y to be passed, but the target y is None.")
    if isinstance(y, Factor):
        table.resolve("formula", list(dict.fromkeys(y.columns)))
        column = y.values(table)
    else:
        if isinstance(loss, BinomialLoss) and np.ndim(y) == 2 and np.shape(y)[1] == 2:
            raise ValueError("y has two columns. Give the successes as y, and name a column of X in trials.")
        if len(values := column_or_1d(y, warn=True)) != len(table):
            raise ValueError(f"X has {len(table)} rows but y has {len(values)}.")
        column = pd.Series(values, index=table.labels, name="y")
    return as_numbers(_answers(column) if isinstance(loss, BinomialLoss) and is_categorical(column) else column)


def _answers(column: pd.Series) -> pd.Series:
    words = column.astype(str).str.strip().str.lower().where(column.notna())
    if len(unknown := column[words.notna() & ~words.isin(list(ANSWERS))].astype(str).unique()):
        raise ValueError(
            f"The response {column.name!r} has the labels {listing(unknown, 4)}, and it is not clear which is a "
            f"success. Say so in the formula, as in I({column.name} == {unknown[0]!r}), or give 0 and 1."
        )
    return words.map(ANSWERS).astype(float)


def read_trials(table: Table, names: list[str]) -> Array:
    """From the column of that name, or else one for each row."""
    if not names:
        return np.ones(len(table))
    if (trials := as_numbers(table.column(names[0]))).min() < 0:
        raise ValueError(f"The trials {names[0]!r} are negative in row {listing(table.labels[trials < 0].tolist())}.")
    return trials


def with_responses(loss: Paired, table: Table, y: Array, trials: Array) -> Paired:
    """The loss of these rows, or an error that names those which it cannot take."""
    if not isinstance(loss, Family):
        return loss.at(y)
    if (y < 0).any():
        raise ValueError(
            f"The response is negative in row {listing(table.labels[y < 0].tolist())}, and loss={loss.name!r} needs "
            "counts or amounts. If those are codes for missing values, remove the rows."
        )
    if not (loss.takes_zeros or y.all()):
        raise ValueError(
            f"The response is zero in row {listing(table.labels[y == 0].tolist())}, and loss={loss.name!r} needs "
            "positive amounts. For amounts with zeros, use loss='tweedie'."
        )
    if (is_over := y > loss.highest * np.maximum(trials, 1e-300) * (1 + 1e-12)).any():
        rows = listing(table.labels[is_over].tolist())
        if (trials != 1).any():
            raise ValueError(f"The response is larger than the number of trials in row {rows}.")
        raise ValueError(
            f"The response is above 1 in row {rows}, and loss='binomial' needs yes or no, or shares. If it counts "
            "successes, name the column of trials in trials (--trials)."
        )
    trials = np.maximum(trials, 1e-300)
    return loss.at(np.minimum(y / trials, loss.highest), trials)


def offset_of(table: Table, offsets: tuple[Factor, ...], may_be_unexposed: bool = False) -> Array:
    """If the rows ``may_be_unexposed``, the log of an exposure of zero is minus infinity, and no error."""
    total = np.zeros(len(table))
    for factor in offsets:
        try:
            column = factor.values(table)
            is_unexposed = column.isin([-np.inf] * may_be_unexposed).to_numpy()
            total[~is_unexposed] += as_numbers(column[~is_unexposed])
            total[is_unexposed] = -np.inf
        except ValueError as error:
            hint = " A row with no exposure has no rate, so leave it out." * ("infinity" in str(error))
            raise ValueError(f"The offset cannot be used. {error}{hint}") from None
    return total
