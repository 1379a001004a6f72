"""A formula's smooth curves and random intercepts, as parts of the working model that never leave it."""

from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.inference.mixed.domain import Domain
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.linalg.column_space import column_norms, dense
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.terms.added import MOST_DENSE, GroupBasis
from svcqr_cvx.terms.catalogue import learn_basis
from svcqr_cvx.terms.kinds import Function

WIDE = 1e8
"""The variance of a curve's straight part, which is as good as free."""


class AddedDomain(Domain):
    """The term's own basis takes the place of waves. The intercepts of very many groups are a detail instead."""

    is_added, may_be_rough, holds_sites = True, False, False

    def __init__(self, name: str, term: Function, axes: Axes, data: Training, distinct: Array) -> None:
        self.name, self.axes, self.points = name, axes, data.places[axes][distinct]
        self.basis = cast(Any, learn_basis(term, axes, data.places[axes], data.counts, np.flatnonzero(data.kept)))
        self.are_groups = isinstance(self.basis, GroupBasis)
        self.is_sparse = self.are_groups and self.basis.size > MOST_DENSE
        values, stiffness = self.basis.at(self.points), self.basis.geometry.stiffness
        self._values, self._table = values, Tabulated(np.empty((len(distinct), 0)) if self.is_sparse else values)
        self._shares = np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness > 0)
        self.unit = float(self._shares @ column_norms(values) ** 2) / len(distinct) or 1.0
        """The variance that the rows get from a penalty which stands for a variance of 1."""

    @property
    def most_waves(self) -> int:
        return self._table.size

    def waves(self, count: int) -> tuple[Tabulated, Any]:
        return self._table, None

    def usual_shape(self, count: int, order: float) -> Array:
        return np.zeros(2)

    def variances(self, count: int, shape: Array) -> Array:
        return np.where(self._shares > 0, np.exp(shape[0]) * self._shares / self.unit, WIDE)[:count]

    def waves_at(self, count: int, points: Array) -> tuple[Array, Array]:
        if self.is_sparse:
            return np.empty((len(points), 0)), np.zeros(len(points))
        return dense(self.basis.at(points)), 1.0 * (points[:, 0] < 0) * self.are_groups

    @cached_property
    def detail_rows(self) -> Matrix:
        return self._values

    @cached_property
    def detail(self) -> Covariance:
        return Covariance(self._values, sparse.eye_array(self.basis.size, format="csr"))

    def detail_at(self, points: Array) -> tuple[Matrix, Array]:
        return self.basis.at(points), 1.0 * (points[:, 0] < 0)
