"""Linear maps from the coefficients of a term to its contribution to each row."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix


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
