"""The constant or average value of each effect in the working model: its errors, and whether it is zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.limits import effective_count, freedom
from svcqr_cvx.inference.mixed.working import WorkingModel
from svcqr_cvx.inference.sandwich import Spread
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.linalg.mixed import MixedSystem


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

    ``posterior`` is their covariance in units of the noise. It allows for the fields, and for what they may hide.
    """

    model: WorkingModel
    effects: Array
    influence: Array
    posterior: Array
    groups: tuple[Groups, ...]

    @classmethod
    def of(cls, model: WorkingModel, system: MixedSystem) -> Self:
        """Detail needs no entry, since beside a free constant its mean over the sites is exactly zero."""
        (blocks,), count = system.fits, len(model.free)
        contrasts = np.eye(len(blocks.precision), count)
        for part, block, place in zip(model.parts, blocks.dense[1:], blocks.parts[1:], strict=True):
            if part.effect in model.free and not part.domain.is_added:
                contrasts[place, np.searchsorted(model.free, part.effect)] = part.domain.sites.mean(block.table)
            elif not (part.effect or part.domain.is_added):  # a factor with all its levels stands for the intercept
                ones = np.linalg.lstsq(model.x[:, model.free], model.x[:, 0])[0]
                contrasts[place] = np.outer(part.domain.sites.mean(block.table), ones)
        u, theta = model.solve(system, np.zeros((len(model.y), count)), contrasts)
        groups = []
        for part, block, place in zip(model.parts, blocks.dense[1:], blocks.parts[1:], strict=True):
            if getattr(part.domain, "are_groups", False) and part.size:
                precision, own = blocks.precision[place], np.eye(len(blocks.precision), part.size, -place.start)
                followed = own[place] - precision * system.solve_dense(own)[place]
                groups.append(Groups(1 / precision[0], np.sum(followed**2) + 1e-300, block.table.values.T @ u))
        return cls(model, model.free, u, -(contrasts.T @ theta + theta.T @ contrasts) / 2, tuple(groups))

    def without(self, effects: Sequence[int]) -> Self:
        """The same, given that some are zero."""
        gone = np.isin(self.effects, effects)
        shares = np.linalg.solve(self.posterior[np.ix_(gone, gone)], self.posterior[np.ix_(gone, ~gone)])
        posterior = self.posterior[np.ix_(~gone, ~gone)] - self.posterior[np.ix_(~gone, gone)] @ shares
        influence = self.influence[:, ~gone] - self.influence[:, gone] @ shares
        groups = tuple(own._replace(sums=own.sums[:, ~gone] - own.sums[:, gone] @ shares) for own in self.groups)
        return replace(self, effects=self.effects[~gone], influence=influence, posterior=posterior, groups=groups)

    def _freedom(self, contrasts: Array) -> Array:
        """Satterthwaite's, for not knowing the variances of a formula's random intercepts."""
        whole, doubt = np.einsum("ij,ij->i", contrasts @ self.posterior, contrasts), np.full(len(contrasts), 1e-9)
        for variance, df, sums in self.groups:
            doubt += (variance * ((sums @ contrasts.T) ** 2).sum(axis=0) / whole) ** 2 / df
        return np.maximum(1 / doubt, 1.0)

    def covariance(self, errors: Array) -> Array:
        """With the noise's part taken from each row's own ``errors``, its pseudo-observation less its fit without it.

        Where that rests on a few rows, as for a rare category, it is not let fall below what their mean would give.
        Where sites repeat or rows are clustered, it is not let fall below what their sums give. Nor does
        that of counts fall below what their likelihood gives.
        """
        model, influence = self.model, self.influence
        noise, squares = influence.T @ (influence / model.weights[:, None]), (1 - model.leverage) * errors**2
        robust = influence.T @ (influence * squares[:, None])
        shares = (influence.T**2 * model.variances).T
        rows, pooled = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0), np.mean(squares / model.variances)
        lacking = np.maximum(pooled * shares.sum(axis=0) - robust.diagonal(), 0) * np.minimum(30 / rows, 1)
        lacking = np.maximum(lacking, model.least_noise * noise.diagonal() - robust.diagonal())
        if (groups := model.shared_sites if model.sharing is None else model.sharing) is not None:
            by_site = summing(groups) @ (influence * errors[:, None])
            lacking = np.maximum(lacking, (by_site**2).sum(axis=0) - robust.diagonal())
        values, vectors = np.linalg.eigh(self.posterior - noise)
        return model.noise * (vectors * np.maximum(values, 0)) @ vectors.T + robust + np.diag(lacking)

    def in_user_units(self, errors: Array) -> tuple[Array, Spread]:
        """The estimates and their spread. ``errors`` are as in :meth:`covariance`."""
        model, contrasts = self.model, self.model.scaling.contrasts(self.effects)
        estimates = contrasts @ ((model.z - model.bias) @ self.influence) + model.level * (self.effects == 0)
        std = np.sqrt(np.einsum("ij,ij->i", contrasts @ self.covariance(errors), contrasts))
        shares = (self.influence @ contrasts.T) ** 2 / model.weights[:, None]
        rows = effective_count(shares)
        clusters = np.inf if model.sharing is None else effective_count(shares, groups=model.sharing)
        return estimates, Spread(std, np.minimum(freedom(rows, model.loss, clusters), self._freedom(contrasts)), rows)

    def pruned(self, groups: Sequence[list[int]], significance: float) -> Self:
        """Less those of the ``groups`` of effects that Wald's test cannot tell from zero, the weakest first."""
        averages, groups, errors = self, list(groups), self.model.z - self.model.loo_fit
        while groups and significance < 1:
            estimates, covariance, p_values = self.model.z @ averages.influence, averages.covariance(errors), []
            for own in (np.isin(averages.effects, group) for group in groups):
                statistic = estimates[own] @ np.linalg.solve(covariance[np.ix_(own, own)], estimates[own])
                statistic += sum(map(self.model.beyond_walds_test, averages.influence[:, own].T))
                df = averages._freedom(np.eye(len(own))[own]).min()
                p_values.append(stats.f.sf(statistic / own.sum(), own.sum(), df))
            if max(p_values) <= significance:
                break
            averages = averages.without(groups.pop(int(np.argmax(p_values))))
        return averages
