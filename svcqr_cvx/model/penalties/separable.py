"""Norms that are sums over groups of coefficients: the lasso, the group lasso, and the two together."""

from typing import Any, NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_weights
from svcqr_cvx.model.penalties.base import Norm


class Parts(NamedTuple):
    """Σⱼ singleⱼ|xⱼ| + Σ_g joint_g‖x_g‖, where ``groups`` numbers each coefficient's group."""

    single: Array
    groups: Array
    joint: Array

    def norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, x * x, len(self.joint)))

    def excess(self, gradient: Array, level: float) -> Array:
        """How far each group's gradient, of either sign, exceeds what the norm at ``level`` can hold at zero."""
        return self.norms(np.maximum(np.abs(gradient) - level * self.single, 0)) - level * self.joint


class Separable(Norm):
    """A norm that solvers can take apart."""

    def parts(self, size: int) -> Parts:
        """The shape, without the level."""
        raise NotImplementedError


class L1(Separable):
    """level · Σ wⱼ |xⱼ|, with weights of 1 unless given."""

    def __init__(self, level: float, weights: Array | None = None) -> None:
        super().__init__(level)
        self.weights = check_weights("weights", weights, 1 if weights is None else len(weights))

    def formula(self, x: str) -> str:
        return f"‖{x}‖₁" if (self.weights == 1).all() else f"Σⱼ wⱼ|{x}ⱼ|"

    def parts(self, size: int) -> Parts:
        return Parts(self.weights * np.ones(size), np.arange(size), np.zeros(size))

    def value(self, x: Array) -> float:
        return self.level * float(np.sum(self.weights * np.abs(x)))

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return cp.norm1(cp.multiply(np.broadcast_to(self.weights, x.shape), x))

    def prox(self, v: Array, step: float) -> Array:
        threshold = step * self.level * self.weights
        return v - np.clip(v, -threshold, threshold)

    def dual_norm(self, v: Array) -> float:
        return float((np.abs(v) / np.where(self.weights > 0, self.weights, np.inf)).max(initial=0)) / self.level

    def unpenalised(self, size: int) -> Array:
        return np.broadcast_to(self.weights == 0, size)


class GroupNorm(Separable):
    """level · Σ w_g ‖x_g‖.

    ``groups`` numbers each coefficient's group from 0, in any order. Without it the term is one group.
    """

    def __init__(self, level: float, groups: Array | None = None, weights: Array | None = None) -> None:
        super().__init__(level)
        self.groups = None if groups is None else np.asarray(groups, dtype=np.intp)
        count = 1 if self.groups is None else int(self.groups.max(initial=-1)) + 1
        self.weights = check_weights("weights", weights, count)

    @property
    def absorbs_centring(self) -> bool:
        return self.groups is None

    def formula(self, x: str) -> str:
        return f"‖{x}‖₂" if self.groups is None else f"Σ_g w_g‖{x}_g‖₂"

    def parts(self, size: int) -> Parts:
        return Parts(np.zeros(size), np.zeros(size, np.intp) if self.groups is None else self.groups, self.weights)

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


class SparseGroup(Separable):
    """level · (Σⱼ singleⱼ|xⱼ| + Σ_g joint_g‖x_g‖)."""

    def __init__(self, level: float, single: Array, groups: Array, joint: Array) -> None:
        super().__init__(level)
        self.lasso, self.group = L1(1.0, single), GroupNorm(1.0, groups, joint)

    def formula(self, x: str) -> str:
        return f"({self.lasso.formula(x)} + {self.group.formula(x)})"

    def parts(self, size: int) -> Parts:
        return self.group.parts(size)._replace(single=self.lasso.weights)

    def value(self, x: Array) -> float:
        return self.level * (self.lasso.value(x) + self.group.value(x))

    def expression(self, x: Any) -> Any:
        return self.lasso.expression(x) + self.group.expression(x)

    def prox(self, v: Array, step: float) -> Array:
        return self.group.prox(self.lasso.prox(v, step * self.level), step * self.level)

    def dual_norm(self, v: Array) -> float:
        """For each group, the root in t of ‖(|v| − t·single)₊‖ = t·joint. Newton's method rises to it."""
        single, groups, joint = parts = self.parts(len(v))
        size, t = np.where(self.unpenalised(len(v)), 0.0, np.abs(v)), np.zeros(len(joint))
        for _ in range(200):
            left = np.maximum(size - t[groups] * single, 0)
            length = parts.norms(left)
            slope = np.bincount(groups, left * single, len(joint)) + joint * length
            rise = np.divide(length * (length - t * joint), slope, out=np.zeros_like(t), where=slope > 0)
            t += np.maximum(rise, 0)
            if (rise <= 1e-15 * t).all():
                break
        return float(t.max(initial=0)) * (1 + 1e-14) / self.level

    def unpenalised(self, size: int) -> Array:
        return self.lasso.unpenalised(size) & self.group.unpenalised(size)
