"""Solves with the roughness matrix for four centred fields at a time."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.fields import kernels
from svcqr_cvx.linalg.cholesky import Factors
from svcqr_cvx.linalg.lanes import WIDTH
from svcqr_cvx.linalg.squared import SquaredFactor
from svcqr_cvx.linalg.triangular import RealFactor
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.penalties.quadratic import Roughness

# Stored entries of the factors that are kept for later points of a path.
KEPT_ENTRIES = 10_000_000


class Factor(NamedTuple):
    triangle: RealFactor | SquaredFactor
    along: Array


class Smoother:
    """Minimises ½δ'(Q + shift·I)δ − b'δ over centred δ. Sites are numbered in the order of elimination."""

    def __init__(self, roughness: Roughness | None, centring: Centred) -> None:
        self.roughness, self.centring = roughness, centring
        self.order = np.arange(len(centring.parts))
        """The original number of each site. Valid once a factor has been asked for."""
        self._factors: OrderedDict[float | None, Factor] = OrderedDict()
        self._n_parts = int(centring.parts.max()) + 1

    def serves(self, roughness: Roughness | None, centring: Centred) -> bool:
        """Whether its factors are those of this graph."""
        mine = self.roughness
        return (mine.equals(roughness) if mine and roughness else mine is roughness) and self.centring.equals(centring)

    def factor(self, shift: float | None) -> Factor:
        """For a shift of None, the factor of the identity: fields that have no roughness penalty."""
        if shift not in self._factors:
            while sum(len(f.triangle.arrays[1]) for f in self._factors.values()) > KEPT_ENTRIES:
                self._factors.popitem(last=False)
            self._factors[shift] = self._factorise(shift)
        self._factors.move_to_end(shift)
        return self._factors[shift]

    def solve_in_place(self, factor: Factor, b: Array, count: int) -> None:
        """The first ``count`` columns hold fields."""
        factor.triangle.solve_in_place(b, count)
        kernels.centre_in_place(self._normal, factor.along, self._parts, self._n_parts, b)

    def _factorise(self, shift: float | None) -> Factor:
        triangle, order = self._triangle(shift)
        self.order = order.astype(np.intp)
        self._normal, self._parts = self.centring.normal[self.order], self.centring.parts[self.order]
        solved = self._normal[:, None] * np.eye(1, WIDTH)
        triangle.solve_in_place(solved, 1)
        return Factor(triangle, solved[:, 0] / np.bincount(self._parts, self._normal * solved[:, 0])[self._parts])

    def _triangle(self, shift: float | None) -> tuple[RealFactor | SquaredFactor, Array]:
        """With the order of elimination, which is the same for every shift."""
        order, n = self.order, len(self.order)
        if self.roughness and (squared := self.roughness.squared):
            if shift:
                return squared.factor(shift), squared.order
            order = squared.order
        elif self.roughness:
            factors = self.roughness.system.factors(shift or 1.0)
            if shift:
                return RealFactor(factors), factors.order
            order = factors.order
        return RealFactor(Factors(sparse.csc_array((n, n)), np.ones(n), order)), order
