"""Standard errors and covariances of the constant effects, by the name of a method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_option, listing
from svcqr_cvx.evidence.errors import Errors
from svcqr_cvx.evidence.freedom import FEW, tail_share
from svcqr_cvx.evidence.limits import MOST_COLUMNS, NoInterval
from svcqr_cvx.inference.covariance import Bootstrap, Posterior
from svcqr_cvx.inference.memory import draws, remember
from svcqr_cvx.results.fit import Fit

SAVED_AS = ("positions", "estimate", "std", "freedom", "method", "refitted", "rows", "covariance")
"""The keys that the fields of :class:`Errors` have in a saved fit."""
BOOTSTRAP_ON_REQUEST = {"none": None, "bootstrap": Bootstrap()}
"""The methods of an estimator that has no formula for its errors."""
POSTERIOR_ON_REQUEST = {"none": None, "posterior": Posterior(), "bootstrap": Bootstrap()}


def error_methods(fit: Fit) -> Mapping[str, Any]:
    """Those of its method, or of them the ones that the fit names.

    Residuals and refits do not show how uncertain curves and random intercepts are. The posterior does.
    """
    methods = fit.method.errors
    if not fit.standalone or fit.details.get("errors"):
        return {name: methods[name] for name in fit.details.get("errors", methods)}
    has_groups = any(function.basis.axes.are_groups for function in fit.standalone)
    return {"posterior": methods.get("posterior", Posterior())} | ({} if has_groups else {"bootstrap": Bootstrap()})


def default_errors(fit: Fit, at_any_cost: bool = False) -> str:
    """The first method, or with ``at_any_cost`` the first that gives errors. A loaded fit prefers one that it holds."""
    names = [name for name in error_methods(fit) if not (at_any_cost and name == "none")]
    held = [name for name in names if name == "none" or any(key.startswith(f"errors {name} ") for key in fit.known)]
    return (held if held and fit.source is None else names)[0]


def standard_errors(fit: Fit, name: str | None = None, n_boot: int | None = None) -> Errors | None:
    """By the method of that name, or else by the fit's default. The method "none" gives None."""
    methods = error_methods(fit)
    name = check_option("errors", name or default_errors(fit), dict.fromkeys([*methods, "none"]))
    if (method := methods.get(name)) is None:
        return None
    count = draws(fit, f"errors {name}", n_boot) if isinstance(method, Bootstrap) else 0

    def work() -> dict[str, Any]:
        return dict(zip(SAVED_AS, method.of(fit, count), strict=True))

    known = remember(fit, f"errors {name} {count}", f"errors={name!r}", work)
    found = Errors(*(known[key] for key in SAVED_AS if key in known))
    unbounded = fit.details.get("unbounded", ())
    is_shown = [fit.names[j] not in unbounded and (j > 0 or fit.has_intercept) for j in found.positions]
    return found.among(np.array(is_shown, dtype=bool))


def required_errors(fit: Fit, name: str | None, n_boot: int | None) -> Errors:
    """The same for a user who asked for them, and gets an error that says why if there are none."""
    try:
        found = standard_errors(fit, name or default_errors(fit, at_any_cost=True), n_boot)
    except NoInterval as reason:
        raise NoInterval(f"There are no standard errors: {reason}.") from None
    if found is None:
        raise ValueError("errors='none' gives no standard errors.")
    return found


def covariance(fit: Fit, name: str | None, n_boot: int | None) -> pd.DataFrame:
    found = required_errors(fit, name, n_boot)
    if found.covariance is None and len(found.positions) > MOST_COLUMNS:
        raise NoInterval(f"There is no covariance of {len(found.positions):,} effects; the limit is {MOST_COLUMNS:,}.")
    if found.covariance is None:
        raise ValueError("The release that saved this fit kept its standard errors but no covariance. Fit it again.")
    names = np.array(fit.names, dtype=object)[found.positions]
    return pd.DataFrame(found.covariance, names, names, copy=True)


def caveat_of(found: Errors, fit: Fit) -> str | None:
    few = np.broadcast_to(found.rows, len(found.positions)) * tail_share(fit.loss) < FEW / 2
    if not (names := [fit.names[j] for j in found.positions[few]]):
        return None
    rows = f"{FEW // 2} rows beyond the quantile {fit.quantile:g}" if fit.quantile != 0.5 else f"{FEW} rows"
    return f"The errors of {listing(names)} rest on fewer than {rows}, so their intervals are rough."
