"""What each kind of function is made of: its coefficients, its values at any place, its panels and its saved form."""

from abc import ABC, abstractmethod
from dataclasses import asdict
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_number
from svcqr_cvx.drawing.lines import Line, Lines
from svcqr_cvx.drawing.maps import Map
from svcqr_cvx.drawing.panels import Band, Panel
from svcqr_cvx.geometry.graphs import SiteGraph, as_graph, default_graph
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.splines import Splines, period_of
from svcqr_cvx.geometry.steps import nearest_value
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.column_space import rows_times
from svcqr_cvx.model.designs import Columns, Design, GroupMeans, Indexed, Products
from svcqr_cvx.terms.geometry import DeviationGeometry, Geometry, GraphGeometry, SplineGeometry
from svcqr_cvx.terms.kinds import Curve, DeviationCurves, Field, Function, Steps

MOST_NODES = 2_000_000


class Basis(ABC):
    """``points`` has a row for each point and a column for each of the ``axes``."""

    kind: ClassVar[str]
    """Its name in a saved fit."""
    term: ClassVar[type[Function]]
    axes: Axes
    geometry: Geometry
    """Absent from a loaded basis, which only predicts."""
    index: Array | None = None
    """The coefficient of each training row, where each has just one."""
    mean: Array | None = None
    """What :meth:`at` takes from each function but the design does not. The constant effect gets it instead."""
    average: Array | None = None
    """The mean of each function over the sites, where that is not zero. It counts in the reported effect."""
    stands_alone: ClassVar[bool] = False
    """Whether its function belongs to no effect, and is drawn at the basis's own ``drawn_points``."""
    is_effect: ClassVar[bool] = False
    """Whether such a function is the effect of its last axis, and does not depend on that."""
    unit = 1.0
    """The size of what its function ``multiplies``. :meth:`at` is divided by it, so that coefficients have no unit."""

    @property
    def limit(self) -> str | None:
        """A cap that binds it, in words that say what to do."""
        return None

    @classmethod
    @abstractmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        """``rows`` numbers these among the user's rows, which is what an adjacency matrix refers to."""

    @abstractmethod
    def at(self, points: Array) -> Matrix:
        """The weight of each coefficient at each point."""

    @abstractmethod
    def export(self) -> dict[str, Any]:
        """The arguments of the constructor after ``axes``, as JSON values and arrays."""

    @abstractmethod
    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        """Draw ``values``, which are a constant plus the function with these ``coefs``, with any ``band``."""

    @property
    def ended(self) -> range:
        """The positions of the axes beyond whose ends its functions stay as they are there."""
        is_cyclic = getattr(getattr(self, "splines", None), "cyclic", False)
        return range(0) if is_cyclic else range(bool(self.axes.labels), len(self.axes.factors) - self.is_effect)

    def multiplies(self, points: Array) -> Array:
        """What the fit multiplies its function by, if that ``is_effect``."""
        return np.ones(len(points))

    def in_fit(self, points: Array) -> Matrix:
        """What each coefficient adds to the fit at each point."""
        return rows_times(self.at(points), self.multiplies(points)) if self.is_effect else self.at(points)

    def is_new(self, points: Array) -> Array:
        """Marks the points of which its coefficients say nothing."""
        return np.zeros(len(points), dtype=bool)

    def combine(self, points: Array, coefs: Array) -> Array:
        """For each row of ``coefs``, that function at the points."""
        return (self.at(points) @ coefs.T).T

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        """The function times the column ``by``. Only curves that deviate take several columns, or ``means``."""
        if is_training and self.index is not None:
            return Indexed(by[:, 0], self.index, self.geometry.size)
        return Columns(self.at(points) * by)

    def _offset(self, points: Array, values: Array, coefs: Array) -> float:
        return float(np.mean(values - self.combine(points, coefs[None])))


class StepBasis(Basis):
    kind, term = "steps", Steps

    def __init__(self, axes: Axes, values: Array) -> None:
        self.axes, self.values = axes, values

    @classmethod
    def learn(cls, term: Steps, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        values, index = np.unique(points[:, 0], return_inverse=True)
        basis = cls(axes, values)
        basis.index, basis.geometry = index, Geometry(np.bincount(index, weights))
        return basis

    def at(self, points: Array) -> Matrix:
        return Indexed(np.ones(len(points)), nearest_value(self.values, points[:, 0]), len(self.values)).matrix()

    def export(self) -> dict[str, Any]:
        return {"values": self.values}

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        (name,), (x, first) = self.axes.names, np.unique(points[:, 0], return_index=True)
        margin = (
            None
            if band is None
            else np.column_stack([np.interp(self.values, x, side) for side in band.margin[first].T])
        )
        line = Line(self.values, self._offset(points, values, coefs) + coefs, margin)
        return [Lines("" if title == name else title, [line], name, steps=True)]


class CurveBasis(Basis):
    kind = "curve"
    term: ClassVar[type[Function]] = Curve

    def __init__(self, axes: Axes, **splines: Any) -> None:
        self.axes, self.splines = axes, Splines(**splines)

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        splines = Splines.over(points[:, 0], term.n_basis, weights.sum(), term.knots)
        if term.cyclic is not False:
            period = period_of(term.cyclic, points[:, 0], bool(axes.dates))
            splines = Splines.around(points[:, 0], term.n_basis or max(splines.size, 4), period)
        basis = cls(axes, **asdict(splines))
        basis.geometry = SplineGeometry(basis.splines)
        return basis

    def at(self, points: Array) -> Matrix:
        return self.splines.at(points[:, 0])

    def export(self) -> dict[str, Any]:
        return asdict(self.splines)

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        return [line_panel(self.axes, title, points, values, band)]


def line_panel(axes: Axes, title: str, points: Array, values: Array, band: Band | None) -> Panel:
    (name,), first = axes.names, np.unique(points[:, 0], return_index=True)[1]
    x = axes.ticks(points[first])[name].to_numpy()
    return Lines(title, [Line(x, values[first], None if band is None else band.margin[first])], name)


class DeviationBasis(CurveBasis):
    kind, term = "deviation_curve", DeviationCurves

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        basis = cls(axes, **asdict(term.splines))
        basis.geometry = DeviationGeometry(term.splines, term.exact, len(term.by))
        return basis

    def at(self, points: Array) -> Matrix:
        return self.splines.centred_at(points[:, 0])

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Products(by, self.at(points), means)


class FieldBasis(Basis):
    """With ``times``, the coefficients run through the sites at the first time, then at the second, and so on."""

    kind = "field"
    term: ClassVar[type[Function]] = Field
    geometry: GraphGeometry

    def __init__(self, axes: Axes, coords: Array, lonlat: bool, times: Array | None = None) -> None:
        self.axes, self.coords, self.lonlat, self.times = axes, coords, lonlat, times

    @classmethod
    def learn(cls, term: Field, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        times, moment = np.unique(points[:, -1], return_inverse=True) if term.time else (None, 0)
        basis = cls(axes, points[:, :-1] if term.time else points, term.lonlat, times)
        recipe, m = as_graph(term.graph, default_graph()), len(basis.sites)
        graph = recipe._for_rows(rows)._build(basis.sites)
        if times is not None and len(times) > 1:
            if m * len(times) > MOST_NODES:
                raise ValueError(
                    f"A field on {m:,} sites at {len(times):,} distinct times has more than {MOST_NODES:,} values. "
                    f"Round {term.time!r} to periods, such as years."
                )
            gaps, weight = np.diff(times), check_number("time_weight", term.time_weight)
            forward = sparse.diags_array(weight * np.median(gaps) / gaps, offsets=1)
            product = sparse.kronsum(graph.adjacency, forward + forward.T, format="csr")
            product.eliminate_zeros()
            graph = SiteGraph(product, recipe.laplacian, recipe.order)
        basis.index, basis.geometry = moment * m + basis.sites.of_row, GraphGeometry(graph)
        return basis

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.coords, self.lonlat)

    @property
    def ended(self) -> range:
        return range(self.coords.shape[1], len(self.axes.factors))

    def at(self, points: Array) -> Matrix:
        if self.times is None:
            return interpolation_weights(self.sites, points)
        near, m = sparse.coo_array(interpolation_weights(self.sites, points[:, :-1])), len(self.sites)
        position = np.interp(points[near.row, -1], self.times, np.arange(len(self.times)))
        before, after, share = np.floor(position).astype(int), np.ceil(position).astype(int), position % 1
        entries = np.r_[near.data * (1 - share), near.data * share]
        where = np.tile(near.row, 2), np.r_[before * m + near.col, after * m + near.col]
        return sparse.csr_array((entries, where), shape=(len(points), m * len(self.times)))

    def export(self) -> dict[str, Any]:
        return {"coords": self.coords, "lonlat": self.lonlat, "times": self.times}

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        names = self.axes.names
        if self.times is None:
            return [Map.of_rows(title, points, names, values, self.lonlat, band=band)]
        layers, coords = self._offset(points, values, coefs) + coefs.reshape(len(self.times), -1), self.sites.coords
        titles = [f"{title} at {names[-1]} {time:g}" for time in self.times]
        return [
            Map.of_rows(titles[k], coords, names, layers[k], self.lonlat, scaled_by=layers)
            for k in np.unique(np.linspace(0, len(layers) - 1, 6).round().astype(int))
        ]
