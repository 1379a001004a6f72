"""Rows that move an effect by themselves."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.freedom import FEW
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.bearings import HANDFUL
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.rows import KEPT_WHOLE, CheckedRows
from svcqr_cvx.inference.residual_kinds import has_law
from svcqr_cvx.model.losses.families import Family

GREAT_MOVE = 2.0
"""In standard errors. Without such a row, the estimate would lie outside its present 95% interval."""
ALONE = 1e-10
"""A row whose leverage is this near to 1 has an effect to itself, and moves no other."""
MOST_KEPT = 30
"""The rows that are kept for the words and the panel."""


def influence(rows: CheckedRows) -> CheckOutcome:
    """Belsley, Kuh and Welsch's DFBETAS: one Newton step from the fit to that without the row, as if it had no penalty.

    An effect that varies is judged by its mean, and a curve by its size.
    """
    names, basis, whitener = rows.span
    judged = np.flatnonzero(_are_judged(rows) & whitener.any(axis=1))
    if not len(judged):
        raise NoInterval("there is no effect to move")
    scores = np.sqrt(rows.weights) * rows.slopes
    left = scores - basis @ (basis.T @ scores)
    spare = 1 - np.einsum("ij,ij->i", basis, basis)
    left_out = np.where(spare > ALONE, left / np.maximum(spare, ALONE), 0.0)
    directions = whitener[judged] / np.linalg.norm(whitener[judged], axis=1)[:, None]
    pulls = np.abs(basis @ directions.T)
    moves = pulls.max(axis=1) * np.abs(left_out) / _noise(rows, left, basis.shape[1])
    top = np.argsort(-moves, kind="stable")[:MOST_KEPT]
    facts = {
        "rows": [str(label) for label in rows.data.table.labels[top]],
        "moves": moves[top],
        "effects": [names[j] for j in judged[pulls[top].argmax(axis=1)]],
        "count": int(np.sum(moves > GREAT_MOVE)),
    }
    return CheckOutcome(float(moves[top[0]]), None, bool(moves[top[0]] > GREAT_MOVE), facts)


def _are_judged(rows: CheckedRows) -> Array:
    """Of the columns of the span. The effect of a rare level rests on its few rows, which is no news."""
    fit = rows.fit
    covariates = rows.data.covariates[:, fit.present[fit.present > 0] - 1]
    counts = np.asarray((covariates != 0).sum(axis=0)).ravel()
    return np.r_[np.ones(int(fit.has_intercept), dtype=bool), counts >= FEW, np.ones(len(rows.curves), dtype=bool)]


def _noise(rows: CheckedRows, left: Array, width: int) -> float:
    """The standard deviation of a score. A handful of the largest are left out, since far rows would hide in it."""
    loss, exposures = rows.fit.loss, rows.data.exposures
    if (quantile := rows.quantile) is not None:
        return float(np.sqrt(quantile * (1 - quantile)))
    n_kept = len(left) - min(HANDFUL, int(np.ceil((1 - KEPT_WHOLE) * len(left))))
    variance = np.partition(left**2, n_kept)[:n_kept].sum() / (n_kept - width)
    if isinstance(loss, Family) and has_law(loss, exposures):  # the largest may be all the events that there are
        variance = max(variance, loss.dispersion / exposures.mean())
    return float(np.sqrt(variance))
