"""From the model that tunes a fit to the one behind its errors and bands, which assumes less."""

import numpy as np

from svcqr_cvx.evidence.limits import FEWEST_CLUSTERS, NoInterval
from svcqr_cvx.mixed import reml
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.terms import WIDE, Penalised
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.kinds import SmoothCurve

ROUGH_ORDER = 2.0
"""Where the data cannot tell how smooth an effect is, a fit does well to take it as smooth, but a band must not."""
BENDING = 2.0
"""A curve's variance is taken as at least this many of its own standard errors."""
UNSEEN = 1e-20
"""Keeps that finite for a curve of which the rows say nothing."""
REWEIGHTED_ROUNDS = 5
"""After so many, less than 1% of the pseudo-observations' change is still to come."""


def cautious_round(found: Round) -> Round:
    """Of a copy of the model. Nothing is estimated again: one Newton step takes the shapes to the rougher prior."""
    model = found.model.copy()
    _check_groups(model)
    factors = [_bending(found, term) for term in found.places]
    if model.order != ROUGH_ORDER and model.surfaces:
        model.order = ROUGH_ORDER
        reml.step(Round(model))
    for term, factor in zip(model.dense, factors, strict=True):
        term.rescale(factor)
    if not model.response.is_as_fitted:  # the weights say what is to be estimated, as in a survey
        noise, model.response = model.response.noise, model.response.as_fitted()
        for _ in range(REWEIGHTED_ROUNDS):
            Round(model).absorb()
        model.response.noise = noise
    return Round(model)


def _check_groups(model: WorkingModel) -> None:
    if model.groups is not None and (count := model.groups.max() + 1) < FEWEST_CLUSTERS:
        raise NoInterval(f"{count} subjects or sites are too few to show what their rows share")


def _bending(found: Round, term: object) -> float:
    """The factor for a term's variance. Weak data often make a curve straight, and its band would then deny that it
    may bend. The variance's relative standard error is √(2 / Σ df²)."""
    if not (isinstance(term, Penalised) and isinstance(term.piece.term, SmoothCurve)):
        return 1.0
    df = found.coefficient_df[found.places[term]][term.variances(term.logs) < WIDE]
    return max(BENDING * np.sqrt(2 / (df @ df + UNSEEN)), 1.0)
