"""The curves and products through which covariates might act, as columns with a prior variance each."""

from collections.abc import Collection, Iterable, Iterator
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.checks import listing
from svcqr_cvx.io.factors import Call
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed.jumps import find_jump
from svcqr_cvx.mixed.shape_variables import CURVE_ORDER, MOST_LEVELS, Variable, curve_of, products_of, variables_of

PRODUCT_ORDER = 4
"""The highest degree of a product's two sides together."""
CURVE_DECAY, PRODUCT_DECAY = 3.0, 2.0
"""Variances fall as these powers of the degrees. The first is that of a function whose slope is continuous."""
MOST_VARIABLES, MOST_COLUMNS, MOST_ENTRIES = 60, 320, 40_000_000
"""Beyond any of these, those that go most with the residuals are kept. The last is 320 MB."""
SCREENED_ROWS = 50_000
"""So many are enough to tell which those are."""

LEFT_OUT = (
    "There was no room for all curves and products, so the {:,} that the residuals show least were not allowed for. "
    "Write into the formula any that you suspect."
)
MANY_LEVELS = f"Products with {{}} were not allowed for, since the limit is {MOST_LEVELS} levels."


class Shape(NamedTuple):
    """The term of a formula that would hold it, and the positions of its one or two variables.

    Each of its ``columns`` has the positions of the two sides that it is the product of, and its share of the variance.
    """

    call: Call
    variables: tuple[int, ...]
    columns: list[tuple[int, int, float]]


class ShapeColumns(NamedTuple):
    """``owners`` has the position of each column's shape. The ``shares`` of the variance are NaN for a jump.

    ``limits`` says in words what was left out.
    """

    shapes: list[Shape]
    values: Array
    owners: Array
    shares: Array
    limits: list[str]


def shape_columns(data: Training, rows: Array, residuals: Array) -> ShapeColumns | None:
    """At some ``rows``, or None if no shape is possible."""
    variables, n_possible, too_fine = _strongest(variables_of(data, rows), residuals)
    jumps = _jumps(variables, data.calls, residuals)
    if not (shapes := [shape for shape in _shapes(variables, data.calls, jumps) if shape.columns]):
        return None
    steps = [cast(Array, variables[k].values) >= jump for k, jump in jumps.items()]
    # Column 0 holds ones, so that a curve is a product too.
    sides = np.column_stack([np.ones(len(rows)), *(own.columns for own in variables), *(s / s.std() for s in steps)])
    listed = [(k, *column) for k, shape in enumerate(shapes) for column in shape.columns]
    owners, first, second, shares = map(np.array, zip(*listed, strict=True))
    kept = np.arange(len(listed))
    if len(listed) > (most := min(MOST_COLUMNS, MOST_ENTRIES // len(rows))):
        some = slice(None, None, 1 + len(rows) // SCREENED_ROWS)
        scores = _squared_scores(sides[some], sides[some] * residuals[some, None])[first, second]
        sizes = np.mean(sides[some] ** 2, axis=0)
        worth = shares * sizes[first] * sizes[second] * (1 + scores)
        kept = np.sort(np.argsort(-np.nan_to_num(worth, nan=np.inf))[:most])
    present, owners = np.unique(owners[kept], return_inverse=True)
    values = np.empty((len(rows), len(kept)), order="F")
    for column, i, j in zip(values.T, first[kept], second[kept], strict=True):
        np.multiply(sides[:, i], sides[:, j], out=column)
    values -= values.mean(axis=0)
    n_left_out = len(shapes) - len(present) + (n_possible**2 - len(variables) ** 2) // 2
    limits = [LEFT_OUT.format(n_left_out)] * bool(n_left_out) + [MANY_LEVELS.format(listing(too_fine))] * bool(too_fine)
    return ShapeColumns([shapes[k] for k in present], values, owners, shares[kept], limits)


def _strongest(variables: Iterable[Variable], residuals: Array) -> tuple[list[Variable], int, list[str]]:
    """In their order, those for which there is room; the number of all; and the names of those without columns."""
    most = int(np.clip(MOST_ENTRIES // (CURVE_ORDER * len(residuals)), 2, MOST_VARIABLES))
    kept, count, too_fine = list[tuple[float, Variable]](), 0, []
    for variable in variables:
        if not variable.degrees.size:
            too_fine.append(variable.factor.text)
            continue
        kept.append((_squared_scores(variable.columns, residuals[:, None]).max(), variable))
        count += 1
        if len(kept) > most:
            del kept[int(np.argmin([strength for strength, _ in kept]))]
    return [variable for _, variable in kept], count, too_fine


def _squared_scores(first: Array, second: Array) -> Array:
    """For each pair of columns, the square of the sum of their products, in units of its variance."""
    return (first.T @ second) ** 2 / ((first**2).T @ second**2 + TINY)


def _jumps(variables: list[Variable], calls: Collection[Call], residuals: Array) -> dict[int, float]:
    """By the position of the variable. A curve that the user has shaped in some other way gets none."""
    shaped = {call.factor for call in calls if call.is_whole_effect and not call.is_plain_curve}
    free = {k: own for k, own in enumerate(variables) if own.factor not in shaped}
    found = {k: find_jump(own.values, own.columns, residuals) for k, own in free.items() if own.values is not None}
    return {k: jump for k, jump in found.items() if jump is not None}


def _shapes(variables: list[Variable], calls: Collection[Call], jumps: dict[int, float]) -> Iterator[Shape]:
    """With the columns that the ``calls`` lack. The sides are a column of ones, the variables' own, and the steps."""
    starts = 1 + np.cumsum([0, *(len(own.degrees) for own in variables)])
    sides = [list(enumerate(own.degrees.tolist(), start)) for own, start in zip(variables, starts, strict=False)]
    curved = {call.factor for call in calls if call.is_whole_effect}
    for k, own in enumerate(variables):
        bends = [(0, j, (2 / degree) ** CURVE_DECAY) for j, degree in sides[k][1:] if own.is_number]
        step = [(0, starts[-1] + list(jumps).index(k), np.nan)] if k in jumps else []
        yield Shape(curve_of(own, jumps.get(k)), (k,), bends * (own.factor not in curved) + step)
    for call, k, m in products_of(variables, calls):
        pairs = ((i, j, a * b) for (i, a), (j, b) in product(sides[k], sides[m]) if a + b <= PRODUCT_ORDER)
        yield Shape(call, (k, m), [(i, j, degree**-PRODUCT_DECAY) for i, j, degree in pairs])
