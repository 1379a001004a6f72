"""From an estimator's parameters to its loss, with the default bandwidth of Man, Pan, Tan and Zhou."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number, check_option, check_quantile
from svcqr_cvx.model.losses import LOSSES
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.smoothed import KERNELS, SmoothedLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.scaling import robust_scale, weighted_quantile
from svcqr_cvx.tuning.pilots import noise_pilot
from svcqr_cvx.tuning.settings import Settings


def choose_loss(name: str, settings: Settings, default_bandwidth: Callable[[], float]) -> Loss:
    """The loss of that name, with those of ``quantile``, ``kernel`` and ``bandwidth`` that it takes."""
    check_option("loss", name, LOSSES)
    quantile, bandwidth = check_quantile(settings.quantile), settings.bandwidth
    values = {"quantile": quantile, "kernel": check_option("kernel", settings.kernel, KERNELS)}
    if bandwidth is not None and not check_number("bandwidth", bandwidth) and name == "smoothed":
        name = "check"
    taken = {field.name for field in fields(LOSSES[name])}
    if "quantile" not in taken and quantile != 0.5:
        raise ValueError(f"quantile={quantile} needs loss='check': the {name} loss fits no quantile.")
    if "bandwidth" in taken:
        values["bandwidth"] = float(bandwidth or default_bandwidth())
    return LOSSES[name](**{key: value for key, value in values.items() if key in taken})


def unit_bandwidth(quantile: float, n_columns: int, counts: Array) -> float:
    """max(0.05, √(τ(1−τ)) (log p / n)^¼), which suits errors of scale 1."""
    return max(0.05, np.sqrt(quantile * (1 - quantile)) * (np.log(max(n_columns, 1)) / counts.sum()) ** 0.25)


def error_scale(model: DeclaredModel, pilot: Callable[[DeclaredModel], Problem], n_columns: int = 1) -> float:
    """A robust standard deviation of the errors, from median fits that are penalised at the level of the noise.

    Each is smoothed in proportion to the scale found so far.
    """
    weights = model.weights
    scale = spread = robust_scale(model.y, weights)
    for _ in range(3):
        problem, last = pilot(replace(model, loss=SmoothedLoss(0.5, "gaussian", 0.5 * scale))), scale
        coefs = noise_pilot(problem, model.counts, max(1.0, np.sqrt(np.log(max(n_columns, 1)) / 2)))[0]
        scale = max(1.4826 * weighted_quantile(np.abs(problem.residual(coefs)), 0.5, weights), 1e-3 * spread)
        if scale > 0.6 * last:
            break
    return scale
