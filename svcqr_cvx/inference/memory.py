"""Answers about a fit that are worked out once, kept in its ``known``, and saved with it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.linalg.threads import serial_blas
from svcqr_cvx.mixed import MixedFit
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import LIMITS, Fit
from svcqr_cvx.results.solved import warn_of_limits

N_BOOT, MOST_BOOT = 100, 100_000
"""The second gives a standard error to a fifth of a percent."""


def remember(fit: Fit, key: str, wanted: str, work: Callable[[], Any]) -> Any:
    """A reason why there is no interval is remembered too. ``wanted`` names the answer for a loaded fit's error."""
    if key not in fit.known:
        fit.origin(wanted)
        try:
            with serial_blas():
                fit.known[key] = work()
        except NoInterval as reason:
            fit.known[key] = str(reason)
    if isinstance(fit.known[key], str):
        raise NoInterval(fit.known[key])
    return fit.known[key]


def note_limits(fit: Fit, mixed: MixedFit) -> None:
    """Warn of whatever stopped this work short, if that is news, and keep it for the summary and the report."""
    if news := [limit for limit in mixed.limits if limit not in fit.limits]:
        fit.known[LIMITS] = [*fit.known.get(LIMITS, ()), *news]
        warn_of_limits(news)


def draws(fit: Fit, prefix: str, n_boot: int | None) -> int:
    """By default as many as last time."""
    earlier = [int(key.split()[-1]) for key in fit.known if key.startswith(f"{prefix} ")]
    return check_draws((earlier or [N_BOOT])[-1] if n_boot is None else n_boot)


def check_draws(n_boot: Any, name: str = "n_boot") -> int:
    return check_count(name, n_boot, 10, MOST_BOOT)


def residuals(fit: Fit) -> Array:
    def work() -> Array:
        data = fit.source.data
        return data.y - fit.predict(data.places, data.covariates)

    return remember(fit, "residuals", "residuals", work)


def comparable_residuals(fit: Fit) -> Array:
    """Those for maps and for Moran's I. Of counts and shares they are Pearson's."""
    if not isinstance(loss := fit.loss, Family):
        return residuals(fit)
    return remember(fit, "comparable residuals", "residuals", lambda: pearson(fit, loss, residuals(fit)))


def pearson(fit: Fit, loss: Family, residual: Array) -> Array:
    """The residuals in standard deviations. Those of a rate are the same as those of its count."""
    return loss.pearson(residual) * np.sqrt(fit.source.data.exposures / loss.dispersion)
