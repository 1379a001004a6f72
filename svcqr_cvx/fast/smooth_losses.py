"""The smooth losses as compiled loops. The certificate uses their NumPy forms in ``model.losses``, never these."""

import math

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.compiling import helper
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss

_KINDS = ("squared", "gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov")


def loss_code(loss: Loss) -> tuple[int, float, float] | None:
    """The kind, quantile and bandwidth that :func:`evaluate` takes, or None for a loss that it lacks."""
    if isinstance(loss, SmoothedLoss):
        return _KINDS.index(loss.kernel), float(loss.quantile), float(loss.bandwidth)
    return (0, 0.5, 1.0) if isinstance(loss, SquaredLoss) else None


@helper
def _kernel(kind: int, t: float) -> tuple[float, float, float]:
    """Excess, tail and density, as in :class:`Kernel`."""
    if kind == 1:
        if t > 8.5:
            return 0.0, 0.0, 0.0
        density, tail = math.exp(-t * t / 2) * 0.3989422804014327, math.erfc(t * 0.7071067811865476) / 2
        return density - t * tail, tail, density
    if kind <= 3:
        e = math.exp(-t)
        return (math.log1p(e), e / (1 + e), e / (1 + e) ** 2) if kind == 2 else (e / 2, e / 2, e / 2)
    s = max(1 - t, 0.0)
    if kind == 4:
        return s * s / 4, s / 2, 0.5 * (s > 0)
    if kind == 5:
        return s * s * s / 6, s * s / 2, s
    return s * s * s * (3 + t) / 16, s * s * (2 + t) / 4, 0.75 * s * (1 + t)


@helper
def evaluate(code: tuple[int, float, float], r: Array, weights: Array, slope: Array, curvature: Array) -> float:
    """Σ wℓ(r). Fills in wℓ'(r) and wℓ''(r)."""
    kind, quantile, h = code
    total = 0.0
    for i in range(len(r)):
        if kind == 0:
            total += weights[i] * r[i] * r[i]
            slope[i], curvature[i] = 2 * weights[i] * r[i], 2 * weights[i]
            continue
        excess, tail, density = _kernel(kind, abs(r[i]) / h)
        side = quantile - (r[i] < 0)
        total += weights[i] * (r[i] * side + h * excess)
        slope[i], curvature[i] = weights[i] * (side - math.copysign(tail, r[i] + 0.0)), weights[i] * density / h
    return total


@helper
def damp(code: tuple[int, float, float], r: Array, weights: Array, damping: float, curvature: Array) -> None:
    """Keep the curvature above ``damping`` times that of a parabola that majorises the loss, which is flat far out."""
    for i in range(len(r) if code[0] else 0):
        curvature[i] = max(curvature[i], damping * weights[i] / (code[2] + 2 * abs(r[i])))
