"""Effects that cannot be told apart: covariates and curves that the other terms explain."""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.rows import FEWEST_ROWS, MOST_COLUMNS, ROWS_PER_EFFECT, CheckedRows
from svcqr_cvx.inference.reference import ROWS_PER_COVARIATE

MOST_EXPLAINED = 0.9
"""That is a variance inflation factor of 10, the usual bar."""
MOST_ROWS = 5000
"""So many give a share near that bar to about 0.003."""
N_SPLINES = 8
"""Stand for whatever a curve could be. It is the fewest that the time model gives one."""
PARTNER = 0.3
"""A term is named beside one that it helps to explain if its part is this share of the largest, or a tenth of its
variance."""
RIDGE = 1e-9
"""Keeps the correlations of columns that are exactly collinear invertible."""
MOST_DRAWN = 12


class JudgedTerm(NamedTuple):
    """The first of its ``columns`` is what it adds to the fit. ``sources`` are the table's columns behind it."""

    name: str
    columns: Array
    sources: frozenset[str]
    is_in_fit: bool = True


def overlap(rows: CheckedRows) -> CheckOutcome:
    """The share of each term that the others explain, adjusted for their number.

    Terms that are made of the same column, such as x and x², or the levels of a factor, are not held against each
    other. They overlap by design, and are read together.
    """
    chosen = rows.sample(MOST_ROWS)
    terms = [term for term in _terms(rows, chosen) if np.ptp(term.columns[:, 0]) > 0]
    widths = [term.columns.shape[1] for term in terms]
    if len({term.sources for term in terms}) < 2:
        raise NoInterval("there are no two terms to tell apart")
    if sum(widths) > MOST_COLUMNS or len(chosen) < max(FEWEST_ROWS, ROWS_PER_EFFECT * sum(widths)):
        raise NoInterval("the design is too wide")
    correlations = _correlations(np.hstack([term.columns for term in terms]), rows.weights[chosen])
    precisions = np.linalg.inv(correlations + RIDGE * np.eye(len(correlations)))
    owner = np.repeat(np.arange(len(terms)), widths)
    shares, named = dict[str, float](), set[int]()
    for position, term in enumerate(terms):
        is_kin = np.array([bool(term.sources & other.sources) for other in terms])[owner]
        is_target = np.flatnonzero(is_kin) == np.argmax(owner == position)
        if not term.is_in_fit or is_kin.all():
            continue
        # Given the others, the kin have the inverse of their block of the precisions as their covariance.
        left = np.linalg.solve(precisions[np.ix_(is_kin, is_kin)], 1.0 * is_target)
        adjustment = (len(chosen) - 1) / (len(chosen) - 1 - np.sum(~is_kin))
        share = float(np.clip(1 - adjustment * left[is_target][0], 0, 1))
        shares[term.name] = max(share, shares.get(term.name, 0.0))
        if share > MOST_EXPLAINED:
            coefs = np.where(is_kin, 0.0, precisions[:, is_kin] @ left)
            named |= {position, *_partners(coefs, correlations, owner)}
    if not shares:
        raise NoInterval("no term of the fit has others beside it")
    worst = sorted(shares, key=shares.__getitem__, reverse=True)[:MOST_DRAWN]
    facts = {
        "names": worst,
        "shares": [shares[name] for name in worst],
        "involved": list(dict.fromkeys(terms[position].name for position in sorted(named))),
    }
    return CheckOutcome(shares[worst[0]], None, bool(named), facts)


def _terms(rows: CheckedRows, chosen: Array) -> list[JudgedTerm]:
    """Covariates that the fit dropped count too if there is room, since a twin may have taken their place."""
    fit, encoded = rows.fit, rows.data.schema.encoder.covariates
    has_room = ROWS_PER_COVARIATE * len(fit.names) <= len(chosen) and len(fit.names) <= MOST_COLUMNS // 2
    effects = np.arange(1, len(fit.names)) if has_room else fit.present[fit.present > 0]
    if len(effects) + len(rows.curves) > MOST_COLUMNS:
        raise NoInterval("the design is too wide")

    def sources_of(covariate: int) -> frozenset[str]:
        return frozenset(name for factor, _ in encoded[covariate].parts for name in factor.columns)

    curved = {function.basis.axes.covariate for function, _ in rows.curves}
    present, values = set(fit.present.tolist()), rows.covariates(effects, chosen)
    terms = [
        JudgedTerm(fit.names[j], values[:, [k]], sources_of(j - 1), j in present)
        for k, j in enumerate(effects.tolist())
        if j - 1 not in curved
    ]
    has_room = len(terms) + (N_SPLINES + 1) * len(rows.curves) <= min(MOST_COLUMNS, len(chosen) / ROWS_PER_EFFECT)
    for function, added in rows.curves:
        axes, columns = function.basis.axes, added[chosen, None]
        points = rows.data.places[axes][chosen]
        if has_room and points.shape[1] == 1 and np.ptp(points):
            splines = Splines.over(points[:, 0], N_SPLINES, len(points))
            columns = np.hstack([columns, splines.at(points[:, 0])[:, 1:]])
        sources = frozenset(name for factor in axes.factors for name in factor.columns)
        name = f"the {function.column}'s curve" if function.column == fit.names[0] else function.column
        terms.append(JudgedTerm(name, columns, sources if axes.covariate is None else sources_of(axes.covariate)))
    return terms


def _correlations(columns: Array, weights: Array) -> Array:
    centred = (columns - weights @ columns / weights.sum()) * np.sqrt(weights)[:, None]
    products = centred.T @ centred
    norms = np.sqrt(np.diag(products))
    norms = np.where(norms > 0, norms, 1.0)
    return products / np.outer(norms, norms)


def _partners(coefs: Array, correlations: Array, owner: Array) -> list[int]:
    """The terms that have a large part in a regression with these coefficients."""
    products = np.outer(coefs, coefs) * correlations * (owner[:, None] == owner)
    variances = np.bincount(owner, products.sum(axis=1))
    return np.flatnonzero(variances >= PARTNER**2 * variances.max()).tolist()
