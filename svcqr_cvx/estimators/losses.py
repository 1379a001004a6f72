"""From an estimator's parameters to its loss, with the default bandwidth of Man, Pan, Tan and Zhou."""

from collections.abc import Callable

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number, check_option, check_quantile
from svcqr_cvx.estimators.scaling import as_counts, robust_scale, weighted_quantile
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.smoothed import KERNELS, SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.tuning.pilots import noise_pilot


def choose_loss(name: str, quantile: float, kernel: str, bandwidth: float | None, default: Callable[[], float]) -> Loss:
    """``default`` gives the bandwidth where one is needed and none was given."""
    check_option("loss", name, ["check", "smoothed", "squared"])
    check_quantile(quantile)
    check_option("kernel", kernel, KERNELS)
    if bandwidth is not None:
        check_number("bandwidth", bandwidth)
    if name == "squared":
        if quantile != 0.5:
            raise ValueError(f"quantile={quantile} needs loss='check': the squared loss fits the mean.")
        return SquaredLoss()
    if name == "check" or bandwidth == 0:
        return CheckLoss(float(quantile))
    return SmoothedLoss(float(quantile), kernel, float(bandwidth or default()))


def unit_bandwidth(quantile: float, n_columns: int, weights: Array) -> float:
    """max(0.05, √(τ(1−τ)) (log p / n)^¼), which suits errors of scale 1."""
    return max(
        0.05, np.sqrt(quantile * (1 - quantile)) * (np.log(max(n_columns, 1)) / as_counts(weights).sum()) ** 0.25
    )


def error_scale(declare: Callable[[Loss], Problem], y: Array, weights: Array, n_columns: int) -> float:
    """A robust standard deviation of the errors, from median fits that are penalised at the level of the noise.

    Each is smoothed in proportion to the scale found so far.
    """
    scale = spread = robust_scale(y, weights)
    for _ in range(3):
        problem, last = declare(SmoothedLoss(0.5, "gaussian", 0.5 * scale)), scale
        coefs = noise_pilot(problem, as_counts(weights), max(1.0, np.sqrt(np.log(max(n_columns, 1)) / 2)))[0]
        scale = max(1.4826 * weighted_quantile(np.abs(problem.residual(coefs)), 0.5, weights), 1e-3 * spread)
        if scale > 0.6 * last:
            break
    return scale


def judging_loss(loss: Loss) -> Loss:
    """What held-out rows are scored with. A smoothed loss stands in for the check loss, so that is used."""
    return CheckLoss(loss.quantile) if isinstance(loss, SmoothedLoss) else loss


def describe_loss(loss: Loss) -> str:
    if isinstance(loss, SmoothedLoss):
        return f"at quantile {loss.quantile:g} ({loss.kernel} smoothing, bandwidth {loss.bandwidth:.3g})"
    if isinstance(loss, CheckLoss):
        return f"at quantile {loss.quantile:g}"
    return "of the mean" if isinstance(loss, SquaredLoss) else f"under the loss {loss}"
