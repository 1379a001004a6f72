"""Tables as CSV that a spreadsheet will not run, and with no more digits than a large one needs."""

from typing import Any

import numpy as np
import pandas as pd

MOST_EXACT, DIGITS = 50_000, 6
"""A table of more cells is rounded to this many significant digits."""


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def csv_text(table: pd.DataFrame) -> str:
    """A named index is written too. Text that would start a formula gets an apostrophe first; numbers stay numbers."""
    table = table.reset_index(allow_duplicates=True) if any(table.index.names) else table.copy()
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(_inert))
    return table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def rounded_if_large(table: pd.DataFrame) -> pd.DataFrame:
    """Of a table of floats."""
    if table.size <= MOST_EXACT:
        return table
    values = table.to_numpy(float)
    with np.errstate(all="ignore"):
        powers = DIGITS - 1 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(powers, 0), 10 ** np.maximum(-powers, 0)
        rounded = np.round(values * up / down) * down / up
    return pd.DataFrame(np.where(np.isfinite(rounded), rounded, values), table.index, table.columns)
