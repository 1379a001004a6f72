"""Sandwich estimates of covariance: plain, clustered, and corrected for spatial dependence."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.inference.density import local_density, quantregs_density, steadied
from svcqr_cvx.inference.limits import NoInterval, check_noise, check_width, effective_count, floored, freedom
from svcqr_cvx.linalg.column_space import gram, summing, with_columns
from svcqr_cvx.linalg.separation import separate
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family

LARGEST_ADJUSTED_CLUSTER, MOST_ENTRIES = 200, 10_000_000


class Spread(NamedTuple):
    """For each contrast: its standard error, its degrees of freedom, and the number of rows that it rests on."""

    std: Array
    df: Array
    rows: Array


class Sandwich:
    """J⁻¹VJ⁻¹, where J is the loss's curvature along ``columns`` plus ``hessian``.

    Each row is ``repeats`` independent observations that share its weight. ``scores`` replace the loss's weighted
    derivative, and ``wide`` asks for quantreg's density and degrees of freedom. If the noise ``is_known``, no rows
    need be left to estimate it.
    """

    def __init__(
        self,
        columns: Matrix,
        y: Array,
        residual: Array,
        weights: Array,
        loss: Loss,
        hessian: Array | None = None,
        *,
        repeats: Array,
        scores: Array | None = None,
        wide: bool = False,
        is_known: bool = False,
    ) -> None:
        n, width, self.repeats = round(repeats.sum()), columns.shape[1], repeats
        check_width(width)
        if not is_known:
            if n < 5 or (hessian is None and n < width + 2):
                hint = "; errors='glm' takes the noise from the likelihood instead" * isinstance(loss, Family)
                raise NoInterval(f"{n} rows are too few for {width} coefficients{hint}")
            check_noise(y, residual)
        self.columns, self.loss, self.weights, self._wide = columns, loss, weights, wide
        self._separation = None
        if hessian is None and (found := separate(columns)).is_needed:
            self._separation, self.columns = found, found.usable.columns
        self.is_sharp, self._density_df = False, np.inf
        self.curvature = weights * self._density(residual)
        self._variances = loss.curvature(residual) + 1e-300 if isinstance(loss, Family) else 1.0
        self.are_signs = scores is None and self.is_sharp
        """Whether every score has about the same variance, as those of a quantile do."""
        self.scores = weights * loss.derivative(residual) if scores is None else scores
        fitted = gram(self.columns, self.curvature)
        bread = fitted if hessian is None else fitted + hessian
        scale = np.sqrt(np.where(bread.diagonal() > 0, bread.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(bread / np.outer(scale, scale))
        kept = values > 1e-11
        self._null, self._scale = vectors[:, ~kept], scale
        self.root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        self.inverse = self.root @ self.root.T
        self.df = n - float(np.sum(self.inverse * fitted))
        if self.df < 1.9 and not is_known:
            raise NoInterval(f"{n} rows are too few for {n - self.df:.0f} effective coefficients")

    def _density(self, residual: Array) -> Array:
        """A loss that is smoothed over less than the density's own window has too noisy a curvature."""
        if not isinstance(check := self.loss.judge, CheckLoss):
            return self.loss.curvature(residual)
        if self._wide and isinstance(self.loss, CheckLoss):
            self.is_sharp = True
            return quantregs_density(residual, self.repeats, check.quantile)
        bandwidth = getattr(self.loss, "bandwidth", 0.0)
        try:
            found = local_density(residual, self.repeats, check.quantile, self.columns.shape[1], bandwidth=bandwidth)
        except NoInterval:
            if isinstance(self.loss, CheckLoss):
                raise
            return self.loss.curvature(residual)
        if found.width < bandwidth:
            return steadied(self.loss.curvature(residual), self.repeats, self.columns)
        self.is_sharp, self._density_df = True, found.df
        return steadied(found.values, self.repeats, self.columns)

    def _separated(self, contrasts: Array) -> Array:
        if (found := self._separation) is None:
            return contrasts
        return with_columns(contrasts, found.moved, contrasts @ found.transform)

    def determined(self, contrasts: Array) -> Array:
        """Which rows of ``contrasts`` the data determine: those of collinear columns are not."""
        scaled = self._separated(contrasts) / self._scale
        return np.linalg.norm(scaled @ self._null, axis=1) < 1e-5 * np.linalg.norm(scaled, axis=1)

    def influence(self, contrasts: Array) -> Array:
        """A column for each contrast, whose error is the sum of its products with the rows' scores."""
        return self.columns @ (self.inverse @ self._separated(contrasts).T)

    def spread(self, contrasts: Array, clusters: Array | None = None) -> Spread:
        """For independent rows or ``clusters``."""
        if clusters is not None and clusters.max() < 4:
            raise NoInterval(f"{clusters.max() + 1} subjects or clusters are too few for clustered errors")
        scores = self.scores if clusters is None else self._inflated(clusters)
        slabs = np.array_split(contrasts, min(1 + len(contrasts) * len(scores) // MOST_ENTRIES, len(contrasts)))
        return Spread(*np.hstack([self._spread(self.influence(slab), scores, clusters) for slab in slabs]))

    def _spread(self, influence: Array, scores: Array, clusters: Array | None) -> Array:
        shares, n = influence**2 * (self.weights**2 * self._variances / self.repeats)[:, None], self.repeats.sum()
        rows, pooled = effective_count(shares, self.repeats), self.noise * shares.sum(axis=0)
        count = rows if clusters is None else effective_count(shares, groups=clusters)
        if clusters is not None:
            variance = ((summing(clusters) @ (influence * scores[:, None])) ** 2).sum(axis=0)
        else:
            variance = pooled if self.are_signs else (scores**2 / self.repeats * n / self.df) @ influence**2
        if isinstance(self.loss, Family):  # residuals show too little of the noise where events are few
            variance = np.maximum(variance, self.loss.is_whole * shares.sum(axis=0))
        df = np.inf if self._wide else np.minimum(freedom(rows, self.loss, count), self._density_df)
        df = np.minimum(df, np.full(len(rows), self.df))
        return np.array([np.sqrt(floored(variance, pooled, count)), df, rows])

    @property
    def noise(self) -> float:
        """The mean square of a score of weight 1. At the true quantile that of the check loss is τ(1 − τ)."""
        if self.are_signs and isinstance(self.loss, CheckLoss):
            return self.loss.quantile * (1 - self.loss.quantile)
        return float(self.repeats @ ((self.scores / self.weights) ** 2 / self._variances) / self.df)

    def _inflated(self, clusters: Array) -> Array:
        """The scores, made larger for their cluster's leverage (CR2)."""
        root, scores, whitened = np.sqrt(self.curvature), self.scores.copy(), self.columns @ self.root
        for rows in np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1]):
            if len(rows) <= LARGEST_ADJUSTED_CLUSTER:
                levered = whitened[rows] * root[rows, None]
                values, vectors = np.linalg.eigh(levered @ levered.T)
                gain = (1 / np.sqrt(np.maximum(1 - values, 0.05)) - 1) / np.maximum(values, 1e-12)
                scores[rows] += root[rows] * (
                    vectors @ (gain * (vectors.T @ (levered @ (scores[rows] @ whitened[rows]))))
                )
        return scores

    def conley(self, contrasts: Array, points: Array, cutoff: float) -> Array:
        """Standard errors for rows that are dependent up to a distance. The weight (1 − d/cutoff)² keeps them real."""
        influence, tree, variance = (
            self.influence(contrasts) * self.scores[:, None],
            KDTree(points),
            np.zeros(len(contrasts)),
        )
        for rows in np.array_split(tree.indices, 1 + len(points) // 1000):
            pairs = KDTree(points[rows]).sparse_distance_matrix(tree, cutoff, output_type="ndarray")
            near = sparse.csr_array(
                ((1 - pairs["v"] / cutoff) ** 2, (pairs["i"], pairs["j"])), (len(rows), len(points))
            )
            variance += np.einsum("ij,ij->j", influence[rows], near @ influence)
        return np.sqrt(np.maximum(variance, 0))
