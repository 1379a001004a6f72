"""What changes between the quantiles of a staged fit, in plain sentences."""

from collections.abc import Iterator

import pandas as pd

from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.across_quantiles import ALL, has_quantile_tests, quantile_tests
from svcqr_cvx.inference.changes import DIFFERS, SAME, compared, p_varies
from svcqr_cvx.report.cells import cell, p_in_brackets
from svcqr_cvx.report.findings import some_of
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.results.staged import StagedFit

MOST_TOLD = 10


def changes_in_words(fits: Fits) -> Iterator[tuple[str, str]]:
    """Each is a statement and its details."""
    if not (fits.staged and has_quantile_tests(fits.each)):
        return
    each, significance = compared(fits.staged), fits.staged[0].significance
    staged, over = [fit for fit in each if isinstance(fit, StagedFit)], _over(fits)
    try:
        table = quantile_tests(fits.each, None, None).drop(index=ALL)
    except NoInterval:
        return
    if fits.first.has_intercept and (p := p_varies(staged, fits.first.names[:1])[0]) <= significance:
        yield f"The spread of the response varies over {over} {p_in_brackets(p)}.", ""
    is_told = (table["verdict"] != SAME) | (table["p_varies"] <= significance)
    told = table[is_told].sort_values("p_value", kind="stable")
    for name, row in told[:MOST_TOLD].iterrows():
        details = _sizes(row, each[0].quantile, each[-1].quantile)
        if row["p_varies"] <= significance:
            details += f" That difference varies over {over} {p_in_brackets(row['p_varies'])}."
        yield _statement(str(name), row), details
    if len(rest := told.index[MOST_TOLD:]):
        yield f"{len(rest):,} more effects change with the quantile:", f"{some_of(list(rest))}."
    if len(same := table.index[~is_told]):
        yield "No change with the quantile was found for", f"{some_of(list(same))}."


def _over(fits: Fits) -> str:
    return "space or time" if fits.schema.roles.get("time") else "space"


def _statement(name: str, row: pd.Series) -> str:
    tested = p_in_brackets(row["p_value"])
    if row["verdict"] == SAME:
        return f"On average, no change with the quantile was found for {name} {tested}."
    if row["verdict"] == DIFFERS:
        return f"The effect of {name} changes with the quantile {tested}."
    return f"More {name} {row['verdict']} {tested}."


def _sizes(row: pd.Series, lowest: float, highest: float) -> str:
    sides = {lowest: row["lower_change"], highest: row["upper_change"]}
    words = [
        f"{cell(abs(float(size)), digits=3)} {'higher' if size > 0 else 'lower'} at the {quantile:g} quantile"
        for quantile, size in sides.items()
        if quantile != 0.5
    ]
    return f"Against the median, its effect is {' and '.join(words)}."
