"""Labels as text, and how those of new rows are found among a fit's, whatever type they came as."""

import contextlib
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing

PLAIN_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
TRUTH = {"true": 1, "false": 0}
_ISO_TIME = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:.*)?"


def labelled(column: pd.Series) -> tuple[Array, list[str]]:
    """Codes and their labels in sorted order, as text, so that 1995, 1995.0 and "1995" are one level."""
    codes, values = pd.factorize(column, sort=True)
    if (codes < 0).any():
        rows = listing(column.index[codes < 0].tolist())
        raise ValueError(f"The column {column.name!r} has a missing value (NaN) in row {rows}.")
    return codes, list(map(label_of, values.tolist()))


def label_of(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def meaning(label: str) -> object:
    """The number, truth value or time that a label spells, or else the label."""
    return Decimal(label) if re.fullmatch(PLAIN_NUMBER, label) else meaning_as_text(label)


def meaning_as_text(label: str) -> object:
    """The same for text, of whose numbers only whole ones lose their leading zeros. 1.10 is another code than 1.1."""
    if re.fullmatch("[0-9]+", label):
        return Decimal(label)
    if re.fullmatch(_ISO_TIME, label):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(label)
    return TRUTH.get(label.lower(), label)


def found_among(known: Sequence[str], column: pd.Series) -> Array:
    """The position of each row's label, or −1."""
    codes, labels = labelled(column)
    return positions_among(known, labels, is_text(column))[codes]


def is_text(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return pd.api.types.infer_dtype(values) == "string"


def positions_among(known: Sequence[str], labels: Sequence[str], are_text: bool = False) -> Array:
    """Of each label, or −1. One that is not known itself is the known one with its meaning, if just one has it.

    So 7 finds "007", and a date finds its ISO text.
    """
    found = pd.Index(known, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if len(lacking := np.flatnonzero(found < 0)):
        key = meaning_as_text if are_text else meaning
        positions = by_meaning(known, key)
        for k in lacking.tolist():
            if len(alike := positions.get(key(labels[k]), [])) == 1:
                found[k] = alike[0]
    return found


def by_meaning(labels: Sequence[str], key: Callable[[str], object] = meaning) -> dict[object, list[int]]:
    """The positions of those that have each."""
    positions = dict[object, list[int]]()
    for position, label in enumerate(labels):
        positions.setdefault(key(label), []).append(position)
    return positions
