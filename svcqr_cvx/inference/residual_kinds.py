"""The residuals that a user asks for, by the labels of the training rows."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option
from svcqr_cvx.inference.memory import pearson, remember, residuals
from svcqr_cvx.io.row_labels import export_labels, restore_labels
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits

KINDS = ("response", "pearson", "deviance", "quantile")
LABELS, USUAL_KIND = "row labels", "usual residuals"
"""Keys of ``known``."""
LEAST_CHANCE = 1e-15
"""A chance nearer to 1 than this is lost to rounding. So quantile residuals stop at about 8, on both sides."""


def labelled_residuals(fits: Fits, kind: str | None) -> pd.Series | pd.DataFrame:
    first = fits.first
    kind = _usual_kind(first) if kind is None else check_option("kind", kind, KINDS)
    if kind != "response" and not isinstance(first.loss, Family):
        raise ValueError(
            f"kind={kind!r} needs a family of counts, shares or amounts, such as loss='poisson'. "
            f"A model {first.loss.description} has only kind='response'."
        )
    wanted = f"residuals({kind!r})"
    columns = [remember(fit, f"{kind} residuals", wanted, partial(_of_kind, fit, kind)) for fit in fits.each]
    labels = _labels(first, wanted)
    if not fits.listed:
        return pd.Series(columns[0], labels, name=kind, copy=True)
    quantiles = pd.Index([fit.quantile for fit in fits.each], name="quantile")
    # Predictions are sorted so that they never cross, which puts their residuals in falling order.
    return pd.DataFrame(-np.sort(-np.column_stack(columns), axis=1), labels, quantiles)


def _usual_kind(fit: Fit) -> str:
    if not isinstance(loss := fit.loss, Family):
        return "response"
    if fit.source is None and USUAL_KIND not in fit.known:
        return "quantile"

    def work() -> list[str]:
        return ["quantile" if has_law(loss, fit.source.data.exposures) else "pearson"]

    return remember(fit, USUAL_KIND, "residuals()", work)[0]


def _labels(fit: Fit, wanted: str) -> pd.Index:
    state = remember(fit, LABELS, wanted, lambda: export_labels(fit.source.data.table.labels))
    return restore_labels(state) if fit.source is None else fit.source.data.table.labels


def _of_kind(fit: Fit, kind: str) -> Array:
    loss, residual, exposures = fit.loss, residuals(fit), fit.source.data.exposures
    if not isinstance(loss, Paired):
        return residual
    eta = loss.anchor - residual
    response = loss.observed - loss.mean(eta)
    if kind == "response":
        return response
    assert isinstance(loss, Family)
    if kind == "pearson":
        return pearson(fit, loss, residual)
    if kind == "deviance":
        deviance = 2 * np.maximum(loss.value(residual), 0) * exposures
        return np.sign(response) * np.sqrt(deviance / loss.dispersion)
    if not has_law(loss, exposures):
        raise ValueError(
            f"kind='quantile' needs whole counts, to which the {loss.name} loss gives chances, and these responses are "
            "not whole. Use kind='pearson' or kind='deviance'."
        )
    return quantile_residuals(loss, eta, exposures, fit.options.random_state)


def has_law(loss: Family, exposures: Array) -> bool:
    """Whether the family gives the responses a distribution, and not only a mean and a variance."""
    return loss.has_dispersion or loss.is_whole or _are_rates_of_counts(loss, exposures)


def _are_rates_of_counts(loss: Family, exposures: Array) -> bool:
    return loss.link == "log" and loss.at(loss.observed, exposures).is_whole


def quantile_residuals(loss: Family, eta: Array, exposures: Array, seed: int | None) -> Array:
    """Dunn and Smyth's: Φ⁻¹(u), for a u drawn evenly between P(Y < y) and P(Y ≤ y). They are normal under the model."""
    below, at_most = loss.chances(eta, exposures)
    shares = random_stream(seed).random(len(eta))
    chances = below + shares * (at_most - below)
    return special.ndtri(np.clip(chances, LEAST_CHANCE, 1 - LEAST_CHANCE))


def random_stream(seed: int | None) -> np.random.Generator:
    """Apart from that of the bare seed, from which a user may have simulated the data."""
    return np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
