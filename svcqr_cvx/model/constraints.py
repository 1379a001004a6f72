"""Constraints on the coefficients of one term."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse


class Centred:
    """Σ dᵢxᵢ = 0 within each part, for positive weights d. ``parts`` numbers each coefficient's from 0."""

    def __init__(self, weights: Array, parts: Array | None = None) -> None:
        self.parts = np.zeros(len(weights), dtype=np.intp) if parts is None else np.asarray(parts, np.intp)
        weights = weights / np.bincount(self.parts, weights)[self.parts]
        self.normal: Array = weights / np.sqrt(np.bincount(self.parts, weights**2))[self.parts]
        """The weights, scaled to unit length within each part."""

    def equals(self, other: "Centred") -> bool:
        """Whether the two are the same constraint, in value."""
        return self is other or (np.array_equal(self.parts, other.parts) and np.array_equal(self.normal, other.normal))

    @cached_property
    def matrix(self) -> Sparse:
        """C, with orthonormal rows, such that the constraint is Cx = 0."""
        return sparse.csr_array((self.normal, (self.parts, np.arange(len(self.parts)))))

    @cached_property
    def basis(self) -> Sparse:
        """Sparse columns that span the centred vectors: each trades one entry against its part's heaviest."""
        order = np.lexsort((-self.normal, self.parts))
        heaviest = order[np.searchsorted(self.parts[order], self.parts)]
        rest = np.flatnonzero(heaviest != np.arange(len(order)))
        values = np.r_[np.ones(len(rest)), -self.normal[rest] / self.normal[heaviest[rest]]]
        places = np.r_[rest, heaviest[rest]], np.tile(np.arange(len(rest)), 2)
        return sparse.csc_array((values, places), shape=(len(order), len(rest)))

    def project(self, x: Array, along: Array | None = None) -> Array:
        """The centred vector reached from ``x`` by moving each part along ``along``, by default orthogonally."""
        if along is None:
            return x - self.normal * (self.matrix @ x)[self.parts]
        return x - along * ((self.matrix @ x) / (self.matrix @ along))[self.parts]

    def restrict(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Turn b ↦ M⁻¹b into b ↦ argmin ½x'Mx − b'x over centred x, for an M that does not couple parts."""
        along = solve(self.normal)
        return lambda b: self.project(solve(b), along)

    def violation(self, x: Array) -> float:
        """The distance from ``x`` to the centred vectors, relative to its length."""
        return float(np.linalg.norm(self.matrix @ x) / (np.linalg.norm(x) or 1.0))

    def expression(self, x: Any) -> Any:
        return self.matrix @ x == 0
