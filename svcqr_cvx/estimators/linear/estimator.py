"""The estimator of Man, Pan, Tan and Zhou's penalised, convolution-smoothed quantile regression."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_flag, check_grid, check_number, check_option, check_weights
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.linear.declaration import COEF, CONCAVITY, INTERCEPT, LinearModel
from svcqr_cvx.estimators.losses import choose_loss, describe_loss, error_scale, unit_bandwidth
from svcqr_cvx.estimators.scaling import Scaling, as_counts, collinearity, weighted_quantile
from svcqr_cvx.estimators.selected import SelectingRegressor
from svcqr_cvx.io.table import Table
from svcqr_cvx.linalg.column_space import WIDEST_GRAM, column_norms
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.separable import Parts
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.report.lines import Line, Lines
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import is_fold_count
from svcqr_cvx.tuning.parallel import serial_blas

PENALTIES = ["lasso", "elastic_net", "group", "sparse_group", "scad", "mcp", "none"]
CONCAVE_NOTE = (
    "This penalty is not convex. The certificate is that of the last convex step, and proves no global optimum."
)


class SmoothedQuantileRegressor(SelectingRegressor):
    """Linear quantile regression with a smoothed or exact check loss, and a penalty that selects.

    Minimises (1/n) Σ ℓ(yᵢ − b₀ − xᵢ'β) + P(β), where ℓ is the check loss convolved with a kernel.

    Parameters
    ----------
    quantile : float or list of float
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
    bandwidth : float, optional
        In the units of the response; 0 gives the exact check loss. By default max(0.05, √(τ(1−τ)) (log p / n)^¼),
        and with ``standardize`` that times a robust scale of the errors.
    penalty : {"lasso", "elastic_net", "group", "sparse_group", "scad", "mcp", "none"}
    alpha : float, list of float or None
        A value, a grid to cross-validate, or None for an automatic grid.
    l1_ratio : float
        The elastic net is alpha (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖²).
    groups : list, optional
        One label for each covariate. By default the indicators of a categorical column form a group.
    penalty_weights : list of float, optional
        One for each covariate, on its absolute value. Zero leaves it unpenalised.
    group_weights : list of float, optional
        One for each group, in sorted order of the labels. By default the square root of its size.
    adaptive : bool
        Divide the weights by the size of the coefficients in a pilot fit.
    concavity : float, optional
        The a of SCAD (3.7) or the γ of MCP (3).
    cv : int, splitter or list of (train, test)
    selection : {"min", "1se"}
        The lowest held-out check loss, or the largest alpha within one standard error of it.
    n_alphas : int
    solver : {"auto", "lamm", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_, intercept_, structure_, objective_, certificate_, solver_, n_iter_, problem_, solution_
    alpha_, bandwidth_ : those of the final fit
    cv_results_ : DataFrame with one row per alpha, or None
    path_ : DataFrame of the coefficients at each alpha of the grid, or None. It is solved when first read.

    Notes
    -----
    ``plot`` draws the kinds "coefficient", "path" and "tuning". ``errors`` may be "sandwich" (the default), "ker"
    (quantreg's, for the exact loss) or "bootstrap". For SCAD and MCP the certificate is that of the last convex step.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, coef = sv.datasets.make_linear(300, 40, random_state=0)
    >>> model = sv.SmoothedQuantileRegressor().fit(X, y)
    >>> bool((model.structure_[coef.iloc[1:] != 0] == "constant").all())
    True
    """

    _plots = ("coefficient", "path")
    _error_methods = ("sandwich", "ker", "bootstrap")

    def __init__(
        self,
        quantile: Any = 0.5,
        *,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        penalty: str | None = "lasso",
        alpha: Any = None,
        l1_ratio: float = 0.5,
        groups: Any = None,
        penalty_weights: Any = None,
        group_weights: Any = None,
        adaptive: bool = False,
        concavity: float | None = None,
        cv: Any = 10,
        selection: str = "min",
        n_alphas: int = 50,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
        formula: str | None = None,
    ) -> None:
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.penalty = penalty
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.groups = groups
        self.penalty_weights = penalty_weights
        self.group_weights = group_weights
        self.adaptive = adaptive
        self.concavity = concavity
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
        if data.formula.varying:
            raise ValueError("formula has a vary(), but the effects of a linear model are constant.")
        alphas = check_grid("alpha", self.alpha)
        model = self._declare(data, unpenalised=alphas is not None and not alphas.any())
        self._loss, self.bandwidth_ = model.loss, getattr(model.loss, "bandwidth", 0.0)
        self.cv_results_ = self._support = None
        self._declared = model, self._solver_options
        if not model.penalty:
            alphas = np.zeros(1)
        elif alphas is None:
            depth = 1e-2 if as_counts(data.weights).sum() < 5 * len(model.names) else 1e-3
            alphas = 1.001 * model.zeroing_alpha() * np.geomspace(1, depth, self.n_alphas)
        self.alpha_ = float(alphas[0])
        if len(alphas) > 1:
            self.alpha_, self.cv_results_ = self._search(data, model).choose_alpha(alphas, self.selection)
        solver, steps = PathSolver(*self._solver_options), list[tuple[Problem, Solution]]()

        def solve(problem: Problem) -> Coefs:
            steps.append((problem, solver.solve(problem, steps[-1][1] if steps else None)))
            return steps[-1][1].coefs

        model.minimise(self.alpha_, solve)
        self._whole = steps[-1][0]
        if self._whole.terms[1].is_plain:
            self._warn(collinearity(self._whole.free_space, self._effect_names))
        self._keep(*steps[-1])

    @cached_property
    def path_(self) -> pd.DataFrame | None:
        if self.cv_results_ is None:
            return None
        (model, options), alphas = self._declared, self.cv_results_["alpha"]
        with serial_blas():
            path = model.path(alphas.tolist(), PathSolver(*options))[1:].T / self._scaling.scale
        return pd.DataFrame(path, pd.Index(alphas), self._encoder.names)

    def _declare(self, data: Training, unpenalised: bool) -> LinearModel:
        penalty = check_option("penalty", self.penalty or "none", PENALTIES)
        check_option("selection", self.selection, ["min", "1se"])
        check_count("n_alphas", self.n_alphas, minimum=2)
        is_fold_count(self.cv)
        if check_number("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, got {self.l1_ratio!r}.")
        concavity = CONCAVITY.get(penalty, 3.0) if self.concavity is None else check_number("concavity", self.concavity)
        if concavity <= 1 + (penalty == "scad"):
            raise ValueError(f"concavity must exceed 2 for SCAD and 1 for MCP, got {concavity!r}.")
        self._scaling, names = Scaling.learn(data.covariates, data.weights, self.standardize), self._encoder.names
        self._y_centre = weighted_quantile(data.y, 0.5, data.weights) if self.standardize else 0.0
        self._centred, x = not sparse.issparse(data.covariates), self._scaling.apply(data.covariates)
        self._is_idle, kind = column_norms(x) == 0, None if unpenalised or penalty == "none" or not names else penalty
        model = LinearModel(
            x, data.y - self._y_centre, data.weights, CheckLoss(), tuple(names), kind, self._penalty_parts()
        )
        width, scale = len(names), 1.0
        if self.bandwidth is None and not kind and width <= WIDEST_GRAM:
            width = model.unpenalised.free_space.whitener.shape[1] - 1  # collinear columns add nothing to the fit
        if self.standardize and (self.bandwidth is None or kind in ("elastic_net", *CONCAVITY)):
            scale = error_scale(lambda loss: replace(model, loss=loss).for_pilot(), model.y, data.weights, width)
        loss = choose_loss(
            "smoothed",
            self.quantile,
            self.kernel,
            self.bandwidth,
            lambda: scale * unit_bandwidth(self.quantile, width, data.weights),
        )
        adaptive = check_flag("adaptive", self.adaptive)
        return replace(model, loss=loss, l1_ratio=self.l1_ratio, concavity=concavity, adaptive=adaptive, y_scale=scale)

    def _penalty_parts(self) -> Parts:
        term_of, distinct = pd.factorize(
            np.array([covariate.term for covariate in self._encoder.covariates], dtype=object)
        )

        def per_covariate(name: str, values: Any) -> Array:
            values = np.asarray(values)
            if values.shape not in (term_of.shape, distinct.shape):
                raise ValueError(
                    f"{name} must hold one value for each of {len(distinct)} covariates, got shape {values.shape}."
                )
            return values if len(values) == len(term_of) else values[term_of]

        groups = term_of if self.groups is None else pd.factorize(per_covariate("groups", self.groups), sort=True)[0]
        if (groups < 0).any():
            raise ValueError("groups has a missing label.")
        sizes = np.bincount(groups)
        single = None if self.penalty_weights is None else per_covariate("penalty_weights", self.penalty_weights)
        joint = (
            np.sqrt(sizes)
            if self.group_weights is None
            else check_weights("group_weights", self.group_weights, len(sizes))
        )
        return Parts(check_weights("penalty_weights", single, len(term_of)), groups, joint)

    def _read(self, coefs: Coefs) -> None:
        coefs = self._expanded(coefs)
        beta = np.where(self._is_idle, 0.0, coefs[COEF])
        self.intercept_, self.coef_ = self._scaling.original(coefs[INTERCEPT][0] + self._y_centre, beta, self._centred)
        self._keep_structure(np.where(self.coef_ != 0, "constant", "zero").tolist())

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        return self.intercept_ + covariates @ self.coef_

    def _frozen(self) -> dict[str, Any]:
        return super()._frozen() | {"bandwidth": self.bandwidth_}

    def _title(self) -> str:
        return f"Linear regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        facts = {"Penalty": f"{self.penalty}, alpha {self.alpha_:.4g}" if self.alpha_ else "none"}
        return facts, None, [CONCAVE_NOTE] * (self.penalty in CONCAVITY and bool(self.alpha_))

    def _panels(self, kind: str, effects: Any, margins: pd.DataFrame | None) -> list[Panel]:
        if (path := self.path_) is None:
            raise ValueError("There is no path, since alpha was a single value.")
        path = path[path.columns[path.any()] if effects is None else self._chosen_effects(effects, path.columns)]
        named = path.loc[self.alpha_].abs().nlargest(10).index
        lines = [Line(path.index.to_numpy(), path[name].to_numpy(), label=name * (name in named)) for name in path]
        return [Lines("", lines, "alpha", "coefficient", log=True, chosen=self.alpha_)]

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"path": None if self.path_ is None else self.path_.to_numpy()}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.bandwidth_, self.path_ = getattr(self._loss, "bandwidth", 0.0), None
        if self.cv_results_ is not None:
            self.path_ = pd.DataFrame(state["path"], pd.Index(self.cv_results_["alpha"]), self._encoder.names)
