"""How each effect changes from the median to the quantiles that are staged on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.evidence.errors import AcrossQuantiles
from svcqr_cvx.inference.variation import variation_tests
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.staged import StagedFit, anchor_of

SAME, DIFFERS = "same", "differs"


class Change(NamedTuple):
    """A contrast of one effect between quantiles."""

    size: float = np.nan
    p_value: float = np.nan


def compared(staged: Sequence[StagedFit]) -> tuple[Fit, ...]:
    """The median and the quantiles that were tuned, in rising order. A dense grid would only dilute the test."""
    quantiles = [fit.quantile for fit in staged]
    tuned = [fit for fit in staged if anchor_of(fit.quantile, quantiles) == fit.quantile]
    return tuple(sorted([staged[0].median, *tuned], key=lambda fit: fit.quantile))


def changes(fits: Sequence[Fit], joint: AcrossQuantiles, p_values: Array) -> dict[str, Any]:
    """Columns for the effects of ``joint``, from the outermost of the ``fits`` on each side. ``p_values`` are those of
    being the same at all."""
    quantiles, staged = np.array([fit.quantile for fit in fits]), [fit for fit in fits if isinstance(fit, StagedFit)]
    significance = staged[0].significance
    # On a side without a quantile, the outermost is the median itself, and the contrast is zero.
    to_lower, to_upper = np.eye(len(fits))[[0, -1]] - (quantiles == 0.5)
    # An effect on the spread changes each quantile in proportion to how far out it lies, here in a normal law.
    reach = special.ndtri(quantiles)
    contrasts = to_lower, to_upper, (to_lower @ reach) * to_upper - (to_upper @ reach) * to_lower
    lower, upper, uneven = ([_change(joint, own, k) for k in range(len(joint.positions))] for own in contrasts)
    each = zip(lower, upper, uneven, p_values, strict=True)
    return {
        "lower_change": np.array([change.size for change in lower]),
        "p_lower": np.array([change.p_value for change in lower]),
        "upper_change": np.array([change.size for change in upper]),
        "p_upper": np.array([change.p_value for change in upper]),
        "p_varies": p_varies(staged, [fits[0].names[j] for j in joint.positions]),
        "verdict": [_verdict(sides, significance) if p <= significance else SAME for *sides, p in each],
    }


def p_varies(staged: Sequence[StagedFit], names: Sequence[str]) -> Array:
    """That the departure of each effect is the same everywhere, with Bonferroni's correction for the quantiles."""
    each = [variation_tests(fit.departure)["p_value"].reindex(names).to_numpy(float) for fit in staged]
    return np.minimum(len(each) * np.fmin.reduce(each), 1)


def _change(joint: AcrossQuantiles, of_quantiles: Array, effect: int) -> Change:
    if not of_quantiles.any():
        return Change()
    contrast = np.kron(of_quantiles, np.eye(len(joint.positions))[effect])
    size, variance = contrast @ joint.estimates.ravel(), contrast @ joint.covariance @ contrast
    return Change(float(size), joint.p_value(size**2 / max(variance, TINY), 1))


def _verdict(contrasts: Sequence[Change], significance: float) -> str:
    """Of an effect that is not the same at all quantiles. It acts on the spread unless it clearly does so unevenly."""
    lower, upper, uneven = contrasts
    if np.isnan(lower.size + upper.size):
        return DIFFERS
    moves_lower, moves_upper = lower.p_value <= significance, upper.p_value <= significance
    if uneven.p_value <= significance and moves_lower != moves_upper:
        return f"moves the {'upper' if moves_upper else 'lower'} tail"
    if uneven.p_value <= significance and lower.size * upper.size > 0:
        return "moves both tails" if moves_lower else DIFFERS
    return f"{'widens' if upper.size > lower.size else 'narrows'} the spread"
