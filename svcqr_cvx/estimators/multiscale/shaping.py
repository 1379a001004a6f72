"""``shape="auto"``: the formula gains the curves and products that the data support."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from svcqr_cvx.checks import check_option
from svcqr_cvx.estimators.multiscale.preset import prepared
from svcqr_cvx.estimators.multiscale.rule import selected
from svcqr_cvx.estimators.staging import at_median
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import shapes_named
from svcqr_cvx.tuning.settings import Settings

MOST_ROWS = 8000
"""Shapes are judged on so many, which bounds the cost. One too faint to show there would only lengthen the formula."""
SAMPLED = f"The curves and products were chosen on {MOST_ROWS:,} of the rows, so very faint ones may be missing."


def with_supported_shapes(settings: Settings, data: Training) -> Training:
    """They are judged once for all quantiles, at the median. Given levels name those of the fit that they repeat."""
    if settings.shape is None:
        return data
    check_option("shape", settings.shape, ["auto"])
    if (levels := settings.levels) is not None:
        first = levels[0] if isinstance(levels, list | tuple) and levels else levels
        names = first if isinstance(first, Mapping) else ()
        return data.with_calls(shapes_named(data, list(map(str, names))))
    rough = replace(at_median(settings), quiet=True)  # the fit itself gives the same warnings
    rows = np.sort(np.random.default_rng(0).permutation(len(data.y))[:MOST_ROWS])
    try:
        calls, limits = selected(rough, *prepared(rough, data.take(rows))[:3], is_lenient=False).supported_shapes()
    except NoInterval:
        return data
    for limit in limits:
        settings.warn(limit)
    return data.with_calls(calls)
