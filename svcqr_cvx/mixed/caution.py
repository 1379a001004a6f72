"""From the model that tunes a fit to the one behind its errors and bands, which assumes less."""

import numpy as np

from svcqr_cvx.evidence.limits import FEWEST_CLUSTERS, NoInterval
from svcqr_cvx.mixed import reml
from svcqr_cvx.mixed.offers import Offers
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.terms import WIDE, DenseTerm
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.kinds import SmoothCurve, SmoothPair
from svcqr_cvx.terms.pieces import Piece

ROUGH_ORDER = 2.0
"""Where the data cannot tell how smooth an effect is, a fit does well to take it as smooth, but a band must not."""
BENDING = 2.0
"""A curve's variance is taken as at least this many of its own standard errors."""
BY_CHANCE = 1 / np.sqrt(2 * np.pi)
"""The mean estimate of a variance that is zero, in its standard errors, since estimates below zero count as zero."""
UNSEEN = 1e-20
"""Keeps such an error finite for a term of which the rows say nothing."""
FAINT = 1e-5
"""At this share of its first variance a term moves no fit, and its standard error is that of a variance of zero."""
REWEIGHTED_ROUNDS = 5
"""After so many, less than 1% of the pseudo-observations' change is still to come."""


def cautious_round(found: Round, offers: Offers) -> Round:
    """Of a copy of the model. Nothing is estimated again: one Newton step takes the shapes to the rougher prior."""
    model = found.model.copy()
    _check_groups(model)
    if model.order != ROUGH_ORDER and model.surfaces:
        model.order = ROUGH_ORDER
        reml.step(Round(model))
    for original, term in zip(found.places, model.dense, strict=True):
        if isinstance(
            term.piece.term, SmoothCurve | SmoothPair
        ):  # weak data often make it straight, though it may bend
            term.rescale(max(BENDING * _relative_error(found, original), 1.0))
    _add_other_ways(model, offers)
    if not model.response.is_as_fitted:  # the weights say what is to be estimated, as in a survey
        noise, model.response = model.response.noise, model.response.as_fitted()
        for _ in range(REWEIGHTED_ROUNDS):
            Round(model).absorb()
        model.response.noise = noise
    return Round(model)


def other_ways(model: WorkingModel, offers: Offers) -> list[Piece]:
    """The pieces that the model lacks, of effects that vary in it."""
    effects, names = {surface.effect for surface in model.surfaces}, model.by_piece()
    return [piece for piece in offers.pieces if piece.effects[0] in effects and piece.name not in names]


def _add_other_ways(model: WorkingModel, offers: Offers) -> None:
    """An effect that varies in one way may do so in the others too, by as much as chance would show."""
    if not (pieces := other_ways(model, offers)):
        return
    offers.enter(model, pieces)
    entered = model.dense[-len(pieces) :]
    for term in entered:
        term.rescale(FAINT)
    found = Round(model)
    for term in entered:
        term.rescale(BY_CHANCE * _relative_error(found, term))


def _check_groups(model: WorkingModel) -> None:
    if model.groups is not None and (count := model.groups.max() + 1) < FEWEST_CLUSTERS:
        raise NoInterval(f"{count} subjects or sites are too few to show what their rows share")


def _relative_error(found: Round, term: DenseTerm) -> float:
    """The standard error of a term's variance over that variance, which is √(2 / Σ df²)."""
    df = found.coefficient_df[found.places[term]][term.variances(term.logs) < WIDE]
    return float(np.sqrt(2 / (df @ df + UNSEEN)))
