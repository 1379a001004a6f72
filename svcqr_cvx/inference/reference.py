"""A mixed model with the same varying effects as a fit, whose posterior says where the truth may lie.

Its smoothness is estimated by REML, whatever the fit's own penalties or windows are. So the distance between the two
shows the bias of the fit, and the posterior allows for the bias that the mixed model has itself.
"""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.added import WIDE, AddedDomain
from svcqr_cvx.inference.mixed.averages import Averages
from svcqr_cvx.inference.mixed.draws import Draws, draw_errors
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.selection import MOST_PARTS
from svcqr_cvx.inference.variation import Tested
from svcqr_cvx.io.training import Axes, Places, Training
from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.results.fit import Candidate, Fit, Source

ROWS_PER_COVARIATE, SLAB = 10, 2048
"""With at least this many rows for each, covariates that the fit dropped stay in, since they may confound others."""
ORDER = 2.0
"""Where the data cannot tell how smooth an effect is, a fit does well to take it as smooth, but a band must not."""
_MADE: WeakKeyDictionary[Source, "Reference"] = WeakKeyDictionary()


class Errors(NamedTuple):
    """Of one effect at some points.

    Attributes
    ----------
    shift, std : the posterior's mean less the fit, and its standard deviation
    peaks : for each draw, its largest error at any point, in units of ``std``
    """

    shift: Array
    std: Array
    peaks: Array


def reference_of(fit: Fit) -> "Reference":
    if (source := fit.source) not in _MADE:
        _MADE[source] = Reference(fit)
    return _MADE[source]


def _spans_one(data: Training) -> bool:
    """Whether the covariates add up to a constant, as all the levels of a factor do."""
    if not data.covariates.shape[1]:
        return False
    space, ones = ColumnSpace(data.covariates), np.ones(len(data.y))
    return np.allclose(space.columns @ space.coefficients(ones), ones)


def _let_curves_bend(found: reml.Round) -> None:
    """Weak data often make a formula's curve straight, and its band would then deny that it may bend. So its variance
    is taken as at least twice its own standard error."""
    for part, place in zip(found.model.parts, found.blocks.parts[1:], strict=True):
        if isinstance(part.domain, AddedDomain) and not part.domain.are_groups:
            followed = found.df[place][part.variances() < WIDE]
            part.shape = part.shape + np.array([max(np.log(8 / (followed @ followed + 1e-20)) / 2, 0), 0, 0])


class Reference:
    """Every effect that the fit draws may vary, and so may the intercept, which could else pass for any of them."""

    def __init__(self, fit: Fit) -> None:
        data, self._names, self._seed = fit.source.data, fit.names, fit.options.random_state
        candidates = [c for c in fit.source.candidates if c.column in fit.drawn]
        self._own = {c.column: c.axes for c in candidates if not c.effect and c.column != fit.names[0]}
        """The functions that are reported in columns of their own."""
        shared = [c for c in fit.source.candidates if c.effect or c.column == fit.names[0]]
        if fit.sites is not None and not shared:
            shared = [Candidate("", 0, fit.axes[0], lonlat=fit.sites.lonlat)]
        candidates += [c._replace(column=fit.names[0], effect=0) for c in shared if fit.has_intercept]
        is_narrow = ROWS_PER_COVARIATE * len(fit.names) <= len(data.y)
        used = (np.array(fit.structure[1:]) != "zero") | is_narrow
        tested = Tested.of(
            data, fit.loss, candidates, used=used, own_constant=fit.has_intercept or not _spans_one(data)
        )
        model, parts = tested.model, list(dict.fromkeys(part for own in tested.groups.values() for part in own))
        if len(parts) > MOST_PARTS:
            raise NoInterval(f"{len(parts)} effects vary, and the limit is {MOST_PARTS}")
        self.is_demeaned = getattr(getattr(fit.source, "model", None), "within", None) is not None
        maps = (
            d for d in model.domains if d.holds_sites and d.repeats and (fit.sites is not None or d.points.shape[1] > 1)
        )
        if self.is_demeaned:
            model.share_intercepts(data.numbered("subject")[model.distinct], are_free=True)
        elif model.sharing is None and (domain := next(maps, None)):
            model.share_intercepts(domain.sites.of_row)
        model.usual_order = ORDER
        if model.sharing is not None and model.sharing.max() < 4:
            raise NoInterval(f"{model.sharing.max() + 1} subjects or sites are too few to show what their rows share")
        model.vary([reml.start(model, part, len(parts)) for part in parts])
        _let_curves_bend(reml.estimate(model))
        if not model.is_as_fitted:  # the weights say what is to be estimated, as in a survey
            model, noise = model.as_fitted(), model.noise
            for _ in range(5):
                reml.Round(model).absorb()
            model.noise = noise
        self.model, self._found = model, reml.Round(model)

    @cached_property
    def averages(self) -> Averages:
        return Averages.of(self.model, self._found.system)

    @cached_property
    def _draws(self) -> Draws:
        return draw_errors(self._found, self._seed)

    @cached_property
    def _unresolved(self) -> dict[Part, float]:
        """The variance of each effect at scales finer than its basis: as its spectrum suggests, but no more than would
        have shown in the residuals as detail, by two standard errors."""
        scores = {
            part: self._found.score_of(part.sparse_block()) for part in self.model.parts if part.domain.may_be_rough
        }
        return {
            part: min(part.beyond_basis(), (max(s.score, 0) / s.std + 2) / s.std * np.mean(part.domain.detail.diagonal))
            for part, s in scores.items()
        }

    def errors(self, fit: Fit, column: str, places: Places, estimate: Array, is_typical: bool = False) -> Errors:
        """Of the fit's ``estimate`` of an effect at some places. A typical intercept is at the covariates' means."""
        if column in self._names[1:] and column not in self._own and self._names.index(column) not in self.model.free:
            return Errors(0 * estimate, np.full(len(estimate), np.inf), 0 * self._draws.dense[0, 1:])  # it is collinear
        centre, found, peaks = self._centre(fit, column), [], np.full(self._draws.dense.shape[1] - 1, -np.inf)
        rng = np.random.default_rng(self._seed)
        for first in range(0, len(estimate), SLAB):
            rows = {axes: points[first : first + SLAB] for axes, points in places.items()}
            values = self._column(fit, column, rows, rng, is_typical) - centre
            shift, errors = values[:, :1] - estimate[first : first + SLAB, None], values[:, 1:]
            std = np.sqrt(np.mean(errors**2, axis=1, keepdims=True)) + 1e-300
            peaks = np.maximum(peaks, (np.abs(errors) / std).max(axis=0))
            found.append(np.hstack([shift, std]))
        shift, std = np.vstack([np.empty((0, 2)), *found]).T
        return Errors(shift, std, peaks)

    def _centre(self, fit: Fit, column: str) -> Array | float:
        """Where the level of a function is a matter of convention, it is taken to be that of the fit."""
        is_removed = column in fit.details.get("removed", ())
        if not (column in self._own or is_removed or (column == self._names[0] and (self._own or self.is_demeaned))):
            return 0.0
        rows = self.model.distinct[:: 1 + len(self.model.y) // SLAB]
        places = {axes: points[rows] for axes, points in fit.source.data.places.items()}
        values = self._column(fit, column, places, np.random.default_rng(self._seed))
        values[:, 0] -= fit.effects(places)[column].to_numpy()
        return np.average(values, axis=0, weights=fit.source.data.weights[rows])

    def _column(
        self, fit: Fit, column: str, places: Places, rng: np.random.Generator, is_typical: bool = False
    ) -> Array:
        """The posterior mean and the draws, as columns, in the user's units."""
        if added := [part for part in self.model.added if part.domain.name == column]:
            return self._sum({added[0]: 1.0}, places, rng)
        scaling, parts = self.model.scaling, [part for part in self.model.parts if not part.domain.is_added]
        centre, scale = np.r_[0.0, scaling.centre], np.r_[1.0, scaling.scale]
        if axes := self._own.get(column):
            values = self._sum(
                {part: 1.0 for part in parts if part.domain.axes == axes and not part.effect}, places, rng
            )
            if (j := self._covariate(axes)) is not None:  # its straight part is told apart only by convention
                values += places[axes] * self._constants(np.eye(len(scale))[j] / scale)
                values[:, 0] -= places[axes][:, 0] * fit.constants[j]
            return values
        j = self._names.index(column)
        centre[1:] -= fit.details["centre"] if is_typical else 0.0
        weights = np.eye(1, len(scale), j)[0] / scale - (0 if j else centre / scale)
        own = (part for part in parts if part.effect or part.domain.axes not in self._own.values())
        values = self._sum({part: weights[part.effect] for part in own}, places, rng) + self._constants(weights)
        values[:, 0] += 0.0 if j else self.model.level
        return values

    def _covariate(self, axes: Axes) -> int | None:
        if axes.covariate is not None:
            return axes.covariate + 1
        return self._names.index(axes.names[0]) if len(axes.names) == 1 and axes.names[0] in self._names else None

    def _constants(self, weights: Array) -> Array:
        return weights[self.model.free] @ self._draws.dense[: len(self.model.free)]

    def _sum(self, weights: dict[Part, float], places: Places, rng: np.random.Generator) -> Array:
        (dense, details), model = self._draws, self.model
        values = np.zeros((len(next(iter(places.values()))), dense.shape[1]))
        for part, place in zip(model.parts, self._found.blocks.parts[1:], strict=True):
            if not (weight := weights.get(part)):
                continue
            points = places[part.domain.axes]
            waves, faded = part.domain.waves_at(part.size, points)
            values += weight * (waves @ dense[place])
            unseen = self._unresolved.get(part, 0.0) + faded * np.exp(part.shape[0])
            if part.detail:
                shares, between = part.domain.detail_at(points)
                values, unseen = values + weight * (shares @ details[part]), unseen + part.detail * between
            fresh = rng.normal(size=(len(points), dense.shape[1] - 1))
            values[:, 1:] += weight * np.sqrt(model.noise * unseen)[:, None] * fresh
        return values
