"""One block of coefficients, with its design, penalties and constraint."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix, Sparse
from svcqr_cvx.linalg.column_space import gram
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Design
from svcqr_cvx.model.penalties.base import Norm, Penalty
from svcqr_cvx.model.penalties.quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Term:
    """Adds ``design @ x`` to the fit and its penalties of x to the objective.

    A term takes at most one norm and one quadratic penalty. One at level zero counts as absent.
    """

    name: str
    design: Design
    penalties: tuple[Penalty, ...] = ()
    constraint: Centred | None = None

    def __post_init__(self) -> None:
        counts = [sum(isinstance(p, kind) for p in self.penalties) for kind in (Norm, Quadratic)]
        if max(counts) > 1 or sum(counts) != len(self.penalties):
            raise ValueError(f"Term {self.name!r} takes at most one norm and one quadratic penalty.")

    @property
    def size(self) -> int:
        return self.design.shape[1]

    @property
    def norm(self) -> Norm | None:
        return next((p for p in self.penalties if isinstance(p, Norm) and p.level > 0), None)

    @property
    def quadratic(self) -> Quadratic | None:
        return next((p for p in self.penalties if isinstance(p, Quadratic) and p.level > 0), None)

    @property
    def is_plain(self) -> bool:
        """Whether nothing penalises or constrains the coefficients."""
        return not (self.norm or self.quadratic or self.constraint)

    def penalty(self, x: Array) -> float:
        return sum(p.value(x) for p in self.penalties if p.level > 0) if x.any() else 0.0

    def project(self, x: Array) -> Array:
        return self.constraint.project(x) if self.constraint else x

    def pull(self, x: Array, u: Array) -> Array:
        """What the norm must balance at ``x``: A'u less the quadratic's gradient, within the constraint."""
        force = self.design.adjoint(u)
        return self.project(force - self.quadratic.gradient(x) if self.quadratic else force)

    def outside_norm(self) -> Array:
        """A mask of the coefficients that no norm holds back."""
        return self.norm.unpenalised(self.size) if self.norm else np.ones(self.size, dtype=bool)

    def free_directions(self) -> Sparse:
        """Columns that span the changes of x which cost nothing and keep the constraint."""
        outside = self.outside_norm()
        identity = sparse.eye_array(self.size, format="csc")
        if not outside.any() or not (self.quadratic or self.constraint):
            return identity[:, outside]
        if self.constraint and not self.quadratic and outside.all():
            return self.constraint.basis
        span = self.quadratic.roughness.null_space if self.quadratic else identity[:, outside]
        if outside.all() and not self.constraint:
            return span
        span = span @ sparse.diags_array(1 / np.sqrt(span.multiply(span).sum(axis=0)))
        conditions = [identity[:, ~outside].T, *([self.constraint.matrix] if self.constraint else [])]
        values, vectors = np.linalg.eigh(gram(sparse.vstack(conditions) @ span))
        return span @ sparse.csc_array(vectors[:, values < 1e-13])

    def free_columns(self, directions: Sparse) -> Matrix:
        """The design along :meth:`free_directions`."""
        return self.design.matrix() if self.is_plain else self.design.matrix() @ directions
