"""The rows of a comparison, with the one response on which all models are scored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.comparing.entrants import Outline, blamed, is_ours
from svcqr_cvx.io.containers import as_pandas
from svcqr_cvx.io.responses import read_response, read_trials, response_of
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.weights import read_weights
from svcqr_cvx.model.losses.families import BinomialLoss


@dataclass(frozen=True, eq=False)
class Contest:
    """The rows of positive weight and trials, which ``kept`` marks among those of ``given``, the user's table.

    Attributes
    ----------
    data, table : those rows as our models take them, with any geometry, and as columns by name
    outlines : those of our models, by name
    logged : the names of the models that fit the logarithm of ``y``
    responses : the columns that the response is made of
    taken : those, and the columns of the weights and the groups
    """

    given: Table
    given_y: Array
    kept: Array
    data: Any
    table: Table
    weights: Array
    outlines: dict[Any, Outline]
    logged: list[Any]
    responses: list[str]
    taken: list[str]

    @classmethod
    def read(cls, models: dict[Any, Any], data: Any, y: Any, sample_weight: Any, groups: Any) -> "Contest":
        data = as_pandas(data)
        if not (isinstance(data, pd.DataFrame | np.ndarray | list) or sparse.issparse(data)):
            raise ValueError(f"data must be a table, such as a DataFrame; got a {type(data).__name__}.")
        given = Table(data)
        if not len(given):
            raise ValueError("data has no rows.")
        if isinstance(y, str):
            y = given.column(given.resolve("y", y)[0])
        weights = read_weights(given, sample_weight)
        taken = [name for name in (sample_weight, groups) if isinstance(name, str)]
        outlines = _outlines(models, given, taken)
        values, logged = _one_response(_responses(outlines, given, y))
        responses = _response_columns(outlines, given, y, values)
        taken += responses
        outlines = _outlines(models, given, taken)

        kept = weights > 0
        for outline in outlines.values():
            kept &= (read_trials(given, outline.roles.get("trials", [])) > 0) | (values != 0)
        if kept.sum() < 2:
            raise ValueError(f"A comparison needs at least 2 rows of positive weight; data has {kept.sum()}.")
        rows = np.flatnonzero(kept)
        data = take_rows(data if given.geometry else given.data, rows)
        return cls(given, values, kept, data, given.take(rows), weights[kept], outlines, logged, responses, taken)

    @property
    def y(self) -> Array:
        return self.given_y[self.kept]

    @property
    def is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    def trials_of(self, outline: Outline) -> Array:
        return read_trials(self.table, outline.roles.get("trials", []))

    @property
    def trials(self) -> Array:
        """Those of the first model that has any, or else ones."""
        counted = [outline for outline in self.outlines.values() if outline.roles.get("trials")]
        return self.trials_of(counted[0]) if counted else np.ones(len(self.table))


def take_rows(data: Any, rows: Array) -> Any:
    return data.iloc[rows] if isinstance(data, pd.DataFrame) else data[rows]


def _outlines(models: dict[Any, Any], table: Table, taken: list[str]) -> dict[Any, Outline]:
    outlines = {}
    for name, model in models.items():
        if is_ours(model):
            with blamed(name):
                outlines[name] = Outline.of(model, table, taken)
    return outlines


def _responses(outlines: dict[Any, Outline], table: Table, y: Any) -> list[tuple[Any, str, Array]]:
    """The name, the spelling and the values of each model's own response, or else of ``y``."""
    answers = BinomialLoss()  # under which yes and no count as 1 and 0
    found = []
    for name, outline in outlines.items():
        if response := outline.formula.response:
            with blamed(name):
                found.append((name, response.text, response_of(table, response, y, "compare", answers)))
    if found:
        return found
    if y is None:
        raise ValueError("No model has a formula that names the response. Give y, as a column's name or as values.")
    return [(None, "y", read_response(table, y, "compare", answers))]


def _one_response(found: list[tuple[Any, str, Array]]) -> tuple[Array, list[Any]]:
    """The response that each model fits, or fits the logarithm of, and the names of those that do the latter."""
    for _, _, values in found:
        others = [(name, own) for name, _, own in found if not _agree(own, values)]
        if all((values > 0).all() and _agree(own, np.log(values)) for _, own in others):
            return values, [name for name, _ in others]
    spelt = ", ".join(f"{name!r} fits {text}" for name, text, _ in found)
    raise ValueError(f"The models have different responses, so their losses cannot be compared: {spelt}.")


def _agree(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=1e-9, atol=0)


def _response_columns(outlines: dict[Any, Outline], table: Table, y: Any, values: Array) -> list[str]:
    """Those that the formulas or ``y`` name, and any copy of the response."""
    factors = [outline.formula.response for outline in outlines.values()]
    names = [name for factor in factors if factor for name in factor.columns]
    if (own := getattr(y, "name", None)) in table.names and _is_made_from(table.column(str(own)), y):
        names.append(str(own))
    if table.has_names:
        for name in table.names:
            column = table.column(name)
            if column.dtype.kind in "biuf" and np.array_equal(column.to_numpy(float, na_value=np.nan), values):
                names.append(name)
    return [name for name in dict.fromkeys(names) if name in table.names]


def _is_made_from(column: pd.Series, y: Any) -> bool:
    """Whether ``y`` is the column, its log or the like. The name alone does not say: x + noise bears that of x."""
    values = np.asarray(y)
    if column.dtype.kind not in "biuf" or values.dtype.kind not in "biuf":
        return True
    steps = np.diff(values.astype(float)[np.argsort(column.to_numpy(float, na_value=np.nan))])
    return bool((steps >= 0).all() or (steps <= 0).all())
