"""How well a fit describes its rows."""

from functools import partial

import numpy as np
from scipy import sparse, stats
from scipy.optimize import minimize_scalar

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.held_out import held_out_residuals
from svcqr_cvx.inference.memory import comparable_residuals, pearson, remember, residuals
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.model import bulk
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.results.fit import Fit

MORAN_NEIGHBOURS = 8


def diagnostics(fit: Fit, held_out: bool = False) -> dict[str, float]:
    def work() -> dict[str, float]:
        data, residual = fit.source.data, held_out_residuals(fit) if held_out else residuals(fit)
        if isinstance(fit.loss, Paired):
            return _paired_measures(fit, fit.loss, residual)
        near = bulk.capped(judge := fit.loss.judge, residual, bulk.reach(data.y))
        measures = fit_measures(data.y if near is residual else bulk.pulled_in(data.y), near, data.weights, judge)
        if len(fit.stages) > 1 and not held_out:  # a departure leaves the pattern of the spread in its residuals
            return diagnostics(fit.stages[0]) | measures
        return measures | ({} if fit.sites is None else spatial_measures(near, data.weights, fit.sites))

    return remember(fit, f"diagnostics{' held out' * held_out}", "held-out diagnostics", work)


def _paired_measures(fit: Fit, loss: Paired, residual: Array) -> dict[str, float]:
    """For counts and shares, the pseudo-R² is the share of the deviance that is explained."""
    y, weights = fit.source.data.y, fit.source.data.weights
    mean_loss = partial(np.average, weights=weights)
    if not isinstance(loss, Family):
        return {"mean loss": float(mean_loss(loss.value(residual)))}
    measures, standardised = {}, pearson(fit, loss, residual)
    row_weights = weights / fit.source.data.exposures
    if np.ptp(loss.observed):
        start = float(np.average(y, weights=weights * loss.curvature(0 * y)))
        constant = minimize_scalar(lambda t: mean_loss(loss.value(y - start - t)), bounds=(-50, 20), method="bounded")
        measures["pseudo-R²"] = float(1 - mean_loss(loss.value(residual)) / max(constant.fun, 1e-300))
    measures["deviance"] = float(2 * weights @ loss.value(residual))
    measures["mean squared Pearson residual"] = float(np.average(standardised**2, weights=row_weights))
    if fit.sites is None:
        return measures
    comparable_residuals(fit)  # a saved fit maps them
    return measures | spatial_measures(standardised, row_weights, fit.sites)


def fit_measures(y: Array, residual: Array, weights: Array, loss: Loss) -> dict[str, float]:
    """One less the loss over the best constant's, and the share of rows below the fit. A row on it counts half."""

    def mean_loss(r: Array) -> float:
        return float(np.average(loss.value(r), weights=weights))

    middle, measures = np.median(y), {}
    if np.ptp(y):
        if isinstance(loss, CheckLoss):
            constant = mean_loss(y - weighted_quantile(y, loss.quantile, weights))
        else:
            constant = float(minimize_scalar(lambda t: mean_loss(y - middle - t * np.ptp(y)), bracket=(-0.1, 0.1)).fun)
        measures["pseudo-R²"] = 1 - mean_loss(residual) / constant
    on = np.abs(residual) <= 1e-5 * np.abs(y - middle).mean() + 1e-12 * abs(middle)
    return measures | {"share below the fit": float(np.average(np.where(on, 0.5, residual < 0), weights=weights))}


def neighbour_weights(sites: Sites) -> Sparse:
    """Each site's nearest others, weighted equally and summing to 1."""
    site, other, _ = sites.nearest(sites.points, min(MORAN_NEIGHBOURS + 1, len(sites)))
    site, other = site[site != other], other[site != other]
    return sparse.csr_array((1 / np.bincount(site)[site], (site, other)), shape=(len(sites),) * 2)


def morans_i(values: Array, weights: Sparse) -> tuple[float, float]:
    """Moran's I, and its two-sided p-value under random permutation of the values, by the normal approximation."""
    n, z = float(len(values)), (values - values.mean()) / np.ptp(values)
    s0, s1 = weights.sum(), ((weights + weights.T) ** 2).sum() / 2
    s2, kurtosis = ((weights.sum(axis=0) + weights.sum(axis=1)) ** 2).sum(), n * (z**4).sum() / (z @ z) ** 2
    statistic, mean = n / s0 * z @ (weights @ z) / (z @ z), -1 / (n - 1)
    moment = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * (
        (n * n - n) * s1 - 2 * n * s2 + 6 * s0**2
    )
    variance = moment / ((n - 1) * (n - 2) * (n - 3) * s0**2) - mean**2
    return float(statistic), float(2 * stats.norm.sf(abs(statistic - mean) / np.sqrt(max(variance, 1e-300))))


def spatial_measures(residual: Array, weights: Array, sites: Sites) -> dict[str, float]:
    """Moran's I of the mean residual at each site, where there are sites enough and residuals differ."""
    means = np.bincount(sites.of_row, weights * residual) / np.bincount(sites.of_row, weights)
    if len(sites) <= MORAN_NEIGHBOURS + 2 or not np.ptp(means):
        return {}
    return dict(zip(["Moran's I", "p-value of Moran's I"], morans_i(means, neighbour_weights(sites)), strict=True))
