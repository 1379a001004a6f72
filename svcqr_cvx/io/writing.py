"""Tables as CSV that a spreadsheet will not run."""

from typing import Any

import pandas as pd


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def csv_text(table: pd.DataFrame) -> str:
    """A named index is written too. Text that would start a formula gets an apostrophe first; numbers stay numbers."""
    table = table.reset_index(allow_duplicates=True) if any(table.index.names) else table.copy()
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(_inert))
    return table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")
