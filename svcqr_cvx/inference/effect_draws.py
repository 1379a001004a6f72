"""The draws of a fit's reference model, as errors of the columns of ``coef_at``."""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.inference.reference import demeaned_by, reference_of
from svcqr_cvx.io.training import Axes, Places
from svcqr_cvx.results.fit import Fit

SLAB = 2048
"""Points at which the draws are evaluated at a time. So many also give a function's mean."""


class PointErrors(NamedTuple):
    """Of one effect at some points.

    Attributes
    ----------
    shift, std : the posterior's mean less the fit, and its standard deviation
    peaks : for each draw, its largest error at any point, in units of ``std``
    """

    shift: Array
    std: Array
    peaks: Array


class EffectDraws:
    """If the intercept ``is_typical``, it is taken at the covariates' means. The errors of a fit's stages add up."""

    def __init__(self, fit: Fit, is_typical: bool) -> None:
        self._seed = fit.options.random_state
        self._stages = [_StageDraws(stage, is_typical) for stage in fit.stages]
        self.models = [stage.mixed for stage in self._stages]
        self._count = min(mixed.draws.count for mixed in self.models)

    def errors(self, column: str, places: Places, estimate: Array) -> PointErrors:
        """Of the fit's ``estimate`` of an effect at some places."""
        if any(stage.is_collinear(column) for stage in self._stages):
            return PointErrors(0 * estimate, np.full(len(estimate), np.inf), np.zeros(self._count))
        centres, rng = [stage.centre(column) for stage in self._stages], np.random.default_rng(self._seed)
        shift, std = np.empty((2, len(estimate)))
        peaks = np.full(self._count, -np.inf)
        for first in range(0, len(estimate), SLAB):
            slab = slice(first, first + SLAB)
            own = {axes: points[slab] for axes, points in places.items()}
            each = [stage.at(column, own, rng) - centre for stage, centre in zip(self._stages, centres, strict=True)]
            errors = each[0][:, 1 : 1 + self._count]
            for values in each[1:]:  # the stages share a seed, so each draw goes with another one of the next
                errors = errors + np.roll(values[:, 1 : 1 + self._count], 1, axis=1)
            shift[slab] = sum(values[:, 0] for values in each) - estimate[slab]
            std[slab] = np.sqrt(np.mean(errors**2, axis=1)) + TINY
            peaks = np.maximum(peaks, (np.abs(errors) / std[slab, None]).max(axis=0))
        return PointErrors(shift, std, peaks)


class _StageDraws:
    def __init__(self, fit: Fit, is_typical: bool) -> None:
        self._fit, self._is_typical = fit, is_typical
        self.mixed = reference_of(fit)
        self._draws = self.mixed.draws
        self._own = {
            piece.column: piece.axes
            for piece in fit.source.functions
            if piece.column in fit.drawn
            and piece.effects == (0,)
            and piece.column != fit.names[0]
            and not piece.is_random
        }
        """The axes of the functions that multiply no covariate, and are reported in columns of their own."""

    def is_collinear(self, column: str) -> bool:
        names = self._fit.names
        return column in names[1:] and column not in self._own and names.index(column) not in self.mixed.rows.free

    def centre(self, column: str) -> Array | float:
        """Where the level of a function is a matter of convention, it is taken to be that of the fit."""
        fit, data = self._fit, self._fit.source.data
        is_loose_intercept = column == fit.names[0] and (self._own or demeaned_by(fit) is not None)
        if not (column in self._own or column in fit.details.get("removed", ()) or is_loose_intercept):
            return 0.0
        rows = self.mixed.rows.training[:: 1 + len(self.mixed.rows) // SLAB]
        places = {axes: points[rows] for axes, points in data.places.items()}
        values = self.at(column, places, np.random.default_rng(fit.options.random_state))
        values[:, 0] -= (fit.shown_effects if self._is_typical else fit.effects)(places)[column].to_numpy()
        return np.average(values, axis=0, weights=data.weights[rows])

    def at(self, column: str, places: Places, rng: np.random.Generator) -> Array:
        """The posterior mean and the draws, as columns, in the user's units."""
        fit, draws, scaling = self._fit, self._draws, self.mixed.rows.scaling
        if any(function.column == column for function in fit.standalone):
            return draws.of_functions({column: 1.0}, places, rng)
        surfaces = [piece for piece in self.mixed.pieces if piece.fixed is None]
        centre, scale = np.r_[0.0, scaling.centre], np.r_[1.0, scaling.scale]
        if axes := self._own.get(column):
            own = {piece.name: 1.0 for piece in surfaces if piece.axes == axes and piece.effects == (0,)}
            values = draws.of_functions(own, places, rng)
            if (j := self._covariate(axes)) is not None:  # its straight part is told apart only by convention
                values += places[axes] * draws.of_constants(np.eye(1, len(scale), j)[0] / scale)
                values[:, 0] -= places[axes][:, 0] * fit.constants[j]
            return values
        j = fit.names.index(column)
        weights = np.eye(1, len(scale), j)[0] / scale
        if not j:
            at = np.r_[0.0, fit.details["centre"]] if self._is_typical else 0.0
            weights += (at - centre) / scale
        shared = [piece for piece in surfaces if piece.effects != (0,) or piece.axes not in self._own.values()]
        values = draws.of_functions({piece.name: weights[piece.effects[0]] for piece in shared}, places, rng)
        values += draws.of_constants(weights)
        values[:, 0] += 0.0 if j else self.mixed.offset
        return values

    def _covariate(self, axes: Axes) -> int | None:
        """The position of the effect whose covariate these axes are, if there is one."""
        if axes.covariate is not None:
            return axes.covariate + 1
        is_covariate = len(axes.names) == 1 and axes.names[0] in self._fit.names
        return self._fit.names.index(axes.names[0]) if is_covariate else None
