"""The rows of a fit, as the checks read them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import SOLVED, NoInterval, check_noise
from svcqr_cvx.inference.covariance.density import FEWEST_TIES, on_the_fit
from svcqr_cvx.inference.memory import residuals
from svcqr_cvx.inference.reference import demeaned_by
from svcqr_cvx.inference.residual_kinds import random_stream
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.designs import GroupMeans
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.terms.bases import FieldBasis
from svcqr_cvx.terms.estimates import FittedFunction

FEWEST_ROWS, ROWS_PER_EFFECT = 30, 3
"""With fewer rows in all, or for each effect, the residuals say more about the fit than about the data."""
MOST_COLUMNS, MOST_CELLS = 300, 20_000_000
"""Of a design that the checks decompose. Beyond these it would take about a second, or 160 MB."""
KEPT_WHOLE = 0.99
"""Scores are cut off at this quantile of their sizes, so that a few far rows neither make a pattern nor hide one."""
HEAP = 0.05
"""A fit through this share of rows with one response could make a pattern as large as the least that is reported."""
EXACT = SOLVED**0.5
"""The share to which a solver finds a mean, since the loss is quadratic near it."""
RANK_TOLERANCE = 1e-12
"""A direction of a design is null if its variance is below this share of the largest, which is rounding."""


class Span(NamedTuple):
    """Of weighted columns. ``basis`` is orthonormal, and is those columns times ``whitener``."""

    names: list[str]
    basis: Array
    whitener: Array


@dataclass(frozen=True, eq=False)
class CheckedRows:
    """Whatever the rows cannot give raises :class:`NoInterval`."""

    fit: Fit

    @property
    def data(self) -> Training:
        return self.fit.source.data

    @property
    def quantile(self) -> float | None:
        """That of a fit which is judged by the rows below it."""
        return judge.quantile if isinstance(judge := self.fit.loss.judge, CheckLoss) else None

    @cached_property
    def weights(self) -> Array:
        return self.data.weights / self.data.weights.mean()

    @cached_property
    def residual(self) -> Array:
        """Those of a staged quantile are its departure's, since it is meant for rows that its median has not seen."""
        if self.fit.n_rows < max(FEWEST_ROWS, ROWS_PER_EFFECT * len(self.fit.present)):
            raise NoInterval("there are too few rows")
        if not self.fit.loss.built_in:
            raise NoInterval("nothing is known of the noise that goes with a user's own loss")
        residual = residuals(self.fit.stages[-1])
        if (subjects := demeaned_by(self.fit)) is not None:
            within = GroupMeans(subjects, self.weights).remove(residual)
            residual = within + np.average(residual, weights=self.weights)
        if not np.ptp(self.data.response):
            raise NoInterval("every response is the same")
        if not isinstance(loss := self.fit.loss, Paired):
            check_noise(self.data.y, residual)
        elif np.allclose(loss.mean(loss.anchor - residual), loss.observed, EXACT, EXACT * loss.observed.mean()):
            raise NoInterval("the fit is perfect")
        return residual

    @cached_property
    def fitted(self) -> Array:
        """The linear predictor, with any offset."""
        loss = self.fit.loss
        return (loss.anchor if isinstance(loss, Paired) else self.data.response) - self.residual

    @cached_property
    def slopes(self) -> Array:
        """Of the loss at each row, all of about the same variance. A row on a fitted quantile is on neither side."""
        loss, residual = self.fit.loss, self.residual
        if isinstance(loss, Family):
            return loss.pearson(residual)
        if self.quantile is None:
            return loss.derivative(residual)
        is_on = on_the_fit(self.data.y, residual)
        ties = np.unique(self.data.response[is_on], return_counts=True)[1]
        if ties.max(initial=0) > max(FEWEST_TIES, HEAP * len(residual)):
            raise NoInterval("many responses are tied at the fitted quantile")
        return np.where(is_on, 0.0, self.quantile - (residual < 0))

    @cached_property
    def scores(self) -> Array:
        """The weighted slopes, with a mean square of 1. Under the model each has a mean of zero."""
        slopes, root = self.slopes, np.sqrt(self.weights)
        if not isinstance(self.fit.loss, Family):  # a rare event is no far row
            limit = np.quantile(np.abs(slopes), KEPT_WHOLE)
            slopes = np.clip(slopes, -limit, limit)
        scores = root * (slopes - np.average(slopes, weights=self.weights))
        if not (size := np.sqrt(np.mean(scores**2))) > 0:
            raise NoInterval("the residuals do not differ")
        return scores / size

    @cached_property
    def root(self) -> Array:
        """The square root of what each row tells of its linear predictor."""
        if not isinstance(loss := self.fit.loss, Family):
            return np.sqrt(self.weights)
        information = self.weights * loss.information(self.residual)
        return np.sqrt(information / information.mean())

    @property
    def units(self) -> Array:
        """Numbers the independent observations."""
        return self.data.observations.units

    def sample(self, most: int) -> Array:
        """The positions of at most so many rows."""
        if self.fit.n_rows <= most:
            return np.arange(self.fit.n_rows)
        return np.sort(random_stream(0).choice(self.fit.n_rows, most, replace=False))

    @cached_property
    def curves(self) -> list[tuple[FittedFunction, Array]]:
        """The functions that are added to the fit as they are, and are neither maps nor groups; with their values."""
        found = []
        for function in self.fit.functions:
            basis = function.basis
            is_curve = not (function.by or basis.is_effect or basis.axes.are_groups or isinstance(basis, FieldBasis))
            if is_curve and function.coefs.any():
                found.append((function, basis.combine(self.data.places[basis.axes], function.coefs[None])[0]))
        return found

    def covariates(self, effects: Array, rows: Array | slice = slice(None)) -> Array:
        """Those of the effects at these positions, 0 being the intercept."""
        chosen = self.data.covariates[:, effects - 1]
        return dense(sparse.csr_array(chosen)[rows] if sparse.issparse(chosen) else chosen[rows])

    @cached_property
    def span(self) -> Span:
        """Of the intercept, the covariates that have an effect and the fitted curves, each taken about its mean."""
        fit, root = self.fit, self.root
        effects = fit.present[fit.present > 0]
        width = 1 + len(effects) + len(self.curves)
        if width > MOST_COLUMNS or width * fit.n_rows > MOST_CELLS or ROWS_PER_EFFECT * width > fit.n_rows:
            raise NoInterval("the design is too wide")
        names = [*(fit.names[j] for j in effects), *(function.column for function, _ in self.curves)]
        columns = np.column_stack([self.covariates(effects), *(values for _, values in self.curves)])
        if fit.has_intercept:
            centred = columns - root**2 @ columns / (root @ root)
            columns = np.column_stack([np.ones(fit.n_rows), centred * (np.ptp(columns, axis=0) > 0)])
            names = [fit.names[0], *names]
        columns = columns * root[:, None]
        whitener = whitener_of(columns)
        return Span(names, columns @ whitener, whitener)


def whitener_of(columns: Array) -> Array:
    """T such that ``columns @ T`` is an orthonormal basis of their span."""
    products = columns.T @ columns
    norms = np.sqrt(np.diag(products))
    norms = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(norms, norms))
    kept = values > RANK_TOLERANCE * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]


def equal_parts(values: Array, count: int) -> Array:
    """Numbers at most so many stretches of the values, with about equally many rows. Equal values stay together."""
    ordered = np.sort(values)
    cuts = np.unique(ordered[np.arange(1, count) * len(values) // count])
    return np.searchsorted(cuts[cuts > ordered[0]], values, side="right")


def profile(along: Array, values: Array, weights: Array, count: int) -> dict[str, Array]:
    """For a panel: the mean of the values in each of some stretches, and its standard error if all were alike."""
    part = equal_parts(along, count)
    totals = np.bincount(part, weights)
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return {
        "x": np.bincount(part, weights * along) / totals,
        "y": np.bincount(part, weights * values) / totals,
        "error": np.sqrt(variance * np.bincount(part, weights**2)) / totals,
    }
