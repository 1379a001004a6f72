"""The bases of a formula's smooth curves."""

from abc import abstractmethod
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.drawing.panels import Band, Panel
from svcqr_cvx.geometry.splines import Splines, period_of
from svcqr_cvx.io.training import Axes
from svcqr_cvx.model.designs import Columns, Design, GroupMeans
from svcqr_cvx.terms.bases import Basis, line_panel
from svcqr_cvx.terms.geometry import DiagonalGeometry
from svcqr_cvx.terms.kinds import Function, SmoothCurve, SmoothEffect

USUAL_SIZE, DRAWN_POINTS = 20, 101
HELD = 1e-7
"""A free function is another term's if less than this share of it is left beside that one."""


class SplineBasis(Basis):
    """The combinations ``transform`` of some B-splines, less the combinations ``tilt`` of some straight lines.

    The tilt takes out whatever other terms hold, such as the mean. Each function then has a stiffness of its own.

    Attributes
    ----------
    capped_at : its ``k``, if that is the default and the distinct values could bear twice as much
    """

    stands_alone = True
    geometry: DiagonalGeometry
    capped_at: int | None = None

    def __init__(self, axes: Axes, transform: Any = None, tilt: Array | None = None) -> None:
        self.axes, self.transform, self.tilt = axes, transform, tilt

    @abstractmethod
    def raw(self, points: Array) -> Array:
        """The B-splines."""

    @abstractmethod
    def straight(self, points: Array) -> Array:
        """The straight lines."""

    @property
    @abstractmethod
    def drawn_points(self) -> Array: ...

    def at(self, points: Array) -> Matrix:
        values = self.raw(points) @ self.transform
        return values if self.tilt is None else values - self.straight(points) @ self.tilt

    def separate(self, points: Array, weights: Array, free: Array, roughness: Array, held: Array) -> None:
        """Learn the functions. Over these rows they are orthogonal to the ``held`` combinations of the lines, and the
        penalised ones to the others too.

        ``free`` has the combinations of B-splines without ``roughness`` that it may keep.
        """
        stiffness, bends = np.linalg.eigh(roughness)
        is_rough = stiffness > HELD**1.5 * stiffness.max(initial=0)
        root = np.sqrt(weights / weights.sum())[:, None]
        raw, lines = root * self.raw(points), root * self.straight(points) @ held
        tilt = linalg.lstsq(lines, raw, HELD)[0]
        left = raw - lines @ tilt
        _, sizes, mixtures = np.linalg.svd(left @ free, full_matrices=False)
        is_own = sizes > HELD * np.linalg.norm(raw @ free)
        free = free @ mixtures[is_own].T / sizes[is_own]
        bends = bends[:, is_rough] - free @ ((left @ free).T @ left @ bends[:, is_rough])
        self.transform = np.hstack([free, bends]) / self.unit
        self.tilt = held @ tilt @ self.transform
        self.geometry = DiagonalGeometry(np.r_[np.zeros(free.shape[1]), stiffness[is_rough]], "Ω^½·")

    def design(self, points: Array, by: Array, is_training: bool, means: GroupMeans | None) -> Design:
        columns = self.in_fit(points)
        return Columns(means.remove(columns) if means else columns)

    def export(self) -> dict[str, Any]:
        return {"transform": self.transform, "tilt": self.tilt}

    def span(self, coefs: Array) -> str:
        values = self.at(self.drawn_points) @ coefs
        return f"from {values.min():z.3g} to {values.max():z.3g}"


class SmoothBasis(SplineBasis):
    """After the B-splines comes a step for each of the ``jumps``, which is 1 from that value on."""

    kind = "smooth"
    term: ClassVar[type[Function]] = SmoothCurve

    def __init__(
        self, axes: Axes, transform: Any = None, tilt: Array | None = None, jumps: Any = (), **splines: Any
    ) -> None:
        super().__init__(axes, transform, tilt)
        self.splines, self.jumps = Splines(**splines), np.array(jumps, dtype=float)

    @classmethod
    def learn(cls, term: Any, axes: Axes, points: Array, weights: Array, rows: Array) -> Self:
        basis = cls(axes, jumps=term.jumps, **asdict(splines_for(term, axes.part(0), points[:, 0], USUAL_SIZE)))
        basis.capped_at = cap_of(term, points[:, 0], USUAL_SIZE)
        squares = basis.multiplies(points) ** 2
        basis.unit = float(np.sqrt(np.average(squares, weights=weights))) or 1.0
        (free, roughness), steps = free_and_roughness(basis.splines), np.eye(len(term.jumps))
        is_held = [not getattr(term, "has_level", False), not (term.has_line or basis.splines.cyclic)]
        free, roughness = linalg.block_diag(free, steps), linalg.block_diag(roughness, 0 * steps)
        basis.separate(points, weights * squares, free, roughness, np.eye(2)[:, is_held])
        basis.geometry.rises = sparse.csr_array(np.diff(basis.transform, axis=0))
        return basis

    def raw(self, points: Array) -> Array:
        return np.hstack([self.splines.at(points[:, 0]), points[:, :1] >= self.jumps])

    def straight(self, points: Array) -> Array:
        return self.splines.straight(points[:, 0])

    def export(self) -> dict[str, Any]:
        return asdict(self.splines) | {"jumps": self.jumps} | super().export()

    @property
    def drawn_points(self) -> Array:
        x = np.unique(np.r_[self.splines.grid(DRAWN_POINTS), self.jumps, np.nextafter(self.jumps, -np.inf)])
        return x[:, None] * np.eye(1, len(self.axes.factors))

    def describe(self, coefs: Array) -> str:
        subject = f"an effect of {self.axes.names[-1]}" if self.is_effect else "a curve"
        sizes = (self.transform @ coefs)[self.splines.size :]
        jumps = "".join(f", a jump of {size:z.3g}" for size in sizes)
        return f"{subject} {self.span(coefs)}{period_in_words(self.splines, self.axes.part(0))}{jumps}"

    def panels(self, title: str, points: Array, values: Array, band: Band | None, coefs: Array) -> list[Panel]:
        return [line_panel(self.axes.part(0), title, points[:, :1], values, band)]


class EffectBasis(SmoothBasis):
    kind, term, is_effect = "smooth_effect", SmoothEffect, True

    def multiplies(self, points: Array) -> Array:
        return points[:, -1]


def splines_for(term: Any, axes: Axes, x: Array, usual_size: int) -> Splines:
    size = min(usual_size, max(len(np.unique(x)), 4)) if term.n_basis is None else term.n_basis
    if getattr(term, "cyclic", False) is False:
        return Splines.over(x, size, len(x))
    return Splines.around(x, size, period_of(term.cyclic, x, bool(axes.dates)))


def cap_of(term: Any, x: Array, usual_size: int) -> int | None:
    return usual_size if term.n_basis is None and len(np.unique(x)) >= 2 * usual_size else None


def free_and_roughness(splines: Splines) -> tuple[Array, Array]:
    """The constant and the line on the splines' clock, and the integrals of the products of second derivatives."""
    root, line = splines.roughness()
    return np.column_stack([np.ones(splines.size), line]), root.T @ root


def period_in_words(splines: Splines, axes: Axes) -> str:
    return f", period {splines.end - splines.start:g}{' days' * bool(axes.dates)}" * splines.cyclic
