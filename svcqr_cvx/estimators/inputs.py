"""How estimators read their input: roles of columns, formulas, encoding, weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, column_or_1d

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_flag, check_weights, listing
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.formula import Factor, Formula, parse_formula
from svcqr_cvx.io.table import Table, as_numbers


@dataclass(frozen=True, eq=False)
class Training:
    """The rows of positive weight, encoded. ``kept`` marks them among the rows of ``given``, the user's table."""

    table: Table
    covariates: Matrix
    y: Array
    weights: Array
    formula: Formula
    given: Table
    given_y: Array
    kept: Array

    def take(self, rows: Array) -> "Training":
        """Some of the rows, in rising order, with the encoding of all."""
        kept = np.zeros_like(self.kept)
        kept[np.flatnonzero(self.kept)[rows]] = True
        parts = {name: getattr(self, name)[rows] for name in ("covariates", "y", "weights")}
        return replace(self, table=self.table.take(rows), kept=kept, **parts)


class ReadsInput(BaseEstimator):
    formula: str | None
    _role_arguments: tuple[str, ...] = ()
    """The parameters that name columns which are not covariates, such as ``coords``."""

    @property
    def _intercept_name(self) -> str:
        name = "intercept"
        while name in self._encoder.names:
            name += "_"
        return name

    def _layout(self, table: Table) -> tuple[dict[str, list[str]], Formula]:
        """The columns named by each role argument, and the formula: by default, every other column."""
        roles = {}
        for argument in self._role_arguments:
            keys = getattr(self, argument)
            if argument == "coords" and table.geometry and (keys is None or str(keys) == "geometry"):
                keys = table.geometry
            roles[argument] = [] if keys is None else table.resolve(argument, keys)
        others = [name for name in table.names if not any(name in names for names in roles.values())]
        others = [name for name in others if name not in table.geometry]
        if self.formula is None:
            return roles, Formula(None, tuple((Factor(name),) for name in others))
        formula = parse_formula(self.formula, others)
        assert formula.response is not None
        table.resolve("formula", list(dict.fromkeys(formula.columns + formula.response.columns)))
        return roles, formula

    def _read_training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        given = Table(X)
        if not len(given):
            raise ValueError("X has no rows.")
        self._roles, formula = self._layout(given)
        if formula.response and y is not None:
            raise ValueError("The formula gives the response, so call fit(data) without y.")
        response = self._read_response(given, formula.response or y)
        weights = check_weights("sample_weight", sample_weight, len(given))
        if not (kept := weights > 0).any():
            raise ValueError("sample_weight is zero in every row. At least one weight must be non-zero.")
        table = given if kept.all() else given.take(np.flatnonzero(kept))
        self._encoder, self._response = Encoder.learn(table, formula), formula.response
        self._keep_columns(given.names, given.has_names)
        self._crs = given.crs
        covariates = self._encoder.transform(table)
        return Training(table, covariates, response[kept], weights[kept], formula, given, response, kept)

    def _keep_columns(self, names: list[str], has_names: bool) -> None:
        self._columns, self.n_features_in_ = names, len(names)
        self.__dict__.pop("feature_names_in_", None)
        if has_names:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _is_lonlat(self, table: Table, names: list[str], lonlat: Any) -> bool:
        """A geometry's coordinate system says so itself."""
        return table.is_geographic if table.crs and names == table.geometry else check_flag("lonlat", lonlat)

    def _read_points(self, points: Any, role: str) -> Table:
        """A table that has the columns of a role, from one that has them, just them, or the training layout."""
        names = self._roles[role]
        if not isinstance(points, pd.DataFrame) and np.ndim(points) < 2:
            points = (
                pd.DataFrame({names[0]: points if np.ndim(points) else [points]})
                if len(names) == 1
                else np.reshape(points, (1, -1))
            )
        table = Table(points, self._crs)
        if not table.has_names:
            if len(table.names) not in (len(names), len(self._columns)):
                raise ValueError(f"points needs the {len(names)} columns {listing(names)}; got {len(table.names)}.")
            table.rename(names if len(table.names) == len(names) else self._columns)
        return table

    def _read_response(self, table: Table, y: Any) -> Array:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        if isinstance(y, Factor):
            return as_numbers(y.values(table))
        values = column_or_1d(y, warn=True)
        if len(values) != len(table):
            raise ValueError(f"X has {len(table)} rows but y has {len(values)}.")
        return as_numbers(pd.Series(values, index=table.labels, name="y"))

    def _read_new(self, X: Any) -> Table:
        """New rows. Columns are found by name when both they and the training data had names."""
        check_is_fitted(self)
        table = Table(X, self._crs)
        if not (table.has_names and hasattr(self, "feature_names_in_")):
            if len(table.names) != self.n_features_in_:
                raise ValueError(
                    f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
            table.rename(self._columns)
        return table

    def _columns_to_predict(self) -> list[str]:
        return [*self._encoder.columns, *(name for names in self._roles.values() for name in names)]

    def _candidates(self, data: Training, varying: Any) -> Array:
        """A mask of the covariates whose effects may vary: from ``vary()``, from ``varying``, or else all."""
        if data.formula.varying:
            if varying is not None:
                raise ValueError("Give either varying or vary() in the formula, not both.")
            terms = (frozenset(factor for factor, _ in c.parts) for c in self._encoder.covariates)
            return np.array([term in data.formula.varying for term in terms], dtype=bool)
        if varying is None:
            return np.ones(len(self._encoder.names), dtype=bool)
        keys = [varying] if isinstance(varying, str) or not np.iterable(varying) else list(varying)
        names = [key if isinstance(key, str) else data.table.resolve("varying", key)[0] for key in keys]
        return self._encoder.select("varying", names)

    @property
    def _effect_names(self) -> list[str]:
        return [self._intercept_name, *self._encoder.names]
