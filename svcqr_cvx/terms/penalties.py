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
    """level · Σ wⱼ|xⱼ|, which sets single coefficients to zero.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    weights : list of float, optional
        The weight wⱼ of each coefficient, which is 1 by default. Zero leaves a coefficient unpenalised.
    """

    level: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Ridge(Penalties):
    """level · ‖x‖², which draws all coefficients towards zero.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    """

    level: Any = None


@dataclass(frozen=True)
class Group(Penalties):
    """level · ‖x‖, which sets a whole term to zero, or with ``groups`` level · Σ w_g‖x_g‖, which does so by group.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    groups : list, optional
        The label of each coefficient's group. By default the whole term is one group, with a weight of 1.
    weights : list of float, optional
        The weight w_g of each group, in sorted order of the labels. By default it is the root of the group's size.
    """

    level: Any = None
    groups: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Smooth(Penalties):
    """level times the roughness: δ'Lδ of a field, ∫g''² of a curve, and otherwise the squared differences.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    """

    level: Any = None


@dataclass(frozen=True)
class Matern(Penalties):
    """The penalty that says how smooth a :class:`Surface` is.

    It is level · Σ xₖ²/sₖ over the waves, where sₖ is the share of its variance that a Matérn field has at the
    frequency ωₖ. The shares go as (1 + (ωₖ·reach)² / 2·order)^−order.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    reach : float, optional
        About the distance over which the surface changes, in the units of the coordinates. By default it is about a
        tenth of the map.
    order : float
        How fast the finer waves are damped. In the plane 1.5 gives an exponential covariance, and a large order a
        Gaussian one.
    """

    level: Any = None
    reach: float | None = None
    order: float = 4.0


@dataclass(frozen=True)
class Exponential(Penalties):
    """The penalty that makes a :class:`Detail` a Gaussian process, whose values are alike according to their distance.

    It is level · δ'Σ⁻¹δ, where values a distance d apart have the correlation exp(−d / range) in Σ. The inverse is
    Vecchia's sparse one, in which each site is regressed on ten near ones. Between the sites the detail is kriged.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    range : float, optional
        The distance at which the correlation falls to 0.37, in the units of the coordinates. By default it is that from
        a typical site to its tenth nearest.
    adaptivity : float
        How far the range follows the spacing of the sites, from 0 to 1. With 0 it is the same everywhere. With 1 it is
        in proportion to the distance from each site to its tenth nearest, and so shorter in a town than in the country.
    """

    level: Any = None
    range: float | None = None
    adaptivity: float = 0.0


@dataclass(frozen=True)
class TotalVariation(Penalties):
    """level · Σ|differences|: across a field's edges, times their weights, and otherwise between neighbours.

    Those of a :class:`Trend` are the changes of its slope, or of its curvature.

    Parameters
    ----------
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    """

    level: Any = None


@dataclass(frozen=True)
class CustomPenalty(Penalties):
    """level · f(x), for any convex f ≥ 0 with f(0) = 0.

    Parameters
    ----------
    expression : callable
        The function f, from a CVXPY vector to a CVXPY scalar. This alone is enough for the conic solvers, and the
        certificate then says that it rests on them.
    level : float, list of float or None
        The strength of the penalty. Give a value, a list to search, or None to have it tuned.
    prox : callable, optional
        The proximal map: ``prox(v, t)`` is the x that minimises t·f(x) + ½‖x − v‖². Together with ``dual_norm`` or
        ``conjugate``, it lets the fast solver run.
    dual_norm : callable, optional
        If f is a norm, the function that gives its dual norm of a vector v. It makes the certificate independent of the
        solver.
    conjugate : callable, optional
        For any other f, the function that gives sup (v'x − f(x)) for a vector v, to the same end. If that is finite
        only in a ball, give the ball's norm as ``dual_norm`` too.
    name : str
        What the penalty is called in ``levels_``, in messages and in the printed problem.
    """

    expression: Callable[[Any], Any]
    level: Any = 1.0
    prox: Callable[[Array, float], Array] | None = None
    dual_norm: Callable[[Array], float] | None = None
    conjugate: Callable[[Array], float] | None = None
    name: str = "own"
