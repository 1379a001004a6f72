"""The basis of trend filtering: values at knots, joined by Tibshirani's discrete splines."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count
from svcqr_cvx.drawing.panels import Band, Panel
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.geometry.steps import nearest_value
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.column_space import rows_times
from svcqr_cvx.model.designs import Columns, Design, GroupMeans
from svcqr_cvx.terms.bases import Basis, line_panel
from svcqr_cvx.terms.geometry import TrendGeometry
from svcqr_cvx.terms.kinds import Trend

FINEST = 1e-5
"""The penalty divides by the knots' distance, to the power of the order. Below this the solvers lose their digits."""


class TrendBasis(Basis):
    """Between two knots it is the polynomial through them and the ``order`` − 1 knots before."""

    kind, term = "trend", Trend

    def __init__(self, axes: Axes, knots: Array, order: int) -> None:
        self.axes, self.knots, self.order = axes, knots, order

    @classmethod
    def learn(cls, term: Trend, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        if isinstance(term.order, bool) or term.order not in (1, 2):
            raise ValueError(f"The order of a trend must be 1 or 2, got {term.order!r}. Steps are of order 0.")
        count = check_count("n_knots", term.n_knots, minimum=term.order + 2)
        knots = _spread_out(np.unique(points[:, 0]), count, min(FINEST ** (1 / term.order), 0.5 / count))
        basis, masses = cls(axes, knots, term.order), np.bincount(nearest_value(knots, points[:, 0]), weights)
        basis.geometry = TrendGeometry(masses, (knots - knots[0]) / (np.ptp(knots) or 1.0), term.order)
        return basis

    def at(self, points: Array) -> Matrix:
        x, count = np.clip(points[:, :1], self.knots[0], self.knots[-1]), min(self.order + 1, len(self.knots))
        used = np.maximum(np.searchsorted(self.knots, x) + 1 - count, 0) + np.arange(count)
        knots, weights = self.knots[used], np.ones(used.shape)
        for j, k in zip(*np.nonzero(1 - np.eye(count)), strict=True):
            weights[:, j] *= (x[:, 0] - knots[:, k]) / (knots[:, j] - knots[:, k])
        starts = count * np.arange(len(x) + 1)
        return sparse.csr_array((weights.ravel(), used.ravel(), starts), shape=(len(x), len(self.knots)))

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Values(rows_times(self.at(points), by[:, 0]))

    def export(self) -> dict[str, Any]:
        return {"knots": self.knots, "order": self.order}

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        return [line_panel(self.axes, title, points, values, band)]


class Values(Columns):
    """Columns that weigh the values of one function, and so share their units."""

    @property
    def has_own_units(self) -> bool:
        return False


def _spread_out(values: Array, count: int, finest: float) -> Array:
    """The first and the last, and those between that keep the distance of ``count`` evenly spread ones.

    For skewed values that distance is on the clock of their splines, but at least the ``finest`` share of their range.
    """
    readings = Splines.over(values, None, len(values)).clock(values)
    gap, least, kept = np.ptp(readings) / (count - 1) * (1 - 1e-6), finest * np.ptp(values), [0]
    while gap:
        following = max(
            np.searchsorted(readings, readings[kept[-1]] + gap), np.searchsorted(values, values[kept[-1]] + least)
        )
        if following == len(values):
            break
        kept.append(int(following))
    return np.r_[values[kept[:-1]], values[-1]]
