"""Linear constraints beyond the loss's own rows: inequalities, equations and absolute differences."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.model.designs import Design, Multiplied


class _OnDemand(Mapping[str, Sparse]):
    """Matrices by term, each made when it is first asked for."""

    def __init__(self, names: Iterable[str]) -> None:
        self._made: dict[str, Sparse | None] = dict.fromkeys(names)

    def _make(self, name: str) -> Sparse:
        raise NotImplementedError

    def __getitem__(self, name: str) -> Sparse:
        if self._made[name] is None:
            self._made[name] = self._make(name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._made

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


class SignedDesigns(_OnDemand):
    """The matrices of a constraint on fitted values. A surface's would fill the memory, so products go around it."""

    def __init__(self, designs: Mapping[str, tuple[float, Design]]) -> None:
        super().__init__(designs)
        self.designs = designs

    def _make(self, name: str) -> Sparse:
        sign, design = self.designs[name]
        return sign * sparse.csr_array(design.matrix())


class _Stacked(_OnDemand):
    def __init__(self, constraints: Sequence["LinearConstraint"], sizes: Mapping[str, int]) -> None:
        super().__init__(name for name in sizes if any(name in constraint.matrices for constraint in constraints))
        self._constraints, self._sizes = constraints, sizes

    def _make(self, name: str) -> Sparse:
        blocks = [k.matrices.get(name, sparse.csr_array((len(k.target), self._sizes[name]))) for k in self._constraints]
        return sparse.vstack(blocks, format="csr")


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
        if isinstance(given := self.matrices, SignedDesigns):
            return self.target - sum(sign * design.apply(coefs[name]) for name, (sign, design) in given.designs.items())
        return self.target - sum(matrix @ coefs[name] for name, matrix in given.items())

    def adjoint(self, multipliers: Array) -> dict[str, Array]:
        if isinstance(given := self.matrices, SignedDesigns):
            return {name: sign * design.adjoint(multipliers) for name, (sign, design) in given.designs.items()}
        return {name: matrix.T @ multipliers for name, matrix in given.items()}

    def _side(self, name: str, sizes: Array) -> Array | float:
        """|matrix|·sizes. For a surface it is that of a typical row."""
        if isinstance(given := self.matrices, SignedDesigns):
            design = given.designs[name][1]
            if isinstance(design, Multiplied) and not design.table.is_sparse:
                return float(design.lengths @ sizes) / np.sqrt(len(self.target))
        return abs(given[name]) @ sizes

    def violation(self, coefs: Mapping[str, Array], sizes: Mapping[str, Array]) -> float:
        """The largest breach of a row, relative to its sides at coefficients of these ``sizes``."""
        residual = self.residual(coefs)
        breach = np.abs(residual) if np.isinf(self.low) else residual
        if not (self.is_hard and (breach > 0).any()):
            return 0.0
        sides = np.abs(self.target) + sum(self._side(name, sizes[name]) for name in self.matrices)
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
        self.matrices = _Stacked(self.each, sizes)

    def __len__(self) -> int:
        return len(self.target)

    def residual(self, coefs: Mapping[str, Array]) -> Array:
        return np.concatenate([np.empty(0), *(constraint.residual(coefs) for constraint in self.each)])

    def adjoint(self, multipliers: Array) -> dict[str, Array]:
        """M'μ for each term that a constraint touches."""
        parts = [constraint.adjoint(own) for constraint, own in self.split(multipliers)]
        return {name: np.sum([part[name] for part in parts if name in part], axis=0) for name in self.matrices}

    def split(self, multipliers: Array) -> list[tuple[LinearConstraint, Array]]:
        return list(zip(self.each, np.split(multipliers, self._splits), strict=False))


def contradiction_error() -> ValueError:
    """What a solver raises once it has shown that there is no feasible point."""
    return ValueError("The constraints contradict each other: no coefficients satisfy them all.")
