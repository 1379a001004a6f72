"""What each check measures, and what to do when it fails."""

from svcqr_cvx.inference.checking.influence import GREAT_MOVE
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.report.cells import cell, in_words
from svcqr_cvx.report.findings import MOST_NAMED
from svcqr_cvx.results.fit import Fit

MEASURES = {
    "dispersion": "variance over the family's",
    "zeros": "share of zeros, less the expected",
    "bend": "bend in standard deviations",
    "space": "Moran's I",
    "time": "correlation at nearby times",
    "basis": "correlation along a curve",
    "overlap": "share that other terms explain",
    "influence": "largest move in standard errors",
}
OVERDISPERSED = {
    "poisson": "The default errors allow for that, but the Poisson law does not. Try loss='negative_binomial'.",
    "binomial": "The default errors allow for that, but the binomial law does not. Look for a missing term, or add "
    "re() for what the trials of a row share.",
}


def finding(name: str, outcome: CheckOutcome, fit: Fit) -> str:
    """Of a check that failed."""
    return WORDS[name](outcome, fit)


def _dispersion(outcome: CheckOutcome, fit: Fit) -> str:
    size = f"their variance is {cell(outcome.value, digits=2)} times what the model says"
    if outcome.value < 1:
        return (
            f"The responses are underdispersed: {size}. Its errors may be too wide. Look for a limit on the response, "
            "such as a number of trials, or for a fit that follows its rows too closely."
        )
    advice = OVERDISPERSED.get(getattr(fit.loss, "name", ""), "Look for far responses, or try another family.")
    return f"The responses are overdispersed: {size}. {advice}"


def _zeros(outcome: CheckOutcome, fit: Fit) -> str:
    seen, expected = outcome.facts["seen"], outcome.facts["expected"]
    rows = "the half of the rows where they are least likely" if outcome.facts["is_half"] else "the responses"
    is_poisson = getattr(fit.loss, "name", "") == "poisson"
    first = "Try loss='negative_binomial'. If they remain, fit" if is_poisson else "Fit"
    return (
        f"There are too many zeros: {seen:.0%} of {rows}, against {expected:.0%} under the model. {first} "
        "whether a response is zero with loss='binomial', and the other rows by themselves."
    )


def _bend(outcome: CheckOutcome, fit: Fit) -> str:
    advice = "Give a covariate a curve with s(), or add a product of two"
    advice += "." if fit.loss.is_paired else ", or transform the response."
    if outcome.facts["is_share"]:
        shares = outcome.facts["y"]
        return (
            f"The share of rows below the fit changes with the fitted value, between {shares.min():.0%} and "
            f"{shares.max():.0%}, where it should be {100 * fit.quantile:g}%. {advice}"
        )
    return f"The residuals bend with the fitted value, by {outcome.value:.2f} of their standard deviation. {advice}"


def _space(outcome: CheckOutcome, fit: Fit) -> str:
    advice = "Let the intercept vary over space, as the multiscale model does."
    if fit.sites is not None:
        advice = "Look for a missing covariate, or give the map more basis functions or a lighter penalty."
    return (
        f"Neighbouring residuals are alike (Moran's I is {outcome.value:.2f}). The model misses some pattern in space, "
        f"so its intervals may be too narrow. {advice}"
    )


def _time(outcome: CheckOutcome, fit: Fit) -> str:
    name = outcome.facts["name"]
    return (
        f"Residuals that are near in {name} are alike (their correlation is {outcome.value:.2f}). The model misses "
        f"some pattern in time, so its intervals may be too narrow. Add a trend or a season, as with s({name}), or "
        "make periods the clusters."
    )


def _basis(outcome: CheckOutcome, fit: Fit) -> str:
    name, size = outcome.facts["name"], outcome.facts["size"]
    subject, argument = (name, "k") if outcome.facts["is_in_formula"] else (f"the curve of {name}", "n_basis")
    return (
        f"The basis of {subject} may be too small: the residuals have a pattern along it that is finer than its {size} "
        f"functions (their correlation is {outcome.value:.2f}). Give it more, as with {argument}={2 * size}. If that "
        "changes nothing, its penalty is too heavy or the noise is correlated."
    )


def _overlap(outcome: CheckOutcome, fit: Fit) -> str:
    share = "over 99%" if outcome.value > 0.99 else f"{outcome.value:.0%}"
    return (
        f"The effects of {_some(outcome.facts['involved'])} are hard to tell apart: other terms explain {share} of "
        f"{outcome.facts['names'][0]}. Predictions do not suffer, but each effect alone is uncertain. Drop or combine "
        "some, or read them together."
    )


def _influence(outcome: CheckOutcome, fit: Fit) -> str:
    labels, count = influential_rows(outcome), outcome.facts["count"]
    move = f"the effect of {outcome.facts['effects'][0]} by about {cell(outcome.value, digits=2)} standard errors"
    if count == 1:
        return f"Row {labels[0]} has great influence: it moves {move}. Check its values, and fit again without it."
    return (
        f"Rows {_some(labels, count)} have great influence: row {labels[0]} alone moves {move}. Check their values, "
        "and fit again without them."
    )


def influential_rows(outcome: CheckOutcome) -> list[str]:
    pairs = zip(outcome.facts["rows"], outcome.facts["moves"], strict=True)
    return [label for label, move in pairs if move > GREAT_MOVE]


def _some(names: list[str], count: int = 0) -> str:
    rest = (count or len(names)) - MOST_NAMED
    return in_words([*names[:MOST_NAMED], *[f"{rest:,} more"] * (rest > 0)])


WORDS = {
    "dispersion": _dispersion,
    "zeros": _zeros,
    "bend": _bend,
    "space": _space,
    "time": _time,
    "basis": _basis,
    "overlap": _overlap,
    "influence": _influence,
}
