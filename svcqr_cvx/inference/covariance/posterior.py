"""The covariance by the posterior of a mixed model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.errors import AcrossQuantiles, Errors, at_least
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.stations import Stations
from svcqr_cvx.inference.memory import note_limits
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.mixed import MixedFit, Plan, fit_mixed
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.staged import StagedFit
from svcqr_cvx.terms.kinds import SharedIntercepts


@dataclass(frozen=True)
class Posterior:
    """``model`` gives a fit's mixed model. The fit's distance from its estimates counts as error too."""

    model: Callable[[Fit], MixedFit] = reference_of
    compares_quantiles = True

    def of(self, fit: Fit, n_boot: int = 0) -> Errors:
        if isinstance(fit, StagedFit):
            return self._of_stages(fit)
        mixed = self.model(fit)
        found = mixed.errors.among(np.isin(mixed.errors.positions, fit.present))
        note_limits(fit, mixed)
        name = "from the posterior of a mixed model, allowing for fields and unequal noise"
        if mixed.shares_noise:
            name += f", and for rows that share a {fit.source.data.schema.grouping or 'site'}"
        return found.around(fit.coef[found.positions])._replace(method=name)

    def _of_stages(self, fit: StagedFit) -> Errors:
        """The departure makes up for the noise in the median's constants, but not for what its functions may hide."""
        median, found, mixed = self.of(fit.median), self.of(fit.departure), self.model(fit.median)
        assert found.covariance is not None and median.covariance is not None
        of_mixed, of_median = (1.0 * (found.positions[:, None] == own.positions) for own in (mixed.errors, median))
        summed = found.covariance + of_mixed @ mixed.hidden @ of_mixed.T
        found = found.with_covariance(at_least(summed, of_median @ median.covariance @ of_median.T))
        df = np.minimum(found.df, np.where(of_median, median.df, np.inf).min(axis=1))
        return found._replace(estimate=fit.coef[found.positions], df=df, method=f"{median.method}, in both stages")

    def across(self, fits: tuple[Fit, ...], effects: Array, n_boot: int) -> AcrossQuantiles:
        if staged := [fit for fit in fits if isinstance(fit, StagedFit)]:
            models = {fit.quantile: self.model(fit.departure) for fit in staged}
            if any(model.rows.quantile == 0.5 for model in models.values()):
                raise NoInterval("too few rows lie beyond the outer quantiles")
            flat = _flat_median(staged[0].departure, models[staged[0].quantile])
            return flat.from_median([models.get(fit.quantile, flat) for fit in fits], effects)
        return self._across_direct(fits, effects)

    def _across_direct(self, fits: tuple[Fit, ...], effects: Array) -> AcrossQuantiles:
        models = [reference_of(fit) for fit in fits]
        if any(model.quantile != model.rows.quantile for model in models):
            raise NoInterval("too few rows lie beyond the outer quantiles")
        return min(models, key=lambda model: abs(model.quantile - 0.5)).across(models, effects)


def _flat_median(departure: Fit, like: MixedFit) -> MixedFit:
    """The median of the held-out residuals. It is about zero, but its rows show how they moved the first stage."""
    source, loss = departure.source, replace(cast(Any, departure.loss), quantile=0.5)
    return fit_mixed(source.data, loss, (), Plan(used=like.rows.used, seed=source.settings.random_state))


def sites_repeat(fit: Fit) -> bool:
    return fit.sites is not None and fit.source.data.observations.share_sites(Stations.of(fit.sites).size)


def has_shared_noise(fit: Fit) -> bool:
    """Whether the fit has intercepts for its stations or its dates."""
    return any(isinstance(piece.term, SharedIntercepts) for piece in fit.source.functions)


def beside_repeats(fit: Fit, found: Errors) -> Errors:
    """A fit takes up what the rows of one site or date share, so that residuals and refits no longer show it."""
    repeated = "sites" if sites_repeat(fit) else "dates" if has_shared_noise(fit) else None
    if found.covariance is None or not repeated:
        return found
    try:
        least = Posterior().of(fit)
    except NoInterval:
        return found
    same = 1.0 * (found.positions[:, None] == least.positions)
    raised = found.with_covariance(at_least(found.covariance, same @ least.covariance @ same.T))
    return raised._replace(method=f"{found.method}, and at least the posterior's, since {repeated} repeat")
