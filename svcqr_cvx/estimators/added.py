"""The levels of a formula's smooth curves and random intercepts, by restricted maximum likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.added import AddedDomain
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.reference import ROWS_PER_COVARIATE
from svcqr_cvx.inference.variation import Tested
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.results.fit import Candidate
from svcqr_cvx.results.solved import candidates_of
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.tuning.levels import plausible_level
from svcqr_cvx.tuning.settings import Settings

MOST_BESIDE = 30
"""With more effects that may vary, only the intercept does so while the levels are estimated."""

Added = dict[str, dict[str, float]]
"""By term: its ``level``, its degrees of freedom ``df``, and the standard deviation ``std`` of random intercepts."""


def with_added_levels(
    settings: Settings, data: Training, model: DeclaredModel, loss: Loss, candidates: Sequence[Candidate] | None = None
) -> DeclaredModel:
    """Estimated under this loss, beside the model's functions or these ``candidates``. A refit keeps its fit's."""
    if not model.added or "added" in settings.params:
        return replace(model, added=settings.params["added"]) if model.added else model
    candidates = candidates_of(model) if candidates is None else candidates
    try:
        is_narrow = ROWS_PER_COVARIATE * len(model.names) <= 2 * len(data.y)
        candidates = [c for c in candidates if not c.effect or (is_narrow and len(candidates) <= MOST_BESIDE)]
        working, groups, _ = Tested.of(data, loss, candidates, used=is_narrow or len(model.names) < 10)
    except NoInterval as reason:
        settings.warn(f"The levels of {listing(model.added)} are guessed, since {reason}.")
        plain = replace(model, loss=loss, y_scale=1.0)
        return replace(model, added={name: plausible_level(plain, name) for name in model.added})
    parts = list(dict.fromkeys(part for own in groups.values() for part in own))
    working.vary([reml.start(working, part, len(parts)) for part in parts])
    return at_levels(model, added_by(reml.estimate(working)))


def added_by(found: reml.Round) -> Added:
    model, added = found.model, Added()
    unit = model.level_of_added_variance()
    for part, df in zip(model.parts, found.df_by_part, strict=True):
        if isinstance(domain := part.domain, AddedDomain):
            variance = part.detail or float(np.exp(part.shape[0]))
            added[domain.name] = {"level": unit * domain.unit / variance, "df": float(df)}
            added[domain.name] |= {"std": float(np.sqrt(variance * found.noise))} if domain.are_groups else {}
    return added


def at_levels(model: DeclaredModel, added: Mapping[str, Mapping[str, Any]]) -> DeclaredModel:
    levels = {name: float(own["level"]) for name, own in added.items()}
    ordered = {piece.name for piece in model.pieces if piece.term.monotone}  # whose df is not that of a free curve
    described = {
        name: {key: value for key, value in own.items() if key != "level" and name not in ordered}
        for name, own in added.items()
    }
    return replace(model, added={**model.added, **levels}, described={**model.described, **described})


def hold_at(part: Part, level: float, unit: float) -> None:
    """The inverse of :func:`added_by`, where ``unit`` is the level that stands for a variance of 1."""
    variance = unit * (domain := cast(AddedDomain, part.domain)).unit / level
    part.shape, part.detail = np.log([variance, 1, 1]), variance * domain.is_sparse
