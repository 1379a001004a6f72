"""The tuning rule of the multiscale model: which effects vary and which are zero, and their levels by REML."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.estimators.multiscale.levels import Levels, into_part, of_part
from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.averages import Averages
from svcqr_cvx.inference.mixed.evidence import relative_error
from svcqr_cvx.inference.mixed.score_test import ScoreTest
from svcqr_cvx.inference.variation import Tested, as_known
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.results.fit import Candidate
from svcqr_cvx.tuning.settings import Settings

Findings = dict[str, Any]
"""The tests, each effect's degrees of freedom, and the averages with their errors."""


def choose_levels(
    settings: Settings, data: Training, loss: Loss, candidates: Sequence[Candidate], factor: float
) -> tuple[Levels, Findings]:
    """A level is multiplied by ``factor`` in the problem."""
    tested, names = Tested.of(data, loss, candidates, settings.standardize), data.schema.effect_names
    model, outcomes = tested.model, tested.select(settings.significance, settings.random_state)
    settings.warn(tested.caveat(loss, settings.significance))
    # Repeated sites can differ without a pattern, which the test does not look for, but detail takes up.
    sites_differ = any(part.detail and part.domain.repeats for part in tested.nuisance)
    if tested.nuisance and not (
        names[0] in outcomes and (sites_differ or outcomes[names[0]].p_value <= settings.significance)
    ):
        model.parts = [part for part in model.parts if part.effect]
        found = reml.estimate(model)
    else:
        found = reml.Round(model)
    if lost := [name for j, name in enumerate(names) if j not in model.free]:
        settings.warn(f"The effects {listing(lost)} are set to zero: other columns explain theirs to seven digits.")
    terms = dict[str, list[int]]()
    for j in sorted(set(model.free[1:].tolist()) - {part.effect for part in model.parts}):
        terms.setdefault(data.schema.encoder.covariates[j - 1].term, []).append(j)
    averages = Averages.of(model, found.system)
    judges = averages
    if model.sharing is None and model.shared_sites is not None:
        by_site = model.with_site_intercepts()
        judges = Averages.of(by_site, reml.estimate(by_site).system)
    kept = judges.pruned(list(terms.values()), settings.significance).effects
    unit = model.level_of_unit_variance() / factor
    levels: Levels = {name: "zero" for j, name in enumerate(names) if j not in kept}
    levels |= {names[part.effect]: of_part(part, unit) for part in model.parts}
    levels = {name: levels[name] for name in names if name in levels}
    return levels, _findings(found, levels, names, loss, averages) | {"tests": as_known(candidates, outcomes)}


def findings_at(
    levels: Levels, settings: Settings, data: Training, loss: Loss, candidates: Sequence[Candidate], factor: float
) -> Findings:
    """For levels that were given."""
    tested, names = Tested.of(data, loss, candidates, settings.standardize), data.schema.effect_names
    model, groups = tested.model, list(tested.groups.values())
    model.parts = [part for parts in groups for part in parts if isinstance(levels.get(names[part.effect]), dict)]
    for _ in range(8):
        unit = model.level_of_unit_variance() / factor
        for part in model.parts:
            into_part(levels[names[part.effect]], part, unit)
        (found := reml.Round(model)).absorb()
    test = ScoreTest(model, settings.random_state)
    outcomes = tested.by_column([test.inside(parts, found.system) for parts in groups])
    return _findings(found, levels, names, loss) | {"tests": as_known(candidates, outcomes)}


def _findings(
    found: reml.Round, levels: Levels, names: tuple[str, ...], loss: Loss, averages: Averages | None = None
) -> Findings:
    """``averages`` are those of this round, if they are at hand."""
    model, errors = found.model, found.model.z - found.model.loo_fit
    if not np.allclose(model.weights, model.given):
        found, averages = reml.Round(model := model.as_fitted()), None
    zeros = [j for j, name in enumerate(names) if levels.get(name) == "zero"]
    averages = (averages or Averages.of(model, found.system)).without(zeros)
    df = np.isin(np.arange(len(names)), averages.effects).astype(float)
    df[[part.effect for part in model.parts]] += found.df_by_part
    estimates, spread = averages.in_user_units(errors * relative_error(loss) / relative_error(model.loss))
    return {
        "df": df,
        "spare": np.minimum(max(len(model.y) - df.sum(), 1.0), spread.df),
        "rows": spread.rows,
        "estimates": estimates,
        "effects": averages.effects,
        "std": spread.std,
    }
