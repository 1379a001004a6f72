"""The bases of a formula's smooth terms in two columns: a surface over both, and a curve for each group."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np
from scipy import linalg, ndimage

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count
from svcqr_cvx.drawing.lines import Line, Lines
from svcqr_cvx.drawing.panels import Band, Panel
from svcqr_cvx.drawing.sheets import Sheet
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.io.training import Axes
from svcqr_cvx.linalg.column_space import row_products
from svcqr_cvx.terms.kinds import GroupCurves, SmoothPair
from svcqr_cvx.terms.smooths import SplineBasis, cap_of, free_and_roughness, period_in_words, splines_for

PAIR_SIZE, GROUP_SIZE = 7, 10
"""The usual numbers of B-splines along each side of a surface, and in each group's curve."""
MOST_COEFFICIENTS = 1000
"""Of one such term. Its table then takes 8 kB for each row."""
DRAWN_CELLS, DRAWN_POINTS, MOST_NAMED = 30, 41, 10
SLOPE_STIFFNESS = 50.0
"""That of a group's departure from a common line. It is a tenth of the slowest bend's, so it is shrunk last."""
REACH = 2
"""A surface is drawn within so many cells of a row, or halfway to the next value of a column that has few."""


class PairBasis(SplineBasis):
    """Products of two columns' B-splines, with a thin plate's roughness on the square of their clocks.

    ``seen`` marks the cells of the drawn grid that have rows near them.
    """

    kind, term = "smooth_pair", SmoothPair

    def __init__(self, axes: Axes, sides: list[dict[str, Any]], seen: Array, **combinations: Any) -> None:
        super().__init__(axes, **combinations)
        self.sides, self.seen = [Splines(**side) for side in sides], seen

    @classmethod
    def learn(cls, term: SmoothPair, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        if term.n_basis is not None:
            _check_size(axes, check_count("k", term.n_basis, minimum=4) ** 2, "Give it a smaller k.")
        sides = [splines_for(term, axes.part(k), x, PAIR_SIZE) for k, x in enumerate(points.T)]
        cells = [
            np.rint(side.clock(x) * (DRAWN_CELLS - 1)).astype(int) for side, x in zip(sides, points.T, strict=True)
        ]
        seen = np.zeros((DRAWN_CELLS, DRAWN_CELLS), dtype=bool)
        seen[tuple(cells)] = True
        gaps = [max(np.diff(np.unique(own)).min(initial=DRAWN_CELLS) // 2, REACH) for own in cells]
        seen = ndimage.binary_fill_holes(ndimage.maximum_filter(seen, [2 * gap + 1 for gap in gaps]))
        basis = cls(axes, [asdict(side) for side in sides], seen)
        basis.capped_at = min((cap_of(term, x, PAIR_SIZE) or 0) for x in points.T) or None

        # A function of one column alone is left out by centring the other column's B-splines.
        means = [weights @ side.at(x) for side, x in zip(sides, points.T, strict=True)]
        kept = [
            np.eye(len(mean)) if has_curve else linalg.null_space(mean[None])
            for mean, has_curve in zip(means, term.has_curves[::-1], strict=True)
        ]
        first, second = ([side.products(order) for order in range(3)] for side in sides)
        roughness = np.kron(first[2], second[0]) + 2 * np.kron(first[1], second[1]) + np.kron(first[0], second[2])
        within = np.kron(*kept) @ np.kron(*kept).T
        planes = np.kron(*(free_and_roughness(side)[0] for side in sides))  # 1, b, a and ab
        free = planes[:, [False, *term.has_curves[::-1], False]]
        held = np.eye(4)[:, [True, *(not own for own in term.has_lines[::-1]), False]]
        basis.separate(points, weights, free, within @ roughness @ within, held)
        return basis

    def raw(self, points: Array) -> Array:
        return row_products(*(side.at(x) for side, x in zip(self.sides, points.T, strict=True)))

    def straight(self, points: Array) -> Array:
        return row_products(*(side.straight(x) for side, x in zip(self.sides, points.T, strict=True)))

    def export(self) -> dict[str, Any]:
        return {"sides": [asdict(side) for side in self.sides], "seen": self.seen} | super().export()

    @property
    def drawn_points(self) -> Array:
        cells = np.nonzero(self.seen)
        return np.column_stack([side.grid(DRAWN_CELLS)[own] for side, own in zip(self.sides, cells, strict=True)])

    def describe(self, coefs: Array) -> str:
        return f"a surface {self.span(coefs)}"

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        grid = self.axes.ticks(np.column_stack([side.grid(DRAWN_CELLS) for side in self.sides]))
        unclear = None if band is None or band.significant is None else ~band.significant
        return [Sheet(title, grid, self.seen, values, unclear)]


class GroupCurveBasis(SplineBasis):
    """A new group gets the mean of the curves, by the groups' ``shares`` of the rows. Each curve is drawn between the
    ``ends`` of its own group."""

    kind, term = "group_curves", GroupCurves

    def __init__(self, axes: Axes, splines: dict[str, Any], shares: Array, ends: Array, **combinations: Any) -> None:
        super().__init__(axes, **combinations)
        self.splines, self.shares, self.ends = Splines(**splines), shares, ends

    @classmethod
    def learn(cls, term: GroupCurves, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        group, x, count = points[:, 0].astype(int), points[:, 1], len(axes.labels or ())
        splines = splines_for(term, axes.part(1), x, GROUP_SIZE)
        _check_size(axes, count * splines.size, "Give it a smaller k, or use random slopes: re(group, slope=x).")
        ends = np.array([[own.min(), own.max()] if len(own := x[group == k]) else [x[0]] * 2 for k in range(count)])
        basis = cls(axes, asdict(splines), np.bincount(group, weights, count) / weights.sum(), ends)
        basis.capped_at = cap_of(term, x, GROUP_SIZE)

        (lines, roughness), each, common = free_and_roughness(splines), np.eye(count), np.ones((count, 1))
        # Beside the curve of all the groups, theirs are departures from it that average to zero.
        within = each - term.is_beside_curve * np.outer(basis.shares, basis.shares) / (basis.shares @ basis.shares)
        free = np.kron(each, lines[:, :1])
        if term.has_slopes and not term.has_line:  # a group of a few rows must not get a wild slope
            gram = splines.products(0)
            slope = gram @ lines[:, 1]
            roughness = roughness + SLOPE_STIFFNESS * np.outer(slope, slope) / (slope @ lines[:, 1])
        else:
            free = np.hstack([free, np.kron(within, lines[:, 1:])])
        held_means = common if term.has_means else each
        held_slopes = common[:, : int(not term.has_line)] if term.has_slopes else each
        held = np.hstack([np.kron(held_means, [[1], [0]]), np.kron(held_slopes, [[0], [1]])])
        basis.separate(points, weights, free, np.kron(within, roughness), held)
        return basis

    def _groups(self, points: Array) -> Array:
        return np.vstack([np.eye(len(self.shares)), self.shares])[points[:, 0].astype(int)]

    def raw(self, points: Array) -> Array:
        return row_products(self._groups(points), self.splines.at(points[:, 1]))

    def straight(self, points: Array) -> Array:
        return row_products(self._groups(points), self.splines.straight(points[:, 1]))

    def is_new(self, points: Array) -> Array:
        return points[:, 0] < 0

    def export(self) -> dict[str, Any]:
        return {"splines": asdict(self.splines), "shares": self.shares, "ends": self.ends} | super().export()

    @property
    def drawn_points(self) -> Array:
        grid = self.splines.grid(DRAWN_POINTS)
        each = [np.unique(np.clip(grid, *ends)) for ends in self.ends]
        return np.column_stack([np.repeat(np.arange(len(each)), list(map(len, each))), np.concatenate(each)])

    def describe(self, coefs: Array) -> str:
        return f"{len(self.shares):,} curves {self.span(coefs)}{period_in_words(self.splines, self.axes.part(1))}"

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        x, lines, is_few = self.axes.ticks(points).iloc[:, 1].to_numpy(), [], len(self.shares) <= MOST_NAMED
        for k, label in enumerate(self.axes.labels or ()):
            own = points[:, 0] == k
            lines.append(Line(x[own], values[own], band.margin[own] if band and is_few else None, label * is_few))
        return [Lines(title, lines, self.axes.names[1])]


def _check_size(axes: Axes, size: int, remedy: str) -> None:
    if size > MOST_COEFFICIENTS:
        raise ValueError(
            f"The smooth term in {' and '.join(map(repr, axes.names))} would have {size:,} coefficients; the limit is "
            f"{MOST_COEFFICIENTS:,}. {remedy}"
        )
