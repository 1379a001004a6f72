"""Pointwise bootstrap bands of the varying effects."""

from functools import partial
from typing import NamedTuple

import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_quantile
from svcqr_cvx.inference.bootstrap import spread
from svcqr_cvx.inference.memory import draws, remember
from svcqr_cvx.inference.sandwich import NoInterval
from svcqr_cvx.io.training import Places
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.tuning.parallel import serial_blas


class Bands(NamedTuple):
    """Frames laid out like ``coef_at``, with a column for each varying effect."""

    estimate: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    @property
    def excludes_zero(self) -> pd.DataFrame:
        return (self.lower > 0) | (self.upper < 0)


def margins(
    fit: Fit, points: tuple[Places, pd.Index] | None = None, confidence: float = 0.95, n_boot: int | None = None
) -> pd.DataFrame:
    """The half-widths of the bands at some points, by default at the fit's own."""
    factor, count = stats.norm.ppf((1 + check_quantile(confidence, "level")) / 2), draws(fit, "bands", n_boot)
    places, index = points or (fit.places, None)
    statistic = partial(_values_at, places, index, list(fit.drawn))

    def work() -> Array:
        estimate = statistic(fit)
        return spread(fit, statistic, fit.origin("bands").data.groups, count) if estimate.size else estimate

    try:
        with serial_blas():
            std = work() if points else remember(fit, f"bands {count}", "bands", work)
    except NoInterval as reason:
        raise NoInterval(f"There are no bands: {reason}.") from None
    return pd.DataFrame(factor * std, index, list(fit.drawn))


def has_bands(fit: Fit) -> bool:
    return any(key.startswith("bands") and not isinstance(value, str) for key, value in fit.known.items())


def _values_at(places: Places, index: pd.Index | None, names: list[str], fit: Fit) -> Array:
    return fit.effects(places, index)[names].to_numpy(float)
