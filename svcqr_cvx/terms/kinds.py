"""The terms of a declared model. Covariates are named as in a formula: ``"age"``, ``"log(area)"``, ``"C(wall)"``."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.terms.penalties import Penalties, TotalVariation


def as_list(names: Any) -> list[Any]:
    return [] if names is None else [names] if isinstance(names, str | int) else list(names)


@dataclass(frozen=True)
class Linear:
    """Constant effects.

    Parameters
    ----------
    columns : str or list of str
    penalty : optional
    lower, upper : float or list of float, optional
        Bounds on the coefficients. ``lower=0`` fixes their sign.
    monotone : {"increasing", "decreasing"}, optional
        An order of the coefficients, as they are listed.
    centred : bool
        The coefficients sum to zero.
    """

    columns: Any
    penalty: Penalties | None = None
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    monotone: str | None = None
    centred: bool = False


@dataclass(frozen=True)
class Function:
    """A function of place, time or a covariate, which is added to the fit or, with ``by``, multiplies a covariate.

    A centred function has mean zero, and the intercept or the covariate's constant effect holds its level. ``lower``
    and ``upper`` bound the whole effect of ``by``, or without one the function itself.
    """

    over: Any
    by: Any = None
    penalty: Penalties | None = None
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    monotone: str | None = None
    centred: bool = True


@dataclass(frozen=True)
class Field(Function):
    """One value for each site of a graph, interpolated between them.

    Parameters
    ----------
    over : list of str
        The coordinates.
    by : str or list of str, optional
        The covariates whose effects vary, each with a field of its own. Without it, the intercept varies.
    penalty : optional
    lower, upper : float, optional
        Bounds on the whole effect of ``by``, or without one on the field.
    centred : bool
        The field has mean zero, and the covariate's constant effect or the intercept holds its level.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        By default ``KNNGraph(10, "self-tuning", "combinatorial", connect=True)``.
    lonlat : bool
    time : str, optional
        Makes it a space-time field, with a value for each site at each distinct time, on the product of the graph
        and the chain of times.
    time_weight : float
        The weight of an edge between times that are a typical step apart.
    """

    _: KW_ONLY
    graph: Any = None
    lonlat: bool = False
    time: str | None = None
    time_weight: float = 1.0


@dataclass(frozen=True)
class Curve(Function):
    """A cubic spline in the column ``over``, constant beyond the observed range.

    Parameters
    ----------
    over : str
        A column of numbers or dates.
    by, penalty, lower, upper, centred
        As in :class:`Field`.
    monotone : {"increasing", "decreasing"}, optional
    n_basis : int, optional
    knots : {"auto", "even", "observed"}
        Knots and roughness are even in time, or follow the observed times. "auto" follows those that are far from even.
    cyclic : bool or float
        The period after which the curve repeats, in days for dates. True takes a year for dates. For numbers it takes
        their range, with one step more if they are whole, so that the months 1 to 12 have a period of 12.
    """

    _: KW_ONLY
    n_basis: int | None = None
    knots: str = "auto"
    cyclic: bool | float = False


@dataclass(frozen=True)
class Trend(Function):
    """Trend filtering: a function of ``over`` made of straight or quadratic pieces, whose breaks the data choose.

    Its :class:`TotalVariation` is that of its derivative of this ``order``, with the range of the column as the unit.
    Beyond that range it is constant.

    Parameters
    ----------
    over : str
        A column of numbers or dates.
    by, lower, upper, centred
        As in :class:`Field`.
    penalty : optional
        By default ``TotalVariation()``, whose level is tuned.
    monotone : {"increasing", "decreasing"}, optional
    order : {1, 2}
        Straight or quadratic pieces.
    n_knots : int
        Its coefficients are its values at the distinct values of the column. Where those lie closer together than
        this many would if evenly spread, some are skipped.
    """

    penalty: Penalties | None = field(default_factory=TotalVariation)
    _: KW_ONLY
    order: int = 1
    n_knots: int = 100


@dataclass(frozen=True)
class SmoothCurve(Function):
    """A formula's ``s()``: a :class:`Curve` in coefficients that need no centring and whose roughness is diagonal.

    Without ``has_line`` it lacks the straight part, which a constant effect of the same column then holds.
    """

    _: KW_ONLY
    n_basis: int | None = None
    cyclic: bool | float = False
    has_line: bool = True
    centred: bool = False


@dataclass(frozen=True)
class Intercepts(Function):
    """A formula's ``re()``: a value for each label of ``over``, and zero for a new one."""

    _: KW_ONLY
    centred: bool = False


@dataclass(frozen=True)
class Steps(Function):
    """A step function of the column ``over``, with one level for each of its distinct values.

    Parameters
    ----------
    over : str
        A column of numbers or dates.
    by, penalty, lower, upper, centred
        As in :class:`Field`.
    monotone : {"increasing", "decreasing"}, optional
    """


@dataclass(frozen=True)
class DeviationCurves(Function):
    """Curves as TV-Select has them: all in one term, on B-splines less their integrals, so that none needs centring.

    ``exact`` integrates the squared second derivative. Otherwise the roughness is that of second differences.
    """

    _: KW_ONLY
    splines: Splines
    exact: bool = True
    centred: bool = False


@dataclass(frozen=True)
class Surface(Function):
    """A smooth surface of mean zero: a sum of the slowest waves over the sites. It fades to zero far from them.

    Parameters
    ----------
    over : list of str
        The coordinates.
    by : str or list of str, optional
        The covariates whose effects vary, each with a surface of its own. Without it, the intercept varies.
    penalty : optional
        Usually :class:`Matern`, which says how smooth it is.
    n_basis : int
        The number of waves.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        The waves are then the eigenvectors of this graph's D − A. By default they are cosines on a box.
    lonlat : bool
        The coordinates are longitude and latitude in degrees, and distances are in kilometres.
    """

    _: KW_ONLY
    n_basis: int = 128
    graph: Any = None
    lonlat: bool = False


@dataclass(frozen=True)
class Detail(Function):
    """A value for each site that is like those of its neighbours and forgets them within a few steps.

    It holds what is too rough for a :class:`Surface`. Its roughness under :class:`Smooth` is δ'(D − A + εI)δ. Between
    the sites it is continuous, and far from them it fades to zero.

    Parameters
    ----------
    over, by, penalty, graph, lonlat
        As in :class:`Field`. Only the edges of the graph are used.
    """

    _: KW_ONLY
    graph: Any = None
    lonlat: bool = False


@dataclass(frozen=True)
class Course(Surface):
    """A :class:`Surface` over time, which stays at its last value beyond the observed times."""


@dataclass(frozen=True)
class Drift(Surface):
    """How a :class:`Surface` changes with time, the last of ``over``: products of waves in space and waves in time."""
