"""Tests of whether each effect varies. They use a fit's rows, loss and candidates, but not its fields."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.counts import CountModel
from svcqr_cvx.inference.mixed.domain import INTERACTION, TIME, Domain, InteractionDomain, TimeDomain, with_time
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.score_test import FLIPS, Outcome
from svcqr_cvx.inference.mixed.selection import MOST_PARTS, select
from svcqr_cvx.inference.mixed.working import WorkingModel
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import TESTS, Candidate, Fit
from svcqr_cvx.terms.scaling import Scaling, robust_scale

SIGNIFICANCE = 0.05
UNTESTED = "No effect could be tested, since {}. All are taken as constant."


class Tested(NamedTuple):
    """A working model, and its parts by the columns of ``coef_at`` that are tested together.

    ``nuisance`` lets the intercept vary over every domain, since its variation could pass for that of an effect.
    """

    model: WorkingModel
    groups: dict[tuple[str, ...], list[Part]]
    nuisance: list[Part]

    @classmethod
    def of(
        cls,
        data: Training,
        loss: Loss,
        candidates: Sequence[Candidate],
        standardize: bool = True,
        used: Any = True,
        own_constant: bool = True,
    ) -> "Tested":
        """Without an intercept, a function of its own brings one, unless ``own_constant`` is False."""
        effects = [candidate.effect for candidate in candidates]
        may_vary = np.isin(np.arange(data.covariates.shape[1]) + 1, effects)
        if loss.is_paired and not isinstance(loss, Family):
            raise NoInterval("nothing is known of the variance under a loss of your own with two arguments")
        scaling = Scaling.learn(data.covariates, data.weights, may_centre=data.schema.has_intercept)
        if not standardize:  # the units of a covariate only matter to the model if its effect may vary
            scaling = Scaling(np.where(may_vary, 0.0, scaling.centre), np.where(may_vary, 1.0, scaling.scale))
        kind = CountModel if isinstance(loss, Family) else WorkingModel
        model = kind(data, scaling, loss, may_vary, used, data.schema.has_intercept or (own_constant and 0 in effects))
        intercepts, members = dict[Axes, Part](), dict[str, list[tuple[str, Part]]]()
        for candidate in candidates:
            if candidate.axes not in intercepts:
                intercepts[candidate.axes] = Part(0, _domain(data, model, candidate), model.x[:, 0])
            j, domain = candidate.effect, intercepts[candidate.axes].domain
            is_line = candidate.axes.covariate is not None and not j and len(domain.sites) == 2
            if len(domain.sites) > 1 and (j in model.free or not j) and not is_line:
                term = data.schema.encoder.covariates[j - 1].term if j else f"1 over {candidate.axes.names}"
                part = Part(j, domain, model.x[:, j]) if j else intercepts[candidate.axes]
                own = members.setdefault(f"{term} {candidate.way}", [])
                known = next((other for _, other in own if (other.effect, other.domain) == (j, domain)), part)
                own.append((candidate.label, known))
        groups = {tuple(dict(own)): list(dict.fromkeys(part for _, part in own)) for own in members.values()}
        model.domains = [part.domain for part in intercepts.values()]
        return cls(model, groups, [part for part in intercepts.values() if len(part.domain.sites) > 1])

    def select(self, significance: float, seed: int | None, n_jobs: int | None = 1) -> dict[str, Outcome]:
        """Leaves in the model the nuisance and the groups that pass."""
        outcomes = select(self.model, list(self.groups.values()), self.nuisance, significance, seed, n_jobs)
        return self.by_column(outcomes)

    def caveat(self, loss: Loss, significance: float) -> str | None:
        """Why the tests cannot answer quite what was asked, if so."""
        model: Any = self.model
        n_subjects = np.inf if model.subjects is None else len(np.unique(model.subjects))
        if significance < (least := max(1 / (1 + FLIPS), 2.0 ** (1 - n_subjects))):
            cause = f"With {n_subjects} subjects or clusters, a" if least > 1 / (1 + FLIPS) else "A"
            return f"{cause} test of variation has no p-value below {least:.2g}, so none can pass at {significance:g}."
        if getattr(model.loss, "quantile", None) != getattr(loss, "quantile", None):
            return (
                f"Of {len(model.y)} distinct rows, too few lie beyond the quantile {getattr(loss, 'quantile', ''):g} "
                f"to show how effects vary there. That was judged at the quantile {model.loss.quantile:.2g} instead."
            )
        return None

    def by_column(self, outcomes: Sequence[Outcome]) -> dict[str, Outcome]:
        return {name: outcome for names, outcome in zip(self.groups, outcomes, strict=True) for name in names}


def _domain(data: Training, model: WorkingModel, candidate: Candidate) -> Domain:
    points, rows = data.places[candidate.axes], np.flatnonzero(data.kept)
    if candidate.has_time:
        return Domain(candidate.axes, points, rows, model.distinct, placed=with_time(candidate.lonlat, points))
    kind = {TIME: TimeDomain, INTERACTION: InteractionDomain}.get(candidate.way, Domain)
    return kind(candidate.axes, points, rows, model.distinct, candidate.graph, candidate.lonlat)


def rough_fit(data: Training, candidates: Sequence[Candidate]) -> tuple[float, Array]:
    """A robust standard deviation of the errors, and the residuals of a median in which every candidate varies."""
    try:
        model, groups, _ = Tested.of(data, CheckLoss(), candidates)
    except NoInterval:
        return robust_scale(data.y, data.weights), data.y
    parts = [part for own in groups.values() for part in own][:MOST_PARTS]
    model.vary([reml.start(model, part, len(parts)) for part in parts])
    reml.estimate(model, adapt=False)
    return model.scale_of(residual := model.y - model.loo_fit), residual[model.of_row]


def as_known(candidates: Sequence[Candidate], outcomes: dict[str, Outcome]) -> dict[str, Any]:
    """In the form that a fit keeps. An effect that could not be tested, such as a collinear one, gets NaN."""
    names = list(dict.fromkeys(candidate.label for candidate in candidates))
    values: Array = np.array([outcomes.get(name, (np.nan, np.nan)) for name in names]).reshape(-1, 2)
    return {"effects": names, "statistic": values[:, 0], "p_value": values[:, 1]}


def variation_tests(fit: Fit) -> pd.DataFrame:
    def work() -> dict[str, Any]:
        if not (candidates := fit.source.candidates):
            return as_known([], {})
        tested = Tested.of(fit.source.data, fit.loss, candidates)
        if caveat := tested.caveat(fit.loss, SIGNIFICANCE):
            warnings.warn(caveat, UserWarning, stacklevel=6)
        return as_known(candidates, tested.select(SIGNIFICANCE, fit.options.random_state, fit.options.n_jobs))

    try:
        known = fit.method.tests(fit) if fit.method.tests else remember(fit, TESTS, "variation_tests()", work)
    except NoInterval as reason:
        raise NoInterval(f"There are no tests of variation: {reason}.") from None
    columns = {name: values for name, values in known.items() if name != "effects"}
    return pd.DataFrame(columns, pd.Index(known["effects"], dtype=object), copy=True)
