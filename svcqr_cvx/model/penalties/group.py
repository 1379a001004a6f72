"""The group-lasso penalty."""

from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_weights
from svcqr_cvx.model.penalties.base import Norm


class GroupNorm(Norm):
    """level · Σ w_g ‖x_g‖.

    ``groups`` numbers each coefficient's group from 0, in any order. Without it the term is one group.
    """

    def __init__(self, level: float, groups: Array | None = None, weights: Array | None = None) -> None:
        super().__init__(level)
        self.groups = None if groups is None else np.asarray(groups, dtype=np.intp)
        count = 1 if self.groups is None else int(self.groups.max(initial=-1)) + 1
        self.weights = check_weights("weights", weights, count)

    def norms(self, x: Array) -> Array:
        if self.groups is None:
            return np.sqrt([x @ x])
        return np.sqrt(np.bincount(self.groups, x * x, len(self.weights)))

    def _spread(self, per_group: Array, size: int) -> Array:
        return np.broadcast_to(per_group, size) if self.groups is None else per_group[self.groups]

    def value(self, x: Array) -> float:
        return self.level * float(self.weights @ self.norms(x))

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        if self.groups is None:
            return self.weights[0] * cp.norm2(x)
        sizes, order = np.bincount(self.groups), np.argsort(self.groups, kind="stable")
        starts, total = np.cumsum(sizes) - sizes, cp.Constant(0.0)
        # CVXPY compiles one atom over all groups of a size far faster than one atom a group.
        for size in np.unique(sizes[(self.weights > 0) & (sizes > 0)]):
            alike = np.flatnonzero((sizes == size) & (self.weights > 0))
            members = x[order[starts[alike, None] + np.arange(size)].ravel()]
            stacked = cp.reshape(members, (len(alike), size), order="C")
            total += self.weights[alike] @ (cp.abs(members) if size == 1 else cp.norm(stacked, 2, axis=1))
        return total

    def prox(self, v: Array, step: float) -> Array:
        norms = self.norms(v)
        kept = np.maximum(norms - step * self.level * self.weights, 0) / np.where(norms > 0, norms, 1)
        return v * self._spread(kept, len(v))

    def dual_norm(self, v: Array) -> float:
        penalised = self.weights > 0
        return float((self.norms(v)[penalised] / self.weights[penalised]).max(initial=0)) / self.level

    def unpenalised(self, size: int) -> Array:
        return self._spread(self.weights == 0, size)
