"""The rows of the mixed model, with the columns of its constant effects."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import NoInterval, check_noise, check_width
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import ColumnSpace, dense, triangular_factor
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.terms.scaling import Scaling, with_intercept

FEWEST_SPARE_ROWS = 10
"""Beyond the constant effects. So many give the variance of the noise to 45%."""
FEWEST_BEYOND = 20
"""Rows beyond a quantile. With fewer, each is such an outlier among the pseudo-observations that fields chase it."""
COLLINEAR, ROUNDING = 1e-7, 1e-12
"""A column adds nothing if the others leave less than the first share of its spread, or the second of its size.
Normal equations square the first, and then hardly resolve it."""


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """The pooled rows of a fit.

    Attributes
    ----------
    training, of_row, copies : the training row behind each, its row for each training row, and how many independent
        observations each is
    x, y : the intercept and the covariates after ``scaling``, and the response less ``centre``
    weights : those of the loss, divided by ``mean_weight``
    clusters : numbers each row's cluster or subject, or is None
    used : marks the covariates that were to get a constant
    free : the effects that have a constant
    constants, to_effects : orthogonal columns that span theirs, and the matrix that takes the coefficients of those to
        the effects. Nearly collinear columns would lose their last digits in the normal equations.
    loss : that of the fit, at a milder quantile if too few rows lie beyond its own
    """

    training: Array
    of_row: Array
    copies: Array
    x: Array
    y: Array
    scaling: Scaling
    centre: float
    weights: Array
    mean_weight: float
    clusters: Array | None
    used: Array
    free: Array
    constants: Tabulated
    to_effects: Array
    loss: Loss
    has_intercept: bool

    @classmethod
    def of(
        cls, data: Training, loss: Loss, scaling: Scaling, preferred: Array, used: Array | bool, has_intercept: bool
    ) -> Self:
        """``preferred`` and ``used`` mark the covariates that get a constant. Among collinear ones the first stay."""
        check_width(data.covariates.shape[1] + 1)
        training, of_row, weights, copies = data.observations.pooled
        x = with_intercept(scaling.apply(dense(data.covariates[training])))
        centre = weighted_quantile(data.y, 0.5, data.weights) if has_intercept else 0.0
        y = data.y[training] - centre
        wanted = np.flatnonzero(np.r_[has_intercept, preferred | used])
        if not len(wanted):
            raise NoInterval("the model has no constant effect")
        free = wanted[_independent(x[:, wanted], np.r_[True, preferred][wanted], has_intercept)]
        if len(y) < len(free) + FEWEST_SPARE_ROWS:
            raise NoInterval(f"{len(y)} distinct rows are too few for {len(wanted)} coefficients")
        to_effects = np.sqrt(len(y)) * linalg.solve_triangular(triangular_factor(x[:, free]), np.eye(len(free)))
        columns = x[:, free] @ to_effects
        check_noise(data.y, y - columns @ ColumnSpace(columns).coefficients(y))
        clusters = data.observations.clusters
        return cls(
            training=training,
            of_row=of_row,
            copies=copies,
            x=x,
            y=y,
            scaling=scaling,
            centre=centre,
            weights=weights / weights.mean(),
            mean_weight=float(weights.mean()),
            clusters=None if clusters is None else clusters[training],
            used=preferred | used,
            free=free,
            constants=Tabulated(columns),
            to_effects=to_effects,
            loss=_within_reach(loss.take(training), len(y)),
            has_intercept=has_intercept,
        )

    def __len__(self) -> int:
        return len(self.y)

    @property
    def quantile(self) -> float:
        return getattr(self.loss, "quantile", 0.5)


def _within_reach(loss: Any, n_rows: int) -> Loss:
    """The loss at the nearest quantile that has enough rows beyond it."""
    least = min(FEWEST_BEYOND / n_rows, 0.5)
    if not hasattr(loss, "quantile") or least <= loss.quantile <= 1 - least:
        return loss
    return replace(loss, quantile=float(np.clip(loss.quantile, least, 1 - least)))


def _independent(x: Array, preferred: Array, has_intercept: bool) -> Array:
    """The columns that are no combination of the intercept, of ``preferred`` ones and of those before them."""
    order = np.argsort(~preferred, kind="stable")
    centred = with_intercept(x[:, 1:] - x[:, 1:].mean(axis=0)) if has_intercept else x
    factor = triangular_factor(centred[:, order])
    sizes = np.linalg.norm(x[:, order], axis=0)
    kept, span = list[int](), np.empty((len(factor), 0))
    for position, column in enumerate(factor.T):
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)
        length = linalg.norm(rest)
        if length > max(COLLINEAR * linalg.norm(column), ROUNDING * sizes[position]):
            kept.append(position)
            span = np.column_stack([span, rest / length])
    return np.sort(order[kept])
