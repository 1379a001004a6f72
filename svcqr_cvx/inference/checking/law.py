"""Whether the responses scatter as their family says: its dispersion, and its zeros."""

import numpy as np
from scipy import special, stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.freedom import effective_count
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.calibration import LEAST_MISS
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.rows import CheckedRows
from svcqr_cvx.inference.residual_kinds import LEAST_CHANCE, has_law, quantile_residuals
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import TUNING, VERDICTS, Fit
from svcqr_cvx.terms.kriged import SharedBasis

MOST_ROWS = 5000
"""So many give a variance to 2% and a share to 0.7%, which is finer than any fault that is reported."""
MISJUDGED = 1.1**2
"""A variance that is off by this factor puts a standard deviation off by a tenth."""
DRAWN_POINTS = 200


def dispersion(rows: CheckedRows) -> CheckOutcome:
    """The measure is Pearson's. The test is of the variance of quantile residuals, which holds at small means too."""
    loss, chosen, copies = _sampled(rows)
    eta, exposures = rows.fitted[chosen], rows.data.exposures[chosen]
    normal = quantile_residuals(loss, eta, exposures, rows.fit.options.random_state)
    variance = np.average(normal**2, weights=copies)
    ratio = np.average(loss.pearson(loss.anchor - eta) ** 2 * exposures, weights=copies) / loss.dispersion
    # A fit draws near its rows. Where it is not known how near, each side gets the benefit of the doubt.
    least, most = _degrees_of_freedom(rows.fit)
    n_rows = rows.data.counts.sum()
    is_over = variance > 1 - least / n_rows
    left = 1 - (least if is_over else most) / n_rows
    ratio /= left if left > 0 else 1.0
    df = left * float(effective_count(copies))
    tail = stats.chi2.sf if is_over else stats.chi2.cdf
    p_value = min(2 * tail(df * variance / left, df), 1.0) if df >= 1 else 1.0
    is_large = ratio > MISJUDGED if is_over else ratio < 1 / MISJUDGED
    return CheckOutcome(float(ratio), float(p_value), bool(is_large), _against_normal(normal))


def _against_normal(values: Array) -> dict[str, Array]:
    """The points of a quantile plot. They are evenly spaced, so the tails are shown in full."""
    shares = special.ndtr(np.linspace(-4, 4, DRAWN_POINTS))
    ranks = np.unique(np.round(shares * (len(values) - 1)).astype(int))
    return {"x": special.ndtri((ranks + 0.5) / len(values)), "y": np.sort(values)[ranks]}


def zeros(rows: CheckedRows) -> CheckOutcome:
    """Among all rows, and among the half where they are least likely. A family that estimates its spread matches the
    number of zeros, and shows an excess only by where they are."""
    loss, chosen, copies = _sampled(rows)
    if not loss.takes_zeros:
        raise NoInterval("the family has no zeros")
    of_zeros = loss.at(np.zeros(len(chosen)), loss.trials)
    chances = of_zeros.chances(rows.fitted[chosen], rows.data.exposures[chosen])[1]
    is_zero, is_unlikely = loss.observed == 0, chances <= np.median(chances)
    of_all = _excess(is_zero, chances, copies, is_half=False)
    of_half = _excess(is_zero[is_unlikely], chances[is_unlikely], copies[is_unlikely], is_half=True)
    return of_all if of_all.fails() or not of_half.fails() else of_half


def _excess(is_zero: Array, chances: Array, copies: Array, is_half: bool) -> CheckOutcome:
    """By the binomial law that has the mean and variance of the number of zeros. The p-value allows for two tests."""
    seen = float(np.average(is_zero, weights=copies))
    expected = float(np.average(chances, weights=copies))
    count, p_value = float(effective_count(copies)), 1.0
    if seen > expected:
        expected = max(expected, LEAST_CHANCE)
        chance = max(np.average(chances**2, weights=copies) / expected, LEAST_CHANCE)
        failures = max(count * (expected / chance - seen) + 1, 1.0)
        p_value = min(2 * float(special.betainc(count * seen, failures, chance)), 1.0)
    facts = {"seen": seen, "expected": expected, "is_half": is_half}
    return CheckOutcome(seen - expected, p_value, seen - expected > LEAST_MISS, facts)


def _sampled(rows: CheckedRows) -> tuple[Family, Array, Array]:
    """The loss at some of the rows, their positions, and their weights apart from exposure."""
    loss, data = rows.fit.loss, rows.data
    if not isinstance(loss, Family) or loss.is_yes_or_no or not has_law(loss, data.exposures):
        raise NoInterval("the loss says nothing of the scatter that could be wrong")
    chosen = rows.sample(MOST_ROWS)
    return loss.take(chosen), chosen, (data.weights / data.exposures)[chosen]


def _degrees_of_freedom(fit: Fit) -> tuple[float, float]:
    """The fewest and the most that the fit may have. A function that no mixed model tuned may use every coefficient."""
    tuned = fit.known[TUNING].df if TUNING in fit.known else {}
    known = len(fit.present) + sum(tuned.values())
    has_tuned_maps = TUNING in fit.known and VERDICTS in fit.details
    others = [
        function
        for function in fit.functions
        if isinstance(function.basis, SharedBasis) or not (has_tuned_maps or function.name in tuned)
    ]
    return known, known + sum(int(np.count_nonzero(function.coefs)) for function in others)
