"""Linear constraints beyond the loss's own rows: inequalities, equations and absolute differences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from svcqr_cvx.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """Rows r = target − Σ terms' matrix·x that cost max(low·r, high·r), so their multipliers lie in [low, high].

    The default interval makes them the constraint Σ matrix·x ≥ target, and (−∞, ∞) makes them equations.
    """

    matrices: Mapping[str, Sparse]
    target: Array
    low: float = 0.0
    high: float = np.inf
    label: str = "Mx ≥ b"

    @property
    def is_hard(self) -> bool:
        """Whether the rows must hold. Otherwise a breach only costs, as under a variation."""
        return bool(np.isinf(self.high))

    def residual(self, coefs: Mapping[str, Array]) -> Array:
        return self.target - sum(matrix @ coefs[name] for name, matrix in self.matrices.items())

    def violation(self, coefs: Mapping[str, Array], sizes: Mapping[str, Array]) -> float:
        """The largest breach of a row, relative to its sides at coefficients of these ``sizes``."""
        residual = self.residual(coefs)
        breach = np.abs(residual) if np.isinf(self.low) else residual
        if not (self.is_hard and (breach > 0).any()):
            return 0.0
        sides = np.abs(self.target) + sum(abs(matrix) @ sizes[name] for name, matrix in self.matrices.items())
        return float((breach[breach > 0] / sides[breach > 0]).max())

    def tighten(self, x: Array, multipliers: Array, step: float) -> Array:
        """One term's ``x``, with those bounds and differences that belong at zero put there exactly."""
        ((name, matrix),) = self.matrices.items()
        room = np.minimum(multipliers - self.low, self.high - multipliers)
        squares = np.asarray((matrix**2).sum(axis=1))
        tight, counts = np.abs(self.residual({name: x})) <= step * squares * room, np.diff(matrix.indptr)
        pairs = matrix.indptr[:-1][tight & (counts == 2) & (self.target == 0) & (matrix.sum(axis=1) == 0)]
        edges = sparse.csr_array(
            (np.ones(len(pairs)), (matrix.indices[pairs], matrix.indices[pairs + 1])), (len(x),) * 2
        )
        cluster = connected_components(edges, directed=False)[1]
        x = (np.bincount(cluster, x) / np.bincount(cluster))[cluster]
        single = tight & (counts == 1)
        entries = matrix.indptr[:-1][single]
        x[matrix.indices[entries]] = self.target[single] / matrix.data[entries] + 0.0
        return x


class LinearConstraints:
    """Several linear constraints as one set of rows."""

    def __init__(self, constraints: Sequence[LinearConstraint], sizes: Mapping[str, int]) -> None:
        self.each = tuple(constraints)
        counts = [len(constraint.target) for constraint in constraints]
        self.target = np.concatenate([np.empty(0), *(constraint.target for constraint in constraints)])
        self.low, self.high = (np.repeat([getattr(k, end) for k in constraints], counts) for end in ("low", "high"))
        self._splits = np.cumsum(counts)[:-1]
        self.matrices = {
            name: sparse.vstack(
                [k.matrices.get(name, sparse.csr_array((len(k.target), size))) for k in constraints], format="csr"
            )
            for name, size in sizes.items()
            if any(name in constraint.matrices for constraint in constraints)
        }

    def __len__(self) -> int:
        return len(self.target)

    def residual(self, coefs: Mapping[str, Array]) -> Array:
        return self.target - sum(matrix @ coefs[name] for name, matrix in self.matrices.items())

    def split(self, multipliers: Array) -> list[tuple[LinearConstraint, Array]]:
        return list(zip(self.each, np.split(multipliers, self._splits), strict=False))


def contradiction_error() -> ValueError:
    """What a solver raises once it has shown that there is no feasible point."""
    return ValueError("The constraints contradict each other: no coefficients satisfy them all.")
