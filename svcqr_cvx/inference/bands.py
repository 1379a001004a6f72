"""Bands of the varying effects, with standard errors and p-values at each point."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_option, check_quantile, listing
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference import beyond
from svcqr_cvx.inference.effect_draws import EffectDraws, PointErrors
from svcqr_cvx.inference.memory import draws, note_limits, remember
from svcqr_cvx.inference.resampling import spread
from svcqr_cvx.io.training import Places
from svcqr_cvx.linalg.threads import serial_blas
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.terms.bases import FieldBasis, StepBasis

METHODS, POSTERIOR, LAST = ("posterior", "bootstrap"), "posterior bands", "last bands"
TYPICAL = "typical intercept"
BOOTSTRAP_NOTE = "Bootstrap bands leave out the bias of smoothing, and cover far less often than their level says."
MAP_NOTE = (
    "Where an effect jumps or is very rough, bands are too narrow. In simulations, 95% bands held 89% of such an "
    "effect's values, and simultaneous ones all of them in 44% of runs."
)
STEPS_NOTE = (
    "Bands miss the edges of jumps. In simulations, 95% bands held 92% of a step function's values, and simultaneous "
    "ones all of them in 46% of runs."
)
Points = tuple[Places, pd.Index]


class _Ends(NamedTuple):
    estimate: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame


class Bands(_Ends):
    """Frames laid out like :meth:`coef_at`, with a column for each varying effect. It unpacks into the first three.

    Attributes
    ----------
    estimate : DataFrame
        The fitted effect at each point.
    lower, upper : DataFrame
        The two ends of its band, which need not be equally far from it.
    std_error : DataFrame
        The root mean square error of the estimate.
    p_value : DataFrame
        The p-value of the hypothesis that the effect is zero at that point.
    adjusted_p_value : DataFrame
        That p-value adjusted by Benjamini and Hochberg's rule, over the points of each effect.
    significant : DataFrame
        True where the adjusted p-value is at most 1 − level, so that at most about this share of the marked points are
        false.
    excludes_zero : DataFrame
        True where the band lies wholly on one side of zero. This makes no adjustment of its own for the number of
        points.
    frames : dict of DataFrame
        The frames from ``estimate`` to ``significant``, by name.
    note : str
        What limits these bands, or an empty string.
    """

    std_error: pd.DataFrame
    p_value: pd.DataFrame
    adjusted_p_value: pd.DataFrame
    significant: pd.DataFrame
    note: str = ""

    @classmethod
    def of(cls, frames: dict[str, pd.DataFrame], note: str) -> "Bands":
        """Put bands together from their frames.

        Parameters
        ----------
        frames : dict of DataFrame
            The frames by name, as in ``frames``.
        note : str
            What limits the bands.

        Returns
        -------
        Bands
            The bands, with each frame as an attribute.
        """
        bands = cls(*(frames[name] for name in cls._fields))
        vars(bands).update({name: frame for name, frame in frames.items() if name not in cls._fields}, note=note)
        return bands

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return self._asdict() | {name: frame for name, frame in vars(self).items() if name != "note"}

    @property
    def excludes_zero(self) -> pd.DataFrame:
        return (self.lower > 0) | (self.upper < 0)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.note}".rstrip()


def bands(
    fit: Fit,
    points: Points | None = None,
    level: float = 0.95,
    n_boot: int | None = None,
    method: str | None = None,
    simultaneous: bool = False,
    view: str = "",
    of_deviations: bool = False,
) -> Bands:
    """At some points, by default at the fit's own. The posterior gives way to the bootstrap unless it was named.

    Those at the fit's own points are remembered, and so are those at points that have the name of a ``view``.
    One that starts with ``TYPICAL`` has only the intercept, at the means of the covariates. Bands ``of_deviations``
    are moved by each effect's global value, which is taken as known.
    """
    level, simultaneous = check_quantile(level, "level"), check_flag("simultaneous", simultaneous)
    has_only_bootstrap = fit.source is None and not isinstance(fit.known.get(POSTERIOR), dict) and has_bands(fit)
    chosen = check_option("method", method or METHODS[has_only_bootstrap and not simultaneous], METHODS)
    if chosen == "bootstrap" and simultaneous:
        raise ValueError("Simultaneous bands need method='posterior'.")
    is_typical = view.startswith(TYPICAL)
    estimate = (fit.shown_effects if is_typical else fit.effects)(*(points or (fit.places, None)))
    estimate = estimate[[name for name in (fit.names[:1] if is_typical else fit.drawn) if name in estimate]]
    key, count = None if points and not view else f"view {view}: " * bool(view), draws(fit, "bands", n_boot)
    try:
        with serial_blas():
            if chosen == "posterior":
                found, note = _posterior(fit, points, estimate, key, is_typical)
            else:
                found, note = _bootstrap(fit, points, estimate, count, key, is_typical)
    except NoInterval as reason:
        if chosen == "posterior" and not (method or simultaneous):
            return bands(fit, points, level, n_boot, "bootstrap", view=view, of_deviations=of_deviations)
        raise NoInterval(f"There are no bands: {reason}.") from None
    if points is None:
        fit.known[LAST] = {"method": chosen, "simultaneous": simultaneous}
        for name, places in fit.views.items():
            bands_of_view(fit, name, places)
        if chosen == "posterior" and fit.has_typical_intercept and fit.names[0] in fit.drawn:
            bands_of_view(fit, TYPICAL, fit.places)  # so that a saved fit can draw it
        if chosen == "posterior" and fit.source:  # so that a saved fit can draw its stages too
            for stage in (stage for stage in fit.stages if stage.known.get(LAST) != fit.known[LAST]):
                bands(stage, None, level, None, chosen, simultaneous)
    if key is None and points and fit.source and estimate.size:
        effects = fit.shown_effects if is_typical else fit.effects
        std = beyond.widened(fit, effects, points[0], list(estimate), found.std)
        note = f"{note} {beyond.NOTE}".lstrip() if (std > 1.01 * found.std).any() else note
        found = found._replace(std=std)
    if of_deviations:
        estimate = estimate - [fit.global_value(name) for name in estimate]
    return Bands.of(_frames(estimate, found, level, simultaneous), note)


def has_bands(fit: Fit) -> bool:
    keys = (key for key, value in fit.known.items() if not isinstance(value, str))
    return any(key.startswith("bands") or key == POSTERIOR for key in keys)


def shown_bands(fit: Fit, of_deviations: bool = False) -> Bands:
    """The 95% bands for plots and files, of the kind that was last asked for."""
    return bands(fit, of_deviations=of_deviations, **fit.known.get(LAST, {}))


def bands_of_view(fit: Fit, name: str, places: Places, of_deviations: bool = False) -> Bands | None:
    """The same at other points. A loaded fit has them only if they were worked out before it was saved."""
    if fit.source is None and not any(key.startswith(f"view {name}: ") for key in fit.known):
        return None
    points = places, pd.RangeIndex(len(next(iter(places.values()))))
    return bands(fit, points, view=name, of_deviations=of_deviations, **fit.known.get(LAST, {}))


def _posterior(
    fit: Fit, points: Points | None, estimate: pd.DataFrame, key: str | None, is_typical: bool
) -> tuple[PointErrors, str]:
    def work() -> dict[str, Any]:
        if not estimate.shape[1]:
            return dict.fromkeys(PointErrors._fields, np.empty((len(estimate), 0))) | {"note": ""}
        fit.origin("bands")
        drawn, places = EffectDraws(fit, is_typical), points[0] if points else fit.places
        each = [drawn.errors(name, places, estimate[name].to_numpy()) for name in estimate]
        for mixed in drawn.models:
            note_limits(fit, mixed)
        notes = [STEPS_NOTE] * any(isinstance(function.basis, StepBasis) for function in fit.functions)
        notes += [MAP_NOTE] * any(isinstance(b, FieldBasis) for b in (fit.canvas, *(f.basis for f in fit.functions)))
        if lost := [name for name, own in zip(estimate, each, strict=True) if np.isinf(own.std).any()]:
            notes.append(f"The effects of {listing(lost)} are collinear with others, so their bands have no ends.")
        if (judged := drawn.models[-1].rows.quantile) != drawn.models[-1].quantile:
            notes.append(f"Too few rows lie beyond the quantile, so the bands reach over to the one at {judged:.2g}.")
        arrays = dict(zip(PointErrors._fields, map(np.column_stack, zip(*each, strict=True)), strict=True))
        return arrays | {"note": " ".join(notes)}

    known = work() if key is None else remember(fit, key + POSTERIOR, "bands", work)
    return PointErrors(*(known[name] for name in PointErrors._fields)), known["note"]


def _bootstrap(
    fit: Fit, points: Points | None, estimate: pd.DataFrame, count: int, key: str | None, is_typical: bool
) -> tuple[PointErrors, str]:
    places, index = points or (fit.places, None)
    statistic = partial(_values_at, places, index, list(estimate), is_typical)

    def work() -> Array:
        if not estimate.size:
            return estimate.to_numpy(float)
        fit.origin("bands")
        return spread(fit, statistic, count)

    std = work() if key is None else remember(fit, f"{key}bands {count}", "bands", work)
    return PointErrors(np.zeros_like(std), std, np.empty(0)), BOOTSTRAP_NOTE


def _values_at(places: Places, index: pd.Index | None, names: list[str], is_typical: bool, fit: Fit) -> Array:
    return (fit.shown_effects if is_typical else fit.effects)(places, index)[names].to_numpy(float)


def _frames(estimate: pd.DataFrame, found: PointErrors, level: float, simultaneous: bool) -> dict[str, pd.DataFrame]:
    """A band is the posterior's interval, stretched where need be to take in the estimate. P-values agree with it."""
    values, std = estimate.to_numpy(float), np.maximum(found.std, 1e-150)
    centre, factor = values + found.shift, special.ndtri((1 + level) / 2)
    if simultaneous and values.size:
        factor = np.maximum(factor, np.quantile(found.peaks, level, axis=0))
    p_value = np.where(np.sign(values) == np.sign(centre), 2 * special.ndtr(-np.abs(centre) / std), 1.0)
    adjusted = stats.false_discovery_control(p_value, axis=0).reshape(values.shape) if values.size else p_value
    arrays = {
        "estimate": values,
        "lower": np.minimum(centre - factor * std, values),
        "upper": np.maximum(centre + factor * std, values),
        "std_error": np.hypot(found.shift, std),
        "p_value": p_value,
        "adjusted_p_value": adjusted,
        "significant": adjusted <= 1 - level,
    }
    return {name: pd.DataFrame(array, estimate.index, estimate.columns) for name, array in arrays.items()}
