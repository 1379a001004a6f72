"""Linear maps from the coefficients of a term to its contribution to each row."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.column_space import column_norms, rows_times
from svcqr_cvx.linalg.tabulated import Tabulated


class Design(ABC):
    """A matrix A of shape (rows, coefficients), which need not be stored as one."""

    shape: tuple[int, int]

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Ax."""

    @abstractmethod
    def adjoint(self, u: Array) -> Array:
        """A'u."""

    @abstractmethod
    def matrix(self) -> Matrix:
        """A itself, dense or sparse, for the conic solvers and for unpenalised directions."""

    @property
    @abstractmethod
    def nnz(self) -> int:
        """How many entries :meth:`matrix` would store."""

    def take(self, columns: Array) -> Matrix:
        """Some columns of A."""
        return self.matrix()[:, columns]

    def squares(self, weights: Array) -> Array:
        """Σᵢ weightsᵢ Aᵢⱼ² for each column j."""
        matrix = self.matrix()
        return (matrix**2).T @ weights if sparse.issparse(matrix) else np.einsum("ij,ij,i->j", matrix, matrix, weights)

    def own_space(self, term: Any) -> Any:
        """A quicker stand-in for the free space of a problem whose only term this is, or None."""
        return None

    @cached_property
    def lengths(self) -> Array:
        """Of the columns."""
        return np.sqrt(self.squares(np.ones(self.shape[0])))

    @property
    def has_own_units(self) -> bool:
        """Whether each column is a covariate in units of its own, and not one of many values of a function."""
        return False

    def typical_entry(self) -> float:
        """The root mean square of the stored entries. Never zero."""
        return float(np.linalg.norm(self.lengths) / np.sqrt(max(self.nnz, 1))) or 1.0

    def typical_entries(self) -> Array:
        """The same for each column, where they have units of their own."""
        own = self.lengths * self.has_own_units * np.sqrt(self.shape[1] / max(self.nnz, 1))
        return np.where(own > 0, own, self.typical_entry())


class Columns(Design):
    """Explicit columns, dense or sparse."""

    def __init__(self, values: Matrix) -> None:
        self.values = sparse.csr_array(values, dtype=float) if sparse.issparse(values) else np.asarray(values, float)
        self.shape = self.values.shape

    def apply(self, x: Array) -> Array:
        return self.values @ x

    def adjoint(self, u: Array) -> Array:
        return self.values.T @ u

    def matrix(self) -> Matrix:
        return self.values

    @property
    def nnz(self) -> int:
        return int(self.values.size)

    @cached_property
    def lengths(self) -> Array:
        return column_norms(self.values)

    @property
    def has_own_units(self) -> bool:
        return True


class Indexed(Design):
    """Row i gets ``values[i]`` times coefficient ``index[i]``: a field over sites, or a step function."""

    def __init__(self, values: Array, index: Array, size: int) -> None:
        self.values, self.index = np.ascontiguousarray(values, dtype=float), index
        self.shape = len(index), size

    def apply(self, x: Array) -> Array:
        return self.values * x[self.index]

    def adjoint(self, u: Array) -> Array:
        return np.bincount(self.index, self.values * u, self.shape[1])

    def matrix(self) -> Matrix:
        return sparse.csr_array((self.values, self.index, np.arange(self.shape[0] + 1)), shape=self.shape)

    @property
    def nnz(self) -> int:
        return self.shape[0]

    def squares(self, weights: Array) -> Array:
        return np.bincount(self.index, weights * self.values**2, self.shape[1])


class Multiplied(Design):
    """Each column of a table times ``by``. Several effects share the table."""

    def __init__(self, by: Array, table: Tabulated) -> None:
        self.by, self.table, self.shape = np.ascontiguousarray(by, dtype=float), table, (table.n_rows, table.size)

    def apply(self, x: Array) -> Array:
        return self.by * self.table.combine(x[None])[0]

    def adjoint(self, u: Array) -> Array:
        return self.table.sums((self.by * u)[None])[0]

    def matrix(self) -> Matrix:
        return rows_times(self.table.values, self.by)

    @property
    def nnz(self) -> int:
        return int(self.table.values.nnz) if self.table.is_sparse else self.shape[0] * self.shape[1]

    def squares(self, weights: Array) -> Array:
        return self.table.squares(weights * self.by**2)


class GroupMeans:
    """Weighted means within groups of rows, such as subjects."""

    def __init__(self, groups: Array, weights: Array) -> None:
        self._spread = sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
        self._average = sparse.csr_array(self._spread.T * (weights / np.bincount(groups, weights)[groups]))

    def remove(self, values: Array) -> Array:
        return values - self._spread @ (self._average @ values)

    def remove_transposed(self, values: Array) -> Array:
        return values - self._average.T @ (self._spread.T @ values)


class Products(Design):
    """Each column of ``x`` times each column of ``basis``, the latter running fastest: curves of several effects.

    With ``means``, the products are taken less their means within groups of rows.
    """

    def __init__(self, x: Array, basis: Array, means: GroupMeans | None = None) -> None:
        self.x, self.basis, self.means = x, basis, means
        self.shape = x.shape[0], x.shape[1] * basis.shape[1]

    def apply(self, x: Array) -> Array:
        fit = np.einsum("ij,ij->i", self.x @ x.reshape(-1, self.basis.shape[1]), self.basis)
        return self.means.remove(fit) if self.means else fit

    def adjoint(self, u: Array) -> Array:
        return (self.x.T @ (self.basis * (self.means.remove_transposed(u) if self.means else u)[:, None])).ravel()

    def matrix(self) -> Matrix:
        return self.take(np.arange(self.shape[1]))

    @property
    def nnz(self) -> int:
        return self.shape[0] * self.shape[1]

    def take(self, columns: Array) -> Matrix:
        effect, function = np.divmod(columns, self.basis.shape[1])
        block = self.x[:, effect] * self.basis[:, function]
        return self.means.remove(block) if self.means else block

    def squares(self, weights: Array) -> Array:
        if not self.means:
            return ((self.x**2).T @ (self.basis**2 * weights[:, None])).ravel()
        slabs = np.array_split(np.arange(self.shape[1]), 1 + self.shape[1] // 256)
        return np.concatenate([weights @ self.take(columns) ** 2 for columns in slabs])


class Padded(Design):
    """Another design as the ``position``-th of ``count`` equal runs of rows, with zeros in the other runs."""

    def __init__(self, inner: Design, position: int, count: int) -> None:
        self.inner, self.rows = inner, slice(position * inner.shape[0], (position + 1) * inner.shape[0])
        self.shape = count * inner.shape[0], inner.shape[1]

    def apply(self, x: Array) -> Array:
        fit = np.zeros(self.shape[0])
        fit[self.rows] = self.inner.apply(x)
        return fit

    def adjoint(self, u: Array) -> Array:
        return self.inner.adjoint(u[self.rows])

    def matrix(self) -> Matrix:
        return self._pad(self.inner.matrix())

    @property
    def nnz(self) -> int:
        return self.inner.nnz

    def take(self, columns: Array) -> Matrix:
        return self._pad(self.inner.take(columns))

    def squares(self, weights: Array) -> Array:
        return self.inner.squares(weights[self.rows])

    @property
    def has_own_units(self) -> bool:
        return self.inner.has_own_units

    def _pad(self, block: Matrix) -> Matrix:
        block = sparse.csr_array(block)
        starts = np.pad(block.indptr, (self.rows.start, self.shape[0] - self.rows.stop), mode="edge")
        return sparse.csr_array((block.data, block.indices, starts), shape=(self.shape[0], block.shape[1]))
