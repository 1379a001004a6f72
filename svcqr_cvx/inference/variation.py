"""Tests of whether each effect varies. They use a fit's rows, loss and candidates, but not its fields."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.memory import note_limits, remember
from svcqr_cvx.io.factors import Call
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import SIGNIFICANCE, MixedFit, Outcome, Plan, fit_mixed, verdict_level
from svcqr_cvx.results.fit import TESTS, Fit
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.space_time import way_of
from svcqr_cvx.tuning.settings import Settings

UNTESTED = "No effect could be tested, since {}. All are taken as constant."
BEYOND_SHAPE, SHAPES = "p_beyond_shape", "shapes"
"""Keys of the tests that a fit keeps. The second holds what the verdicts on the first need, and is no column."""
Tabulate = Callable[[Mapping[str, Outcome]], dict[str, Any]]


def as_known(pieces: Sequence[Piece], outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    """By column, in the form that a fit keeps. One that could not be tested, such as a collinear one, gets NaN."""
    by_column = {piece.column: (np.nan, np.nan) for piece in pieces if not piece.is_random}
    by_column |= {piece.column: outcomes[piece.name] for piece in pieces if piece.name in outcomes}
    values = np.array(list(by_column.values())).reshape(-1, 2)
    return {"effects": list(by_column), "statistic": values[:, 0], "p_value": values[:, 1]}


def with_shapes(tabulate: Tabulate, mixed: MixedFit, settings: Settings, data: Training) -> dict[str, Any]:
    """The tests of the mixed model in the form that a fit keeps, and the same beside curves and products."""
    beside, explained, terms = mixed.beside_shapes, dict[str, Any](), dict[str, Call]()
    for piece in (piece for piece in mixed.pieces if piece.name in beside.explanations):
        calls, is_supported = beside.explanations[piece.name]
        terms |= {call.name: call for call in calls}
        own = explained.setdefault(str(piece.column), {"terms": [], "ways": [], "is_supported": True})
        own["terms"] = list(dict.fromkeys([*own["terms"], *(call.spelt for call in calls)]))
        own["ways"].append(way_of(piece.term))
        own["is_supported"] &= is_supported
    shapes = {
        "significance": verdict_level(settings.params.get("significance")),
        "formula": data.formula.extended(list(terms.values())).spelt,
        "explained": explained,
        "limits": beside.limits,
    }
    return tabulate(mixed.tests) | {BEYOND_SHAPE: tabulate(beside.tests)["p_value"], SHAPES: shapes}


def known_tests(fit: Fit) -> dict[str, Any]:
    """Those that come with the fit or were asked for, if any."""
    with contextlib.suppress(NoInterval):
        tests = fit.method.tests(fit) if fit.method.tests else fit.known.get(TESTS)
        return tests if isinstance(tests, dict) else {}
    return {}


def variation_tests(fit: Fit) -> pd.DataFrame:
    def work() -> dict[str, Any]:
        pieces = fit.source.functions
        if all(piece.is_random for piece in pieces):
            return as_known([], {}) | {BEYOND_SHAPE: np.empty(0)}
        plan = Plan(SIGNIFICANCE, seed=fit.options.random_state, n_jobs=fit.options.n_jobs)
        mixed = fit_mixed(fit.source.data, fit.loss, pieces, plan)
        if mixed.caveat:
            warnings.warn(mixed.caveat, UserWarning, stacklevel=6)
        note_limits(fit, mixed)
        if all(piece.axes and piece.axes.covariate is not None for piece in pieces if not piece.is_random):
            return as_known(pieces, mixed.tests)  # these test the shapes themselves
        return with_shapes(partial(as_known, pieces), mixed, fit.source.settings, fit.source.data)

    try:
        known = fit.method.tests(fit) if fit.method.tests else remember(fit, TESTS, "variation_tests()", work)
    except NoInterval as reason:
        raise NoInterval(f"There are no tests of variation: {reason}.") from None
    columns = {name: values for name, values in known.items() if name not in ("effects", SHAPES)}
    return pd.DataFrame(columns, pd.Index(known["effects"], dtype=object), copy=True)
