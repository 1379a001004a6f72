"""What every penalty provides."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number


class Penalty(ABC):
    """``level`` times a convex shape f, with f(cx) = c^degree f(x). Along a path only the level changes."""

    degree: int | None
    """None for a user's own shape, which need not have one."""

    def __init__(self, level: float) -> None:
        self.level = check_number("level", level)

    def at(self, level: float) -> Self:
        """The same shape at another level."""
        other = copy.copy(self)
        other.level = check_number("level", level)
        return other

    def same_shape(self, other: "Penalty") -> bool:
        """Whether one of the two came from the other through :meth:`at`."""
        mine, theirs = vars(self), vars(other)
        return type(self) is type(other) and all(mine[k] is theirs.get(k) for k in mine if k != "level")

    @abstractmethod
    def formula(self, x: str) -> str:
        """The shape in mathematics, of coefficients called ``x``."""

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def expression(self, x: Any) -> Any:
        """The shape f in CVXPY, without the level."""


class Norm(Penalty):
    """A norm or seminorm: the kind of penalty that sets coefficients exactly to zero."""

    degree: int | None = 1
    built_in = True
    """False for a user's own, of which solvers may use only the expression and the proximal map."""
    ignores_shifts = False
    """Whether adding one number to every coefficient leaves the value as it is."""

    @property
    def absorbs_centring(self) -> bool:
        """Whether the dual norm of a projected gradient is exact, so that centring needs no multiplier of its own."""
        return self.ignores_shifts

    @property
    def is_proven(self) -> bool:
        """Whether the dual bound is known, and not found by a conic solver."""
        return True

    @property
    def has_prox(self) -> bool:
        return True

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """argmin step·value(x) + ½‖x − v‖²."""

    def conjugate(self, v: Array, near: Array) -> float:
        """sup v'x − value(x), for a ``v`` whose dual norm is at most 1. ``near`` is the solution being judged."""
        return 0.0

    @abstractmethod
    def dual_norm(self, v: Array) -> float:
        """The least t with v'x ≤ t·value(x) for every x that is zero where :meth:`unpenalised`."""

    def unpenalised(self, size: int) -> Array:
        """A mask of the coefficients that the value does not depend on."""
        return np.zeros(size, dtype=bool)

    def subgradient(self, x: Array, near: Array) -> Array:
        """The subgradient at ``x`` that is nearest to ``near``, read off a very short proximal step."""
        step = 1e-6 * (np.linalg.norm(x) or 1.0) / (np.linalg.norm(near) or self.level)
        point = x + step * near
        return (point - self.prox(point, float(step))) / step

    def snap(self, x: Array, negative_gradient: Array, step: float) -> Array:
        """``x`` with exact zeros where a proximal step along the negative gradient puts them."""
        return np.where(self.prox(x + step * negative_gradient, step) == 0, 0.0, x)
