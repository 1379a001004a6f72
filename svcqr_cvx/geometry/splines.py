"""B-splines on equally spaced knots over an interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count

MOST_BASIS = 200


@dataclass(frozen=True)
class Splines:
    """``size`` cubic B-splines from ``start`` to ``end``; fewer than four have a lower degree.

    Derivatives and integrals are with respect to time rescaled to [0, 1]. Outside the interval they stay constant.
    """

    start: float
    end: float
    size: int

    @classmethod
    def over(cls, times: Array, size: int | None, n_rows: float) -> "Splines":
        """By default 8, 10 or 12 as the sample grows, and no more than there are distinct times."""
        if size is not None and check_count("n_basis", size, minimum=2) > MOST_BASIS:
            raise ValueError(f"n_basis is {size}; the limit is {MOST_BASIS}.")
        size = size or min(8 + 2 * (n_rows > 600) + 2 * (n_rows > 1200), max(len(np.unique(times)), 2))
        return cls(float(times.min()), float(times.max()), int(size))

    @property
    def degree(self) -> int:
        return min(3, self.size - 1)

    @cached_property
    def _knots(self) -> Array:
        return np.r_[np.zeros(self.degree), np.linspace(0, 1, self.size - self.degree + 1), np.ones(self.degree)]

    def at(self, times: Array) -> Array:
        """One row per time."""
        unit = np.clip((times - self.start) / ((self.end - self.start) or 1.0), 0, 1)
        return BSpline(self._knots, np.eye(self.size), self.degree)(unit)

    @property
    def integrals(self) -> Array:
        return (self._knots[self.degree + 1 :] - self._knots[: self.size]) / (self.degree + 1)

    def centred_at(self, times: Array) -> Array:
        """Each function less its integral. They sum to zero, so their rank is one less than their number."""
        return self.at(times) - self.integrals

    def roughness(self, exact: bool = True) -> tuple[Array, Array]:
        """B with ‖Bθ‖² the integral of the squared second derivative, or else the sum of squared second differences
        of θ; and the θ of a straight line, which has neither roughness nor a constant part."""
        if not exact or self.degree < 2:
            line = np.arange(self.size, dtype=float)
            return np.diff(np.eye(self.size), 2, axis=0), line - line.mean()
        # Second derivatives are linear between knots, so two Gauss points on each interval are exact.
        breaks = np.unique(self._knots)
        half = np.diff(breaks)[0] / 2
        points = ((breaks[:-1] + half)[:, None] + half * np.array([-1, 1]) / np.sqrt(3)).ravel()
        line = np.convolve(self._knots[1:-1], np.ones(self.degree) / self.degree, "valid")
        return np.sqrt(half) * BSpline(self._knots, np.eye(self.size), self.degree)(points, 2), line - line.mean()
