"""The estimator of Lu, Zhang, Wang and Ran's TV-Select, at the mean or at any quantile."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_flag, check_grid, check_number, check_option, listing
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.losses import choose_loss, describe_loss, error_scale, unit_bandwidth
from svcqr_cvx.estimators.scaling import (
    Scaling,
    as_counts,
    collinearity,
    robust_scale,
    weighted_quantile,
    with_intercept,
)
from svcqr_cvx.estimators.selected import SelectingRegressor
from svcqr_cvx.estimators.time.declaration import CONSTANT, CURVES, INTERCEPT, Levels, TimeModel
from svcqr_cvx.estimators.time.rule import Grids, Scorer, by_cross_validation, by_ebic, tune
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.inference.refit import Support
from svcqr_cvx.io.table import Table, as_times
from svcqr_cvx.linalg.column_space import ColumnSpace, column_norms, dense
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.report.lines import Line, Lines
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import is_fold_count, row_units


class TimeVaryingRegressor(SelectingRegressor):
    """Regression on repeated measurements, in which each effect is zero, constant or a smooth curve in time.

    Minimises (1/2n) ‖y − b₀ − Xμ − Σₖ Zₖθₖ‖² + alpha Σ wₖ‖θₖ‖ + smoothness Σ θₖ'Ωθₖ + alpha_constant Σ vⱼ|μⱼ|, or the
    same with the mean of a quantile loss. Beyond the observed times each curve stays at its last value.

    Parameters
    ----------
    time : str or int
        The column of numbers or dates.
    subject : str or int, optional
        The column that tells subjects apart. Without it every row is its own.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    loss : {"squared", "check", "smoothed"}
    quantile : float or list of float
    kernel, bandwidth
        Of the smoothed loss, as in :class:`SmoothedQuantileRegressor`.
    n_basis : int, optional
        B-splines for each curve. By default 8 to 12 by the number of rows, and no more than there are distinct times.
    alpha, smoothness, alpha_constant : float, list of float or None
        A value, a grid to search, or None for an automatic grid. With ``alpha=0``, None means 0 for the last.
    roughness : {"exact", "differences"}
        Ω integrates the squared second derivative, or sums squared second differences of the coefficients.
    adaptive : bool
        Take wₖ and vⱼ from a pilot fit. Otherwise they are 1, as in the paper.
    varying_intercept : bool
        Let the intercept have a curve too.
    demean : bool
        Subtract each subject's mean from the response and from every column of the design.
    refit : bool
        Fit the selected effects again without the selection penalties.
    threshold : float, optional
        With ``alpha_constant=0``, a constant effect counts as zero up to this size on the scale of the fit. By
        default the paper's √(log p / n), and with ``standardize`` that times the scale of the residuals.
    criterion : {"cv", "ebic"}
    cv : int, splitter or list of (train, test)
        A number of folds keeps subjects whole.
    selection : {"sparse", "min"}
        The smallest model within a standard error of the lowest held-out loss, or the lowest.
    n_alphas : int
    solver : {"auto", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_, intercept_ : each effect's average over time
    alpha_, smoothness_, alpha_constant_, n_basis_ : those of the final fit
    structure_, cv_results_, objective_, certificate_, solver_, n_iter_, problem_, solution_

    Notes
    -----
    ``errors`` may be "cluster" (the default) or "bootstrap". Both take subjects as independent.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_longitudinal("A", 100, 5, 20, random_state=0)
    >>> model = sv.TimeVaryingRegressor(time="t", subject="id").fit(X, y)
    >>> model.structure_[["x1", "x7", "x20"]].tolist()
    ['varying', 'constant', 'zero']
    """

    _role_arguments = ("time", "subject")
    _levels = Levels._fields
    _error_methods = ("cluster", "bootstrap")
    _keeps_roughness = True

    def __init__(
        self,
        time: Any = None,
        subject: Any = None,
        varying: Any = None,
        *,
        loss: str = "squared",
        quantile: Any = 0.5,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        n_basis: int | None = None,
        alpha: Any = None,
        smoothness: Any = None,
        alpha_constant: Any = None,
        roughness: str = "exact",
        adaptive: bool = True,
        varying_intercept: bool = True,
        demean: bool = False,
        refit: bool = False,
        threshold: float | None = None,
        criterion: str = "cv",
        cv: Any = 5,
        selection: str = "sparse",
        n_alphas: int = 12,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
        formula: str | None = None,
    ) -> None:
        self.time = time
        self.subject = subject
        self.varying = varying
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.n_basis = n_basis
        self.alpha = alpha
        self.smoothness = smoothness
        self.alpha_constant = alpha_constant
        self.roughness = roughness
        self.adaptive = adaptive
        self.varying_intercept = varying_intercept
        self.demean = demean
        self.refit = refit
        self.threshold = threshold
        self.criterion = criterion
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
        self._check_params()
        grids = Grids(*(check_grid(name, getattr(self, name)) for name in Grids._fields))
        model = self._model = self._declare(data)
        self._loss, self._splines, self.n_basis_, self._support = model.loss, model.splines, model.splines.size, None
        self._removed = np.array(model.names, dtype=object)[model.removed].tolist()
        self._warn(self._removal_note())

        @cache
        def scorer() -> Scorer:
            if self.criterion == "ebic":
                return by_ebic(model, PathSolver(*self._solver_options))
            return by_cross_validation(self._search(data, model), self.selection == "sparse")

        levels, self.cv_results_ = tune(model, grids, self.n_alphas, scorer)
        self.alpha_, self.smoothness_, self.alpha_constant_ = levels
        problem = self._whole = model.problem(levels)
        if not levels.alpha_constant:
            kept = np.flatnonzero(~model.removed)
            names = [self._intercept_name, *(model.names[j] for j in kept)]
            self._warn(collinearity(ColumnSpace(with_intercept(model.columns[:, kept])), names))
        solution = PathSolver(*self._solver_options).solve(problem)
        if self.refit:
            self._support = Support(problem, solution.coefs, smooth=True)
            problem, solution = self._support.problem, PathSolver(*self._solver_options).solve(self._support.problem)
        self._keep(problem, solution)

    def _check_params(self) -> None:
        if len(self._roles["time"]) != 1 or len(self._roles["subject"]) > 1:
            raise ValueError("time must name one column of X, and subject at most one.")
        check_option("roughness", self.roughness, ["exact", "differences"])
        check_option("criterion", self.criterion, ["cv", "ebic"])
        check_option("selection", self.selection, ["sparse", "min"])
        check_count("n_alphas", self.n_alphas, minimum=2)
        check_number("threshold", self.threshold or 0)
        is_fold_count(self.cv)
        for name in ("adaptive", "varying_intercept", "demean", "refit"):
            check_flag(name, getattr(self, name))
        if self.demean and not self._roles["subject"]:
            raise ValueError("demean=True needs subject, the column within whose values the means are taken.")

    def _declare(self, data: Training) -> TimeModel:
        (times, self._has_dates), weights = as_times(data.table.column(self._roles["time"][0])), data.weights
        self._scaling = scaling = Scaling.learn(data.covariates, weights, self.standardize)
        self._y_centre = weighted_quantile(data.y, 0.5, weights) if self.standardize else 0.0
        self._centred = not sparse.issparse(data.covariates)
        self._has_curve = np.r_[self.varying_intercept, self._candidates(data, self.varying)] & (np.ptp(times) > 0)
        chosen = self._has_curve[1:]
        local = Scaling(scaling.centre[chosen], scaling.scale[chosen]).apply(dense(data.covariates[:, chosen]))
        model = TimeModel(
            x=scaling.apply(data.covariates),
            local=with_intercept(local) if self._has_curve[0] else local,
            times=times,
            subject=self._units(data),
            y=data.y - self._y_centre,
            weights=weights,
            loss=SquaredLoss(),
            splines=Splines.over(times, self.n_basis, as_counts(weights).sum()),
            names=tuple(self._encoder.names),
            exact=self.roughness == "exact",
            demean=self.demean,
            adaptive=self.adaptive,
            y_scale=robust_scale(data.y, weights) if self.standardize else 1.0,
        )

        def bandwidth() -> float:
            scale = (
                error_scale(lambda loss: replace(model, loss=loss).for_pilot(), model.y, weights, 1)
                if self.standardize
                else 1.0
            )
            return scale * unit_bandwidth(self.quantile, len(model.names), weights)

        return replace(model, loss=choose_loss(self.loss, self.quantile, self.kernel, self.bandwidth, bandwidth))

    def _units(self, data: Training) -> Array:
        if not self._roles["subject"]:
            return row_units(data.covariates, data.y, as_times(data.table.column(self._roles["time"][0]))[0])
        column = data.table.column(self._roles["subject"][0])
        if missing := column.index[column.isna()].tolist():
            raise ValueError(f"The column {column.name!r} has a missing value (NaN) in row {listing(missing)}.")
        return pd.factorize(column, sort=True)[0]

    def _read(self, coefs: Coefs) -> None:
        coefs, model, scaling = self._expanded(coefs), self._model, self._scaling
        theta = np.zeros((len(self._has_curve), self.n_basis_))
        theta[self._has_curve] = coefs.get(CURVES, np.empty(0)).reshape(-1, self.n_basis_)
        mu, level = np.where(column_norms(model.columns) == 0, 0.0, coefs[CONSTANT]), coefs[INTERCEPT][0]
        if self.demean:  # the subjects' own levels are gone, so the intercept is that of a typical subject
            curves = (model.local @ theta[self._has_curve]) * self._splines.centred_at(model.times)
            left, quantile = model.y - model.x @ mu - curves.sum(axis=1), getattr(self._loss, "quantile", None)
            level = (
                weighted_quantile(left, quantile, model.weights)
                if quantile
                else np.average(left, weights=model.weights)
            )
        self.intercept_, self.coef_ = scaling.original(level + self._y_centre, mu, self._centred)
        slopes = theta[1:] / scaling.scale[:, None]
        self._curves = np.vstack([theta[0] - scaling.centre @ slopes, slopes])
        classes = np.select([slopes.any(axis=1), np.abs(mu) > self._threshold(coefs)], ["varying", "constant"], "zero")
        self._keep_structure(classes, theta[0].any())

    def _threshold(self, coefs: Coefs) -> float:
        if self.alpha_constant_ or self.threshold is not None or not self.alpha_:
            return 0.0 if self.alpha_constant_ else self.threshold or 0.0
        weights, residual = self._model.weights, self._whole.residual(coefs)
        scale = 1.25 * robust_scale(residual, weights) * bool(np.ptp(residual)) if self.standardize else 1.0
        return scale * np.sqrt(np.log(max(len(self.coef_), 1)) / as_counts(weights).sum())

    def _basis_at(self, table: Table) -> Array:
        times, has_dates = as_times(column := table.column(self._roles["time"][0]))
        if has_dates != self._has_dates:
            raise ValueError(
                f"The column {column.name!r} must hold {'dates' if self._has_dates else 'numbers'}, as in training."
            )
        return self._splines.centred_at(times)

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        moved = ((self._curves[0] + covariates @ self._curves[1:]) * self._basis_at(table)).sum(axis=1)
        return self.intercept_ + covariates @ self.coef_ + moved

    def _columns_to_predict(self) -> list[str]:
        return [name for name in super()._columns_to_predict() if name not in self._roles["subject"]]

    def _effects_at(self, points: Any) -> pd.DataFrame:
        table = self._read_points(points, "time")
        values = np.r_[self.intercept_, self.coef_] + self._basis_at(table) @ self._curves.T
        return pd.DataFrame(values, table.labels, self._effect_names)

    def _places(self) -> pd.DataFrame:
        times = np.linspace(self._splines.start, self._splines.end, 101)
        return pd.DataFrame(
            {self._roles["time"][0]: pd.to_datetime(np.round(times * 86400), unit="s") if self._has_dates else times}
        )

    def _contrasts(self, kept: Array) -> Array:
        contrasts = super()._contrasts(kept)
        contrasts[0] *= not self.demean
        return contrasts

    def _clusters(self) -> Array:
        return self._model.subject

    def _frozen(self) -> dict[str, Any]:
        return super()._frozen() | {"n_basis": self.n_basis_, "bandwidth": getattr(self._loss, "bandwidth", 0.0)}

    def _removal_note(self) -> str | None:
        if not self._removed:
            return None
        return (
            f"De-meaning removes the constant effects of {listing(self._removed)}, which do not change within a "
            "subject. Only the changes of their effects over time are estimated."
        )

    def _title(self) -> str:
        return f"Time-varying regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        facts = {"Curves": f"{self.n_basis_} B-splines in {self._roles['time'][0]}"} | self._penalties_fact()
        return facts, self._spread_columns(), list(filter(None, [self._removal_note()]))

    def _panels(self, kind: str, effects: Any, margins: pd.DataFrame | None) -> list[Panel]:
        values, ((name, times),) = self._effects_at(self._places()), self._places().items()
        bands = {} if margins is None else {effect: margin.to_numpy() for effect, margin in margins.items()}
        chosen = self._chosen_effects(effects, values.columns)
        return [Lines(k, [Line(times.to_numpy(), values[k].to_numpy(), bands.get(k))], str(name)) for k in chosen]

    def _export(self) -> dict[str, Any]:
        span = [self._splines.start, self._splines.end]
        return super()._export() | {
            "span": span,
            "has_dates": self._has_dates,
            "curves": self._curves,
            "removed": self._removed,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._curves, self._has_dates, self._removed = state["curves"], state["has_dates"], state["removed"]
        self.n_basis_ = self._curves.shape[1]
        self._splines = Splines(state["span"][0], state["span"][1], self.n_basis_)
