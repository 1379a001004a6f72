"""The covariates that may act through curves and products, and the terms of a formula that would hold those."""

from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.io.factors import Call, Factor
from svcqr_cvx.io.table import as_times
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.terms.groups import indicators

CURVE_ORDER = 8
"""The highest degree of a curve."""
MOST_LEVELS = 50
"""Of a factor in a product. A curve for each level then has half the coefficients that a term may have."""
NEW = 1e-4
"""A polynomial is left out if less than this share of it is new beside those before it."""
SAME = 0.9999
"""Two covariates with this correlation are one, whose square is a curve and no product."""


class Variable(NamedTuple):
    """A covariate's ``columns`` have a mean of zero, and a degree each.

    Those of groups all have the first. Only numbers have ``values``.
    """

    factor: Factor
    columns: Array
    degrees: Array
    values: Array | None = None
    has_dates: bool = False
    zone: str | None = None

    @property
    def is_number(self) -> bool:
        return self.values is not None


def variables_of(data: Training, rows: Array) -> Iterator[Variable]:
    """At some rows. A factor with too many levels has no columns.

    Those made of a column that effects vary over are left out, since their products are that variation.
    """
    encoder = data.schema.encoder
    placing = {name for axes in data.axes for factor in axes.factors for name in factor.columns}
    curved = [factor for call in data.calls if call.kind != "re" for factor in call.factors[: 1 + call.is_pair]]
    for factor in dict.fromkeys([*encoder.factors, *curved]):
        if placing.intersection(factor.columns):
            continue
        if is_group := factor in encoder.levels:
            values, has_dates = encoder.values(factor, data.table), False
        else:
            values, has_dates = as_times(factor.values(data.table))
        distinct, codes = np.unique(values[rows], return_inverse=True)
        if len(distinct) > 2 and not is_group:
            yield _number(factor, values[rows], has_dates, factor.zone(data.table))
        elif len(distinct) > MOST_LEVELS:
            yield Variable(factor, np.empty((len(rows), 0)), np.empty(0))
        elif len(distinct) > 1:
            yield _groups(Factor(factor.text, factor.computed, factor.as_labels or not is_group), codes)


def _number(factor: Factor, x: Array, has_dates: bool, zone: str | None) -> Variable:
    """The covariate itself, and then polynomials on a clock that slows in its tails. They are made orthonormal."""
    splines = Splines.over(x, None, len(x), "observed")
    polynomials = np.polynomial.legendre.legvander(2 * splines.clock(x) - 1, CURVE_ORDER)
    # The clock's own line comes after its square, since it differs much from the covariate only if that is skewed.
    raw = np.column_stack([splines.straight(x), polynomials[:, [2, 1]], polynomials[:, 3:]])
    kept = np.empty((len(x), 0))
    for column in raw.T:
        rest = column - kept @ (kept.T @ column)
        if (size := np.linalg.norm(rest)) > NEW * np.linalg.norm(column) and kept.shape[1] <= CURVE_ORDER:
            kept = np.column_stack([kept, rest / size])
    return Variable(factor, np.sqrt(len(x)) * kept[:, 1:], np.arange(1, kept.shape[1]), x, has_dates, zone)


def _groups(factor: Factor, codes: Array) -> Variable:
    """Contrasts under which the groups' values are exchangeable. Two groups of one size are at ±1."""
    centred = dense(indicators(codes, codes.max() + 1))
    centred -= centred.mean(axis=0)
    contrasts = np.linalg.eigh(centred.T @ centred)[1][:, 1:]
    return Variable(factor, np.sqrt(2) * centred @ contrasts, np.ones(contrasts.shape[1]))


def curve_of(variable: Variable, jump: float | None) -> Call:
    if jump is None:
        return Call("s", variable.factor, {})
    if variable.has_dates:
        days = cast(Array, variable.values)
        moment = pd.Timestamp(np.floor(days[days >= jump].min() * 86400), unit="s", tz=variable.zone and "UTC")
        return Call("s", variable.factor, {"jump": moment.isoformat().removesuffix("T00:00:00")})
    return Call("s", variable.factor, {"jump": int(jump) if jump.is_integer() else jump})


def products_of(variables: list[Variable], calls: Collection[Call]) -> Iterator[tuple[Call, int, int]]:
    """Those that the ``calls`` lack, with the positions of their two variables."""
    declared = {frozenset(own.text for factor in call.factors for own in factor.crossed or [factor]) for call in calls}
    for (k, first), (m, second) in combinations(enumerate(variables), 2):
        pair = first, second
        if frozenset(own.factor.text for own in pair) in declared or _are_one(first, second):
            continue
        numbers = [own.factor for own in pair if own.is_number]
        groups = [own.factor for own in pair if not own.is_number]
        if numbers:
            yield Call("s", numbers[0], {"by": groups[0]} if groups else {}, [*numbers, *groups][1]), k, m
        elif all(own.can_be_spelt for own in groups):
            yield Call.read("re", ":".join(Factor(own.text, own.computed).spelt for own in groups)), k, m


def _are_one(first: Variable, second: Variable) -> bool:
    if set(first.factor.columns) == set(second.factor.columns) or not (first.degrees.size and second.degrees.size):
        return True
    are_numbers = first.is_number and second.is_number
    return are_numbers and abs(np.mean(first.columns[:, 0] * second.columns[:, 0])) > SAME


def shapes_named(data: Training, names: Collection[str]) -> list[Call]:
    """The possible shapes whose names are among these, in that order, and with any jump that the name has."""
    variables = list(variables_of(data, np.arange(len(data.y))))
    calls = [curve_of(own, None) for own in variables if own.is_number]
    calls += [call for call, _, _ in products_of(variables, data.calls)]
    # A cycle has the name of a plain curve only as long as there is none beside it.
    own = {call.name for call in data.calls if not (call.is_cyclic and call.with_named_cycle.name in names)}
    return [found for name in names if name not in own for call in calls if (found := call.as_named(name))]
