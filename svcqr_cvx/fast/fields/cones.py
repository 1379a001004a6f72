"""The second-order cone that stands for alpha·‖δ‖ in the interior-point method."""

import numpy as np

from svcqr_cvx.arrays import Array


def _depth(v: Array) -> float:
    """v₀² − ‖v₁‖², positive inside the cone."""
    tail = np.linalg.norm(v[1:])
    return (v[0] - tail) * (v[0] + tail)


def _product(a: Array, b: Array) -> Array:
    return np.r_[a @ b, a[0] * b[1:] + b[0] * a[1:]]


def longest_step(v: Array, d: Array) -> float:
    """The largest t for which v + t·d stays in the cone."""
    a, b, c = _depth(d), v[0] * d[0] - v[1:] @ d[1:], _depth(v)
    divisor = np.sqrt(max(b * b - a * c, 0.0)) - b
    return c / divisor if divisor > 0 else np.inf


class Cone:
    """The primal point s = (t, δ) and the dual z = (alpha, ·), with W²z = s for the Nesterov–Todd matrix W."""

    def __init__(self, block: slice, alpha: float) -> None:
        self.block = block
        self.s, self.z = np.zeros((2, block.stop - block.start + 1))
        self.s[0], self.z[0] = np.sqrt(len(self.s)), alpha

    def rescale(self) -> None:
        s, z = self.s / np.sqrt(_depth(self.s)), self.z / np.sqrt(_depth(self.z))
        self.w = np.r_[s[0] + z[0], s[1:] - z[1:]] / np.sqrt(2 + 2 * s @ z)
        self.eta = (_depth(self.s) / _depth(self.z)) ** 0.25
        self.corner = 2 * self.w[0] ** 2 - 1
        self.scaled = self._apply(self.z, 1)

    def _apply(self, v: Array, power: int) -> Array:
        """Wv for a power of 1, W⁻¹v for −1."""
        head, tail = self.w[0], power * self.w[1:]
        inner = tail @ v[1:]
        return self.eta**power * np.r_[head * v[0] + inner, v[1:] + (v[0] + inner / (1 + head)) * tail]

    def target(self, mu: float, ds: Array | None = None, dz: Array | None = None) -> Array:
        """g in the linearised condition Δz + W⁻²Δs = g that aims at a complementarity of ``mu``."""
        lam = self.scaled
        wanted = -_product(lam, lam)
        wanted[0] += mu
        if ds is not None and dz is not None:
            wanted -= _product(self._apply(ds, -1), self._apply(dz, 1))
        head = (lam[0] * wanted[0] - lam[1:] @ wanted[1:]) / _depth(lam)
        return self._apply(np.r_[head, (wanted[1:] - head * lam[1:]) / lam[0]], -1)

    def hessian(self) -> tuple[float, Array]:
        """c and b such that eliminating t leaves cI − bb'."""
        return self.eta**-2, np.sqrt(2 / self.corner) / self.eta * self.w[1:]

    def force(self, target: Array) -> Array:
        return target[1:] + 2 * self.w[0] * target[0] / self.corner * self.w[1:]

    def direction(self, target: Array, change: Array) -> tuple[Array, Array]:
        """Δs and Δz that go with a change of δ."""
        c, b = self.hessian()
        t = (self.eta**2 * target[0] + 2 * self.w[0] * (self.w[1:] @ change)) / self.corner
        return np.r_[t, change], np.r_[0.0, self.force(target) - c * change + (b @ change) * b]
