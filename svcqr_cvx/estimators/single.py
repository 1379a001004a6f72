"""What an estimator of one quantile or mean must provide, and the state that all of them keep."""

import copy
import warnings
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_option
from svcqr_cvx.estimators.inputs import ReadsInput, Training
from svcqr_cvx.estimators.losses import judging_loss
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.formula import Factor
from svcqr_cvx.io.problems import export_loss, restore_loss
from svcqr_cvx.io.table import Table
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Certificate, Coefs, Solution
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.solving import SEARCH_TOL, warn_unless_certified
from svcqr_cvx.tuning.cross_validation import CrossValidation, Foldable
from svcqr_cvx.tuning.folds import Split, given_folds, is_fold_count, random_folds, row_units


class SingleFit(ReadsInput):
    """A subclass stores its parameters and overrides the methods that raise NotImplementedError.

    ``_fit`` declares, tunes and solves, and ends in :meth:`_keep`. ``_read`` turns any coefficients of that problem
    into results, so that joint quantiles and bootstraps can put theirs through it too.
    """

    quantile: Any
    solver: str
    tol: float
    max_iter: int | None
    standardize: bool
    n_jobs: int | None
    random_state: int | None
    verbose: bool

    coef_: Array
    intercept_: Any
    structure_: pd.Series
    cv_results_: pd.DataFrame | None
    _n_rows: int
    _loss: Loss
    """In the units of the response."""
    _levels: tuple[str, ...] = ("alpha",)
    """The parameters that tuning chooses. Each has a fitted twin whose name ends in an underscore."""
    _plots: tuple[str, ...] = ("effect",)
    _quiet = False
    _data: Training | None = None

    def _fit(self, data: Training) -> None:
        raise NotImplementedError

    def _read(self, coefs: Coefs) -> None:
        raise NotImplementedError

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        raise NotImplementedError

    def _effects_at(self, points: Any) -> pd.DataFrame:
        raise ValueError(f"The effects of a {type(self).__name__} do not vary: they are in coef_.")

    def _places(self) -> pd.DataFrame | None:
        """The points at which varying effects are drawn and exported."""
        return None

    def _title(self) -> str:
        raise NotImplementedError

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        """Facts, further columns and notes for the summary."""
        raise NotImplementedError

    def _panels(self, kind: str, effects: Any, margins: pd.DataFrame | None) -> list[Panel]:
        """``margins`` holds the half-widths of bands at :meth:`_places`."""
        raise NotImplementedError

    def _row_sites(self) -> Sites | None:
        """The sites of the training rows, for a model that has any."""
        return None

    def _units(self, data: Training) -> Array:
        """Numbers the independent parts of the data, which folds and bootstraps keep whole."""
        places = [data.table.numbers(self._roles["coords"])] if self._roles.get("coords") else []
        return row_units(data.covariates, data.y, *places)

    def _splits(self, data: Training, units: Array) -> list[Split]:
        cv = getattr(self, "cv", 5)
        if is_fold_count(cv):
            return random_folds(units, cv, self.random_state)
        return given_folds(cv, data.given.data, data.given_y, data.kept, units)

    def _search(self, data: Training, model: Foldable) -> CrossValidation:
        units, loss = self._units(data), judging_loss(self._loss)
        return CrossValidation(
            model, self._splits(data, units), units, loss, self._solver_options, self.n_jobs, self.verbose
        )

    @property
    def _solver_options(self) -> tuple[str, float, int | None]:
        return self.solver, self.tol, self.max_iter

    def _warn(self, message: str | None) -> None:
        if message and not self._quiet:
            warnings.warn(message, UserWarning, stacklevel=4)

    def _keep(self, problem: Problem, solution: Solution) -> None:
        self.problem_, self.solution_ = problem, solution
        self._keep_certificate(solution.certificate, solution.solver, solution.n_iter)
        warn_unless_certified(self.certificate_, self.solver_)
        self._read(solution.coefs)

    def _keep_certificate(self, certificate: Certificate, solver: str, n_iter: int) -> None:
        self.certificate_, self.objective_ = certificate, certificate.objective
        self.solver_, self.n_iter_ = solver, max(n_iter, 1)

    def _keep_structure(self, classes: Any, intercept_varies: bool = False) -> None:
        self.structure_ = pd.Series(list(map(str, classes)), index=self._encoder.names, name="structure", dtype=object)
        self._intercept_varies = bool(intercept_varies)

    def _varying_names(self) -> list[str]:
        return [self._intercept_name] * self._intercept_varies + list(
            self.structure_.index[self.structure_ == "varying"]
        )

    def _drawn_names(self) -> list[str]:
        """The columns of :meth:`_effects_at` that get bands, and that are drawn by default."""
        return self._varying_names()

    def _chosen_effects(self, effects: Any, valid: Any) -> list[str]:
        if effects is None:
            return [name for name in self._drawn_names() if name in valid] or list(valid)[:1]
        return [check_option("effects", name, valid) for name in ([effects] if isinstance(effects, str) else effects)]

    def _frozen(self) -> dict[str, Any]:
        """The parameters that give this fit without a search."""
        return {name: getattr(self, f"{name}_") for name in self._levels}

    def _twin(self, **params: Any) -> Self:
        """An estimator with this one's encoding and tuning, to be fitted to other rows or at another quantile."""
        twin = copy.copy(self)
        twin.__dict__.update(self._frozen(), solver="auto", max_iter=None, n_jobs=1, verbose=False, _quiet=True)
        twin.__dict__.update(params, tol=max(self.tol, SEARCH_TOL), _known={}, _data=None)
        return twin

    def _export_params(self) -> dict[str, Any]:
        params = {}
        for name, value in self.get_params(deep=False).items():
            try:
                params[name] = self._plain_param(name, value)
            except TypeError:
                self._warn(f"{name}={value!r:.80} is not saved; the loaded fit has the default.")
        return params

    def _plain_param(self, name: str, value: Any) -> Any:
        """A parameter as JSON values and arrays, or a TypeError."""
        if value is None or isinstance(value, str | int | float | np.generic):
            return value
        if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
            return [self._plain_param("", item) for item in value]
        raise TypeError(name)

    @classmethod
    def _revived_params(cls, params: dict[str, Any]) -> dict[str, Any]:
        """The inverse of :meth:`_plain_param`."""
        return params

    def _export_shared(self) -> dict[str, Any]:
        """The fit as JSON values and numeric arrays. Its keys are a file format: add to them, never rename."""
        return {
            "columns": self._columns,
            "columns_named": hasattr(self, "feature_names_in_"),
            "crs": self._crs,
            "roles": self._roles,
            "encoder": self._encoder.export(),
            "response": self._response and asdict(self._response),
            "intercept": self.intercept_,
            "coef": self.coef_,
            "structure": self.structure_.tolist(),
            "intercept_varies": self._intercept_varies,
            "certificate": asdict(self.certificate_),
            "solver": self.solver_,
            "n_iter": self.n_iter_,
            "n_rows": self._n_rows,
        }

    def _restore_shared(self, state: dict[str, Any]) -> None:
        self._keep_columns(state["columns"], state["columns_named"])
        self._roles, self._encoder, self._crs = state["roles"], Encoder.restore(state["encoder"]), state["crs"]
        self._response = state["response"] and Factor(**state["response"])
        self.intercept_, self.coef_, self._n_rows = state["intercept"], state["coef"], state["n_rows"]
        self._keep_structure(state["structure"], state["intercept_varies"])
        self._keep_certificate(Certificate(**state["certificate"]), state["solver"], state["n_iter"])

    def _export(self) -> dict[str, Any]:
        """What one level adds to :meth:`_export_shared`."""
        return {
            "loss": export_loss(self._loss) if self._loss.built_in else {"kind": "own", "name": str(self._loss)},
            "levels": {name: getattr(self, f"{name}_") for name in self._levels},
            "cv_results": None if self.cv_results_ is None else self.cv_results_.to_dict("list"),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._loss = restore_loss(state["loss"])
        self.__dict__.update({f"{name}_": state["levels"][name] for name in self._levels})
        self.cv_results_ = state["cv_results"] and pd.DataFrame(state["cv_results"])
