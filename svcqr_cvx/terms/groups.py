"""The bases of a formula's random intercepts and slopes."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.drawing.lines import Ranked
from svcqr_cvx.drawing.panels import Band, Panel
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.designs import Columns, Design, GroupMeans, Multiplied
from svcqr_cvx.terms.bases import Basis
from svcqr_cvx.terms.geometry import DiagonalGeometry
from svcqr_cvx.terms.kinds import Function, Intercepts, Slopes

MOST_DENSE = 300
"""More groups than this are found by conjugate gradients, and not eliminated with the other coefficients."""


class GroupBasis(Basis):
    kind, stands_alone = "groups", True
    term: ClassVar[type[Function]] = Intercepts
    geometry: DiagonalGeometry

    def __init__(self, axes: Axes) -> None:
        self.axes, self.size = axes, len(axes.labels or ())
        self.geometry = DiagonalGeometry(np.ones(self.size), "")

    @classmethod
    def learn(cls, term: Intercepts, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        return cls(axes)

    def at(self, points: Array) -> Matrix:
        return indicators(points[:, 0].astype(int), self.size) / self.unit

    def is_new(self, points: Array) -> Array:
        return points[:, 0] < 0

    @property
    def is_sparse(self) -> bool:
        return self.size > MOST_DENSE

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        columns = self.in_fit(points)
        return Multiplied(by[:, 0], Tabulated(columns)) if self.is_sparse else Columns(columns)

    def describe(self, coefs: Array) -> str:
        return f"{self.size:,} random {'slopes' if self.is_effect else 'intercepts'}"

    def export(self) -> dict[str, Any]:
        return {}

    @property
    def drawn_points(self) -> Array:
        return np.arange(float(self.size))[:, None] * np.eye(1, len(self.axes.factors))

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        first = np.unique(points[:, 0], return_index=True)[1]
        by_label = pd.Series(values[first], self.axes.frame(points[first]).iloc[:, 0])
        return [Ranked(title, by_label, None if band is None else band.margin[first])]


class SlopeBasis(GroupBasis):
    """The groups' lines turn about the ``centre`` of the last axis, so that its origin does not matter."""

    kind, term, is_effect = "slopes", Slopes, True

    def __init__(self, axes: Axes, centre: float, unit: float) -> None:
        super().__init__(axes)
        self.centre, self.unit = centre, unit

    @classmethod
    def learn(cls, term: Intercepts, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        centre = float(np.average(points[:, -1], weights=weights))
        return cls(axes, centre, float(np.sqrt(np.average((points[:, -1] - centre) ** 2, weights=weights))) or 1.0)

    def multiplies(self, points: Array) -> Array:
        return points[:, -1] - self.centre

    def export(self) -> dict[str, Any]:
        return {"centre": self.centre, "unit": self.unit}


def indicators(index: Array, size: int) -> Matrix:
    """A row for each position, which is empty where that is negative."""
    known = np.flatnonzero(index >= 0)
    return sparse.csr_array((np.ones(len(known)), (known, index[known])), (len(index), size))
