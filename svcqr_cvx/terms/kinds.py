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
        The covariates, as columns or as pieces of a formula such as ``"log(area)"`` and ``"C(wall)"``.
    penalty : penalty, optional
        A penalty on the coefficients, such as ``Lasso()``, or a sum of penalties. By default there is none.
    lower, upper : float or list of float, optional
        Bounds on the coefficients. ``lower=0`` fixes their sign.
    monotone : {"increasing", "decreasing"}, optional
        An order of the coefficients, as they are listed.
    centred : bool
        Whether the coefficients must sum to zero.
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
        The columns that hold the coordinates.
    by : str or list of str, optional
        The covariates whose effects vary, each with a field of its own. Without it, the intercept varies.
    penalty : penalty, optional
        A penalty on the values, such as ``Smooth()`` or ``TotalVariation()``, or a sum of penalties. By default there
        is none.
    lower, upper : float, optional
        Bounds on the whole effect of ``by``, or without one on the field.
    monotone : None
        This must stay None, since sites have no order.
    centred : bool
        Whether the field has mean zero. The covariate's constant effect or the intercept then holds its level.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        The graph that says which sites are neighbours. By default it is ``KNNGraph(10, "self-tuning", "combinatorial",
        connect=True)``.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then in kilometres.
    time : str, optional
        A column of times. The field then has a value for each site at each distinct time, on the product of the graph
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
    by : str or list of str, optional
        The covariates whose effects vary, each with a curve of its own. Without it, the curve is added to the fit.
    penalty : penalty, optional
        A penalty on the curve, usually ``Smooth()``, or a sum of penalties. By default there is none.
    lower, upper : float, optional
        Bounds on the whole effect of ``by``, or without one on the curve.
    monotone : {"increasing", "decreasing"}, optional
        The direction in which the curve must run. A cyclic curve cannot have one.
    centred : bool
        Whether the curve has mean zero. The covariate's constant effect or the intercept then holds its level.
    n_basis : int, optional
        The number of B-splines. By default it is 8, 10 or 12 as the rows grow, and at most the distinct values.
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
    by : str or list of str, optional
        The covariates whose effects vary, each with a trend of its own. Without it, the trend is added to the fit.
    penalty : penalty, optional
        The penalty that chooses the breaks. By default it is ``TotalVariation()``, whose level is tuned.
    lower, upper : float, optional
        Bounds on the whole effect of ``by``, or without one on the trend.
    monotone : {"increasing", "decreasing"}, optional
        The direction in which the trend must run.
    centred : bool
        Whether the trend has mean zero. The covariate's constant effect or the intercept then holds its level.
    order : {1, 2}
        The degree of the pieces: 1 for straight ones, and 2 for quadratic ones.
    n_knots : int
        The most knots. The trend's coefficients are its values at the distinct values of the column. If there are
        more of those, the knots are spread about evenly, and more closely where a skewed column is dense.
    """

    penalty: Penalties | None = field(default_factory=TotalVariation)
    _: KW_ONLY
    order: int = 1
    n_knots: int = 100


@dataclass(frozen=True)
class RandomFunction(Function):
    """A function whose diagonal penalty is a normal prior, so that the mixed model takes it as it is declared."""


@dataclass(frozen=True)
class SmoothCurve(RandomFunction):
    """A formula's ``s()``: a :class:`Curve` in coefficients that need no centring and whose roughness is diagonal.

    Without ``has_line`` it lacks the straight part, which another term then holds. At each of its ``jumps`` it may
    step by any amount.
    """

    _: KW_ONLY
    n_basis: int | None = None
    cyclic: bool | float = False
    has_line: bool = True
    jumps: tuple[float, ...] = ()
    centred: bool = False


@dataclass(frozen=True)
class SmoothEffect(SmoothCurve):
    """``s(a, by=z)`` for a number z, the last of ``over``: the effect of z as a curve in a.

    Without ``has_level`` its mean is zero, and the constant effect of z holds the rest.
    """

    _: KW_ONLY
    has_level: bool = True


@dataclass(frozen=True)
class GroupCurves(SmoothCurve):
    """``s(a, by=g)`` for groups g, the first of ``over``: a curve in a for each, all with one level of the penalty.

    It leaves to other terms the groups' means unless it ``has_means``, the differences of their slopes unless it
    ``has_slopes``, and their common slope unless it ``has_line``. ``is_beside_curve`` says that ``s(a)`` is among
    those.
    """

    _: KW_ONLY
    has_means: bool = True
    has_slopes: bool = True
    is_beside_curve: bool = False


@dataclass(frozen=True)
class SmoothPair(RandomFunction):
    """``s(a, b)``: a surface over two columns.

    It leaves to other terms the straight part of each column that is not among ``has_lines``, and every function of one
    column alone that is not among ``has_curves``.
    """

    _: KW_ONLY
    n_basis: int | None = None
    has_lines: tuple[bool, ...] = (True, True)
    has_curves: tuple[bool, ...] = (True, True)
    centred: bool = False


@dataclass(frozen=True)
class Intercepts(RandomFunction):
    """A formula's ``re()``: a value for each label of ``over``, and zero for a new one."""

    _: KW_ONLY
    centred: bool = False


@dataclass(frozen=True)
class Slopes(Intercepts):
    """``re(g, slope=x)``: for each label, an effect of x about its mean. That is the last of ``over``."""


@dataclass(frozen=True)
class Steps(Function):
    """A step function of the column ``over``, with one level for each of its distinct values.

    Parameters
    ----------
    over : str
        A column of numbers or dates.
    by : str or list of str, optional
        The covariates whose effects vary, each with steps of its own. Without it, the function is added to the fit.
    penalty : penalty, optional
        A penalty on the steps, or a sum of penalties. ``TotalVariation()`` leaves only a few jumps. By default there is
        none.
    lower, upper : float, optional
        Bounds on the whole effect of ``by``, or without one on the function.
    monotone : {"increasing", "decreasing"}, optional
        The direction in which the steps must run.
    centred : bool
        Whether the function has mean zero. The covariate's constant effect or the intercept then holds its level.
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
        The columns that hold the coordinates.
    by : str or list of str, optional
        The covariates whose effects vary, each with a surface of its own. Without it, the intercept varies.
    penalty : penalty, optional
        A penalty on the waves. It is usually :class:`Matern`, which says how smooth the surface is. By default there is
        none.
    lower, upper, monotone : None
        These must stay None, since a surface takes no constraints. A :class:`Field` takes bounds.
    centred : bool
        Whether each covariate of ``by`` also gets a constant effect, which holds its level. The surface has mean zero
        either way.
    n_basis : int
        The number of waves.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        A graph over the sites. The waves are then the eigenvectors of its Laplacian D − A. By default they are cosines
        on a box.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then in kilometres.
    """

    _: KW_ONLY
    n_basis: int = 128
    graph: Any = None
    lonlat: bool = False


@dataclass(frozen=True)
class Detail(Function):
    """A value for each site that is like those of its neighbours and forgets them with distance.

    It holds what is too rough for a :class:`Surface`. Under :class:`Exponential` it is a Gaussian process, and is
    kriged between the sites. Under :class:`Smooth` it knows only who is whose neighbour: its roughness is
    δ'(D − A + εI)δ, and it is interpolated. Far from the sites, either falls to zero.

    Parameters
    ----------
    over : list of str
        The columns that hold the coordinates.
    by : str or list of str, optional
        The covariates whose effects vary, each with a detail of its own. Without it, the intercept varies.
    penalty : penalty, optional
        A penalty on the values, usually :class:`Exponential`, or on a graph :class:`Smooth`. By default there is none.
    lower, upper, monotone : None
        These must stay None, since a detail takes no constraints. A :class:`Field` takes bounds.
    centred : bool
        Whether each covariate of ``by`` also gets a constant effect. The detail itself is only drawn towards zero by
        its penalty.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        The graph that says which sites are neighbours. Only its edges are used. By default each site is joined to its
        ten nearest.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then in kilometres.
    """

    _: KW_ONLY
    graph: Any = None
    lonlat: bool = False


@dataclass(frozen=True)
class DriftingDetail(Detail):
    """A :class:`Detail` over space and time, the last of ``over``, whose penalty is :class:`Exponential`."""

    _: KW_ONLY
    time_range: float | None = None


@dataclass(frozen=True)
class SharedIntercepts(RandomFunction):
    """The noise that rows share because they are of one station or one date: a value for each, and zero elsewhere."""

    _: KW_ONLY
    lonlat: bool = False
    centred: bool = False


@dataclass(frozen=True)
class Course(Surface):
    """A :class:`Surface` over time, which stays at its last value beyond the observed times."""


@dataclass(frozen=True)
class Drift(Surface):
    """How a :class:`Surface` changes with time, the last of ``over``: products of waves in space and waves in time."""
