"""Sandwich estimates of covariance: plain, clustered, and corrected for spatial dependence."""

from functools import partial

import numpy as np
from scipy import sparse, stats
from scipy.spatial import KDTree

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.column_space import ColumnSpace, gram, rows_times, summing
from svcqr_cvx.model import bulk
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss

MOST_COLUMNS = 3000
LARGEST_ADJUSTED_CLUSTER = 200


class NoInterval(ValueError):
    """The data allow no interval. The message says why."""


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise NoInterval(f"the fit has {width:,} coefficients, and the limit is {MOST_COLUMNS:,}")


def check_noise(y: Array, residual: Array) -> None:
    y = bulk.pulled_in(y)
    if np.abs(residual).max() <= 1e-6 * np.ptp(y) + 1e-12 * np.abs(y).max():
        raise NoInterval("the fit is perfect, so its residuals say nothing about the noise")


def powell_density(residual: Array, repeats: Array, quantile: float, columns: Matrix | None = None) -> Array:
    """A Gaussian kernel at each residual, with Hall and Sheather's bandwidth, as quantreg's ``se="ker"`` has it.

    That kernel is twice as wide as the window it stands for, and its intervals cover 98% in place of 95%. Given
    the fit's ``columns`` it is halved and corrected for its bias, and as many residuals as were fitted exactly are left
    nearly out. Each row is as many observations as ``repeats`` says.
    """
    z, residual = stats.norm.ppf(quantile), bulk.pulled_in(residual)
    n, mean = repeats.sum(), partial(np.average, weights=repeats)
    h = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    while not h < min(quantile, 1 - quantile):
        h /= 2
    deviation = np.sqrt(mean((residual - mean(residual)) ** 2) * n / (n - 1))
    spread = min(deviation, _interquartile_range(residual, repeats) / 1.34)
    if not spread > 1e-5 * mean(np.abs(residual)):
        raise NoInterval("most residuals are equal, so the density of the errors cannot be estimated")
    width = spread * (stats.norm.ppf(quantile + h) - stats.norm.ppf(quantile - h))
    if columns is None:
        return _kernel(residual, width)
    n_rows, n_coefficients = columns.shape
    counted, fitted = np.ones(n_rows), np.abs(residual) < 1e-5 * spread
    counted[fitted] = max(1 - n_coefficients / max(repeats[fitted].sum(), 1), 0.1)
    blurred = np.hypot(1, width / 2 / spread)
    restored = stats.norm.pdf(z) / stats.norm.pdf(z, scale=blurred)  # what the kernel would take from a normal law
    density = restored * _kernel(residual, width / 2) * counted / mean(counted)
    # Few rows carry the kernel's weight, and the inverse of a matrix made from few rows is too large.
    # Rows of great leverage, such as those of a rare category, have still fewer to share it with.
    whitener = ColumnSpace(rows_times(columns, np.sqrt(repeats))).whitener
    slabs = (columns[first : first + 4096] @ whitener for first in range(0, n_rows, 4096))
    load = n * np.concatenate([(slab**2).sum(axis=1) for slab in slabs])
    load = np.where(load > 8 * n_coefficients, load, n_coefficients)
    share = load / (load + n * mean(density) ** 2 / (mean(density**2) + 1e-300))
    return (1 - share) * density + share * mean(density)


def _interquartile_range(values: Array, repeats: Array) -> float:
    """That of the values repeated, with NumPy's interpolation."""
    order = np.argsort(values)
    ends, places = np.cumsum(repeats[order]), (repeats.sum() - 1) * np.array([0.25, 0.75])
    below, above = (values[order][np.searchsorted(ends[:-1], at(places), "right")] for at in (np.floor, np.ceil))
    return float(np.diff(below + places % 1 * (above - below))[0])


def _kernel(residual: Array, width: float) -> Array:
    return np.exp(-np.minimum((residual / width) ** 2, 1400) / 2) / (width * np.sqrt(2 * np.pi))


class Sandwich:
    """J⁻¹VJ⁻¹, where J is the loss's curvature along ``columns`` plus ``hessian``.

    Each row is ``repeats`` independent observations that share its weight. ``scores`` replace the loss's weighted
    derivative, and ``wide`` asks for quantreg's density.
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
    ) -> None:
        n, width, self.repeats = round(repeats.sum()), columns.shape[1], repeats
        check_width(width)
        if n < 5 or (hessian is None and n < width + 2):
            raise NoInterval(f"{n} rows are too few for {width} coefficients")
        check_noise(y, residual)
        density = (
            powell_density(residual, repeats, loss.quantile, None if wide else columns)
            if isinstance(loss, CheckLoss)
            else loss.curvature(residual)
        )
        self.columns, self.curvature, self.loss, self.weights = columns, weights * density, loss, weights
        self._are_signs = scores is None and isinstance(loss, CheckLoss)
        self.scores, fitted = (
            weights * loss.derivative(residual) if scores is None else scores,
            gram(columns, self.curvature),
        )
        bread = fitted if hessian is None else fitted + hessian
        scale = np.sqrt(np.where(bread.diagonal() > 0, bread.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(bread / np.outer(scale, scale))
        kept = values > 1e-11
        self._null, self._scale = vectors[:, ~kept], scale
        self.root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        self.inverse = self.root @ self.root.T
        self.df = n - float(np.sum(self.inverse * fitted))
        if self.df < 1.9:
            raise NoInterval(f"{n} rows are too few for {n - self.df:.0f} effective coefficients")

    def determined(self, contrasts: Array) -> Array:
        """Which rows of ``contrasts`` the data determine: those of collinear columns are not."""
        scaled = contrasts / self._scale
        return np.linalg.norm(scaled @ self._null, axis=1) < 1e-5 * np.linalg.norm(scaled, axis=1)

    def _influence(self, contrasts: Array, scores: Array) -> Array:
        return (self.columns @ (self.inverse @ contrasts.T)) * scores[:, None]

    def independent(self, contrasts: Array) -> Array:
        """Standard errors for independent rows. At the true quantile a check-loss score has variance τ(1 − τ)."""
        if self._are_signs and isinstance(self.loss, CheckLoss):
            sizes = self.weights**2 * self.loss.quantile * (1 - self.loss.quantile)
        else:
            sizes = self.scores**2 * self.repeats.sum() / self.df
        through = contrasts @ self.inverse
        return np.sqrt(
            np.maximum(np.einsum("ij,ij->i", through @ gram(self.columns, sizes / self.repeats), through), 0)
        )

    def clustered(self, contrasts: Array, clusters: Array) -> Array:
        """Standard errors for independent clusters. Residuals are inflated for their cluster's leverage (CR2)."""
        if clusters.max() < 4:
            raise NoInterval(f"{clusters.max() + 1} subjects are too few for errors clustered by subject")
        root, scores, whitened = np.sqrt(self.curvature), self.scores.copy(), self.columns @ self.root
        for rows in np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1]):
            if len(rows) <= LARGEST_ADJUSTED_CLUSTER:
                levered = whitened[rows] * root[rows, None]
                values, vectors = np.linalg.eigh(levered @ levered.T)
                gain = (1 / np.sqrt(np.maximum(1 - values, 0.05)) - 1) / np.maximum(values, 1e-12)
                scores[rows] += root[rows] * (
                    vectors @ (gain * (vectors.T @ (levered @ (scores[rows] @ whitened[rows]))))
                )
        pooled = summing(clusters)
        return np.linalg.norm(pooled @ self._influence(contrasts, scores), axis=0)

    def conley(self, contrasts: Array, points: Array, cutoff: float) -> Array:
        """Standard errors for rows that are dependent up to a distance. The weight (1 − d/cutoff)² keeps them real."""
        influence, tree, variance = self._influence(contrasts, self.scores), KDTree(points), np.zeros(len(contrasts))
        for rows in np.array_split(tree.indices, 1 + len(points) // 1000):
            pairs = KDTree(points[rows]).sparse_distance_matrix(tree, cutoff, output_type="ndarray")
            near = sparse.csr_array(
                ((1 - pairs["v"] / cutoff) ** 2, (pairs["i"], pairs["j"])), (len(rows), len(points))
            )
            variance += np.einsum("ij,ij->j", influence[rows], near @ influence)
        return np.sqrt(np.maximum(variance, 0))
