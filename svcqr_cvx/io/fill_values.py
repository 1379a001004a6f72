"""Numbers that stand for "missing" in many files, such as -9999 or 1e20, and that a fit would take at their word."""

import re
from collections.abc import Iterator

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model import bulk

APART, REMOTE = 3.0, 1e3
"""A value is suspect if it has the look of a code and lies APART times as far from the median as any other value.
A response of any look is, if it lies REMOTE times beyond the reach of the rest."""
INTEGER_LIMITS = {2**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)}


def fill_warnings(data: Training) -> Iterator[str]:
    """One for each column that seems to hold some."""
    response, columns = data.schema.response, _numeric_columns(data)
    suspects = {name: _codes(values) for name, values in columns.items()}
    found = [(f"The column {name!r}", columns[name], rows) for name, rows in suspects.items()]
    if not (response and response.computed and any(np.any(suspects.get(name)) for name in response.columns)):
        remote = np.abs((y := data.response) - np.median(y)) > REMOTE * bulk.reach(y)
        found.append(("The response", y, _codes(y) | remote))
    for name, values, rows in found:
        if count := int(rows.sum()):
            yield (
                f"{name} has {listing(np.unique(values[rows]).tolist(), 3)} in row{'s' * (count > 1)} "
                f"{listing(data.table.labels[rows].tolist(), 5)}, far from all its other values. If that is a fill "
                "value for missing data, remove those rows: the fit takes it as measured."
            )


def _numeric_columns(data: Training) -> dict[str, Array]:
    """Coordinates and times, the columns inside expressions, and the covariates that are large enough for a code."""
    schema, x = data.schema, data.covariates
    names = [name for own in schema.placing.values() for name in own]
    names += [name for f in (schema.response, *schema.encoder.factors) if f and f.computed for name in f.columns]
    columns = [
        column
        for column in map(data.table.column, filter(data.table.names.__contains__, names))
        if column.dtype.kind in "iuf"
    ]
    found = {str(column.name): column.to_numpy(dtype=float, na_value=np.nan) for column in columns}
    for end in (x.min(axis=0), x.max(axis=0)) if x.shape[1] else ():
        for j in np.flatnonzero(np.abs(end := dense(end).ravel()) >= 99):
            if _looks_like_a_code(end[j]) and not any(f.computed for f, _ in schema.encoder.covariates[j].parts):
                found[schema.encoder.names[j]] = dense(x[:, [j]])[:, 0]
    return {name: values for name, values in found.items() if np.isfinite(values).all()}


def _codes(values: Array) -> Array:
    """The rows whose value is the least or the greatest, looks like a code, and stands apart."""
    rows = np.zeros(len(values), dtype=bool)
    for end in filter(_looks_like_a_code, (values.min(), values.max())):
        if len(rest := values[values != end]) >= max(10, len(values) / 2):
            side = np.sign(end - (middle := np.median(rest)))
            rows |= (values == end) & (
                abs(end - middle) > APART * max((side * (rest - middle)).max(), bulk.spread(rest))
            )
    return rows


def _looks_like_a_code(value: float) -> bool:
    size = abs(float(value))
    is_nines = size >= 99 and bool(re.fullmatch(r"9+[789]?(\.9+|\.0)?", repr(size)))
    return is_nines or size in INTEGER_LIMITS or size >= 1e19 or (size >= 1e9 and np.log10(size).is_integer())
