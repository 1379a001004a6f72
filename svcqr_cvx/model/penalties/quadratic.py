"""Quadratic penalties: ridge, graph Laplacians, the roughness of a curve."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix, Sparse
from svcqr_cvx.linalg.cholesky import Factors, ShiftedSystem
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.linalg.squared import SquaredSystem
from svcqr_cvx.model.penalties.base import Penalty

FEWEST_SQUARED = 1000


class Roughness:
    """The form ‖Bx‖², with the factors of B'B that every term and level using it share.

    ``null_space`` has columns that span the x with Bx = 0. Leave it out when there are none. ``factors`` are those
    of B'B, if they come with B.
    """

    def __init__(
        self, root: Matrix, null_space: Matrix | None = None, symbol: str = "B", factors: Factors | None = None
    ) -> None:
        self.factors = factors
        self.root, self.symbol = sparse.csr_array(root), symbol
        self.null_space = sparse.csc_array((root.shape[1], 0) if null_space is None else null_space)

    @classmethod
    def ridge(cls, size: int) -> "Roughness":
        return cls(sparse.eye_array(size), symbol="")

    def equals(self, other: "Roughness") -> bool:
        """Whether the two have the same B, in value."""
        return self is other or (self.root.shape == other.root.shape and not (self.root != other.root).nnz)

    @cached_property
    def matrix(self) -> Sparse:
        return sparse.csr_array(self.root.T @ self.root)

    @cached_property
    def diagonal(self) -> Array:
        """Of B'B. Unless that is all of it, no entry counts as less than a trillionth of the largest."""
        entries = column_norms(self.root) ** 2
        return entries if self.is_diagonal else np.maximum(entries, 1e-12 * entries.max(initial=0))

    @cached_property
    def system(self) -> ShiftedSystem:
        return ShiftedSystem(self.matrix, self.factors)

    @cached_property
    def squared(self) -> SquaredSystem | None:
        """A quicker way to the same factors, if B is large, symmetric and has the rows of a Laplacian."""
        root = self.root
        if not root.shape[0] == root.shape[1] >= FEWEST_SQUARED or self.is_diagonal:
            return None
        is_symmetric = abs(root - root.T).max() <= 1e-14 * abs(root).max()
        is_dominant = (abs(root).sum(axis=1) <= (2 + 1e-9) * root.diagonal()).all()
        return SquaredSystem(root) if is_symmetric and is_dominant else None

    @property
    def is_diagonal(self) -> bool:
        return bool(np.diff(self.root.indptr).max(initial=0) <= 1)


class Quadratic(Penalty):
    """level · ‖Bx‖², with no ½. Its dual bound is that the conjugate at ``gradient(x)`` is ``value(x)``."""

    degree = 2

    def __init__(self, level: float, roughness: Roughness) -> None:
        super().__init__(level)
        self.roughness = roughness

    def formula(self, x: str) -> str:
        return f"‖{self.roughness.symbol}{x}‖²"

    def value(self, x: Array) -> float:
        differences = self.roughness.root @ x
        return self.level * float(differences @ differences)

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        # A sum of squares would get a variable and an equation for each row of B, which is each edge of a graph.
        form = self.roughness
        return cp.quad_form(x, cp.psd_wrap(form.matrix)) if form.root.nnz else cp.Constant(0.0)

    def prox(self, v: Array, step: float) -> Array:
        return self.solve(1 / step, v / step) if self.level else v

    def gradient(self, x: Array) -> Array:
        return self.value_and_gradient(x)[1]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        # Going through Bx keeps the two consistent to rounding, however nearly flat x is.
        root = self.roughness.root
        differences = root @ x
        return self.level * float(differences @ differences), 2 * self.level * (root.T @ differences)

    def solve(self, shift: Array | float, b: Array) -> Array:
        """x with gradient(x) + shift·x = b."""
        return self.roughness.system.solve(np.divide(shift, 2 * self.level), b / (2 * self.level))
