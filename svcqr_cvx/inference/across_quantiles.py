"""Wald tests that an effect is the same at all of the quantiles that were fitted, after Koenker and Bassett."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_option
from svcqr_cvx.evidence.errors import AcrossQuantiles, wald_statistic
from svcqr_cvx.evidence.freedom import FEW, tail_share
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.changes import changes, compared
from svcqr_cvx.inference.errors import error_methods
from svcqr_cvx.inference.memory import draws, remember
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.staged import StagedFit

ALL, MOST_DIFFERENCES = "(all)", 2000


def quantile_tests(fits: tuple[Fit, ...], errors: str | None, n_boot: int | None) -> pd.DataFrame:
    """Staged quantiles are compared with their median too. The first of the fits remembers the answer."""
    staged, first = [fit for fit in fits if isinstance(fit, StagedFit)], fits[0]
    if len(each := compared(staged) if staged else fits) < 2:
        raise ValueError("quantile_tests() needs a fit at several quantiles, such as quantile=[0.1, 0.5, 0.9].")
    methods = {name: method for name, method in error_methods(first).items() if method and method.compares_quantiles}
    name = check_option("errors", errors or next(iter(methods)), methods)
    count = draws(first, f"{_key(fits)} {name}", n_boot) if name == "bootstrap" else 0
    present = np.unique(np.concatenate([fit.present for fit in each]))[1:]

    def work() -> dict[str, Any]:
        if len(present) * len(each) > MOST_DIFFERENCES:
            raise NoInterval(f"{len(present):,} effects at {len(each)} quantiles are too many to compare")
        if not len(present):
            raise NoInterval("every effect is zero")
        joint = methods[name].across(each, present, count)
        if joint.rows * min(tail_share(fit.loss) for fit in each) < FEW / 2:
            message = f"Some effects rest on fewer than {FEW // 2} rows beyond an outer quantile, so tests are rough."
            warnings.warn(message, UserWarning, stacklevel=5)
        tests = _tests(first.names, joint)
        for key, column in changes(each, joint, tests["p_value"][:-1]).items() if staged else ():
            tests[key] = [*column, ""] if isinstance(column, list) else np.r_[column, np.nan]
        return tests

    try:
        known = dict(remember(first, f"{_key(fits)} {name} {count}", "quantile_tests()", work))
    except NoInterval as reason:
        raise NoInterval(f"There are no tests across quantiles: {reason}.") from None
    return pd.DataFrame(known, pd.Index(known.pop("effects"), dtype=object), copy=True)


def _key(fits: tuple[Fit, ...]) -> str:
    """The first of several staged quantiles has tests of its own too."""
    return "quantile tests" if len(fits) > 1 else "tests against the median"


def has_quantile_tests(fits: tuple[Fit, ...]) -> bool:
    """Whether the default ones can be had, which for a loaded fit means that they were saved."""
    return fits[0].source is not None or any(key.startswith(f"{_key(fits)} posterior") for key in fits[0].known)


def _tests(names: tuple[str, ...], joint: AcrossQuantiles) -> dict[str, Any]:
    """The last row tests all effects together. F is the Wald statistic over the number of differences."""
    steps, identity, rows = np.diff(np.eye(len(joint.estimates)), axis=0), np.eye(len(joint.positions)), []
    for chosen in (*identity[:, None], identity):
        contrasts = np.kron(steps, chosen)
        count = len(contrasts)
        statistic = wald_statistic(contrasts @ joint.estimates.ravel(), contrasts @ joint.covariance @ contrasts.T)
        rows.append((statistic / count, count, joint.p_value(statistic, count)))
    statistics, counts, p_values = np.array(rows).T
    labels = [*(names[j] for j in joint.positions), ALL]
    return {"effects": labels, "statistic": statistics, "df": counts.astype(int), "p_value": p_values}
