"""From an estimator's parameters to its loss, with the default bandwidth of Man, Pan, Tan and Zhou."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number, check_option, check_quantile
from svcqr_cvx.io.matching import PLAIN_NUMBER
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.model.losses import FAMILIES, LOSSES
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.custom import CustomLoss, PairedCustomLoss
from svcqr_cvx.model.losses.dispersed import Dispersed
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.model.losses.smoothed import KERNELS, SmoothedLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.scaling import robust_scale
from svcqr_cvx.tuning.pilots import noise_pilot
from svcqr_cvx.tuning.settings import Settings
from svcqr_cvx.tuning.spacing import spread_near

LEEWAY, ATOM, FEWEST_TIES = 1.5, 0.05, 10
"""The factor by which the scale of the smoothing may differ from the spread near the quantile, and the least share and
number of rows that a tied response needs to count as a heap."""


class Smoothing(NamedTuple):
    """What the default bandwidth is made from. ``rough`` gives the errors' scale and a fit's residuals, at a quantile.

    ``width`` is the number of columns in the paper's formula.
    """

    data: Training
    width: int
    rough: Callable[[float], tuple[float, Array]]

    def bandwidth(self, settings: Settings) -> float:
        """The paper's, times a scale of the errors. It is 0 where smoothing would move the fit off a heap of ties."""
        quantile, data = settings.quantile, self.data
        unit = unit_bandwidth(quantile, self.width, data.counts)
        heaps = heaps_of(data.y, data.weights)
        if settings.bandwidth == "paper" or not (settings.standardize or len(heaps)):
            return unit
        scale, residual = self.rough(quantile)
        residual = residual - weighted_quantile(residual, quantile, data.weights)
        near = max(spread_near(residual, data.counts, quantile), 1e-3 * scale)
        bandwidth = float(np.clip(scale, near / LEEWAY, near * LEEWAY))
        smoothed = data.weights * (np.abs(residual) <= 2 * unit * bandwidth)
        heap = max(heaps, key=lambda value: smoothed @ (data.y == value), default=np.nan)
        if smoothed @ (data.y == heap) < 0.4 * smoothed.sum():
            return unit * bandwidth if settings.standardize else unit
        settings.warn(
            f"Many responses are exactly {heap:g}, and the quantile {quantile:g} lies among them. Smoothing would move "
            "it, so the exact check loss is used."
        )
        return 0.0


def heaps_of(y: Array, weights: Array) -> Array:
    """The values that many rows share, such as zero or the cap of a score."""
    values, back, counts = np.unique(y, return_inverse=True, return_counts=True)
    return values[(np.bincount(back, weights) >= ATOM * weights.sum()) & (counts >= FEWEST_TIES) & (counts < len(y))]


def family_named(name: object) -> Family | None:
    """Such as "poisson", "tweedie", or with its parameter given, "tweedie(1.5)"."""
    parts = re.fullmatch(r"(\w+)\s*(?:\((.*)\))?", name) if isinstance(name, str) else None
    family = FAMILIES.get(parts[1]) if parts else None
    if not (family and parts and parts[2] is not None):
        return family
    if not (isinstance(family, Dispersed) and family.shape_name and re.fullmatch(PLAIN_NUMBER, parts[2].strip())):
        raise ValueError(f"loss={name!r} cannot be read. Write 'negative_binomial(2)' or 'tweedie(1.5)'.")
    return family.with_shape(parts[2])


def paired_loss(settings: Settings) -> Paired | None:
    """The loss, if it is one of the response and the linear predictor and the estimator takes such."""
    given, found = settings.params.get("loss"), None
    if "trials" in settings.params:
        found = family_named(given)
        if isinstance(given, CustomLoss) and given.is_paired and "terms" in settings.params:
            return PairedCustomLoss(given)
        if settings.trials is not None and given != "binomial":
            raise ValueError(
                f"trials needs loss='binomial', got {given!r}. For counts, give an offset such as log(trials)."
            )
    elif family_named(given):
        raise ValueError(f"loss={given!r} is for Model and the multiscale, time and local lasso estimators.")
    if found and (np.ndim(settings.quantile) or settings.quantile != 0.5):
        raise ValueError(f"quantile={settings.quantile} needs loss='check': the {given} loss fits no quantile.")
    return found


def choose_loss(name: str, settings: Settings, smoothing: Smoothing | None = None) -> Loss:
    """The loss of that name, with those of ``quantile``, ``kernel`` and ``bandwidth`` that it takes."""
    if smoothing and smoothing.data.loss:
        return smoothing.data.loss
    check_option("loss", name, [*LOSSES, *(FAMILIES if "trials" in settings.params else ())])
    quantile, bandwidth = check_quantile(settings.quantile), settings.bandwidth
    values = {"quantile": quantile, "kernel": check_option("kernel", settings.kernel, KERNELS)}
    if isinstance(bandwidth, str):
        check_option("bandwidth", bandwidth, ["paper"])
    elif bandwidth is not None:
        check_number("bandwidth", bandwidth)
    if smoothing and bandwidth in (None, "paper") and "bandwidth" in {field.name for field in fields(LOSSES[name])}:
        bandwidth = smoothing.bandwidth(settings)
    name = "check" if name == "smoothed" and not bandwidth else name
    taken = {field.name for field in fields(LOSSES[name])}
    if "quantile" not in taken and quantile != 0.5:
        raise ValueError(f"quantile={quantile} needs loss='check': the {name} loss fits no quantile.")
    if "bandwidth" in taken:
        values["bandwidth"] = float(bandwidth)
    return LOSSES[name](**{key: value for key, value in values.items() if key in taken})


def unsmoothed_loss(name: str, settings: Settings, data: Training) -> Loss:
    """The loss, with the check loss in place of a smoothed one, whose bandwidth may not be known yet."""
    return data.loss or choose_loss(name, settings.changed(kernel="gaussian", bandwidth=0))


def unit_bandwidth(quantile: float, n_columns: int, counts: Array) -> float:
    """max(0.05, √(τ(1−τ)) (log p / n)^¼), which suits errors of scale 1."""
    return max(0.05, np.sqrt(quantile * (1 - quantile)) * (np.log(max(n_columns, 1)) / counts.sum()) ** 0.25)


class RoughFits:
    """Fits of the problem that ``pilot`` makes of a model, with its norms at the level of the noise."""

    def __init__(self, model: DeclaredModel, pilot: Callable[[DeclaredModel], Problem], n_columns: int = 1) -> None:
        self._model, self._pilot, self._factor = model, pilot, max(1.0, np.sqrt(np.log(max(n_columns, 1)) / 2))

    def _residual(self, quantile: float, bandwidth: float) -> Array:
        problem = self._pilot(replace(self._model, loss=SmoothedLoss(quantile, "gaussian", bandwidth)))
        return problem.residual(noise_pilot(problem, self._model.counts, self._factor)[0])

    @cached_property
    def median(self) -> tuple[float, Array]:
        """A robust standard deviation of the errors, and the residuals. Each fit is smoothed by the scale so far."""
        weights = self._model.weights
        scale = spread = robust_scale(self._model.y, weights)
        for _ in range(3):
            residual, last = self._residual(0.5, 0.5 * scale), scale
            scale = max(1.4826 * weighted_quantile(np.abs(residual), 0.5, weights), 1e-3 * spread)
            if scale > 0.6 * last:
                break
        return scale, residual

    def __call__(self, quantile: float) -> tuple[float, Array]:
        """That scale, and the residuals at a quantile. Those of a heap of ties need a fit that is hardly smoothed."""
        (scale, residual), model = self.median, self._model
        if len(heaps_of(model.y, model.weights)):
            return scale, self._residual(quantile, 0.01 * scale)
        if quantile == 0.5:
            return scale, residual
        near = spread_near(residual, model.counts, quantile)
        return scale, self._residual(quantile, 0.25 * max(near, 0.01 * scale))
