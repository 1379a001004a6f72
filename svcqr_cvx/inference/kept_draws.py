"""The posterior of a fit's linear predictor, as draws of coefficients that a saved fit can keep."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.effect_draws import SLAB
from svcqr_cvx.inference.memory import note_limits, remember
from svcqr_cvx.inference.reference import demeaned_by, reference_of
from svcqr_cvx.io.training import Axes, Places
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.mixed import MOST_LEVERAGE, MixedFit, TermReader
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import Fit

KEPT = "draws of predictions"
MOST_KEPT = 500
"""Draws. They give a standard deviation to 3%."""
EXCESS_DOUBT = 0.5
"""Noise and fine detail are hard to tell apart, so two standard errors of that excess span all of it."""
LOGIT_TO_PROBIT = 0.346
"""The logistic curve is nearly the normal distribution function at the root of this, 16√3/(15π), times its argument."""


class Doubt(NamedTuple):
    """About the linear predictor of some rows, without their offset.

    Attributes
    ----------
    mean : the posterior's
    seen, unseen : the variance that comes from the coefficients, and from what those leave out
    errors : any joint draws of the truth less the ``mean``, with a column for each
    """

    mean: Array
    seen: Array
    unseen: Array
    errors: Array


def keep_draws(fit: Fit) -> list[dict[str, Any]]:
    """A state for each stage."""
    if fit.source is None and KEPT not in fit.known:
        raise ValueError(
            "This fit was saved without what bands and draws of predictions need. Fit it again, and save it with "
            "keep_draws=True (svcqr fit --keep-draws)."
        )
    try:
        return remember(fit, KEPT, "predict_bands()", lambda: [_of_stage(fit, stage) for stage in fit.stages])
    except NoInterval as reason:
        raise NoInterval(f"There are no bands or draws of predictions: {reason}.") from None


def _of_stage(whole: Fit, fit: Fit) -> dict[str, Any]:
    mixed = reference_of(fit)
    note_limits(whole, mixed)
    rows, draws, width = mixed.rows, mixed.draws, 1 + MOST_KEPT
    constants = rows.to_effects @ draws.dense[: len(rows.free), :width]
    state = {
        "centre": np.r_[0.0, rows.scaling.centre],
        "scale": np.r_[1.0, rows.scaling.scale],
        "free": rows.free,
        "constants": constants,
        "level": mixed.offset * np.eye(1, constants.shape[1])[0],
        "terms": [
            {
                "reader": term.reader.export(),
                "axes": asdict(term.piece.axes),
                "effect": term.effect,
                "mean": draws.coefs[term][:, 0].astype(float),
                "errors": draws.coefs[term][:, 1:width].astype(np.float32),
                "variances": variances,
            }
            for term, variances in draws.left_out.items()
            if term.piece.axes
        ],
    }
    count, rng = constants.shape[1] - 1, np.random.default_rng(fit.options.random_state)
    state["shrinking"], state["shift"] = np.zeros((2, 1 + count))
    if fit is not whole.stages[0]:
        state["shrinking"] = _shrinking(reference_of(whole.stages[0]), count, rng)
    if demeaned_by(fit) is not None:  # its level is a convention, and is taken to be that of the fit
        state["shift"] = _to_the_fit(state, fit)
    elif isinstance(fit.loss, Family) and mixed.shared_noise[0]:
        # The fit averages over what clusters share, where the mixed model describes a cluster that has none of it.
        variance, n_clusters = mixed.shared_noise
        if fit.loss.link == "logit":
            state["shrinking"][0] = (1 + LOGIT_TO_PROBIT * variance) ** -0.5 - 1
        else:  # the mean of a lognormal is less certain than the mean of its logs
            state["shift"][1:] = np.sqrt((np.expm1(variance) - variance) / n_clusters) * rng.normal(size=count)
        state["shift"][0] = _to_the_fit(state, fit)[0]
    return state


def _to_the_fit(state: dict[str, Any], fit: Fit) -> Array:
    """What the mean and each error must gain, for their averages over the rows to be the fit's and zero."""
    data = fit.source.data.take(np.arange(0, fit.n_rows, 1 + fit.n_rows // SLAB))
    values = _KeptStage(state).at(data.places, data.covariates)[0]
    values[:, 0] -= fit.predict(data.places, data.covariates)
    return -np.average(values, axis=0, weights=data.weights)


def _shrinking(median: MixedFit, count: int, rng: np.random.Generator) -> Array:
    """What a departure's mean and each of its errors gain, as shares of that mean.

    It was fitted to held-out residuals, which hold the median's error beside the noise. At a leverage of h they are
    wider than the noise by 1 / √(1 − h), and so is the departure than that of the true quantile.
    """
    leverage = min((len(median.rows.free) + sum(median.df.values())) / median.rows.copies.sum(), MOST_LEVERAGE)
    excess = 1 - np.sqrt(1 - leverage)
    return excess * np.r_[-1.0, EXCESS_DOUBT * rng.normal(size=count)]


class _KeptStage:
    def __init__(self, state: dict[str, Any]) -> None:
        self._state, self.count = state, state["constants"].shape[1] - 1
        self.terms = [(TermReader.restore(own["reader"]), Axes.restore(own["axes"]), own) for own in state["terms"]]

    def _columns(self, covariates: Matrix, effects: Array) -> Array:
        """Standardised. The intercept is at position 0."""
        values = np.ones((covariates.shape[0], len(effects)))
        values[:, effects > 0] = dense(covariates[:, effects[effects > 0] - 1])
        return (values - self._state["centre"][effects]) / self._state["scale"][effects]

    def at(self, places: Places, covariates: Matrix) -> tuple[Array, list[Array]]:
        """The mean and the errors as columns, and for each term the signed size of what it leaves out."""
        values = self._columns(covariates, self._state["free"]) @ self._state["constants"] + self._state["level"]
        sizes = []
        for reader, axes, own in self.terms:
            by = self._columns(covariates, np.array([own["effect"]]))[:, 0] * reader.basis.multiplies(places[axes])
            weights, left_out = reader.at(places[axes])
            values += by[:, None] * (weights @ np.column_stack([own["mean"], own["errors"]]))
            variance, unresolved = own["variances"]
            sizes.append(by * np.sqrt(variance * np.maximum(left_out, 0) + unresolved))
        return values + np.outer(values[:, 0], self._state["shrinking"]) + self._state["shift"], sizes


def doubt_at(
    fit: Fit, places: Places, covariates: Matrix, count: int, groups: Mapping[Axes, Array], rng: np.random.Generator
) -> Doubt:
    """With ``count`` draws, which are random mixtures of the kept ones. ``groups`` numbers the rows' labels."""
    n = covariates.shape[0]
    found = Doubt(np.zeros(n), np.zeros(n), np.zeros(n), np.zeros((n, count)))
    for stage in map(_KeptStage, keep_draws(fit)):
        mixtures, sizes = rng.normal(size=(stage.count, count)) / np.sqrt(stage.count), np.empty((len(stage.terms), n))
        for slab in (slice(first, first + SLAB) for first in range(0, n, SLAB)):
            values, own = stage.at({axes: points[slab] for axes, points in places.items()}, covariates[slab])
            found.mean[slab] += values[:, 0]
            found.seen[slab] += np.mean(values[:, 1:] ** 2, axis=1)
            found.errors[slab] += values[:, 1:] @ mixtures
            sizes[:, slab] = np.reshape(own, (len(own), len(values)))
        found.unseen[:] += np.sum(sizes**2, axis=0)
        for (reader, axes, _), size in zip(stage.terms, sizes, strict=True):
            if count and len(rows := np.flatnonzero(size)):
                points = groups[axes.part(0)][:, None] if axes.labels else places[axes]
                found.errors[rows] += size[rows, None] * reader.unseen(points[rows], count, rng)
    return found


def axes_of_draws(fit: Fit) -> list[Axes]:
    """The posterior may have functions that the fit lacks."""
    return [Axes.restore(term["axes"]) for stage in keep_draws(fit) for term in stage["terms"]]
