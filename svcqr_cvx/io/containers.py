"""Tables and columns of other libraries, such as polars and Arrow, in the types of pandas and NumPy."""

from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd


def as_pandas(X: Any) -> Any:
    """Whatever is no table with named columns stays as it is."""
    if isinstance(X, pd.DataFrame):
        return X
    table = nw.from_native(X, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        return X
    dates = [name for name, kind in table.schema.items() if kind == nw.Date]
    table = table.with_columns(table[name].cast(nw.Datetime("ms")) for name in dates) if dates else table
    try:
        return table.to_pandas()
    except ImportError:  # polars converts through pyarrow
        labels = [name for name, kind in table.schema.items() if kind in (nw.Categorical, nw.Enum)]
        return pd.DataFrame(table.to_dict(as_series=False)).astype(dict.fromkeys(labels, "category"))


def without_arrow(column: pd.Series) -> pd.Series:
    """Numbers and text need no converting."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "biuf":
        return column
    import pyarrow as pa

    return pa.array(column).to_pandas(date_as_object=False).set_axis(column.index).rename(column.name)


def exact_integers() -> dict[Any, Any]:
    """The types under which Arrow's whole numbers and truth values stay what they are beside nulls."""
    import pyarrow as pa

    names = [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
    kinds = {pa.type_for_alias(name.lower()): pd.api.types.pandas_dtype(name) for name in names}
    return kinds | {pa.bool_(): pd.BooleanDtype()}
