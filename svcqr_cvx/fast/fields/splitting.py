"""Douglas–Rachford splitting between the rows and the graph.

    a = prox_{graph/ρ}(w),  b = prox_{rows/ρ}(2a − w),  w ← w + 1.8(b − a)

Each row gets its own copy of the deviations at its site and of the free columns' fit. One half of the problem,
the loss and the norms, then has a closed-form proximal map row by row. The other half, roughness and centring,
is a solve with one sparse factor that all fields share. Neither half is linearised, so large smoothness and
small alpha do not shorten the steps.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields import kernels
from svcqr_cvx.fast.fields.smoother import Factor, Smoother
from svcqr_cvx.fast.fields.structure import Fields
from svcqr_cvx.linalg.lanes import WIDTH
from svcqr_cvx.model.solution import Solution

RELAXATION = 1.8


class Splitting:
    """The iterate for one problem. Rows are sorted by site, and each field is scaled to order 1."""

    def __init__(self, fields: Fields, smoother: Smoother, rho: float, start: Solution | None) -> None:
        self.fields, self.smoother, self.problem = fields, smoother, fields.problem
        self._pack_fields()
        self._use(rho)
        position = np.empty(fields.n_sites, dtype=np.intp)
        position[smoother.order] = np.arange(fields.n_sites)
        self.rows = np.argsort(position[fields.site], kind="stable")
        self.site = position[fields.site[self.rows]]
        self.share = 1 / np.bincount(self.site)[self.site]
        self.x = self._packed(fields.x.take(self.rows, axis=1) / self.scale[:, None])
        self.y, self.low, self.high = (v[self.rows] for v in (fields.problem.y, *fields.problem.box))
        self.columns = fields.space.columns[self.rows]
        self.alpha = self._packed((fields.alpha / self.scale)[:, None])[:, 0]

        self.keep_state_in(np.empty(self.x.size + len(self.y)))
        self.smooth = np.empty((len(self.x), fields.n_sites, WIDTH))
        self._start_at(*fields.start(start))

    def keep_state_in(self, state: Array) -> None:
        self.state, self.free_copy = state, state[self.x.size :]
        self.copies = state[: self.x.size].reshape(self.x.shape)

    def _pack_fields(self) -> None:
        """Fields share a pack, and so a factor, when their smoothness is equal and their scales are alike."""
        fields = self.fields
        middle = np.exp(np.median(np.log(fields.scale)))
        self.scale = middle * 8.0 ** np.round(np.log(fields.scale / middle) / np.log(8))
        levels = fields.smoothness / self.scale**2
        self.levels: list[float] = []
        self.slot = np.empty(len(levels), dtype=np.intp)
        for level in np.unique(levels):
            members = np.flatnonzero(levels == level)
            self.slot[members] = WIDTH * len(self.levels) + np.arange(len(members))
            self.levels += [float(level)] * -(-len(members) // WIDTH)
        self.counts = np.bincount(self.slot // WIDTH).tolist()

    def _packed(self, by_field: Array) -> Array:
        packed = np.zeros((len(self.levels), by_field.shape[1], WIDTH))
        packed[self.slot // WIDTH, :, self.slot % WIDTH] = by_field
        return packed

    def _unpacked(self, packed: Array) -> Array:
        """Values at the sites, by field and in the sites' own order."""
        by_field = np.empty((len(self.slot), self.fields.n_sites))
        for row, slot in zip(by_field, self.slot, strict=True):
            row[self.smoother.order] = packed[slot // WIDTH, :, slot % WIDTH]
        return by_field

    def _use(self, rho: float) -> None:
        """Take the step parameter nearest to ``rho`` whose shift is a power of 2, so that paths share factors."""
        level = max(self.levels)
        self.rho = 2 * level * 2.0 ** round(np.log2(rho / (2 * level))) if level else rho
        self.shifts = [float(np.float32(self.rho / (2 * level))) if level else None for level in self.levels]
        self.factors = list[Factor]()  # let go of the old ones first, which may be large
        self.factors.extend(map(self.smoother.factor, self.shifts))

    def _start_at(self, free_part: Array, deviations: Array, u: Array) -> None:
        """The state that would be a fixed point if these were the solution."""
        fields = self.fields
        negative_gradient, norms = fields.centre(fields.negative_gradient(u)), np.linalg.norm(deviations, axis=1)
        held = np.where(norms[:, None] > 0, deviations, negative_gradient)
        lengths = np.where(norms > 0, norms, np.maximum(np.linalg.norm(negative_gradient, axis=1), fields.alpha))
        held *= (fields.alpha / np.where(lengths > 0, lengths, 1))[:, None]
        at_sites = deviations * self.scale[:, None] - held / (self.rho * self.scale[:, None])
        self.u = u[self.rows]
        self.copies[:] = self._packed(at_sites.take(fields.site[self.rows], axis=1))
        self.copies += self.x * (self.u / (self.rho * self.share))[:, None]
        self.free_copy[:] = free_part[self.rows] + self.u / self.rho
        size = self._packed((norms * self.scale)[:, None])[:, 0]
        self.kept = np.where(size > 0, size / (size + self.alpha / self.rho + (size == 0)), 0.5)

    def step(self) -> float:
        """One step; returns ρ times the squared distance between the two proximal points."""
        self.graph_half()
        return self.row_half()

    def graph_half(self) -> None:
        for pack, (factor, shift) in enumerate(zip(self.factors, self.shifts, strict=True)):
            kernels.site_sums(self.copies[pack], self.site, self.share, shift or 1.0, self.smooth[pack])
            self.smoother.solve_in_place(factor, self.smooth[pack], self.counts[pack])
        whitener = self.fields.space.whitener
        self.free_part = self.columns @ (whitener @ ((self.columns.T @ self.free_copy) @ whitener))

    def rows_at_rest(self) -> tuple[Array, Array]:
        """Between the halves: the multiplier that would zero each row's residual, and its slope in that residual."""
        shared, endless = (self.copies, self.smooth, self.x, self.site, self.share), np.full(len(self.y), np.inf)
        target, wanted = self.y - 2 * self.free_part + self.free_copy, np.empty(len(self.y))
        kernels.row_multipliers(*shared, self.kept, target, -endless, endless, self.rho, wanted)
        softness = sum(x**2 @ kept for x, kept in zip(self.x, self.kept, strict=True))
        return wanted, self.rho / (softness / self.share + 1)

    def row_half(self) -> float:
        off_span = self.free_copy - self.free_part
        shared = self.copies, self.smooth, self.x, self.site, self.share
        shrunk = self._shrink(shared, self.y - self.free_part + off_span)
        squares = kernels.relax(*shared, shrunk, self.u, self.rho, RELAXATION)
        difference = self.u / self.rho - off_span
        self.free_copy += RELAXATION * difference
        self.active = shrunk[self.slot // WIDTH, self.slot % WIDTH] > 0
        return self.rho * (squares + float(difference @ difference))

    def _shrink(self, shared: tuple[Array, ...], target: Array) -> Array:
        """The norms couple the rows through one number per field. Newton's method finds those, usually at once."""
        threshold, damping, last = self.alpha / self.rho, np.ones_like(self.kept), np.zeros_like(self.kept)
        for _ in range(12):
            squares, slopes = kernels.row_multipliers(*shared, self.kept, target, self.low, self.high, self.rho, self.u)
            squares = np.maximum(squares, 1e-200)
            ratio = threshold / np.sqrt(squares)
            shrunk = np.maximum(1 - ratio, 0)
            change = (1 - ratio - self.kept) / (1 + ratio * slopes / squares)
            damping[change * last < 0] *= 0.5
            settled = np.abs(shrunk - self.kept).max() <= 0.03 * max(shrunk[self.alpha > 0].max(initial=0), 0.03)
            self.kept, last = np.clip(self.kept + damping * change, 0, 1), change
            if settled:
                break
        return shrunk

    def parts(self) -> tuple[Array, Array]:
        """The primal and dual halves of the state, whose sum it is, as of the last step."""
        primal = np.concatenate([self.smooth.take(self.site, axis=1).ravel(), self.free_part])
        return primal, self.state - primal

    def change_rho(self, rho: float) -> None:
        (primal, dual), old = self.parts(), self.rho
        self._use(rho)
        self.state[:] = primal + dual * (old / self.rho)
        self.kept = self.kept / (self.kept + (1 - self.kept) * old / self.rho)

    def point(self) -> tuple[Array, Array, Array]:
        """The free columns' fit, the deviations and the multipliers, in the problem's order and units."""
        free_part, u = np.empty((2, len(self.rows)))
        free_part[self.rows], u[self.rows] = self.free_part, self.u
        return free_part, self._unpacked(self.smooth) * (self.active / self.scale)[:, None], u

    def objective(self) -> float:
        return self.problem.objective(self.fields.coefs(*self.point()[:2]))

    def newton(self, imbalance: Array, curvature: Array) -> Array:
        """Solve with the factor at hand, where ρ stands in for the norms' curvature."""
        packed = self._packed(imbalance.take(self.smoother.order, axis=1))
        for pack, (factor, shift) in enumerate(zip(self.factors, self.shifts, strict=True)):
            self.smoother.solve_in_place(factor, packed[pack], self.counts[pack])
            packed[pack] *= shift or 1.0
        return self._unpacked(packed) / np.maximum(self.rho * self.scale**2, curvature)[:, None]
