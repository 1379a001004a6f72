"""The levels of a model's curves and random intercepts, from the mixed model."""

from collections.abc import Sequence
from dataclasses import replace

from svcqr_cvx.checks import listing
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import MixedFit, Plan, fit_mixed
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.tuning.levels import plausible_level
from svcqr_cvx.tuning.settings import Settings

ROWS_PER_COVARIATE = 5
"""With fewer, unpenalised covariates would take over a fifth of the noise that the levels are measured against."""
MOST_BESIDE = 30
"""With more effects that may vary, only the intercept does so while the levels are estimated."""
FEW_COVARIATES = 10
"""Fewer than this stay in the mixed model however few the rows are."""


def with_random_levels(
    settings: Settings, data: Training, model: DeclaredModel, loss: Loss, functions: Sequence[Piece] | None = None
) -> DeclaredModel:
    """Estimated under this loss, beside the model's other functions or these. A refit keeps its fit's."""
    random = [piece for piece in model.pieces if piece.fixed is not None]
    if not random or "fixed" in settings.params:
        return model.with_fixed(settings.params.get("fixed", {}))
    others = [piece for piece in (model.functions if functions is None else functions) if piece.fixed is None]
    is_narrow = ROWS_PER_COVARIATE * len(model.names) <= len(data.y)
    if not is_narrow or len(others) > MOST_BESIDE:
        others = [piece for piece in others if piece.effects == (0,)]
    used = is_narrow or len(model.names) < FEW_COVARIATES
    try:
        mixed = fit_mixed(data, loss, [*random, *others], Plan(used=used, seed=settings.random_state))
    except NoInterval as reason:
        settings.warn(f"The levels of {listing(piece.name for piece in random)} are guessed, since {reason}.")
        plain = replace(model, loss=loss, y_scale=1.0)
        return model.with_fixed({piece.name: plausible_level(plain, piece.name) for piece in random})
    return tuned_by(mixed, model)


def tuned_by(mixed: MixedFit, model: DeclaredModel) -> DeclaredModel:
    levels = {piece.name: mixed.levels[piece.name].level for piece in model.pieces if piece.fixed is not None}
    return replace(model.with_fixed(levels), mixed=mixed)
