"""Bands and joint draws of the fitted mean or quantile of new rows."""

import numpy as np
import pandas as pd
from scipy import special

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, machine_memory
from svcqr_cvx.inference.beyond import beyond_the_range
from svcqr_cvx.inference.kept_draws import axes_of_draws, doubt_at
from svcqr_cvx.io.matching import labelled
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Places
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits

MOST_DRAWS, COPIES = 100_000, 4
"""The second is of the draws, that are held at once."""
NODES = 15
"""Of Gauss and Hermite's rule, for a standard error on the scale of the response."""


class Predictions:
    """Of the rows of a ``table``, which have these ``places``, ``covariates`` and ``offset``."""

    def __init__(self, fits: Fits, table: Table, places: Places, covariates: Matrix, offset: Array) -> None:
        self._fits, self._table, self._covariates, self._offset = fits, table, covariates, offset
        more = {axes for fit in fits.each for axes in axes_of_draws(fit)} - set(places)
        self._places = places | {axes: axes.read(table, covariates) for axes in more}
        grouped = {axes.part(0) for axes in self._places if axes.labels}
        self._groups = {axes: labelled(axes.factors[0].values(table))[0] for axes in grouped}
        found = fits.predict(places, covariates) if len(table) else np.empty((len(fits.each), 0))
        self._estimates = np.sort(found, axis=0) + offset

    def bands(self, level: float, link: bool) -> pd.DataFrame:
        """A band is the posterior's interval, stretched where need be to take in the estimate."""
        frames, reach = [], special.ndtri((1 + level) / 2)
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        for fit, estimate in zip(self._fits.each, self._estimates, strict=True):
            centre, std, _ = self._posterior(fit, 0, np.random.default_rng(0))
            shown = np.positive if link else fit.loss.mean
            with np.errstate(invalid="ignore"):  # the linear predictor of a row without exposure has no error
                squares = np.nan_to_num(shown(centre[:, None] + std[:, None] * nodes) - shown(estimate)[:, None]) ** 2
            columns = {
                "estimate": shown(estimate),
                "std_error": np.sqrt(np.average(squares, axis=1, weights=weights)),
                "lower": shown(np.minimum(centre - reach * std, estimate)),
                "upper": shown(np.maximum(centre + reach * std, estimate)),
            }
            frames.append(pd.DataFrame(columns, self._table.labels))
        return self._fits.stacked(frames, 1)

    def draws(self, count: int, link: bool, seed: int | None) -> Array:
        count, each = check_count("n", count, 1, MOST_DRAWS), []
        if (needed := 8.0 * COPIES * count * self._estimates.size) > (memory := machine_memory()):
            raise ValueError(
                f"{count:,} draws of {len(self._table):,} rows need about {needed / 1e9:.1f} GB, and there are "
                f"{memory / 1e9:.1f}. Ask for fewer."
            )
        for fit in self._fits.each:
            # With one seed, staged quantiles share the draws of their median.
            centre, _, errors = self._posterior(fit, count, np.random.default_rng(seed))
            each.append(centre + errors.T if link else fit.loss.mean(centre + errors.T))
        return np.sort(np.stack(each, axis=2), axis=2) if self._fits.listed else each[0]

    def _posterior(self, fit: Fit, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The mean and the standard deviation of the linear predictor, and draws of its error."""
        places, covariates = self._places, self._covariates
        found = doubt_at(fit, places, covariates, count, self._groups, rng)
        centre, std = found.mean + self._offset, np.sqrt(found.seen + found.unseen)
        if isinstance(fit.loss, Family):  # from the posterior's mode to its mean, without which totals would be off
            centre = centre - found.seen * fit.loss.skewness(centre) / 2

        def predicted(moved: Places, rows: Array) -> Array:
            return fit.predict(moved, covariates[rows])[:, None]

        errors, variance = found.errors, std**2
        for _, excess, added in beyond_the_range(fit, self._fits.schema.record.spans, predicted, places, std[:, None]):
            variance = variance + added[:, 0] ** 2
            errors += added * rng.normal(size=(2, count))[1 * (excess > 0)]  # rows beyond one end move together
        return centre, np.sqrt(variance), errors
