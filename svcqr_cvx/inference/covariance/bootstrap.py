"""The covariance over refits with random weights."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.errors import AcrossQuantiles, Errors, at_least
from svcqr_cvx.evidence.freedom import degrees_of_freedom, effective_count, scarcity
from svcqr_cvx.evidence.limits import MOST_COLUMNS, NoInterval
from svcqr_cvx.inference.covariance.bread import MOST_ENTRIES
from svcqr_cvx.inference.covariance.density import TIES, is_in_a_heap, on_the_fit
from svcqr_cvx.inference.covariance.posterior import beside_repeats
from svcqr_cvx.inference.covariance.selected import selected_model
from svcqr_cvx.inference.memory import residuals
from svcqr_cvx.inference.resampling import replicates
from svcqr_cvx.io.observations import Observations
from svcqr_cvx.linalg.column_space import ColumnSpace, dense, rows_times
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.terms.scaling import NORMAL_SCALE, Scaling, robust_scale
from svcqr_cvx.tuning.folds import blocks

STUCK = 1e-4
"""Draws with less than this share of the variance under equal noise differ only by their solver's accuracy."""


@dataclass(frozen=True)
class Bootstrap:
    """At the fit's own penalties, or if it ``refits`` of its :func:`selected_model`. With ``in_blocks``, about 2√n
    regions of the n sites are taken as the independent observations."""

    refits: bool = False
    smooth: bool = False
    in_blocks: bool = False

    @property
    def compares_quantiles(self) -> bool:
        return not self.in_blocks

    def of(self, fit: Fit, n_boot: int) -> Errors:
        name = f"{'block ' * self.in_blocks}bootstrap of {n_boot} draws, at the chosen penalties"
        if self.refits:
            fit, name = selected_model(fit, self.smooth), f"multiplier bootstrap of {n_boot} draws"
        observations, positions = self._observations(fit), fit.present
        drawn = replicates(fit, observations, n_boot)[:, positions]
        count = np.full(len(positions), observations.count)
        df = degrees_of_freedom(fit.loss, count, count)
        found = Errors(positions, fit.coef[positions], drawn.std(axis=0, ddof=1), df, name, rows=count)
        if len(positions) <= MOST_COLUMNS:
            found = found.with_covariance(np.atleast_2d(np.cov(drawn.T)))
        if found.covariance is not None and len(positions) * fit.n_rows <= MOST_ENTRIES:
            found = _held_to_least_squares(fit, found, observations)
        return beside_repeats(fit, found._replace(refitted=self.refits and fit.source.support.is_refit))

    def _observations(self, fit: Fit) -> Observations:
        observations, sites = fit.source.data.observations, fit.sites
        if not self.in_blocks:
            return observations
        assert sites is not None
        return replace(observations, clusters=blocks(sites.points, int(2 * np.sqrt(len(sites))))[sites.of_row])

    def across(self, fits: tuple[Fit, ...], effects: Array, n_boot: int) -> AcrossQuantiles:
        """The quantiles share each draw of the weights."""
        observations = fits[0].source.data.observations
        seed = cast(int, np.random.SeedSequence(fits[0].options.random_state).entropy)
        seeded = [replace(fit, options=fit.options._replace(random_state=seed)) for fit in fits]
        drawn = np.hstack([replicates(fit, observations, n_boot)[:, effects] for fit in seeded])
        estimates = np.array([fit.coef[effects] for fit in fits])
        return AcrossQuantiles(effects, estimates, np.cov(drawn.T), min(n_boot, observations.count) - 1)


def _held_to_least_squares(fit: Fit, found: Errors, observations: Observations) -> Errors:
    """With the rows that each effect rests on, and where those are few with at least its variance under equal noise.

    No reweighting moves the fit of a level that has a single row, so a bootstrap alone would call it exact. Nor does
    any move a quantile out of a heap of ties.
    """
    assert found.covariance is not None
    data, residual = fit.source.data, residuals(fit)
    loads = _least_squares_influence(fit, found.positions) * np.sqrt(data.weights / observations.repeats)[:, None]
    rows = effective_count(loads**2, observations.repeats)
    count = rows if observations.clusters is None else effective_count(loads**2, clusters=observations.clusters)
    noise = NORMAL_SCALE * robust_scale(np.where(on_the_fit(data.y, residual), 0.0, residual), data.weights)
    if fit.loss.is_paired:
        noise = float(getattr(fit.loss, "is_whole", False))
    pooled = noise**2 * loads.T @ loads
    covariance = at_least(found.covariance, pooled, scarcity(count) * pooled.diagonal())
    is_stuck = (covariance.diagonal() < STUCK * pooled.diagonal()).any()
    if is_stuck and isinstance(fit.loss, CheckLoss) and is_in_a_heap(data.y, residual, observations.repeats):
        raise NoInterval(TIES)
    return found.with_covariance(covariance)._replace(df=degrees_of_freedom(fit.loss, rows, count), rows=rows)


def _least_squares_influence(fit: Fit, positions: Array) -> Array:
    """Of each row on each effect, for rows that were multiplied by the roots of their weights."""
    data = fit.source.data
    x = data.covariates[:, positions[1:] - 1]
    scaling = Scaling.learn(x, data.weights, may_centre=fit.has_intercept)
    variances = fit.loss.information(residuals(fit)) if isinstance(fit.loss, Family) else 1.0
    space = ColumnSpace(rows_times(data.with_intercept(scaling.apply(dense(x))), np.sqrt(data.weights * variances)))
    contrasts = scaling.contrasts(np.arange(len(positions)))
    return space.columns @ space.whitener @ (space.whitener.T @ contrasts.T)
