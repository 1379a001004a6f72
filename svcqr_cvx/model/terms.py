"""One block of coefficients, with its design, penalties and constraint."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix, Sparse
from svcqr_cvx.linalg.column_space import ColumnSpace, gram
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Design
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.penalties.base import Norm, Penalty
from svcqr_cvx.model.penalties.quadratic import Quadratic
from svcqr_cvx.model.penalties.variation import Variation


@dataclass(frozen=True, eq=False)
class Term:
    """Adds ``design @ x`` to the fit and its penalties of x to the objective.

    A term takes at most one norm and one quadratic penalty, and any number of variations. One at level zero counts
    as absent. ``limits`` are constraints on x besides centring, and ``labels`` name its entries.
    """

    name: str
    design: Design
    penalties: tuple[Penalty, ...] = ()
    constraint: Centred | None = None
    limits: tuple[LinearConstraint, ...] = ()
    labels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if len(self.penalties) > 1 and any(
            sum(isinstance(p, k) for p in self.penalties) > 1 for k in (Norm, Quadratic)
        ):
            raise ValueError(f"Term {self.name!r} takes at most one norm and one quadratic penalty.")
        if self.norm and self.norm.ignores_shifts and not (self.constraint and not self.constraint.parts.any()):
            raise ValueError(f"Term {self.name!r} has a fused penalty, so it must be centred as a whole.")

    @cached_property
    def centring(self) -> Centred | None:
        """The constraint, where projecting on it is enough for the dual bound. Otherwise it gets multipliers."""
        if self.norm:
            return self.constraint if self.norm.absorbs_centring else None
        return self.constraint if self.quadratic or not (self.variations or self.limits) else None

    @property
    def variations(self) -> list[Variation]:
        return [p for p in self.penalties if isinstance(p, Variation) and p.level > 0 and p.differences.shape[0]]

    @cached_property
    def linear_constraints(self) -> list[LinearConstraint]:
        """The variations, the limits, and last the centring if it needs multipliers."""
        constraints = [
            LinearConstraint({self.name: p.differences}, np.zeros(p.differences.shape[0]), -p.level, p.level)
            for p in self.variations
        ] + list(self.limits)
        if self.constraint and not self.centring:
            matrix, label = self.constraint.matrix, f"{self.name} is centred"
            constraints.append(LinearConstraint({self.name: matrix}, np.zeros(matrix.shape[0]), -np.inf, label=label))
        return constraints

    @property
    def size(self) -> int:
        return self.design.shape[1]

    @cached_property
    def norm(self) -> Norm | None:
        return next((p for p in self.penalties if isinstance(p, Norm) and p.level > 0), None)

    @cached_property
    def quadratic(self) -> Quadratic | None:
        return next((p for p in self.penalties if isinstance(p, Quadratic) and p.level > 0), None)

    @property
    def is_plain(self) -> bool:
        """Whether nothing penalises or constrains the coefficients."""
        return not (self.norm or self.quadratic or self.constraint or self.linear_constraints)

    def penalty(self, x: Array) -> float:
        return sum(p.value(x) for p in self.penalties if p.level > 0) if x.any() else 0.0

    def project(self, x: Array) -> Array:
        """A centred vector near ``x``. A fused term is shifted, which keeps its steps flat."""
        if not self.centring:
            return x
        return self.centring.project(x, np.ones(self.size) if self.norm and self.norm.ignores_shifts else None)

    def project_gradient(self, gradient: Array) -> Array:
        """The transpose of :meth:`project`: the part of a gradient, of either sign, that acts on centred vectors."""
        if self.centring and self.norm and self.norm.ignores_shifts:
            return gradient - self.centring.normal * (gradient.sum() / self.centring.normal.sum())
        return self.project(gradient)

    def negative_gradient(self, x: Array, u: Array, from_constraints: Array | float = 0.0) -> Array:
        """Of all but the norm, whose subgradient it is at the optimum: A'u + M'μ − ∇quadratic(x), projected.

        ``from_constraints`` is M'μ, for the linear constraints and their multipliers.
        """
        linear = self.design.adjoint(u) + from_constraints
        return self.project_gradient(linear - self.quadratic.gradient(x) if self.quadratic else linear)

    def natural_scale(self) -> Matrix | float:
        """What takes a variable of order 1 to the coefficients: a number, or a matrix if nothing penalises them.

        Free columns then have a mean square of 1, and are made orthogonal if they were nearly collinear.
        """
        if not self.size:
            return 1.0
        if self.design.has_own_units and self.limits and not (self.norm or self.quadratic or self.constraint):
            return sparse.diags_array(1 / self.design.typical_entries())
        if not self.is_plain:
            return 1 / self.design.typical_entry()
        space, root = ColumnSpace(self.design.matrix()), np.sqrt(self.design.shape[0])
        if not sparse.issparse(space.columns) and space.ill_conditioned and space.whitener.size:
            return root * space.whitener
        return sparse.diags_array(root / space.norms)

    def outside_norm(self) -> Array:
        """A mask of the coefficients that no norm holds back."""
        return self.norm.unpenalised(self.size) if self.norm else np.ones(self.size, dtype=bool)

    def free_directions(self) -> Sparse:
        """Columns that span the changes of x which cost nothing and keep the centring, linear constraints apart."""
        outside = self.outside_norm()
        identity = sparse.eye_array(self.size, format="csc")
        if not outside.any() or not (self.quadratic or self.centring):
            return identity[:, outside]
        if self.centring and not self.quadratic and outside.all():
            return self.centring.basis
        span = self.quadratic.roughness.null_space if self.quadratic else identity[:, outside]
        if not span.shape[1] or (outside.all() and not self.centring):
            return span
        span = span @ sparse.diags_array(1 / np.sqrt(span.multiply(span).sum(axis=0)))
        conditions = [identity[:, ~outside].T, *([self.centring.matrix] if self.centring else [])]
        values, vectors = np.linalg.eigh(gram(sparse.vstack(conditions) @ span))
        return span @ sparse.csc_array(vectors[:, values < 1e-13])

    def free_columns(self, directions: Sparse) -> Matrix:
        """The design along :meth:`free_directions`."""
        if self.quadratic or self.centring:
            return self.design.matrix() @ directions
        return self.design.take(np.flatnonzero(self.outside_norm())) if self.norm else self.design.matrix()
