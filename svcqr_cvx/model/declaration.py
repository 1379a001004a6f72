"""The one declaration that the solvers, the proof and the CVXPY program all read."""

from collections import deque
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.checks import check_finite, check_weights, listing
from svcqr_cvx.console import printable
from svcqr_cvx.linalg.accurate import accurate_product, two_sum
from svcqr_cvx.model import bulk
from svcqr_cvx.model.free_space import FreeSpace, constrained_columns
from svcqr_cvx.model.linear_constraints import LinearConstraint, LinearConstraints
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term


class _Shared:
    """Set-up work that the problems of one path have in common."""

    def __init__(self) -> None:
        self.free_spaces: deque[Any] = deque(maxlen=3)
        self.gap_floor = 0.0
        self.spread: float | None = None
        self.followed: Array | slice | None = None
        self.bound_at_zero: float | None = None


_UNCONSTRAINED = LinearConstraints([], {})
_Kind = TypeVar("_Kind", bound="Declaration")


class Declaration:
    """The rows, the loss and the terms, with their objective. :class:`Problem` adds what is made from them."""

    def __init__(
        self,
        y: Array,
        loss: Loss,
        terms: Iterable[Term],
        weights: Array | float | None = None,
        couplings: Iterable[LinearConstraint] = (),
    ) -> None:
        self.y, self.loss, self.couplings = np.asarray(y, dtype=float), loss, tuple(couplings)
        check_finite("y", self.y)
        self.weights, self._shared = check_weights("weights", weights, len(self.y)), _Shared()
        self._take(terms)

    def _take(self, terms: Iterable[Term]) -> None:
        self.terms = tuple(terms)
        if len({term.name for term in self.terms}) < len(self.terms):
            raise ValueError(f"Terms need distinct names, got {listing(term.name for term in self.terms)}.")
        for term in self.terms:
            if term.design.shape[0] != len(self.y):
                raise ValueError(f"Term {term.name!r} has {term.design.shape[0]} rows; y has {len(self.y)}.")
        self.is_unusual = (
            bool(self.couplings) or any(term.linear_constraints for term in self.terms) or not self.is_built_in
        )
        """Whether it has linear constraints or a user's own pieces, which only general solvers take."""

    def __str__(self) -> str:
        return printable(self.mathematics())

    def mathematics(self) -> str:
        """The problem as it prints.

        Returns
        -------
        str
            The objective, the constraints and the sizes of the terms, on several lines.
        """
        fits = [f"A[{term.name}]ᵢ·{term.name}" for term in self.terms if term.size]
        arguments = f"yᵢ, {' + '.join(['offsetᵢ', *fits])}" if self.loss.is_paired else " − ".join(["yᵢ", *fits])
        costs = [f"{p.level:.4g}·{p.formula(t.name)}" for t in self.terms for p in t.penalties if p.level > 0]
        limits = [f"{t.name} is centred" for t in self.terms if t.constraint]
        limits += [constraint.label for constraint in (*(k for t in self.terms for k in t.limits), *self.couplings)]
        lines = [f"minimise    Σᵢ wᵢ·{self.loss}({arguments})", *(f"          + {cost}" for cost in costs)]
        lines += [f"{'' if k else 'subject to':<12}{limit}" for k, limit in enumerate(limits)]
        sizes = ", ".join(f"{term.name} ({term.size:,})" for term in self.terms if term.size)
        return "\n".join([*lines, f"over        {sizes}; {len(self.y):,} rows"])

    def __repr__(self) -> str:
        return printable(f"Problem({len(self.y)} rows, {self.loss}, terms {listing(t.name for t in self.terms)})")

    def with_terms(self, terms: Iterable[Term]) -> "Declaration":
        """The same rows and loss with other terms, such as the next point of a path. Set-up work is shared."""
        return self._sharing(Declaration, terms)

    def _sharing(self, kind: type[_Kind], terms: Iterable[Term]) -> _Kind:
        other = kind.__new__(kind)
        other.y, other.loss, other.couplings = self.y, self.loss, self.couplings
        other.weights, other._shared = self.weights, self._shared
        other._take(terms)
        return other

    @cached_property
    def linear_constraints(self) -> LinearConstraints:
        """The rows besides the loss's that have multipliers: each term's, and then the couplings."""
        each = [*(constraint for term in self.terms for constraint in term.linear_constraints), *self.couplings]
        return LinearConstraints(each, {term.name: term.size for term in self.terms}) if each else _UNCONSTRAINED

    def negative_constraint_gradients(self, multipliers: Array | None) -> Coefs:
        """M'μ, the negative gradient of μ'(target − Mx), for each term that a linear constraint touches.

        Parameters
        ----------
        multipliers : array or None
            The μ of each row of the linear constraints.

        Returns
        -------
        dict of arrays
            The gradients by term, of which there are none without multipliers.
        """
        return {} if multipliers is None else self.linear_constraints.adjoint(multipliers)

    @property
    def is_built_in(self) -> bool:
        """Whether no piece is a user's own."""
        return self.loss.built_in and all(term.norm.built_in for term in self.terms if term.norm)

    @property
    def is_proven(self) -> bool:
        """Whether every piece has a dual bound, so that certificates owe nothing to a solver."""
        return self.loss.is_proven and all(term.norm.is_proven for term in self.terms if term.norm)

    def zeros(self) -> Coefs:
        """Coefficients that are all zero.

        Returns
        -------
        dict of arrays
            A new array for each term.
        """
        return {term.name: np.zeros(term.size) for term in self.terms}

    def residual(self, coefs: Mapping[str, Array]) -> Array:
        """``y`` less the terms' fits.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        array
            The residual of each row.
        """
        residual = self.y.copy()
        for term in self.terms:
            if coefs[term.name].any():
                residual -= term.design.apply(coefs[term.name])
        return residual

    def fitted(self, coefs: Mapping[str, Array]) -> Array:
        """The sum of the terms' fits.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        array
            The fit at each row.
        """
        return sum((term.design.apply(coefs[term.name]) for term in self.terms), np.zeros_like(self.y))

    def judged_residual(self, coefs: Mapping[str, Array], loss: Loss | None = None) -> Array:
        """Residuals for comparing fits, in which no far response sets the scale.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.
        loss : Loss, optional
            The loss by which the fits are compared. By default it is the problem's own.

        Returns
        -------
        array
            The residual of each row, limited in size where responses are far.
        """
        return bulk.judged(loss or self.loss, self.y, self.fitted(coefs))

    def gross_size(self, coefs: Mapping[str, Array]) -> float:
        """The length that the fit would have if none of its columns cancelled.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        float
            The sum over the terms of the norm of each coefficient times its column's length.
        """
        return float(sum(np.linalg.norm(term.design.lengths * coefs[term.name]) for term in self.terms))

    def accurate_residual(self, coefs: Mapping[str, Array]) -> Array:
        """The residuals, in double length where the terms are so large beside it that rounding would show.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        array
            The residual of each row.
        """
        residual = self.residual(coefs)
        lost = self.gross_size(coefs) / (1e4 * np.sqrt(len(residual)))
        if lost <= _usual_size(residual) or lost <= self.spread() / 100:
            return residual
        high, low = self.y, np.zeros_like(self.y)
        for term in (term for term in self.terms if coefs[term.name].any()):
            fit, small = accurate_product(term.design.matrix(), coefs[term.name])
            high, left = two_sum(high, -fit)
            low += left - small
        return high + low

    def objective(self, coefs: Mapping[str, Any]) -> float:
        """The objective, whether or not the constraints hold.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients of each term, by its name.

        Returns
        -------
        float
            The weighted sum of the losses, plus the penalties.
        """
        checked = self.checked(coefs)
        return self.loss_of(self.accurate_residual(checked)) + self.penalty(checked)

    def loss_of(self, residual: Array) -> float:
        """The part of the objective that is loss.

        Parameters
        ----------
        residual : array
            The residual of each row.

        Returns
        -------
        float
            The weighted sum of their losses.
        """
        return float(self.weights @ self.loss.value(residual))

    def penalty(self, coefs: Mapping[str, Array]) -> float:
        """The part of the objective that is penalty.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        float
            The sum of all terms' penalties.
        """
        return sum(term.penalty(coefs[term.name]) for term in self.terms)

    def violation(self, coefs: Mapping[str, Array]) -> float:
        """The largest breach of a constraint, relative to the size of the coefficients.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        float
            The breach, which is zero if every constraint holds.
        """
        return max(self.breaches(coefs).values(), default=0.0)

    def breaches(self, coefs: Mapping[str, Array]) -> dict[str, float]:
        """The breach of each constraint, relative to the size of the coefficients.

        Parameters
        ----------
        coefs : dict of arrays
            The coefficients by term.

        Returns
        -------
        dict of float
            The breaches by the constraints' labels.
        """
        found = {f"{t.name} is centred": t.centring.violation(coefs[t.name]) for t in self.terms if t.centring}
        if self.linear_constraints:
            # Sizes are judged by what they add to the fit. Those far beyond the response's spread only cancel.
            spread, sizes = self.spread() or np.abs(self.y).mean() or 1.0, {}
            for term in self.terms:
                entries = term.design.typical_entries()
                largest = np.abs(entries * coefs[term.name]).max(initial=0)
                sizes[term.name] = np.clip(largest, 1e-3 * spread, 100 * spread) / entries
            for constraint in (each for each in self.linear_constraints.each if each.is_hard):
                found[constraint.label] = max(found.get(constraint.label, 0.0), constraint.violation(coefs, sizes))
        return found

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The interval of each row's multiplier."""
        low, high = self.loss.domain
        counted = self.weights > 0
        return self.weights * np.where(counted, low, 0), self.weights * np.where(counted, high, 0)

    @cached_property
    def free_space(self) -> Any:
        """The directions that no penalty or constraint holds back, as a :class:`FreeSpace` or its like."""
        known = self._shared.free_spaces
        space = next((space for space in known if space.serves(self.terms)), None)
        if space is None:
            own = self.terms[0].design.own_space(self.terms[0]) if len(self.terms) == 1 else None
            known.append(space := own or FreeSpace(self.terms, len(self.y)))
        return space

    @cached_property
    def constrained_columns(self) -> tuple[Sparse, Array]:
        """The free directions on the rows and then on the linear constraints, and their lengths on the rows."""
        return constrained_columns(self.terms, self.linear_constraints, len(self.y))

    def bound_at_zero(self) -> float:
        """The dual objective at zero multipliers, which are always feasible.

        Returns
        -------
        float
            A lower bound on the optimum.
        """
        if self._shared.bound_at_zero is None:
            self._shared.bound_at_zero = 0.0 - float(self.weights @ self.loss.conjugate(np.zeros_like(self.y)))
        return self._shared.bound_at_zero

    def followed(self) -> Array | slice:
        """The rows that a constant fit is among. They are all, unless many responses lie far beyond its quantile.

        Returns
        -------
        array or slice
            An index of those rows.
        """
        if self._shared.followed is None:
            quantile, is_straight = getattr(self.loss, "quantile", 0.5), bulk.may_straighten(self.loss)
            self._shared.followed = bulk.followed(self.y, self.weights, quantile) if is_straight else bulk.ALL
        return self._shared.followed

    def spread(self) -> float:
        """The spread of the bulk of the responses.

        Returns
        -------
        float
            A scale in the units of ``y``, which far responses do not move.
        """
        if self._shared.spread is None:
            y = self.y[rows := self.followed()][self.weights[rows] > 0]
            self._shared.spread = bulk.spread(y) if len(y) else 0.0
        return self._shared.spread

    def gap_floor(self) -> float:
        """Objectives below this count as a perfect fit, whose gap is judged against the spread of y instead.

        Returns
        -------
        float
            The least divisor of a relative gap.
        """
        if not self._shared.gap_floor and isinstance(self.loss, Family):  # what noise alone costs one row
            self._shared.gap_floor = float(self.weights.mean()) * self.loss.least / 2
        if not self._shared.gap_floor:
            limit = bulk.CAP * self.spread()
            middle = np.median((y := self.y[self.followed()])[:: 1 + len(y) // 1000])
            around = np.clip(self.y - middle, -limit, limit)
            self._shared.gap_floor = max(1e-6 * abs(self.loss_of(around)), 1e-300)
        return self._shared.gap_floor

    def checked(self, coefs: Mapping[str, Any]) -> Coefs:
        """``coefs`` as arrays, refused unless each term has the right number of finite values.

        Parameters
        ----------
        coefs : dict
            The coefficients by term, as arrays or lists.

        Returns
        -------
        dict of arrays
            The same values as floats.
        """
        if set(coefs) != {term.name for term in self.terms}:
            raise ValueError(f"coefs needs the keys {listing(t.name for t in self.terms)}; got {listing(coefs)}.")
        checked = {name: np.asarray(values, dtype=float) for name, values in coefs.items()}
        for term in self.terms:
            if checked[term.name].shape != (term.size,):
                raise ValueError(f"coefs[{term.name!r}] needs {term.size} values, got {checked[term.name].shape}.")
            check_finite(f"coefs[{term.name!r}]", checked[term.name])
        return checked


def _usual_size(residual: Array) -> float:
    """The median size among a sample of the residuals."""
    sizes = np.abs(residual[:: 1 + len(residual) // 100])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])
