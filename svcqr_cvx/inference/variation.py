"""Tests of whether each effect varies. They use a fit's rows, loss and candidates, but not its fields."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.memory import note_limits, remember
from svcqr_cvx.mixed import Outcome, Plan, fit_mixed
from svcqr_cvx.results.fit import TESTS, Fit
from svcqr_cvx.terms.pieces import Piece

SIGNIFICANCE = 0.05
"""Each effect is tested beside the others that vary at this level."""
UNTESTED = "No effect could be tested, since {}. All are taken as constant."


def as_known(pieces: Sequence[Piece], outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """By column, in the form that a fit keeps. One that could not be tested, such as a collinear one, gets NaN."""
    by_column = {piece.column: (np.nan, np.nan) for piece in pieces if not piece.is_random}
    by_column |= {piece.column: outcomes[piece.name] for piece in pieces if piece.name in outcomes}
    values = np.array(list(by_column.values())).reshape(-1, 2)
    return {"effects": list(by_column), "statistic": values[:, 0], "p_value": values[:, 1]}


def variation_tests(fit: Fit) -> pd.DataFrame:
    def work() -> dict[str, Any]:
        pieces = fit.source.functions
        if all(piece.is_random for piece in pieces):
            return as_known([], {})
        plan = Plan(SIGNIFICANCE, seed=fit.options.random_state, n_jobs=fit.options.n_jobs)
        mixed = fit_mixed(fit.source.data, fit.loss, pieces, plan)
        if mixed.caveat:
            warnings.warn(mixed.caveat, UserWarning, stacklevel=6)
        note_limits(fit, mixed)
        return as_known(pieces, mixed.tests)

    try:
        known = fit.method.tests(fit) if fit.method.tests else remember(fit, TESTS, "variation_tests()", work)
    except NoInterval as reason:
        raise NoInterval(f"There are no tests of variation: {reason}.") from None
    columns = {name: values for name, values in known.items() if name != "effects"}
    return pd.DataFrame(columns, pd.Index(known["effects"], dtype=object), copy=True)
