"""How much each finding moves the fit, and whether it rests on a handful of rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.memory import remember, residuals
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.results.fit import Fit

BEARINGS = "bearings"
HANDFUL, ROWS_FOR_EACH = 5, 20
"""A handful is at most so many rows, and at most one of every so many."""
OF_EVIDENCE, OF_SQUARES = 0.5, 0.75
"""It holds more than the first share of the sum of the rows' scores, and more than the second of their squares. The
first alone is true of any finding that only just passes its test."""
STANDS_OUT = 0.3
"""Rows with this share of the greatest score are named too, so that a rare level's are all named."""


class Bearings(NamedTuple):
    """By the name of an effect or a curve.

    Attributes
    ----------
    moves : for each that varies, the root mean square of what its variation adds to the fit, in the response's units
    rests_on : the labels of the rows, for each whose variation or constant effect rests on a handful
    """

    moves: dict[str, float]
    rests_on: dict[str, list[str]]


def bearings(fit: Fit) -> Bearings:
    """They are empty for a file of an earlier release."""
    if fit.source is None and BEARINGS not in fit.known:
        return Bearings({}, {})
    return Bearings(**remember(fit, BEARINGS, "summary()", lambda: _bearings(fit)))


def _bearings(fit: Fit) -> dict[str, Any]:
    data, loss, residual = fit.source.data, fit.loss, residuals(fit)
    found = Bearings({}, {})
    for name, part in _parts(fit):
        if name in fit.drawn and not _is_curve(fit, name):
            change = part
            if isinstance(loss, Paired):
                change = loss.mean(loss.anchor - residual) - loss.mean(loss.anchor - residual - part)
            found.moves[name] = float(np.sqrt(np.average(change**2, weights=data.weights)))
        scores = data.weights * part * loss.derivative(residual + part)
        if len(rows := _handful(scores, data.observations.repeats)):
            found.rests_on[name] = [str(label) for label in data.table.labels[np.sort(rows)]]
    return found._asdict()


def _parts(fit: Fit) -> Iterator[tuple[str, Array]]:
    """What each finding adds to the fit of each row, about the covariates' means."""
    data = fit.source.data
    covariates = data.covariates.tocsc() if sparse.issparse(data.covariates) else data.covariates
    centre = covariates.T @ data.weights / data.weights.sum() * fit.has_intercept

    def covariate(j: int) -> Array:
        return dense(covariates[:, [j - 1]])[:, 0] - centre[j - 1]

    for j, name in enumerate(fit.names):
        if j and fit.structure[j] == "constant" and name not in fit.drawn:
            yield name, fit.coef[j] * covariate(j)
    if not fit.drawn:
        return
    effects, bases = fit.effects(data.places), {function.name: function.basis for function in fit.standalone}
    for name in fit.drawn:
        values = effects[name].to_numpy()
        if name in bases:
            if not bases[name].axes.are_groups:
                yield name, values * bases[name].multiplies(data.places[bases[name].axes])
        elif name == fit.names[0]:
            values = effects[list(fit.names)].to_numpy() @ np.r_[1.0, centre]
            yield name, values - np.average(values, weights=data.weights)
        else:
            by = 1.0 if _is_curve(fit, name) else covariate(fit.names.index(name))
            yield name, (values - np.average(values, weights=data.weights)) * by


def _is_curve(fit: Fit, name: str) -> bool:
    """Whether it is added to the fit as a whole, and is not the variation of an effect."""
    return name != fit.names[0] and any(f.column == name and not f.by for f in fit.functions)


def _handful(scores: Array, repeats: Array) -> Array:
    """The fewest rows on which the evidence rests, or none. A row counts as often as it ``repeats``."""
    most = min(HANDFUL, int(repeats.sum()) // ROWS_FOR_EACH, len(scores) - 1)
    top = np.argpartition(-scores, most)[:most]
    top = top[np.argsort(-scores[top])]
    rests = (np.cumsum(scores[top]) > OF_EVIDENCE * scores.sum()) & (np.cumsum(repeats[top]) <= most)
    rests &= (np.cumsum(scores[top] ** 2) > OF_SQUARES * (scores @ scores)) & (scores[top] > 0)
    if not rests.any():
        return top[:0]
    return top[(np.arange(most) <= np.argmax(rests)) | (scores[top] > STANDS_OUT * scores[top[0]])]
