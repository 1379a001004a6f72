"""The check loss convolved with a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number, check_option, check_quantile
from svcqr_cvx.model.losses.base import Loss, bisect
from svcqr_cvx.model.losses.check import CheckLoss


class Kernel(NamedTuple):
    """Functions of t ≥ 0. ``excess`` is φ(t) − t/2, ``tail`` the mass beyond t, and ``edge`` its inverse.

    ``conic`` is φ in CVXPY, where it has a form there. With ``is_even`` that holds for negative t too.
    """

    excess: Callable[[Array], Array]
    tail: Callable[[Array], Array]
    density: Callable[[Array], Array]
    edge: Callable[[Array], Array]
    conic: Callable[[Any, Any], Any] | None = None
    is_even: bool = False


def _inside(t: Array) -> Array:
    return np.maximum(1 - t, 0)


def _normal(t: Array) -> Array:
    return np.exp(-(np.minimum(t, 38) ** 2) / 2) / np.sqrt(2 * np.pi)


KERNELS = {
    "gaussian": Kernel(
        lambda t: _normal(t) - t * special.ndtr(-t), lambda t: special.ndtr(-t), _normal, lambda q: -special.ndtri(q)
    ),
    "logistic": Kernel(
        lambda t: np.log1p(np.exp(-t)),
        lambda t: special.expit(-t),
        lambda t: special.expit(-t) * special.expit(t),
        lambda q: -special.logit(q),
        lambda cp, t: t / 2 + cp.logistic(-t),
        is_even=True,
    ),
    "laplacian": Kernel(
        *(lambda t: np.exp(-t) / 2,) * 3,
        edge=lambda q: -np.log(2 * q),
        conic=lambda cp, t: t / 2 + cp.exp(-t) / 2,
    ),
    "uniform": Kernel(
        lambda t: _inside(t) ** 2 / 4,
        lambda t: _inside(t) / 2,
        lambda t: (t <= 1) / 2,
        lambda q: 1 - 2 * q,
        lambda cp, t: t / 2 + cp.square(cp.pos(1 - t)) / 4,
    ),
    "triangular": Kernel(
        lambda t: _inside(t) ** 3 / 6,
        lambda t: _inside(t) ** 2 / 2,
        _inside,
        lambda q: 1 - np.sqrt(2 * q),
        lambda cp, t: t / 2 + cp.power(cp.pos(1 - t), 3) / 6,
    ),
    "epanechnikov": Kernel(
        lambda t: _inside(t) ** 3 * (3 + t) / 16,
        lambda t: _inside(t) ** 2 * (2 + t) / 4,
        lambda t: 0.75 * _inside(t) * (1 + t),
        lambda q: 2 * np.sin(np.arcsin(1 - 2 * q) / 3),
    ),
}


@dataclass(frozen=True)
class SmoothedLoss(Loss):
    """ℓ(r) = (τ − ½) r + h φ(|r|/h), where h is the bandwidth and φ depends on the kernel."""

    quantile: float = 0.5
    kernel: str = "gaussian"
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        check_quantile(self.quantile)
        check_option("kernel", self.kernel, KERNELS)
        check_number("bandwidth", self.bandwidth, positive=True)

    def __str__(self) -> str:
        return f"ρ[τ={self.quantile:g}, {self.kernel} kernel, h={self.bandwidth:.4g}]"

    @property
    def domain(self) -> tuple[float, float]:
        return self.quantile - 1, self.quantile

    @property
    def has_conic_form(self) -> bool:
        return KERNELS[self.kernel].conic is not None

    @property
    def description(self) -> str:
        return f"at quantile {self.quantile:g} ({self.kernel} smoothing, bandwidth {self.bandwidth:.3g})"

    @property
    def judge(self) -> Loss:
        return CheckLoss(self.quantile)

    def value(self, r: Array) -> Array:
        return r * (self.quantile - (r < 0)) + self.bandwidth * KERNELS[self.kernel].excess(np.abs(r) / self.bandwidth)

    def derivative(self, r: Array) -> Array:
        tail = KERNELS[self.kernel].tail(np.abs(r) / self.bandwidth)
        return np.where(r < 0, self.quantile - 1 + tail, self.quantile - tail)

    def curvature(self, r: Array) -> Array:
        return KERNELS[self.kernel].density(np.abs(r) / self.bandwidth) / self.bandwidth

    def _tail_at(self, u: Array) -> tuple[Array, Array]:
        """The kernel's mass beyond the residual at which ℓ' = u, and that residual's size in bandwidths."""
        tail = np.clip(np.minimum(self.quantile - u, u - (self.quantile - 1)), 1e-300, 0.5)
        return tail, KERNELS[self.kernel].edge(tail)

    def conjugate(self, u: Array) -> Array:
        tail, t = self._tail_at(u)
        return -self.bandwidth * (tail * t + KERNELS[self.kernel].excess(t))

    def residual_at(self, u: Array) -> tuple[Array, Array]:
        t = self._tail_at(u)[1]
        slope = self.bandwidth / np.maximum(KERNELS[self.kernel].density(t), 1e-100)
        return self.bandwidth * np.copysign(t, u - (self.quantile - 0.5)), slope

    def prox(self, v: Array, step: Array | float) -> Array:
        low, high = self.domain
        return bisect(lambda r: r - v + step * self.derivative(r), v - step * high, v - step * low)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        import cvxpy as cp

        conic = KERNELS[self.kernel].conic
        if conic is None:
            raise ValueError(
                f"The {self.kernel} kernel has no form in CVXPY. The conic solvers reach its optimum through a "
                "sequence of programs; for a single one, choose the logistic, laplacian, uniform or triangular kernel."
            )
        t = r / self.bandwidth
        if not KERNELS[self.kernel].is_even:  # φ rises with t, so a minimiser leaves t = |r|/h
            t = cp.Variable(r.shape)
            needs.append(cp.abs(r) <= self.bandwidth * t)
        return weights @ ((self.quantile - 0.5) * r + self.bandwidth * conic(cp, t))

    def rescaled(self, scale: float) -> tuple[Loss, float]:
        return replace(self, bandwidth=self.bandwidth / scale), scale
