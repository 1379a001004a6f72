"""What all estimators share: reading input, formulas, scoring and saving."""

import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_flag, check_weights
from svcqr_cvx.io.archive import write_archive
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.files import check_new_file
from svcqr_cvx.io.formula import Factor, Formula, parse_formula
from svcqr_cvx.io.table import Table, as_numbers
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Certificate, Solution
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.solving import check_solver_options, warn_unless_certified
from svcqr_cvx.tuning.parallel import serial_blas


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


class CertifiedRegressor(RegressorMixin, BaseEstimator):
    """A subclass stores its parameters and provides ``_fit``, ``_predict``, ``_loss``, ``summary`` and ``plot``;
    ``_export`` and ``_restore`` to be saved; and ``_tables`` and ``_figures`` for the command's output folder."""

    formula: str | None
    solver: str
    tol: float
    max_iter: int | None
    standardize: bool
    _role_arguments: tuple[str, ...] = ()
    """The parameters that name columns which are not covariates, such as ``coords``."""

    coef_: Array
    intercept_: float
    structure_: pd.Series

    @classmethod
    def from_formula(cls, formula: str, **params: Any) -> Self:
        """An estimator whose ``fit(data)`` takes response and covariates from a formula.

        ``"log(price) ~ baths + C(wall) + vary(age)"`` gives ``baths`` a constant effect, ``wall`` one for each
        level, and ``age`` one that may vary. Other parameters are those of the class.
        """
        return cls(formula=formula, **params)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Tune whatever was left open, solve, and certify.

        Parameters
        ----------
        X : DataFrame, array or sparse matrix
            Text and category columns become indicators of their levels.
        y : array of shape (n_samples,)
            Left out when there is a formula.
        sample_weight : array of shape (n_samples,), optional
            Multiplies each row's loss. Rows of weight zero are dropped.
        """
        # A fit that fails must not leave parts of itself mixed with an earlier one.
        before = dict(vars(self))
        try:
            check_solver_options(self.solver, self.tol, self.max_iter)
            check_flag("standardize", self.standardize)
            with serial_blas():
                self._fit(self._read_training(X, y, sample_weight))
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def predict(self, X: Any) -> Array:
        """The fitted quantile or mean of each row, on the scale of the response (after a formula's transform)."""
        table = self._read_new(X)
        return self._predict(table, self._encoder.transform(table)) if len(table) else np.empty(0)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the mean of the model's own loss, so that higher is better."""
        table = self._read_new(X)
        residual = self._read_response(table, y if y is not None else self._response) - self.predict(X)
        weights = check_weights("sample_weight", sample_weight, len(table))
        return -float(np.average(self._loss().value(residual), weights=weights))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the fit to a file that :func:`svcqr_cvx.load` reads. ``problem_`` and ``solution_`` stay behind."""
        check_is_fitted(self)
        check_new_file(Path(path), overwrite, "overwrite=True")
        write_archive(Path(path), {"estimator": type(self).__name__, "params": self._export_params(), **self._export()})

    def summary(self) -> Summary:
        raise NotImplementedError

    def _fit(self, data: Training) -> None:
        raise NotImplementedError

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        raise NotImplementedError

    def _loss(self) -> Loss:
        """The loss in the units of the response."""
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """What ``svcqr fit --out`` writes as CSV, by file stem. A named index is written too."""
        return {"coefficients": self.summary().table.rename_axis("effect")}

    def _figures(self) -> dict[str, Any]:
        """What ``svcqr fit --out`` writes as PNG, by file stem."""
        return {}

    def _keep(self, problem: Problem, solution: Solution) -> None:
        self.problem_, self.solution_ = problem, solution
        self._keep_certificate(solution.certificate, solution.solver, solution.n_iter)
        warn_unless_certified(self.certificate_, self.solver_)

    def _keep_certificate(self, certificate: Certificate, solver: str, n_iter: int) -> None:
        self.certificate_, self.objective_ = certificate, certificate.objective
        self.solver_, self.n_iter_ = solver, n_iter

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
            roles[argument] = [] if keys is None else table.resolve(argument, keys)
        others = [name for name in table.names if not any(name in names for names in roles.values())]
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
        covariates = self._encoder.transform(table)
        return Training(table, covariates, response[kept], weights[kept], formula, given, response, kept)

    def _keep_columns(self, names: list[str], has_names: bool) -> None:
        self._columns, self.n_features_in_ = names, len(names)
        self.__dict__.pop("feature_names_in_", None)
        if has_names:
            self.feature_names_in_ = np.array(names, dtype=object)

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
        table = Table(X)
        if not (table.has_names and hasattr(self, "feature_names_in_")):
            if len(table.names) != self.n_features_in_:
                raise ValueError(
                    f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
            table.rename(self._columns)
        return table

    def _columns_to_predict(self, frame: pd.DataFrame) -> list[str]:
        """The columns of ``frame`` in which a missing value rules out a prediction."""
        if not hasattr(self, "feature_names_in_"):
            return list(frame.columns)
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

    def _export_params(self) -> dict[str, Any]:
        params = {}
        for name, value in self.get_params(deep=False).items():
            try:
                params[name] = self._plain_param(name, value)
            except TypeError:
                warnings.warn(f"{name}={value!r:.80} is not saved; the loaded fit has the default.", stacklevel=3)
        return params

    def _plain_param(self, name: str, value: Any) -> Any:
        """A parameter as JSON values and arrays, or a TypeError."""
        if value is None or isinstance(value, str | int | float | np.generic):
            return value
        if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
            return [self._plain_param("", item) for item in value]
        raise TypeError(name)

    def _export(self) -> dict[str, Any]:
        """The fit as JSON values and numeric arrays. Its keys are a file format: add to them, never rename."""
        return {
            "columns": self._columns,
            "columns_named": hasattr(self, "feature_names_in_"),
            "roles": self._roles,
            "encoder": self._encoder.export(),
            "response": self._response and asdict(self._response),
            "intercept": self.intercept_,
            "coef": self.coef_,
            "structure": self.structure_.tolist(),
            "certificate": asdict(self.certificate_),
            "solver": self.solver_,
            "n_iter": self.n_iter_,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._keep_columns(state["columns"], state["columns_named"])
        self._roles, self._encoder = state["roles"], Encoder.restore(state["encoder"])
        self._response = state["response"] and Factor(**state["response"])
        self.intercept_, self.coef_ = state["intercept"], state["coef"]
        self._keep_structure(state["structure"])
        self._keep_certificate(Certificate(**state["certificate"]), state["solver"], state["n_iter"])

    def _keep_structure(self, classes: Any) -> None:
        self.structure_ = pd.Series(list(map(str, classes)), index=self._encoder.names, name="structure", dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
