"""The posterior covariance of each effect's constant or average value, and which of the constants are zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.evidence.errors import Errors, at_least, wald_p_value, wald_statistic
from svcqr_cvx.evidence.freedom import degrees_of_freedom, effective_count
from svcqr_cvx.io.observations import covariance_of_sums
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.terms import Kriged, Waves
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.kinds import Intercepts, SharedIntercepts

ENOUGH_ROWS = 30
"""So many rows give their own variance to about a quarter. Beyond them, the noise of all counts for less and less."""
PRIOR_GRID = 2.0 ** np.arange(-2, 30, 0.25)
"""Of the effects' variance over that of a usual estimate. At the least, a fit keeps a fifth of such an estimate."""


class Groups(NamedTuple):
    """Random intercepts. ``df`` is what the rows tell of their ``variance``, in degrees of freedom.

    ``sums`` has a row for each group, and holds the sums of the influence over its rows.
    """

    variance: float
    df: float
    sums: Array


@dataclass(frozen=True, eq=False)
class Averages:
    """For the ``effects`` that have a constant. Each estimate is the sum over the rows of ``influence`` times z.

    Attributes
    ----------
    posterior : their covariance in units of the noise. It allows for the fields, and for what they may hide.
    alike : numbers the rows that may share more than the model says, such as those of a site; or None
    """

    model: WorkingModel
    effects: Array
    influence: Array
    posterior: Array
    groups: tuple[Groups, ...]
    alike: Array | None

    @classmethod
    def of(cls, found: Round, shared_sites: Array | None) -> Self:
        model, rows, precision = found.model, found.model.rows, found.blocks.precision
        contrasts = _contrasts(found)
        with_rows, of_details = _detail_means(found)
        u, theta = model.solve(found.system, with_rows, contrasts)
        groups = []
        for term, place in found.places.items():
            if isinstance(term.piece.term, Intercepts | SharedIntercepts):
                own = np.eye(len(precision), term.size, -place.start)
                followed = own[place] - precision[place] * found.system.solve_dense(own)[place]
                groups.append(Groups(1 / precision[place][0], np.sum(followed**2) + TINY, term.table.values.T @ u))
        explained = contrasts.T @ theta + with_rows.T @ u
        posterior = of_details - (explained + explained.T) / 2
        return cls(
            model, rows.free, u, posterior, tuple(groups), shared_sites if model.groups is None else model.groups
        )

    def without(self, effects: Sequence[int]) -> Self:
        """The same, given that some are zero."""
        gone = np.isin(self.effects, effects)
        shares = np.linalg.solve(self.posterior[np.ix_(gone, gone)], self.posterior[np.ix_(gone, ~gone)])

        def given(columns: Array) -> Array:
            return columns[:, ~gone] - columns[:, gone] @ shares

        return replace(
            self,
            effects=self.effects[~gone],
            influence=given(self.influence),
            posterior=given(self.posterior[~gone]),
            groups=tuple(own._replace(sums=given(own.sums)) for own in self.groups),
        )

    def _variance_df(self, contrasts: Array) -> Array:
        """Satterthwaite's, for not knowing the variances of the random intercepts."""
        whole = np.einsum("ij,ij->i", contrasts @ self.posterior, contrasts)
        doubt = np.zeros(len(contrasts))
        for variance, df, sums in self.groups:
            share = variance * ((sums @ contrasts.T) ** 2).sum(axis=0) / whole
            doubt += share**2 / df
        return np.divide(1, doubt, out=np.full(len(doubt), np.inf), where=doubt > TINY)

    @cached_property
    def of_terms(self) -> Array:
        """The part of the covariance that comes from the random terms, and not from the noise of single rows."""
        response, influence = self.model.response, self.influence
        return response.noise * _positive_part(self.posterior - influence.T @ (influence / response.weights[:, None]))

    @property
    def of_functions(self) -> Array:
        """The same without the noise that the rows of a cluster share, which stays in the residuals of a fit."""
        if (shared := self.model.shared) is None:
            return self.of_terms
        sums = summing(shared.groups) @ self.influence
        return _positive_part(self.of_terms - self.model.response.noise * shared.variance * sums.T @ sums)

    def prior_variance(self, effects: Sequence[int]) -> float:
        """That of some effects, if they were drawn around zero, by the likelihood of their estimates."""
        response, own = self.model.response, np.isin(self.effects, effects)
        values, vectors = np.linalg.eigh(self._covariance(response.errors)[np.ix_(own, own)])
        squares, candidates = (response.z @ self.influence[:, own] @ vectors) ** 2, PRIOR_GRID * np.median(values)
        totals = np.maximum(values, TINY) + candidates[:, None]
        return float(candidates[np.argmin(np.sum(np.log(totals) + squares / totals, axis=1))])

    def _covariance(self, errors: Array) -> Array:
        """The posterior's, with the noise's part taken from each row's own ``errors``, as in a sandwich."""
        return self.of_terms + self._of_noise(errors)

    def _of_noise(self, errors: Array) -> Array:
        """Where it rests on a few rows, as for a rare category, it is not let fall below what the noise of all gives.
        Nor does it fall below what the likelihood of counts gives, or the sums over rows that are alike."""
        response, copies = self.model.response, self.model.rows.copies

        def covariance(deviations: Array, groups: Array | None = None) -> Array:
            return covariance_of_sums(self.influence * deviations[:, None], copies, groups)

        spread = np.sqrt(response.variances * np.ones(len(errors)))
        residuals = np.sqrt(1 - response.leverage) * errors
        own = covariance(residuals)
        pooled = np.mean((residuals / spread) ** 2) * covariance(spread)
        rows = effective_count((self.influence * spread[:, None]) ** 2 / copies[:, None], copies)
        trust = np.minimum(ENOUGH_ROWS / rows, 1)
        found = at_least(own, pooled, trust * pooled.diagonal() + (1 - trust) * own.diagonal())
        found = at_least(found, response.least_noise * covariance(spread / np.sqrt(response.precisions)))
        return found if self.alike is None else at_least(found, covariance(errors, self.alike))

    def in_user_units(self, errors: Array, spare: float) -> Errors:
        """``errors`` are the pseudo-observations less their fits without them. ``spare`` rows show the noise."""
        model, rows, response = self.model, self.model.rows, self.model.response
        contrasts = rows.scaling.contrasts(self.effects)
        estimates = contrasts @ ((response.z - response.bias) @ self.influence) + response.offset * (self.effects == 0)
        shares = (self.influence @ contrasts.T) ** 2 / (response.weights * rows.copies)[:, None]
        n_rows = effective_count(shares, rows.copies)
        n_groups = np.inf if model.groups is None else effective_count(shares, clusters=model.groups)
        df = degrees_of_freedom(rows.loss, n_rows, n_groups, self._variance_df(contrasts), spare)
        return Errors.of(self.effects, estimates, contrasts @ self._covariance(errors) @ contrasts.T, df, n_rows)

    def zeros_among(self, groups: Sequence[list[int]], significance: float) -> list[int]:
        """The effects of those ``groups`` that Wald's test cannot tell from zero. They leave one by one."""
        averages, groups, zeros = self, list(groups), list[int]()
        while groups and significance < 1:
            p_values = averages._p_values(groups)
            if max(p_values) <= significance:
                break
            weakest = groups.pop(int(np.argmax(p_values)))
            zeros += weakest
            averages = averages.without(weakest)
        return zeros

    def _p_values(self, groups: Sequence[list[int]]) -> list[float]:
        response = self.model.response
        estimates, covariance = response.z @ self.influence, self._covariance(response.errors)
        # Few rows widen an effect's interval, but are no reason to drop one that is far from zero.
        df = degrees_of_freedom(self.model.rows.loss, np.inf, np.inf, self._variance_df(np.eye(len(estimates))))
        p_values = []
        for group in groups:
            own = np.isin(self.effects, group)
            statistic = wald_statistic(estimates[own], covariance[np.ix_(own, own)])
            # How the fit would change if these effects were zero, and the others made up for it as far as they can.
            change = -self.influence[:, own] @ np.linalg.solve(self.posterior[np.ix_(own, own)], estimates[own])
            statistic *= response.beyond_quadratic(change / response.weights)
            p_values.append(wald_p_value(statistic, len(group), df[own].min()))
        return p_values


def _positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _contrasts(found: Round) -> Array:
    """Each effect's constant plus the mean of its surfaces over the sites, as a column of dense coefficients."""
    to_effects = found.model.rows.to_effects
    contrasts = np.eye(len(found.theta), len(to_effects)) @ to_effects.T
    for term, place in found.places.items():
        if isinstance(term, Waves):
            contrasts[place] = np.outer(term.locations.sites.mean(term.table), _counts_in(found, term.effect))
    return contrasts


def _detail_means(found: Round) -> tuple[Array, Array]:
    """The prior covariance of the details' means over the sites: with the rows, and among themselves, by effect.

    A detail on a graph needs no entry, since beside a free constant its mean is exactly zero.
    """
    count = len(found.model.rows.free)
    with_rows, among = np.zeros((len(found.u), count)), np.zeros((count, count))
    for term, block in found.sparse.items():
        if isinstance(term, Kriged):
            shares, effects = term.locations.sites.shares, _counts_in(found, term.effect)
            (image,) = block.variance * block.covariance.times(shares[None])
            with_rows += np.outer(block.by * image, effects)
            among += shares @ image * np.outer(effects, effects)
    return with_rows, among


def _counts_in(found: Round, effect: int) -> Array:
    """How much a function of this effect adds to each constant. A full factor stands for an intercept."""
    rows = found.model.rows
    if effect in rows.free:
        return 1.0 * (rows.free == effect)
    return np.linalg.lstsq(rows.x[:, rows.free], rows.x[:, effect])[0]
