"""The penalties that a declared term can take. Add them with ``+``.

A level is a number, a list to search, or None to have it tuned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from svcqr_cvx.arrays import Array


class Penalties:
    """One penalty or a sum of them."""

    @property
    def each(self) -> tuple[Any, ...]:
        return (self,)

    def __add__(self, other: "Penalties") -> "Sum":
        return Sum((*self.each, *other.each)) if isinstance(other, Penalties) else NotImplemented


@dataclass(frozen=True, repr=False)
class Sum(Penalties):
    parts: tuple[Penalties, ...]

    @property
    def each(self) -> tuple[Any, ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True)
class Lasso(Penalties):
    """level · Σ wⱼ|xⱼ|, with ``weights`` of 1 unless given."""

    level: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Ridge(Penalties):
    """level · ‖x‖²."""

    level: Any = None


@dataclass(frozen=True)
class Group(Penalties):
    """level · ‖x‖, which sets a whole term to zero. With a label for each coefficient in ``groups``, it is
    level · Σ w_g‖x_g‖, with ``weights`` in sorted order of the labels, and by default the root of each group's size."""

    level: Any = None
    groups: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Smooth(Penalties):
    """level times the roughness: δ'Lδ of a field, ∫g''² of a curve, and otherwise the squared differences."""

    level: Any = None


@dataclass(frozen=True)
class Matern(Penalties):
    """level · Σ xₖ²/sₖ over the waves of a :class:`Surface`, where sₖ is the share of its variance that a Matérn field
    has at the frequency ωₖ. The shares go as (1 + (ωₖ·reach)² / 2·order)^−order.

    Parameters
    ----------
    level : float, list of float or None
    reach : float, optional
        About the distance over which the surface changes, in the units of the coordinates. By default it is about a
        tenth of the map.
    order : float
        In the plane 1.5 gives an exponential covariance, and a large order a Gaussian one.
    """

    level: Any = None
    reach: float | None = None
    order: float = 4.0


@dataclass(frozen=True)
class TotalVariation(Penalties):
    """level · Σ|differences|: across a field's edges, times their weights, and otherwise between neighbours.

    Those of a :class:`Trend` are the changes of its slope, or of its curvature.
    """

    level: Any = None


@dataclass(frozen=True)
class CustomPenalty(Penalties):
    """level · f(x), for any convex f ≥ 0 with f(0) = 0.

    Parameters
    ----------
    expression : function from a CVXPY vector to a CVXPY scalar
        This alone is enough for the conic solvers, and the certificate then says that it rests on them.
    level : float, list of float or None
    prox : function ``(v, t)``, optional
        The minimiser of t·f(x) + ½‖x − v‖². With a dual bound, it opens the fast solver.
    dual_norm : function of v, optional
        The dual bound of a norm.
    conjugate : function of v, optional
        The dual bound of any other f: sup (v'x − f(x)). If that is finite only in a ball, give its norm too.
    name : str
    """

    expression: Callable[[Any], Any]
    level: Any = 1.0
    prox: Callable[[Array, float], Array] | None = None
    dual_norm: Callable[[Array], float] | None = None
    conjugate: Callable[[Array], float] | None = None
    name: str = "own"
