"""From a user's table to the rows of a fit, and from new tables to the same covariates and places."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_flag, free_name, listing
from svcqr_cvx.geometry.coordinates import coordinate_warning, stray_warning
from svcqr_cvx.io.containers import as_pandas
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.factors import Call, Factor
from svcqr_cvx.io.formula import Formula
from svcqr_cvx.io.geo import GEOMETRY_COLUMNS
from svcqr_cvx.io.matching import found_among, labelled
from svcqr_cvx.io.observations import Observations
from svcqr_cvx.io.record import Record
from svcqr_cvx.io.responses import offset_of, read_trials, with_responses
from svcqr_cvx.io.systems import stretch_warning
from svcqr_cvx.io.table import Table, as_days_or_numbers, as_times, is_categorical
from svcqr_cvx.io.weights import Weighting
from svcqr_cvx.io.zones import shown_zone
from svcqr_cvx.linalg.column_space import dense, side_by_side
from svcqr_cvx.model.losses.families import BinomialLoss, Family
from svcqr_cvx.model.losses.paired import Paired

MOST_FIELDS = 500
GROUPING = ("cluster", "subject")


def check_field_count(count: int) -> None:
    if count > MOST_FIELDS:
        raise ValueError(
            f"{count:,} effects would each get a field or function of their own; the limit is {MOST_FIELDS}. Let fewer "
            "vary, with vary() in the formula or with varying. Each level of a factor counts as one."
        )


@dataclass(frozen=True)
class Axes:
    """What a function is over: columns or expressions of the table, or else the encoded ``covariate``.

    ``dates`` says whether the values must be dates or must not be, for all the factors or for each. None takes either.
    With ``labels``, a point's first number is the position of its label among them, or −1. Dates are shown in
    the ``zone``.
    """

    factors: tuple[Factor, ...]
    dates: bool | tuple[bool, ...] | None = None
    covariate: int | None = None
    labels: tuple[str, ...] | None = field(default=None, hash=False)
    zone: str | None = field(default=None, compare=False)

    @classmethod
    def over(cls, factor: Factor, table: Table) -> "Axes":
        """One column of numbers or dates."""
        return cls((factor,), as_times(factor.values(table))[1], zone=factor.zone(table))

    @classmethod
    def of(cls, call: Call, table: Table) -> "Axes":
        """Groups come first, and a column that only multiplies comes last."""
        by = call.options.get("by")
        is_by_group = by is not None and (by.as_labels or is_categorical(by.values(table)))
        factors = call.factors[::-1] if is_by_group else call.factors
        has_labels = is_by_group or call.kind == "re"
        labels = tuple(dict.fromkeys(labelled(factors[0].values(table))[1])) if has_labels else None
        dates = [False] * has_labels + [_holds_dates(call, factor, table) for factor in factors[has_labels:]]
        zone = next((factor.zone(table) for factor, own in zip(factors, dates, strict=True) if own), None)
        return cls(tuple(factors), tuple(dates) if len(dates) > 1 else None if labels else dates[0], None, labels, zone)

    @property
    def names(self) -> list[str]:
        return [factor.text for factor in self.factors]

    @property
    def are_groups(self) -> bool:
        """Whether they are only labels."""
        return self.labels is not None and len(self.factors) == 1

    def part(self, position: int) -> "Axes":
        """One of them."""
        dates = self.dates[position] if isinstance(self.dates, tuple) else self.dates
        labels = None if position else self.labels
        return Axes((self.factors[position],), None if labels else dates, labels=labels, zone=self.zone)

    def read(self, table: Table, covariates: Matrix | None = None) -> Array:
        """One row for each point. Dates become days."""
        if self.covariate is not None:
            assert covariates is not None
            return dense(covariates[:, [self.covariate]])
        if len(self.factors) > 1:
            return np.hstack([self.part(k).read(table) for k in range(len(self.factors))])
        column = self.factors[0].values(table)
        if self.labels is None:
            return as_days_or_numbers(column, cast(bool | None, self.dates))[:, None]
        return found_among(self.labels, column)[:, None].astype(float)

    def frame(self, points: Array) -> pd.DataFrame:
        """The inverse of :meth:`read`."""
        if len(self.factors) > 1:
            return pd.concat([self.part(k).frame(points[:, [k]]) for k in range(len(self.factors))], axis=1)
        if self.labels is not None:
            return pd.DataFrame(np.array([*self.labels, None], dtype=object)[points.astype(int)], columns=self.names)
        if not self.dates:
            return pd.DataFrame(points, columns=self.names)
        times = pd.to_datetime(np.round(points[:, 0] * 86400), unit="s", utc=bool(self.zone))
        return pd.DataFrame({self.names[0]: times.tz_convert(shown_zone(self.zone)) if self.zone else times})

    def ticks(self, points: Array) -> pd.DataFrame:
        """The same for the side of a plot, which shows times as the clocks did."""
        return self.frame(points).apply(lambda side: side.dt.tz_localize(None) if side.dtype.kind == "M" else side)

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Axes":
        factors, labels = tuple(Factor(**factor) for factor in state["factors"]), state.get("labels")
        dates = tuple(state["dates"]) if np.ndim(state["dates"]) else state["dates"]
        return cls(factors, dates, state["covariate"], labels and tuple(labels), state.get("zone"))


def _holds_dates(call: Call, factor: Factor, table: Table) -> bool:
    """It refuses a column that is too plain for the call."""
    column = factor.values(table)
    try:
        values, has_dates = as_times(column)
    except ValueError:
        if call.is_pair and is_categorical(column):
            raise ValueError(
                f"{call.name} needs numbers. For a curve in each group, write by={factor.spelt}."
            ) from None
        raise
    is_curved = call.kind == "s" and (factor is call.factor or call.is_pair)
    if is_curved and len(np.unique(values)) < 3:
        way = "in by=" if call.is_pair else "as a plain term"
        raise ValueError(f"{call.name} needs at least three distinct values. Give the column {factor.text!r} {way}.")
    jumps = call.jumps(has_dates, factor.zone(table)) if factor is call.factor else ()
    if any(not values.min() < jump <= values.max() for jump in jumps):
        raise ValueError(f"{call.name} has no rows on one side of its jump.")
    if factor is call.second and not np.ptp(values):
        raise ValueError(f"{call.name} needs {factor.text!r} to differ between rows.")
    return has_dates


Places: TypeAlias = dict[Axes, Array]
"""The same points on each of some axes."""


@dataclass(frozen=True, eq=False)
class Schema:
    """The columns of the training table, and what each was for. ``roles`` lists those of ``coords`` and its like."""

    columns: list[str]
    has_names: bool
    crs: str | None
    roles: dict[str, list[str]]
    encoder: Encoder
    response: Factor | None
    offsets: tuple[Factor, ...] = ()
    has_intercept: bool = True
    record: Record = field(default_factory=Record)

    @cached_property
    def effect_names(self) -> tuple[str, ...]:
        """The intercept, and then the covariates."""
        return (free_name("intercept", self.encoder.names), *self.encoder.names)

    @property
    def column_names(self) -> tuple[str, ...]:
        """The same, with an empty name for an intercept that the model lacks."""
        return (self.effect_names[0] * self.has_intercept, *self.effect_names[1:])

    @property
    def columns_to_predict(self) -> list[str]:
        placing = [name for names in self.placing.values() for name in names]
        return [*self.encoder.columns, *placing, *(name for factor in self.offsets for name in factor.columns)]

    @property
    def placing(self) -> dict[str, list[str]]:
        """The roles that effects vary over."""
        return {role: names for role, names in self.roles.items() if names and role not in (*GROUPING, "trials")}

    @property
    def grouping(self) -> str | None:
        """The role that tells the independent parts of the data apart, if one does."""
        return next((role for role in GROUPING if self.roles.get(role)), None)

    def new_rows(self, X: Any, estimator: str) -> Table:
        """Columns are found by name when both they and the training data had names."""
        table = self._table(X)
        if not (table.has_names and self.has_names):
            if len(table.names) != len(self.columns):
                raise ValueError(
                    f"X has {len(table.names)} features, but {estimator} is expecting "
                    f"{len(self.columns)} features as input."
                )
            table.rename(self.columns)
        return self.record.zoned(table)

    def new_points(self, points: Any) -> Table:
        """A table of the columns that effects vary over, from one that has them, just them, or the training layout."""
        placing = self.placing
        names = [*placing.get("coords", ()), *placing.get("time", ())] or placing["over"]
        if not isinstance(points := as_pandas(points), pd.DataFrame) and np.ndim(points) < 2:
            listed = points if np.ndim(points) else [points]
            points = pd.DataFrame({names[0]: listed}) if len(names) == 1 else np.reshape(points, (1, -1))
        table = self._table(points)
        if not table.has_names:
            if len(table.names) not in (len(names), len(self.columns)):
                raise ValueError(f"points needs the {len(names)} columns {listing(names)}; got {len(table.names)}.")
            table.rename(names if len(table.names) == len(names) else self.columns)
        return self.record.zoned(table)

    def _table(self, X: Any) -> Table:
        """With any shapes in the fit's system, if it takes their coordinates."""
        return Table(X, self.crs if self.crs and set(GEOMETRY_COLUMNS) & set(self.columns_to_predict) else None)

    def export(self) -> dict[str, Any]:
        return {
            "columns": self.columns,
            "columns_named": self.has_names,
            "crs": self.crs,
            "roles": self.roles,
            "encoder": self.encoder.export(),
            "response": self.response and asdict(self.response),
            "offsets": [asdict(factor) for factor in self.offsets],
            "has_intercept": self.has_intercept,
            "record": self.record.export(),
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Schema":
        encoder, response = Encoder.restore(state["encoder"]), state["response"] and Factor(**state["response"])
        terms = tuple(Factor(**factor) for factor in state.get("offsets", ())), state.get("has_intercept", True)
        layout = state["columns"], state["columns_named"], state["crs"], state["roles"]
        return cls(*layout, encoder, response, *terms, Record.restore(state.get("record", {})))


@dataclass(frozen=True, eq=False)
class Training:
    """The rows of positive weight, encoded. ``kept`` marks them among the rows of ``given``, the user's table.

    Attributes
    ----------
    y : what the terms are to fit, which is the response less any offset
    loss : one of the response and the linear predictor, at these rows. Its anchors then stand for the response in y.
    calls : the axes of each of the formula's calls
    axes : those that the model's other functions are over
    """

    schema: Schema
    table: Table
    covariates: Matrix
    y: Array
    weights: Array
    formula: Formula
    given: Table
    given_y: Array
    kept: Array
    weighting: Weighting
    loss: Paired | None
    calls: dict[Call, Axes]
    axes: tuple[Axes, ...] = ()

    @classmethod
    def read(
        cls,
        given: Table,
        roles: dict[str, list[str]],
        formula: Formula,
        y: Array,
        weights: Array,
        weighting: str,
        loss: Paired | None = None,
    ) -> "Training":
        if not (weights > 0).any():
            raise ValueError("sample_weight is zero in every row. At least one weight must be non-zero.")
        counts, trials = y, read_trials(given, roles.get("trials", []))
        if isinstance(loss, BinomialLoss) and ((y > 0) & (y < 1)).any() and y.max() <= 1:
            if trials.max() > 1:
                raise ValueError(
                    "The response holds shares, but with trials it must count successes. Multiply it by the trials, or "
                    "give those as sample_weight (--weights) instead."
                )
            if not roles.get("trials"):  # the weights of shares are trials
                counts, trials, weights = y * weights, weights, 1.0 * (weights > 0)
        if not (kept := (weights > 0) & ((trials > 0) | (counts != 0))).any():
            raise ValueError("The number of trials is zero in every row.")
        table = given if kept.all() else given.take(np.flatnonzero(kept))
        roles = _with_call_columns(roles, formula)
        encoder, own = Encoder.learn(table, formula), (formula.response, formula.offsets, formula.has_intercept)
        schema = Schema(given.names, given.has_names, _crs_of(given, roles), roles, encoder, *own)
        loss = loss and with_responses(loss, table, counts[kept], trials[kept])
        target = (loss.anchor if loss else y[kept]) - offset_of(table, formula.offsets)
        is_amount = isinstance(loss, Family) and loss.has_dispersion
        is_rate = isinstance(loss, Family) and not (loss.is_whole or is_amount)
        counted = Weighting.of(weights[kept], weighting, counts[kept] if is_rate else None)
        if is_amount and weighting == "auto" and not counted.are_counts:  # as R's prior weights
            counted = counted._replace(are_exposures=True)
        rows = table, encoder.transform(table), target, weights[kept]
        return cls(schema, *rows, formula, given, y, kept, counted, loss, _call_axes(formula, table))

    @property
    def response(self) -> Array:
        """As it was given."""
        return self.given_y[self.kept]

    def with_intercept(self, values: Matrix) -> Matrix:
        """Beside a first column of ones, or of zeros if the model has no intercept."""
        return side_by_side([np.full((values.shape[0], 1), float(self.schema.has_intercept)), values], values.shape[0])

    @property
    def counts(self) -> Array:
        """The weights as numbers of observations, for rules that need a sample size."""
        return self.weights * self.weighting.rows_per_weight

    @property
    def exposures(self) -> Array:
        """The weights, if they are the exposures of rates and so part of the likelihood. Otherwise ones."""
        return self.weights if self.weighting.are_exposures else np.ones(len(self.y))

    def over(self, *axes: Axes) -> "Training":
        return replace(self, axes=tuple(dict.fromkeys(axes)))

    def with_calls(self, calls: Sequence[Call]) -> "Training":
        """As if the formula had these too."""
        formula = self.formula.extended(calls)
        schema = replace(self.schema, roles=_with_call_columns(self.schema.roles, formula))
        return replace(self, schema=schema, formula=formula, calls=_call_axes(formula, self.table))

    def take(self, rows: Array) -> "Training":
        """Some of the rows, in rising order, with the encoding of all."""
        kept = np.zeros_like(self.kept)
        kept[np.flatnonzero(self.kept)[rows]] = True
        parts = {name: getattr(self, name)[rows] for name in ("covariates", "y", "weights")}
        return replace(self, table=self.table.take(rows), kept=kept, loss=self.loss and self.loss.take(rows), **parts)

    @cached_property
    def places(self) -> Places:
        return {axes: axes.read(self.table, self.covariates) for axes in (*self.axes, *self.calls.values())}

    @cached_property
    def observations(self) -> Observations:
        repeats = self.counts if self.weighting.are_counts else np.ones(len(self.y))
        clusters = self.numbered(self.schema.grouping) if self.schema.grouping else None
        outcomes = self.response if self.loss else self.y
        places = [points for axes, points in self.places.items() if axes.covariate is None]
        return Observations(self.weights, repeats, clusters, self.covariates, self.y, outcomes, places)

    def numbered(self, role: str) -> Array:
        """Numbers the values of the column with that role."""
        column = self.table.column(self.schema.roles[role][0])
        if missing := column.index[column.isna()].tolist():
            raise ValueError(f"The column {column.name!r} has a missing value (NaN) in row {listing(missing)}.")
        return pd.factorize(column, sort=True)[0]

    def is_lonlat(self, names: list[str], lonlat: Any) -> bool:
        """A geometry's coordinate system says so itself."""
        table = self.table
        return table.is_geographic if table.crs and names == table.geometry else check_flag("lonlat", lonlat)

    def coordinate_warnings(self, names: list[str], coords: Array, lonlat: bool) -> list[str]:
        """What is doubtful about the coordinates of its rows."""
        crs = self.table.crs if names == self.table.geometry else None
        doubts = coordinate_warning(names, coords, lonlat), stretch_warning(crs, coords)
        return list(filter(None, [*doubts, stray_warning(coords, self.table.labels, lonlat)]))

    def field_candidates(self, varying: Any) -> Array:
        """The :meth:`candidates`, where each would get a field of its own."""
        check_field_count(int((mask := self.candidates(varying)).sum()))
        return mask

    def candidates(self, varying: Any) -> Array:
        """A mask of the covariates whose effects may vary: from ``vary()``, from ``varying``, or else all."""
        encoder = self.schema.encoder
        if self.formula.varying:
            if varying is not None:
                raise ValueError("Give either varying or vary() in the formula, not both.")
            terms = (frozenset(factor for factor, _ in covariate.parts) for covariate in encoder.covariates)
            return np.array([term in self.formula.varying for term in terms], dtype=bool)
        if varying is None:
            return np.ones(len(encoder.names), dtype=bool)
        keys = [varying] if isinstance(varying, str) or not np.iterable(varying) else list(varying)
        names = [key if isinstance(key, str) else self.table.resolve("varying", key)[0] for key in keys]
        return encoder.select("varying", names)


def _with_call_columns(roles: dict[str, list[str]], formula: Formula) -> dict[str, list[str]]:
    """Those of the formula's curves and groups count among the columns that functions are over."""
    over = [*roles.get("over", ()), *Formula(None, (), calls=formula.calls).columns]
    return roles | {"over": list(dict.fromkeys(over))} if over else roles


def _call_axes(formula: Formula, table: Table) -> dict[Call, Axes]:
    return {call: Axes.of(call, table) for call in formula.calls}


def _crs_of(table: Table, roles: dict[str, list[str]]) -> str | None:
    """That of the geometry. It does not apply to coordinates in other columns, unless those repeat the geometry's."""
    if not table.crs or not (names := roles.get("coords")) or set(names) & set(table.geometry):
        return table.crs
    own, shapes = table.numbers(names[:2]), table.numbers(table.geometry)
    is_copy = own.shape == shapes.shape and np.median(np.abs(own - shapes)) <= 0.02 * np.ptp(shapes, axis=0).max()
    return table.crs if is_copy else None
