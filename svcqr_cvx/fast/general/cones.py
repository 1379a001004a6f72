"""The second-order cones that stand for the group norms in the interior-point method, all at once."""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array


class Point(NamedTuple):
    """One head for each cone, and one tail entry for each of their coefficients."""

    head: Array
    tail: Array


class Cones:
    """Primal points s = (t, x_g) and dual ones z = (level, ·), with W²z = s for the Nesterov–Todd matrix W.

    ``owners`` gives, in rising order, the cone of each of the coefficients ``members``.
    """

    def __init__(self, members: Array, owners: Array, levels: Array, n_rows: int) -> None:
        self.members, self.owners, self.count = members, owners, len(levels)
        self._starts = np.searchsorted(owners, np.arange(self.count))
        heads = np.minimum(3 * np.sqrt(np.bincount(owners, minlength=self.count)), n_rows / levels)
        self.s, self.z = Point(heads, np.zeros(len(members))), Point(levels, np.zeros(len(members)))

    def _inner(self, a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, self._starts)

    def _depth(self, v: Point) -> Array:
        """v₀² − ‖v₁‖², positive inside the cone."""
        length = np.sqrt(self._inner(v.tail, v.tail))
        return (v.head - length) * (v.head + length)

    def _product(self, a: Point, b: Point) -> Point:
        head = a.head * b.head + self._inner(a.tail, b.tail)
        return Point(head, a.head[self.owners] * b.tail + b.head[self.owners] * a.tail)

    def complementarity(self) -> float:
        return float(self.s.head @ self.z.head + self.s.tail @ self.z.tail)

    def rescale(self) -> tuple[Array, Array]:
        """Find W. Returns c and b such that eliminating each t leaves the Hessian diag(c) − Σ b_g b_g'."""
        s, z, of = self.s, self.z, self.owners
        self._depths = self._depth(s), self._depth(z)
        a, b = np.sqrt(self._depths)
        divisor = np.sqrt(2 + 2 * (s.head * z.head + self._inner(s.tail, z.tail)) / (a * b))
        self.w = Point((s.head / a + z.head / b) / divisor, s.tail / (a * divisor)[of] - z.tail / (b * divisor)[of])
        self.eta, self.corner = np.sqrt(a / b), 2 * self.w.head**2 - 1
        self.scaled = self._apply(z, 1)
        self._diagonal, self._border = (b / a)[of], (np.sqrt(2 / self.corner) / self.eta)[of] * self.w.tail
        return self._diagonal, self._border

    def _apply(self, v: Point, power: int) -> Point:
        """Wv for a power of 1, W⁻¹v for −1."""
        inner, factor = power * self._inner(self.w.tail, v.tail), self.eta**power
        along = power * (v.head + inner / (1 + self.w.head))
        return Point(
            factor * (self.w.head * v.head + inner), factor[self.owners] * (v.tail + along[self.owners] * self.w.tail)
        )

    def target(self, mu: float, predicted: tuple[Point, Point] | None) -> Point:
        """g in the linearised condition Δz + W⁻²Δs = g that aims at a complementarity of ``mu``."""
        if predicted is None:
            return Point(-self.z.head, -self.z.tail)
        lam, second = self.scaled, self._product(self._apply(predicted[0], -1), self._apply(predicted[1], 1))
        wanted = Point(mu - second.head, -second.tail)
        head = (lam.head * wanted.head - self._inner(lam.tail, wanted.tail)) / np.sqrt(np.prod(self._depths, axis=0))
        extra = self._apply(Point(head, (wanted.tail - head[self.owners] * lam.tail) / lam.head[self.owners]), -1)
        return Point(extra.head - self.z.head, extra.tail - self.z.tail)

    def dual_step(self, target: Point) -> Array:
        """The change of the tail of z if the members stood still."""
        return target.tail + (2 * self.w.head * target.head / self.corner)[self.owners] * self.w.tail

    def direction(self, target: Point, change: Array) -> tuple[Point, Point]:
        """Δs and Δz that go with a change of the members."""
        t = (self.eta**2 * target.head + 2 * self.w.head * self._inner(self.w.tail, change)) / self.corner
        bent = self._diagonal * change - self._inner(self._border, change)[self.owners] * self._border
        return Point(t, change), Point(np.zeros(self.count), self.dual_step(target) - bent)

    def speed(self, direction: tuple[Point, Point]) -> float:
        """The reciprocal of the longest step that stays in every cone."""
        speeds = []
        for v, d, depth in zip((self.s, self.z), direction, self._depths, strict=True):
            b = v.head * d.head - self._inner(v.tail, d.tail)
            speeds.append(((np.sqrt(np.maximum(b * b - self._depth(d) * depth, 0)) - b) / depth).max())
        return float(np.max(speeds))

    def move(self, direction: tuple[Point, Point], length: float) -> None:
        self.s, self.z = (
            Point(v.head + length * d.head, v.tail + length * d.tail)
            for v, d in zip((self.s, self.z), direction, strict=True)
        )
