"""What an estimator holds: a fit for each quantile. They depart from one median, or are tuned each on its own and
then solved together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_quantile
from svcqr_cvx.geometry.outlines import Outlines
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.geo import outlines_of
from svcqr_cvx.io.record import Reading
from svcqr_cvx.io.training import Places, Schema, Training
from svcqr_cvx.model.joint import Joint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Certificate, Solution
from svcqr_cvx.results.fit import IS_DEPARTURE, Fit, Method, most_complex
from svcqr_cvx.results.staged import StagedFit
from svcqr_cvx.solving import PathSolver, warn_unless_certified
from svcqr_cvx.tuning.parallel import parallel_map_with_warnings
from svcqr_cvx.tuning.settings import Settings

MOST_QUANTILES = 200
"""Enough for every half of a percent."""


@dataclass(frozen=True, eq=False)
class Fits:
    """``listed`` says that the quantiles were given as a list. ``joint`` is their one problem and its solution."""

    schema: Schema
    each: tuple[Fit, ...]
    listed: bool = False
    joint: tuple[Problem, Solution] | None = None
    outlines: Outlines | None = None

    @classmethod
    def of(cls, settings: Settings, data: Training) -> Self:
        method = settings.method
        if not np.ndim(settings.quantile):
            stages = method.stages and method.stages([settings], data)
            return cls(data.schema, tuple(stages or [method.fit(settings, data)]))
        if (count := len(settings.quantile)) > MOST_QUANTILES:
            raise ValueError(f"quantile lists {count:,} levels; the limit is {MOST_QUANTILES}.")
        quantiles = [check_quantile(quantile) for quantile in settings.quantile]
        if not quantiles or (np.diff(quantiles) <= 0).any():
            raise ValueError(f"quantile must list its levels in rising order, each once; got {settings.quantile!r}.")
        own = [
            replace(settings.changed(quantile=q, position=(k, len(quantiles))), quiet=k > 0)
            for k, q in enumerate(quantiles)
        ]
        labels = [f"{quantile:g}" for quantile in quantiles]
        if stages := method.stages and method.stages(own, data):
            joint = Joint([fit.source.problem for fit in stages], labels, is_ordered=False)
            solution = joint.stack([fit.source.solution for fit in stages], settings.tol)
            return cls(data.schema, tuple(stages), True, (joint.problem, solution))
        if method.joins_quantiles and "cv" not in settings.params:
            each = parallel_map_with_warnings(partial(method.fit, data=data), own, settings.options.n_jobs)
        else:  # its folds or its windows are the tasks
            each = [method.fit(one, data) for one in own]
        if not method.joins_quantiles:
            return cls(data.schema, tuple(each), True)
        joint = Joint([fit.source.problem for fit in each], labels)
        solution = joint.stack([fit.source.solution for fit in each], settings.tol)
        if solution.certificate.violation > 1e-2 * settings.tol or not solution.certificate.certified:
            solver = settings.solver if settings.solver in ("clarabel", "scs", "osqp", "consensus") else "auto"
            solution = PathSolver(solver, settings.tol, settings.max_iter).solve(joint.problem, solution)
            warn_unless_certified(solution.certificate, solution.solver)
        pairs = zip(each, joint.split(solution.coefs), strict=True)
        moved = tuple(fit.source.moved(fit, coefs, solution) for fit, coefs in pairs)
        return cls(data.schema, moved, True, (joint.problem, solution))

    def drawn_on(self, frame: Any, given: Array | None = None) -> Self:
        """With the polygons of a GeoDataFrame. The fit was ``given`` its rows at those positions, or else all."""
        data = self.first.source.data
        rows = np.flatnonzero(data.kept) if given is None else given[data.kept]
        planes = [data.places[axes] for axes in data.axes if len(axes.factors) == 2]
        return replace(self, outlines=outlines_of(frame, rows, planes[0])) if planes else self

    def read_as(self, readings: dict[str, Reading], crs: str | None) -> Self:
        """With how a file had its columns, and with the system of its coordinates if that was given apart."""
        record = replace(self.schema.record, readings=self.schema.record.readings | readings)
        return replace(self, schema=replace(self.schema, record=record, crs=crs or self.schema.crs))

    @property
    def first(self) -> Fit:
        return self.each[0]

    @property
    def labels(self) -> dict[Factor, Sequence[str]]:
        """Those of each factor and of each set of groups."""
        groups = {axes.factors[0]: axes.labels for axes in self.first.axes if axes.labels}
        return {**groups, **self.schema.encoder.levels}

    @property
    def staged(self) -> list[StagedFit]:
        return [fit for fit in self.each if isinstance(fit, StagedFit)]

    @property
    def median(self) -> Fit | None:
        """The one that the quantiles depart from, if they do."""
        return next((fit.median for fit in self.staged), None)

    def alone(self, fit: Fit) -> "Fits":
        """One of its fits or stages as a result of its own. An offset belongs to the first stage."""
        schema = replace(self.schema, offsets=()) if fit.details.get(IS_DEPARTURE) else self.schema
        return Fits(schema, (fit,), outlines=self.outlines)

    def predict(self, places: Places, covariates: Matrix) -> list[Array]:
        """For each quantile, on the scale of the linear predictor."""
        if self.median is None:
            return [fit.predict(places, covariates) for fit in self.each]
        median = self.median.predict(places, covariates)
        return [median + sum(stage.predict(places, covariates) for stage in fit.stages[1:]) for fit in self.each]

    @property
    def certificate(self) -> Certificate:
        if self.listed and (self.staged or not self.first.method.joins_quantiles):
            return Certificate.total([fit.certificate for fit in self.each])
        return self.first.certificate

    @property
    def structure(self) -> pd.Series:
        """The most complex class that each covariate's effect has at any quantile."""
        return pd.Series(most_complex(self.each)[1:], index=self.schema.encoder.names, name="structure", dtype=object)

    @property
    def title(self) -> str:
        if not self.listed:
            return self.first.title
        return f"{self.first.method.title} at quantiles {', '.join(f'{fit.quantile:g}' for fit in self.each)}"

    def stacked(self, frames: list[Any], axis: Any) -> Any:
        """One frame or series for each fit, as one with the quantile as its outer label."""
        if not self.listed:
            return frames[0]
        return pd.concat(frames, axis=axis, keys=[fit.quantile for fit in self.each], names=["quantile"])

    def export(self) -> dict[str, Any]:
        """The median of staged quantiles is saved once. Its own part is then empty."""
        parts = [{} if self.median and fit.quantile == 0.5 else fit.export() for fit in self.each]
        shared = {"outlines": vars(self.outlines)} if self.outlines else {}
        shared |= {"median": self.median.export()} if self.median else {}
        return self.schema.export() | shared | ({"parts": parts} if self.listed else parts[0])

    @classmethod
    def restore(cls, state: dict[str, Any], kind: type[Fit], method: Method) -> Self:
        schema = Schema.restore(state)
        parts = state.get("parts", [state])
        if "median" in state:
            median = kind.restore(state["median"], method, schema.effect_names)
            each = tuple(StagedFit.restore_on(median, part) if part else median for part in parts)
        else:
            each = tuple(kind.restore(part, method, schema.effect_names) for part in parts)
        outlines = Outlines(**state["outlines"]) if "outlines" in state else None
        return cls(schema, each, "parts" in state, outlines=outlines)
