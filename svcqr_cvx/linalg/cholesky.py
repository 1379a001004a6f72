"""Sparse LDL' factors of one matrix plus a diagonal that changes."""

from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from svcqr_cvx.arrays import Array, Sparse

MOST_HELD_TWICE = 20_000_000
"""The solver's own copy of a factor with more entries is let go, at the cost of ordering again."""


class Factors(NamedTuple):
    """M[order][:, order] = (I + lower) diag(pivots) (I + lower)'."""

    lower: Sparse
    pivots: Array
    order: Array

    def solve(self, b: Array) -> Array:
        unit = sparse.csr_array(self.lower + sparse.eye_array(len(b)))
        unit.indices, unit.indptr = sparse.safely_cast_index_arrays(unit, np.intc)  # older SciPy takes no others
        forward = spsolve_triangular(unit, b[self.order], unit_diagonal=True)
        x = spsolve_triangular(sparse.csr_array(unit.T), forward / self.pivots, lower=False, unit_diagonal=True)
        return x[np.argsort(self.order)]


class ShiftedSystem:
    """Solves (M + diag(shift)) x = b for a positive semidefinite M. The ordering is found only once.

    Factors of M itself that are ``known`` spare the work where there is no shift.
    """

    def __init__(self, matrix: Sparse, known: Factors | None = None) -> None:
        self._known = known
        self.diagonal: Array = matrix.diagonal()
        self.size = float(self.diagonal.max(initial=0)) or 1.0
        # Adding the identity stores every diagonal entry; each is the last of its column.
        self._upper = sparse.csc_matrix(sparse.triu(matrix, 1) + sparse.eye_array(len(self.diagonal)))
        self._upper.sort_indices()
        self._solver: Any = None
        self._shift: Array | None = None

    def _factorise(self, shift: Array | float) -> Any:
        floored = np.maximum(shift, np.full(len(self.diagonal), 1e-14 * self.size))
        if self._shift is None or not np.array_equal(floored, self._shift):
            self._upper.data[self._upper.indptr[1:] - 1] = self.diagonal + floored
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
            self._shift = floored
        return self._solver

    def solve(self, shift: Array | float, b: Array) -> Array:
        """A shift of zero is raised to the size of rounding, so that a singular M can be factorised."""
        if self._known and not np.any(shift):
            return self._known.solve(b)
        return self._factorise(shift).solve(b)

    def factors(self, shift: Array | float) -> Factors:
        factors = Factors(*self._factorise(shift).factors())
        if factors.lower.nnz > MOST_HELD_TWICE:
            self._solver = self._shift = None
        return factors

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None, "_shift": None}
