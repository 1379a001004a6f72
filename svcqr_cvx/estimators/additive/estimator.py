"""The estimator of the fused additive model of Man, Pan, Tan and Zhou."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_grid, check_option
from svcqr_cvx.estimators.additive.declaration import INTERCEPT, AdditiveModel, levels_of
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.losses import choose_loss, describe_loss, error_scale, unit_bandwidth
from svcqr_cvx.estimators.scaling import Scaling, collinearity, robust_scale, weighted_quantile, with_intercept
from svcqr_cvx.geometry.steps import nearest_value
from svcqr_cvx.io.table import Table
from svcqr_cvx.linalg.column_space import ColumnSpace, dense
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.report.lines import Line, Lines
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import is_fold_count

SMALLEST_ALPHA, MOST_PLACES = 1e-2, 400


class FusedAdditiveRegressor(CertifiedRegressor):
    """A sum of step functions, one for each covariate, whose jumps are chosen by the data.

    Minimises (1/n) Σ ℓ(yᵢ − b₀ − Σⱼ θⱼ(xᵢⱼ)) + alpha Σⱼ TV(θⱼ), where each θⱼ has mean zero over the rows. A new value
    takes the level of the nearest one seen in training.

    Parameters
    ----------
    loss : {"smoothed", "check", "squared"}
    quantile : float or list of float
    kernel, bandwidth
        Of the smoothed loss, as in :class:`SmoothedQuantileRegressor`.
    alpha : float, list of float or None
        A value, a grid to cross-validate, or None for an automatic grid.
    cv : int, splitter or list of (train, test)
    selection : {"min", "1se"}
    n_alphas : int
    solver : {"auto", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_ : the least-squares slope of each step function over the rows; ``coef_at`` gives the functions themselves
    structure_ : "zero" for a flat function, "constant" for a covariate with two values, and otherwise "varying"
    steps_ : dict from covariate to a Series of levels, indexed by its distinct values
    intercept_, alpha_, bandwidth_, cv_results_, objective_, certificate_, solver_, n_iter_, problem_, solution_

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_additive(300, 4, random_state=0)
    >>> model = sv.FusedAdditiveRegressor(alpha=0.02).fit(X, y)
    >>> model.structure_["x1"], model.certificate_.certified
    ('varying', True)
    """

    def __init__(
        self,
        loss: str = "smoothed",
        *,
        quantile: Any = 0.5,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        alpha: Any = None,
        cv: Any = 5,
        selection: str = "min",
        n_alphas: int = 20,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
        formula: str | None = None,
    ) -> None:
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.alpha = alpha
        self.cv = cv
        self.selection = selection
        self.n_alphas = n_alphas
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.formula = formula

    def _fit(self, data: Training) -> None:
        check_option("selection", self.selection, ["min", "1se"])
        check_count("n_alphas", self.n_alphas, minimum=2)
        is_fold_count(self.cv)
        alphas, model = check_grid("alpha", self.alpha), self._declare(data)
        self._loss, self.bandwidth_ = model.loss, getattr(model.loss, "bandwidth", 0.0)
        if alphas is None:
            alphas = 1.001 * model.zeroing_alpha() * np.geomspace(1, SMALLEST_ALPHA, self.n_alphas)
        self.alpha_, self.cv_results_ = float(alphas[0]), None
        if len(alphas) > 1:
            self.alpha_, self.cv_results_ = self._search(data, model).choose_alpha(alphas, self.selection)
        self._values, self._masses, problem = model.values, model.masses, model.problem(self.alpha_)
        self._keep(problem, PathSolver(*self._solver_options).solve(problem))

    def _declare(self, data: Training) -> AdditiveModel:
        x, weights, names = dense(data.covariates), data.weights, self._encoder.names
        if (width := len(names)) < len(x):
            space = ColumnSpace(with_intercept(Scaling.learn(x, weights).apply(x)))
            self._warn(collinearity(space, self._effect_names))
            width = space.whitener.shape[1] - 1
        self._y_centre = weighted_quantile(data.y, 0.5, weights) if self.standardize else 0.0
        model = AdditiveModel(x, data.y - self._y_centre, weights, CheckLoss(), names)

        def bandwidth() -> float:
            scale = (
                error_scale(lambda loss: replace(model, loss=loss).template, model.y, weights, 1)
                if self.standardize
                else 1.0
            )
            return scale * unit_bandwidth(self.quantile, width, weights)

        loss = choose_loss(self.loss, self.quantile, self.kernel, self.bandwidth, bandwidth)
        return replace(model, loss=loss, y_scale=robust_scale(data.y, weights) if self.standardize else 1.0)

    def _read(self, coefs: Coefs) -> None:
        steps = levels_of(coefs, self._encoder.names)
        self.intercept_, self.coef_ = float(coefs[INTERCEPT][0] + self._y_centre), np.zeros(len(steps))
        for j, (values, mass, step) in enumerate(zip(self._values, self._masses, steps, strict=True)):
            if step.any():
                centred = values - np.average(values, weights=mass)
                self.coef_[j] = (mass * centred) @ step / (mass @ centred**2)
        self._keep_steps(self._values, steps)
        self._keep_structure("zero" if not s.any() else "constant" if len(s) == 2 else "varying" for s in steps)

    def _keep_steps(self, values: list[Array], steps: list[Array]) -> None:
        self.steps_ = {
            name: pd.Series(s, v, name=name) for name, v, s in zip(self._encoder.names, values, steps, strict=True)
        }

    def _levels_at(self, covariates: Matrix) -> Array:
        columns = zip(self.steps_.values(), dense(covariates).T, strict=True)
        levels = [step.to_numpy()[nearest_value(step.index.to_numpy(), column)] for step, column in columns]
        return np.array(levels).reshape(len(levels), covariates.shape[0]).T

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        return self.intercept_ + self._levels_at(covariates).sum(axis=1)

    def _effects_at(self, points: Any) -> pd.DataFrame:
        names = self._encoder.names
        if isinstance(points, pd.DataFrame) and list(points.columns) == names:
            return pd.DataFrame(self._levels_at(Table(points).numbers(names)), points.index, names)
        table = self._read_new(points)
        return pd.DataFrame(self._levels_at(self._encoder.transform(table)), table.labels, names)

    def _places(self) -> pd.DataFrame:
        """Each covariate's distinct values in rising order, thinned or repeated to one length."""
        length = min(max((len(step) for step in self.steps_.values()), default=1), MOST_PLACES)
        return pd.DataFrame(
            {k: s.index[np.linspace(0, len(s) - 1, length).round().astype(int)] for k, s in self.steps_.items()}
        )

    def _drawn_names(self) -> list[str]:
        return list(self.structure_.index[self.structure_ != "zero"])

    def _frozen(self) -> dict[str, Any]:
        return super()._frozen() | {"bandwidth": self.bandwidth_}

    def _title(self) -> str:
        return f"Fused additive regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        rows = {name: (np.count_nonzero(np.diff(step)), step.min(), step.max()) for name, step in self.steps_.items()}
        columns = pd.DataFrame.from_dict(rows, orient="index", columns=["jumps", "lowest", "highest"], dtype=float)
        return self._penalties_fact(), columns, ["coef is the average slope of each step function."]

    def _panels(self, kind: str, effects: Any, margins: pd.DataFrame | None) -> list[Panel]:
        if not self.steps_:
            return self._picture("coefficient", None, False)
        places, panels = self._places(), list[Panel]()
        for name in self._chosen_effects(effects, list(self.steps_)):
            x, margin = self.steps_[name].index.to_numpy(), None
            if margins is not None and name in margins:
                margin = np.interp(x, places[name], margins[name])
            panels.append(Lines("", [Line(x, self.steps_[name].to_numpy(), margin)], name, steps=True))
        return panels

    def _export(self) -> dict[str, Any]:
        return super()._export() | {
            "steps": [[step.index.to_numpy(), step.to_numpy()] for step in self.steps_.values()]
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.bandwidth_ = getattr(self._loss, "bandwidth", 0.0)
        self._keep_steps([values for values, _ in state["steps"]], [step for _, step in state["steps"]])
