"""The bases of a formula's smooth curves and random intercepts."""

from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.drawing.lines import Ranked
from svcqr_cvx.drawing.panels import Band, Panel
from svcqr_cvx.geometry.splines import Splines, period_of
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.designs import Columns, Design, GroupMeans, Multiplied
from svcqr_cvx.terms.bases import Basis, CurveBasis
from svcqr_cvx.terms.geometry import DiagonalGeometry
from svcqr_cvx.terms.kinds import Function, Intercepts, SmoothCurve

USUAL_SIZE, DRAWN_POINTS = 20, 101
MOST_DENSE = 300
"""More groups than this are found by conjugate gradients, and not eliminated with the other coefficients."""


class SmoothBasis(CurveBasis):
    """The combinations ``transform`` of B-splines, each with a mean of zero over the training rows."""

    kind, stands_alone = "smooth", True
    term: ClassVar[type[Function]] = SmoothCurve
    geometry: DiagonalGeometry
    is_capped = False
    """Whether it has the default size, and the distinct values could bear twice as many functions."""

    def __init__(self, axes: Axes, transform: Array, **splines: Any) -> None:
        super().__init__(axes, **splines)
        self.transform = transform

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        x, share = points[:, 0], weights / weights.sum()
        n_values = len(np.unique(x))
        size = min(USUAL_SIZE, max(n_values, 4)) if term.n_basis is None else term.n_basis
        if term.cyclic is False:
            splines = Splines.over(x, size, len(x), "auto" if term.has_line else "even")
        else:
            splines = Splines.around(x, size, period_of(term.cyclic, x, bool(axes.dates)))
        (root, line), values = splines.roughness(), splines.at(x)
        stiffness, vectors = (each[..., 1 + line.any() :] for each in np.linalg.eigh(root.T @ root))
        transform = np.column_stack([line, vectors])
        transform -= share @ values @ transform  # B-splines sum to one
        if square := share @ (straight := values @ transform[:, 0]) ** 2:
            transform[:, 1:] -= np.outer(transform[:, 0], (share * straight) @ values @ transform[:, 1:] / square)
        first = int(not (line.any() and term.has_line))
        basis = cls(axes, transform[:, first:], **asdict(splines))
        basis.geometry = DiagonalGeometry(np.r_[0.0, stiffness][first:], "Ω^½·")
        basis.is_capped = term.n_basis is None and n_values >= 2 * USUAL_SIZE
        basis.geometry.rises = sparse.csr_array(np.diff(basis.transform, axis=0))
        return basis

    def at(self, points: Array) -> Matrix:
        return super().at(points) @ self.transform

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Columns(means.remove(self.at(points)) if means else self.at(points))

    def export(self) -> dict[str, Any]:
        return super().export() | {"transform": self.transform}

    @property
    def drawn_points(self) -> Array:
        return self.splines.grid(DRAWN_POINTS)[:, None]

    def describe(self, coefs: Array) -> str:
        values, splines = self.at(self.drawn_points) @ coefs, self.splines
        words = f"a curve from {values.min():z.3g} to {values.max():z.3g}"
        unit = " days" if self.axes.dates else ""
        return f"{words}, period {splines.end - splines.start:g}{unit}" if splines.cyclic else words


class GroupBasis(Basis):
    kind, term, stands_alone = "groups", Intercepts, True
    geometry: DiagonalGeometry

    def __init__(self, axes: Axes) -> None:
        self.axes, self.size = axes, len(axes.labels or ())

    @classmethod
    def learn(cls, term: Intercepts, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        basis = cls(axes)
        basis.geometry = DiagonalGeometry(np.ones(basis.size), "")
        return basis

    def at(self, points: Array) -> Matrix:
        return indicators(points[:, 0].astype(int), self.size)

    def is_new(self, points: Array) -> Array:
        return points[:, 0] < 0

    @property
    def is_sparse(self) -> bool:
        return self.size > MOST_DENSE

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        return Multiplied(by[:, 0], Tabulated(self.at(points))) if self.is_sparse else Columns(self.at(points))

    def describe(self, coefs: Array) -> str:
        return f"{self.size:,} random intercepts"

    def export(self) -> dict[str, Any]:
        return {}

    @property
    def drawn_points(self) -> Array:
        return np.arange(float(self.size))[:, None]

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        first = np.unique(points[:, 0], return_index=True)[1]
        by_label = pd.Series(values[first], self.axes.frame(points[first]).iloc[:, 0])
        return [Ranked(title, by_label, None if band is None else band.margin[first])]


def indicators(index: Array, size: int) -> Matrix:
    """A row for each position, which is empty where that is negative."""
    known = np.flatnonzero(index >= 0)
    return sparse.csr_array((np.ones(len(known)), (known, index[known])), (len(index), size))
