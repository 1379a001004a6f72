"""The two sides of a sandwich: the inverse curvature of a loss along some columns, and the scores of the rows."""

import numpy as np

from svcqr_cvx.arrays import TINY, Array, Matrix
from svcqr_cvx.evidence.freedom import effective_count
from svcqr_cvx.evidence.limits import FEWEST_CLUSTERS, NoInterval, check_noise, check_width
from svcqr_cvx.inference.covariance.density import local_density, quantregs_density, steadied
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import gram, with_columns
from svcqr_cvx.linalg.separation import separate
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family

MOST_ENTRIES = 10_000_000
"""Of the rows' influences that are held at a time."""
FEWEST_SPARE = 1.9
"""Degrees of freedom that must be left for the noise: two, less what a penalty's trace rounds off."""
FLAT, UNDETERMINED = 1e-11, 1e-5
"""A direction with less than the first share of the curvature is rounding. A contrast with more than the second share
of its length in such directions is not determined."""
LARGEST_ADJUSTED_CLUSTER = 200
"""The correction for leverage costs the cube of a cluster's size, and a larger one has little of it by row."""
LEAST_LEFT = 0.05
"""A cluster that the fit follows wholly is taken to leave this share of its noise, so that its scores stay finite."""


class Bread:
    """J⁻¹, where J is the loss's curvature along ``columns`` plus ``hessian``.

    ``scores`` replace the loss's weighted derivative, and ``as_quantreg`` asks for its density. If the noise
    ``is_known``, no rows need be left to estimate it.

    Attributes
    ----------
    curvature, scores : of each row, with its weight
    spread : the standard deviation of each row's score, in units of the root of :attr:`noise`
    are_signs : whether every score has about the same variance, as those of a quantile do
    spare, density_df : the degrees of freedom of the residuals, and of the density's level
    """

    def __init__(
        self,
        columns: Matrix,
        data: Training,
        residual: Array,
        weights: Array,
        loss: Loss,
        hessian: Array | None = None,
        *,
        scores: Array | None = None,
        as_quantreg: bool = False,
        is_known: bool = False,
    ) -> None:
        self.observations, self.loss, self._weights = data.observations, loss, weights
        n, width = round(self.observations.repeats.sum()), columns.shape[1]
        check_width(width)
        if not is_known:
            if n < FEWEST_CLUSTERS or (hessian is None and n < width + FEWEST_SPARE):
                hint = "; errors='glm' takes the noise from the likelihood instead" * isinstance(loss, Family)
                raise NoInterval(f"{n} rows are too few for {width} coefficients{hint}")
            check_noise(data.y, residual)
        self.columns, self._separation = columns, None
        if hessian is None and (found := separate(columns)).is_needed:
            self.columns, self._separation = found.usable.columns, found
        self.density_df = np.inf
        density = self._density(data.y, residual, as_quantreg)
        expected = loss.information if isinstance(loss, Family) else loss.curvature
        self.curvature = weights * (expected(residual) if density is None else density[0])
        self.are_signs = scores is None and density is not None and density[1]
        self.scores = weights * loss.derivative(residual) if scores is None else scores
        self.spread = weights * (np.sqrt(loss.information(residual) + TINY) if isinstance(loss, Family) else 1.0)
        fitted = gram(self.columns, self.curvature)
        self._invert(fitted if hessian is None else fitted + hessian)
        self.spare = n - float(np.sum(self._inverse * fitted))
        if self.spare < FEWEST_SPARE and not is_known:
            raise NoInterval(f"{n} rows are too few for {n - self.spare:.0f} effective coefficients")

    def _density(self, y: Array, residual: Array, as_quantreg: bool) -> tuple[Array, bool] | None:
        """That of a quantile's noise at each row, and whether the loss is sharp beside it. A loss that is smoothed over
        less than the density's own window has too noisy a curvature."""
        check, repeats = self.loss.judge, self.observations.repeats
        if not isinstance(check, CheckLoss):
            return None
        if as_quantreg and isinstance(self.loss, CheckLoss):
            return quantregs_density(y, residual, repeats, check.quantile), True
        bandwidth = getattr(self.loss, "bandwidth", 0.0)
        try:
            found = local_density(y, residual, repeats, check.quantile, self.columns.shape[1], bandwidth=bandwidth)
        except NoInterval:
            if isinstance(self.loss, CheckLoss):
                raise
            return None
        if found.width < bandwidth:
            return steadied(self.loss.curvature(residual), repeats, self.columns), False
        self.density_df = found.df
        return steadied(found.values, repeats, self.columns), True

    def _invert(self, matrix: Array) -> None:
        self._scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(matrix / np.outer(self._scale, self._scale))
        kept = values > FLAT
        self._null = vectors[:, ~kept]
        self._root = vectors[:, kept] / np.sqrt(values[kept]) / self._scale[:, None]
        self._inverse = self._root @ self._root.T

    def _separated(self, contrasts: Array) -> Array:
        if (found := self._separation) is None:
            return contrasts
        return with_columns(contrasts, found.moved, contrasts @ found.transform)

    def determined(self, contrasts: Array) -> Array:
        """Which rows of ``contrasts`` the data determine: those of collinear columns are not."""
        scaled = self._separated(contrasts) / self._scale
        return np.linalg.norm(scaled @ self._null, axis=1) < UNDETERMINED * np.linalg.norm(scaled, axis=1)

    def around(self, meat: Array, contrasts: Array) -> Array:
        """The covariance of the contrasts, where ``meat`` is that of the columns' summed scores."""
        solved = self._inverse @ self._separated(contrasts).T
        return solved.T @ meat @ solved

    def influence(self, contrasts: Array) -> Array:
        """A column for each contrast, whose error is the sum of its products with the rows' scores."""
        return self.columns @ (self._inverse @ self._separated(contrasts).T)

    def counts(self, contrasts: Array) -> tuple[Array, Array]:
        """The numbers of equal rows, and of independent observations, that each contrast rests on."""
        repeats, clusters, found = self.observations.repeats, self.observations.clusters, [np.empty((2, 0))]
        step = max(MOST_ENTRIES // len(repeats), 1)
        for first in range(0, len(contrasts), step):
            shares = self.influence(contrasts[first : first + step]) ** 2 * (self.spread**2 / repeats)[:, None]
            rows = effective_count(shares, repeats)
            found.append(np.array([rows, rows if clusters is None else effective_count(shares, clusters=clusters)]))
        rows, independent = np.hstack(found)
        return rows, independent

    @property
    def noise(self) -> float:
        """The mean square of a score of weight 1. At the true quantile that of the check loss is τ(1 − τ)."""
        if self.are_signs and isinstance(self.loss, CheckLoss):
            return self.loss.quantile * (1 - self.loss.quantile)
        return float(self.observations.repeats @ (self.scores / self.spread) ** 2 / self.spare)

    def unbiased_scores(self) -> Array:
        """Made larger for what the fit took from them: by the rows' mean leverage (HC1), or their cluster's (CR2)."""
        clusters = self.observations.clusters
        if clusters is None:
            return self.scores * np.sqrt(self.observations.count / self.spare)
        if self.observations.count < FEWEST_CLUSTERS:
            raise NoInterval(f"{self.observations.count:.0f} subjects or clusters are too few for clustered errors")
        root, scores, whitened = np.sqrt(self.curvature), self.scores.copy(), self.columns @ self._root
        for rows in np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1]):
            if len(rows) > LARGEST_ADJUSTED_CLUSTER:
                continue
            levered = whitened[rows] * root[rows, None]
            leverages, vectors = np.linalg.eigh(levered @ levered.T)
            gain = (np.maximum(1 - leverages, LEAST_LEFT) ** -0.5 - 1) / np.maximum(leverages, FLAT)
            followed = vectors.T @ (levered @ (scores[rows] @ whitened[rows]))
            scores[rows] += root[rows] * (vectors @ (gain * followed))
        return scores
