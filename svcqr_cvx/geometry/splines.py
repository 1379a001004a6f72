"""B-splines over an interval, on a clock that runs evenly or else follows the observed times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, PchipInterpolator

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, check_number, check_option

MOST_BASIS, YEAR = 200, 365.2425
UNEVEN = 0.3
"""Times are uneven if the share of them that has passed ever differs by this much from the share of the interval."""
PACE = 0.25
"""A stretch between marks lasts its length to this power, so that long gaps count for more but swamp nothing."""


@dataclass(frozen=True, eq=False)
class Splines:
    """``size`` cubic B-splines from ``start`` to ``end``; fewer than four have a lower degree.

    Their knots are equally spaced on a clock that runs from 0 to 1, and derivatives and integrals are with respect to
    it. It runs evenly, or with ``marks`` it shows the ``readings`` at those times. Beyond the ends it stands still,
    unless the splines are ``cyclic``: then it starts again, and they join smoothly.
    """

    start: float
    end: float
    size: int
    marks: Array | None = None
    readings: Array | None = None
    cyclic: bool = False

    @classmethod
    def around(cls, times: Array, size: int, period: float) -> "Splines":
        """Cyclic ones, whose cycle starts at the first of the times."""
        if check_count("n_basis", size, minimum=4) > MOST_BASIS:
            raise ValueError(f"n_basis is {size}; the limit is {MOST_BASIS}.")
        return cls(float(times.min()), float(times.min() + period), int(size), cyclic=True)

    @classmethod
    def over(cls, times: Array, size: int | None, n_rows: float, knots: str = "auto") -> "Splines":
        """By default 8, 10 or 12 as the sample grows, and no more than there are distinct times."""
        if size is not None and check_count("n_basis", size, minimum=2) > MOST_BASIS:
            raise ValueError(f"n_basis is {size}; the limit is {MOST_BASIS}.")
        check_option("knots", knots, ["auto", "even", "observed"])
        distinct, n_rows = np.unique(times), round(n_rows)
        size = size or min(8 + 2 * (n_rows > 600) + 2 * (n_rows > 1200), max(len(distinct), 2))
        even, passed = cls(float(distinct[0]), float(distinct[-1]), int(size)), np.linspace(0, 1, len(distinct))
        if len(distinct) < 3 or knots == "even":
            return even
        if knots == "auto" and np.abs(even.clock(distinct) - passed).max() < UNEVEN:
            return even
        marks = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), 2 * size + 1)), method="nearest")
        readings = np.r_[0.0, np.cumsum(np.diff(marks) ** PACE)]
        return replace(even, marks=marks, readings=readings / readings[-1])

    def clock(self, times: Array) -> Array:
        if self.cyclic:
            return (times - self.start) / (self.end - self.start) % 1
        times = np.clip(times, self.start, self.end)
        if self.marks is None:
            return (times - self.start) / ((self.end - self.start) or 1.0)
        return np.clip(PchipInterpolator(self.marks - self.start, self.readings)(times - self.start), 0, 1)

    def grid(self, count: int) -> Array:
        """Times that cover the interval about evenly on the clock."""
        if self.marks is None or self.readings is None:
            return np.linspace(self.start, self.end, count)
        return np.interp(np.linspace(0, 1, count), self.readings, self.marks)

    @property
    def degree(self) -> int:
        return min(3, self.size - 1)

    @cached_property
    def _knots(self) -> Array:
        if self.cyclic:
            return np.arange(-3, self.size + 4) / self.size
        return np.r_[np.zeros(self.degree), np.linspace(0, 1, self.size - self.degree + 1), np.ones(self.degree)]

    @property
    def _functions(self) -> BSpline:
        count = len(self._knots) - self.degree - 1  # around a cycle, the last three are the first three again
        return BSpline(self._knots, np.eye(self.size)[np.arange(count) % self.size], self.degree)

    def at(self, times: Array) -> Array:
        """One row per time."""
        return self._functions(self.clock(times))

    @property
    def integrals(self) -> Array:
        return (self._knots[self.degree + 1 :][: self.size] - self._knots[: self.size]) / (self.degree + 1)

    def centred_at(self, times: Array) -> Array:
        """Each function less its integral. They sum to zero, so their rank is one less than their number."""
        return self.at(times) - self.integrals

    def products(self, derivative: int) -> Array:
        """The integrals of the products of the functions' derivatives of this order."""
        breaks, (nodes, weights) = np.unique(np.clip(self._knots, 0, 1)), np.polynomial.legendre.leggauss(4)
        half = np.diff(breaks)[0] / 2
        values = self._functions(((breaks[:-1] + half)[:, None] + half * nodes).ravel(), derivative)
        return half * (values.T * np.tile(weights, len(breaks) - 1)) @ values

    def straight(self, times: Array) -> Array:
        """Two columns: ones, and the share of the interval that has passed, whatever the clock says."""
        return np.column_stack([np.ones(len(times)), replace(self, marks=None, cyclic=False).clock(times)])

    def roughness(self, exact: bool = True) -> tuple[Array, Array]:
        """B with ‖Bθ‖² the integral of the squared second derivative, or else the sum of squared second differences
        of θ; and the θ of a straight line, which has neither roughness nor a constant part. A cycle has no line."""
        if not exact or self.degree < 2:
            line = np.arange(self.size, dtype=float)
            return np.diff(np.eye(self.size), 2, axis=0), line - line.mean()
        # Second derivatives are linear between knots, so two Gauss points on each interval are exact.
        breaks = np.unique(np.clip(self._knots, 0, 1))
        half = np.diff(breaks)[0] / 2
        points = ((breaks[:-1] + half)[:, None] + half * np.array([-1, 1]) / np.sqrt(3)).ravel()
        line = np.convolve(self._knots[1:-1], np.ones(self.degree) / self.degree, "valid")
        return np.sqrt(half) * self._functions(points, 2), np.zeros(self.size) if self.cyclic else line - line.mean()


def period_of(cyclic: Any, times: Array, are_dates: bool) -> float:
    """``cyclic`` is the period, or True: a year for dates, and else the range, with one step more for whole numbers."""
    if not isinstance(cyclic, bool | np.bool_):
        return check_number("cyclic", cyclic, positive=True)
    if are_dates:
        return YEAR
    steps = np.diff(np.unique(times))
    return float(steps.sum() + (steps.min() if steps.size and (times == np.round(times)).all() else 0.0)) or 1.0
