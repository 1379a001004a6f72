"""Henderson's mixed-model equations, by conjugate gradients with the dense coefficients eliminated exactly.

A fit is Zθ + Ku. The few, dense coefficients θ have the diagonal prior precision H. The many, sparse ones enter only
through K, the covariance that they give the rows. With row weights S, the equations are

    (S⁻¹ + K) u + Zθ = a,    Z'u − Hθ = b.

The preconditioner solves them with K replaced by its diagonal, so without sparse coefficients it is exact.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.linalg.threads import shared, threaded_blas

MOST_STEPS = 500
"""Of conjugate gradients. Five to thirty are usual."""
SAFE_STEPS = 15
"""A column that has reached its goal gains accuracy for free while others go on. But each step multiplies the rounding
along free coefficients, which the residual's norm does not hold down. So after this many it rests."""


class DenseBlock(NamedTuple):
    """The columns of a table, times ``by``. A precision of zero leaves a coefficient free."""

    by: Array
    table: Tabulated
    precision: Array


class SparseBlock(NamedTuple):
    """A function with ``variance`` times that ``covariance`` at the rows, times ``by``."""

    by: Array
    covariance: Covariance
    variance: float = 1.0

    @property
    def diagonal(self) -> Array:
        return self.variance * self.by**2 * self.covariance.diagonal

    def times(self, u: Array) -> Array:
        return self.variance * (self.by * self.covariance.times(self.by * u.T)).T

    def coefs(self, u: Array) -> Array:
        return self.variance * self.covariance.coefs(self.by * u)


class Blocks:
    """Z, H and K of one fit. Vectors come as columns, several at a time."""

    def __init__(self, dense: Sequence[DenseBlock], sparse: Sequence[SparseBlock] = ()) -> None:
        self.dense, self.sparse, self.n_rows = dense, sparse, len(dense[0].by)
        self.precision = np.concatenate([block.precision for block in dense])
        self.parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *(block.table.size for block in dense)]))]
        tables = dict.fromkeys(block.table for block in dense)
        self._sharing = [[k for k, block in enumerate(dense) if block.table is table] for table in tables]

    def apply(self, theta: Array) -> Array:
        def part(members: list[int]) -> Array:
            values = self.dense[members[0]].table.combine(np.vstack([theta[self.parts[k]].T for k in members]))
            values = values.reshape(len(members), theta.shape[1], self.n_rows)
            for k, own in zip(members, values, strict=True):
                own *= self.dense[k].by
            return _added(values)

        return _added(shared(part, self._sharing, self.n_rows)).T

    def adjoint(self, u: Array) -> Array:
        out, rows = np.empty((len(self.precision), u.shape[1])), np.ascontiguousarray(u.T)

        def part(members: list[int]) -> None:
            sums = self.dense[members[0]].table.sums(_each_times([self.dense[k].by for k in members], rows))
            for k, own in zip(members, sums.reshape(len(members), len(rows), -1), strict=True):
                out[self.parts[k]] = own.T

        shared(part, self._sharing, self.n_rows)
        return out

    def covariance(self, u: Array) -> Array:
        """Ku. Blocks with one covariance share its solves."""
        out, rows = np.zeros(u.shape[::-1]), np.ascontiguousarray(u.T)
        for covariance in dict.fromkeys(block.covariance for block in self.sparse):
            own = [block for block in self.sparse if block.covariance is covariance]
            images = covariance.times(_each_times([block.by for block in own], rows))
            for block, image in zip(own, images.reshape(len(own), *out.shape), strict=True):
                image *= block.variance * block.by
                out += image
        return out.T

    def gram(self, other: "Blocks", weights: Array) -> Array:
        out = np.empty((len(self.precision), len(other.precision)))

        def part(pair: tuple[int, int]) -> None:
            (a, rows), (b, columns) = ((fit.dense[k], fit.parts[k]) for fit, k in zip((self, other), pair, strict=True))
            out[rows, columns] = found = a.table.gram(b.table, weights * a.by * b.by)
            if other is self and rows != columns:
                out[columns, rows] = found.T

        pairs = product(range(len(self.dense)), range(len(other.dense)))
        shared(part, [(j, k) for j, k in pairs if other is not self or j <= k], self.n_rows)
        return out


def _each_times(factors: list[Array], rows: Array) -> Array:
    out = np.empty((len(factors), *rows.shape))
    for factor, own in zip(factors, out, strict=True):
        np.multiply(factor, rows, out=own)
    return out.reshape(-1, rows.shape[1])


def _added(arrays: Any) -> Array:
    """Into the first."""
    for other in arrays[1:]:
        arrays[0] += other
    return arrays[0]


class MixedSolution(NamedTuple):
    """``residual`` is what is left of the first equation. Unless it ``is_accurate``, the steps ran out."""

    u: Array
    theta: Array
    residual: Array
    is_accurate: bool


class MixedSystem:
    """The equations of one or several fits, whose rows are coupled by ``weights``, of shape (rows, fits, fits).

    Vectors over the rows have the shape (fits, rows, columns). ``stiffening`` is a sparse matrix that is added to H.
    """

    def __init__(self, fits: Sequence[Blocks], weights: Array, stiffening: Sparse | None = None) -> None:
        self._diagonal = np.array([sum((b.diagonal for b in fit.sparse), np.zeros(fit.n_rows)) for fit in fits])
        damping = np.eye(len(fits)) + weights * self._diagonal.T[:, None]
        self._damping = np.linalg.inv(damping) if len(fits) > 1 else 1 / damping
        self.weights = np.einsum("ijk,ikl->ijl", self._damping, weights)
        """Those of the preconditioner, (S⁻¹ + diag K)⁻¹."""
        grams = {
            (j, k): a.gram(b, self.weights[:, j, k]) for j, a in enumerate(fits) for k, b in enumerate(fits) if j <= k
        }
        rows = [[grams[j, k] if j <= k else grams[k, j].T for k in range(len(fits))] for j in range(len(fits))]
        self._gram = np.block(rows) if len(fits) > 1 else rows[0][0]
        if stiffening is not None:
            self._gram = self._gram + stiffening
        self._factorise(fits, self._gram)

    def like(self, fit: Blocks, kept: Array | None = None) -> "MixedSystem":
        """The equations of one fit with other priors, or with only the ``kept`` dense coefficients."""
        other = MixedSystem.__new__(MixedSystem)
        vars(other).update(vars(self), _gram=self._gram if kept is None else self._gram[np.ix_(kept, kept)])
        other._factorise([fit], other._gram)
        return other

    def _factorise(self, fits: Sequence[Blocks], gram: Array) -> None:
        self.fits, self._splits = fits, np.cumsum([len(fit.precision) for fit in fits])[:-1]
        diagonal = gram.diagonal() + np.concatenate([fit.precision for fit in fits])
        for nudge in (1e-14, 1e-12, 1e-9, 1e-6):  # collinear free columns make it singular
            matrix = gram.copy()
            np.fill_diagonal(matrix, (1 + nudge) * np.where(diagonal > 0, diagonal, 1.0))
            with threaded_blas(len(matrix)):
                self._factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                return
        raise ValueError("The mixed-model equations are not positive definite.")

    def solve_dense(self, b: Array) -> Array:
        """By Z'WZ + H, with the preconditioner's weights."""
        if b.shape[1] == 1:  # twice as fast
            return blas.dtrsv(self._factor, blas.dtrsv(self._factor, b[:, 0], trans=1))[:, None]
        return lapack.dpotrs(self._factor, b)[0]

    def dense_variances(self) -> Array:
        """The diagonal of the inverse of that matrix."""
        with threaded_blas(len(self._factor)):
            inverse = lapack.dtrtri(self._factor)[0]
        return np.einsum("ij,ij->i", inverse, inverse)

    def apply(self, theta: Array) -> Array:
        return np.array([fit.apply(own) for fit, own in zip(self.fits, np.split(theta, self._splits), strict=True)])

    def adjoint(self, u: Array) -> Array:
        return np.vstack([fit.adjoint(own) for fit, own in zip(self.fits, u, strict=True)])

    def covariance(self, u: Array) -> Array:
        return np.array([fit.covariance(own) for fit, own in zip(self.fits, u, strict=True)])

    def _precondition(self, weighted: Array, b: Array | float) -> tuple[Array, Array, Array]:
        """The preconditioner's u and θ, and (K − diag K)u, by which the first equation is then off."""
        theta = self.solve_dense(self.adjoint(weighted) - b)
        u = weighted - _by_row(self.weights, self.apply(theta))
        return u, theta, self.covariance(u) - self._diagonal[:, :, None] * u

    def solve(
        self,
        a: Array,
        b: Array | float = 0.0,
        *,
        tol: float = 0.0,
        enough: Array | float = 0.0,
        added: Array | None = None,
    ) -> MixedSolution:
        """Until the residual is ``tol`` of the first one, or has a root mean square of ``enough``.

        ``added`` stands for S⁻¹·added on the right-hand side, which is how rows of almost no weight must be given.
        """
        weighted = _by_row(self.weights, a) + (0.0 if added is None else _by_row(self._damping, added))
        u, theta, excess = self._precondition(weighted, b)
        residual, last = -excess, np.full(1, np.inf)
        goal = np.maximum(tol**2 * _dots(residual, residual), enough**2 * residual[:, :, 0].size)
        directions = [np.zeros(1)] * 3
        for count in range(MOST_STEPS):
            is_short = _dots(residual, residual) > goal
            if not is_short.any():
                break
            is_open = is_short | (count < SAFE_STEPS)
            new_u, new_theta, excess = self._precondition(_by_row(self.weights, residual), 0.0)
            size = np.maximum(_dots(residual, new_u), 1e-300)
            news = new_u, new_theta, residual + excess
            along_u, along_theta, image = directions = [
                new + is_open * size / last * old for new, old in zip(news, directions, strict=True)
            ]
            length, last = (
                np.where(is_open & (size > 1e-300), size / np.maximum(_dots(along_u, image), 1e-300), 0.0),
                size,
            )
            u, theta, residual = u + length * along_u, theta + length * along_theta, residual - length * image
        return MixedSolution(u, theta, residual, bool((_dots(residual, residual) <= goal).all()))


def _by_row(matrices: Array, vectors: Array) -> Array:
    return matrices[None, :, 0] * vectors if len(vectors) == 1 else np.einsum("ijk,kil->jil", matrices, vectors)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ijk,ijk->k", a, b)
