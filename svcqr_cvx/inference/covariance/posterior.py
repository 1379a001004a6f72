"""The covariance by the posterior of a mixed model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.errors import AcrossQuantiles, Errors, at_least
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.stations import Stations
from svcqr_cvx.inference.memory import note_limits
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.mixed import MixedFit
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.terms.kinds import SharedIntercepts


@dataclass(frozen=True)
class Posterior:
    """``model`` gives a fit's mixed model. The fit's distance from its estimates counts as error too."""

    model: Callable[[Fit], MixedFit] = reference_of
    compares_quantiles = True

    def of(self, fit: Fit, n_boot: int = 0) -> Errors:
        mixed = self.model(fit)
        found = mixed.errors.among(np.isin(mixed.errors.positions, fit.present))
        note_limits(fit, mixed)
        name = "from the posterior of a mixed model, allowing for fields and unequal noise"
        if mixed.shares_noise:
            name += f", and for rows that share a {fit.source.data.schema.grouping or 'site'}"
        return found.around(fit.coef[found.positions])._replace(method=name)

    def across(self, fits: tuple[Fit, ...], effects: Array, n_boot: int) -> AcrossQuantiles:
        models = [reference_of(fit) for fit in fits]
        if any(model.quantile != model.rows.quantile for model in models):
            raise NoInterval("too few rows lie beyond the outer quantiles")
        return min(models, key=lambda model: abs(model.quantile - 0.5)).across(models, effects)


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
