"""The tuning rule of the multiscale model: which effects vary and which are zero, and their levels by REML."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.estimators.added import Added, added_by, hold_at
from svcqr_cvx.estimators.multiscale.levels import Levels, entry, into_part, of_part, way_of, ways
from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.averages import Averages
from svcqr_cvx.inference.mixed.evidence import relative_error
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.score_test import Outcome, ScoreTest
from svcqr_cvx.inference.variation import Tested, as_known
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.results.fit import Candidate
from svcqr_cvx.tuning.settings import Settings

Findings = dict[str, Any]
"""The tests, each effect's degrees of freedom, and the averages with their errors."""


class Choice(NamedTuple):
    levels: Levels
    added: Added
    findings: Findings


def choose_levels(
    settings: Settings, data: Training, loss: Loss, candidates: Sequence[Candidate], factor: float
) -> Choice:
    """A level is multiplied by ``factor`` in the problem. An effect's ways of varying share its significance."""
    tested, names = Tested.of(data, loss, candidates, settings.standardize), data.schema.effect_names
    significance = settings.significance / (_count_ways(candidates) if settings.significance < 1 else 1)
    n_jobs = 1 if "position" in settings.params else settings.n_jobs  # several quantiles are the tasks themselves
    model, outcomes = tested.model, tested.select(significance, settings.random_state, n_jobs)
    settings.warn(tested.caveat(loss, significance))
    if idle := [part for part in tested.nuisance if not _stays(part, tested, outcomes, significance)]:
        model.vary([part for part in model.parts if part not in idle])
    found = reml.estimate(model) if idle else reml.Round(model)
    if lost := [name for j, name in enumerate(names) if j and j not in model.free]:
        settings.warn(f"The effects {listing(lost)} are set to zero: other columns explain theirs to seven digits.")
    terms = dict[str, list[int]]()
    for j in sorted(set(model.free.tolist()) - {0, *(part.effect for part in model.parts)}):
        terms.setdefault(data.schema.encoder.covariates[j - 1].term, []).append(j)
    averages = Averages.of(model, found.system)
    judges = averages
    if model.sharing is None and model.shared_sites is not None:
        by_site = model.with_site_intercepts()
        judges = Averages.of(by_site, reml.estimate(by_site).system)
    kept = judges.pruned(list(terms.values()), settings.significance).effects
    unit, levels = model.level_of_unit_variance() / factor, Levels()
    for j, name in enumerate(names):
        if own := [part for part in model.parts if part.effect == j and not part.domain.is_added]:
            levels[name] = entry({way_of(part): of_part(part, unit) for part in own})
        elif j and j not in kept:
            levels[name] = "zero"
    added = added_by(found) if model.added else {}
    return Choice(levels, added, _findings(found, levels, names, loss, averages) | _tests(candidates, outcomes))


def _stays(part: Part, tested: Tested, outcomes: dict[str, Outcome], significance: float) -> bool:
    """Whether the intercept varies in this way. Repeated sites can differ without a pattern, which the test does not
    look for, but detail takes up."""
    label = next((labels[0] for labels, parts in tested.groups.items() if part in parts), None)
    sites_differ = bool(part.detail) and part.domain.repeats
    return label is not None and (sites_differ or outcomes[label].p_value <= significance)


def _count_ways(candidates: Sequence[Candidate]) -> int:
    return len({candidate.way for candidate in candidates}) or 1


def _tests(candidates: Sequence[Candidate], outcomes: dict[str, Outcome]) -> Findings:
    """Where an effect may vary in several ways, each p-value has Bonferroni's correction. Its own is the least."""
    each = as_known(candidates, outcomes)
    if not any(candidate.way for candidate in candidates):
        return {"tests": each}
    count = _count_ways(candidates)
    statistics, p_values = (
        each["statistic"].reshape(-1, count),
        np.minimum(count * each["p_value"], 1).reshape(-1, count),
    )
    tests = {"effects": [candidate.column for candidate in candidates[::count]]}
    tests |= {"statistic": np.fmax.reduce(statistics, axis=1), "p_value": np.fmin.reduce(p_values, axis=1)}
    return {
        "tests": tests | {f"p_{candidate.way}": own for candidate, own in zip(candidates, p_values.T, strict=False)}
    }


def findings_at(
    levels: Levels, settings: Settings, data: Training, loss: Loss, candidates: Sequence[Candidate], factor: float
) -> Findings:
    """For levels that were given."""
    tested, names = Tested.of(data, loss, candidates, settings.standardize), data.schema.effect_names
    model, groups = tested.model, list(tested.groups.values())
    given = {part: ways(levels.get(names[part.effect])).get(way_of(part)) for parts in groups for part in parts}
    model.vary([part for part, own in given.items() if own])
    for _ in range(8):
        unit = model.level_of_unit_variance()
        for part in model.parts:
            if own := given.get(part):
                into_part(own, part, unit / factor)
            else:
                hold_at(part, levels[part.domain.name], model.level_of_added_variance())
        (found := reml.Round(model)).absorb()
    test = ScoreTest(model, settings.random_state)
    outcomes = tested.by_column([test.inside(parts, found.system) for parts in groups])
    return _findings(found, levels, names, loss) | _tests(candidates, outcomes)


def _findings(
    found: reml.Round, levels: Levels, names: tuple[str, ...], loss: Loss, averages: Averages | None = None
) -> Findings:
    """``averages`` are those of this round, if they are at hand."""
    model, errors = found.model, found.model.z - found.model.loo_fit
    if not model.is_as_fitted:
        found, averages = reml.Round(model := model.as_fitted()), None
    zeros = [j for j, name in enumerate(names) if levels.get(name) == "zero"]
    averages = (averages or Averages.of(model, found.system)).without(zeros)
    df = np.isin(np.arange(len(names)), averages.effects).astype(float)
    spare = max(len(model.y) - df.sum() - sum(found.df_by_part), 1.0)
    for part, own in zip(model.parts, found.df_by_part, strict=True):
        df[part.effect] += own * (not part.domain.is_added)
    estimates, spread = averages.in_user_units(errors * relative_error(loss) / relative_error(model.loss))
    return {
        "df": df,
        "spare": np.minimum(spare, spread.df),
        "rows": spread.rows,
        "estimates": estimates,
        "effects": averages.effects,
        "std": spread.std,
    }
