"""The estimator of Hou, Meng and Tian's sparse-smooth spatially varying coefficient quantile regression."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_flag, check_grid, check_number, check_option, check_quantile
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.losses import describe_loss
from svcqr_cvx.estimators.placed import PlacedRegressor
from svcqr_cvx.estimators.scaling import (
    Scaling,
    collinearity,
    robust_scale,
    weighted_quantile,
    with_intercept,
)
from svcqr_cvx.estimators.spatial.declaration import GLOBAL, RIDGE, SpatialData, SpatialModel
from svcqr_cvx.estimators.spatial.rule import Grids, Rule
from svcqr_cvx.geometry.graphs import KNNGraph, as_graph, export_graph, restore_graph
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.sandwich import Errors, Sandwich
from svcqr_cvx.io.table import Table
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.tuning.folds import Split, block_folds, is_fold_count

DEFAULT_GRAPH = KNNGraph(k=10, weights="self-tuning", laplacian="combinatorial", order=2, connect=True)


class SpatialQuantileRegressor(PlacedRegressor):
    """Quantile regression whose effects are constant, or vary smoothly over space where the data call for it.

    Minimises Σᵢ ρ(yᵢ − b₀ − zᵢ'θ − Σⱼ xᵢⱼ(βⱼ + δⱼ(sᵢ))) + alpha Σⱼ wⱼ‖δⱼ‖ + smoothness Σⱼ δⱼ'Lδⱼ, where each
    deviation δⱼ has one value per site and a degree-weighted mean of zero on each component of the graph.

    Parameters
    ----------
    coords : list of str or int
        The columns of ``X`` that hold the coordinates. There may be any number.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    quantile : float or list of float
    alpha, smoothness : float, list of float or None
        The selection and roughness penalties: a value, a grid to search, or None for an automatic search.
    alpha_constant : float, list of float or None
        A lasso penalty on the global effects, which lets them be "zero". None tunes it after the other two.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        By default ``KNNGraph(10, "self-tuning", "combinatorial", order=2, connect=True)``.
        ``KNNGraph()`` is the paper's.
    adaptive : bool
        Take wⱼ from a pilot fit. Otherwise wⱼ = 1, which selects poorly.
    gamma : float
        The adaptive weight is (largest norm / ‖δⱼ‖)^gamma in the pilot.
    varying_intercept : bool
        Let the intercept have a deviation too.
    lonlat : bool
        The coordinates are longitude and latitude in degrees, and distances are on the sphere.
    cv : int, splitter or list of (train, test)
    folds : {"random", "blocks"}
        How a number of folds is drawn: by row, or as the paper's contiguous regions.
    selection : {"sparse", "min"}
        The fewest varying effects within 3% or two standard errors of the lowest held-out loss, or the lowest.
    n_alphas : int
        The length of the automatic grid of alpha.
    solver : {"auto", "admm", "smoothed_gradient", "interior_point", "clarabel", "scs", "osqp"}
    tol : float
        The relative gap to certify.
    max_iter : int, optional
    standardize : bool
        Penalise on the scale of standardised covariates and response. Results are in the user's units either way.
    n_jobs : int, optional
        Folds run at once; -1 uses every core. The result does not depend on it.
    random_state : int, optional
    verbose : bool
        Show a progress bar.
    formula : str, optional
        See :meth:`from_formula`.

    Attributes
    ----------
    coef_, intercept_ : the global effects; for a varying one, its degree-weighted mean
    structure_ : Series from covariate to "zero", "constant" or "varying"
    alpha_, smoothness_, alpha_constant_, penalty_weights_ : the penalties of the final fit
    cv_results_ : DataFrame with one row per candidate, or None if nothing was tuned
    objective_, certificate_, solver_, n_iter_
    problem_, solution_ : the declaration that was solved, and its solution

    Notes
    -----
    ``plot`` draws the kinds "effect", "deviation" and "residual". ``errors`` may be "sandwich" (the default),
    "conley", "bootstrap" or "block_bootstrap".

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_spatial(500, random_state=0)
    >>> model = sv.SpatialQuantileRegressor(coords=["u", "v"], varying=["x1", "x2", "x3", "x4"]).fit(X, y)
    >>> model.structure_[["x1", "x2", "x3", "x4"]].tolist()
    ['varying', 'constant', 'varying', 'constant']
    >>> model.certificate_.certified
    True
    """

    _levels = ("alpha", "smoothness", "alpha_constant")
    _plots = ("effect", "deviation", "residual")
    _error_methods = ("sandwich", "conley", "bootstrap", "block_bootstrap")

    def __init__(
        self,
        coords: Any = None,
        varying: Any = None,
        *,
        quantile: Any = 0.5,
        alpha: Any = None,
        smoothness: Any = None,
        alpha_constant: Any = 0.0,
        graph: Any = None,
        adaptive: bool = True,
        gamma: float = 2.0,
        varying_intercept: bool = True,
        lonlat: bool = False,
        cv: Any = 5,
        folds: str = "random",
        selection: str = "sparse",
        n_alphas: int = 8,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
        formula: str | None = None,
    ) -> None:
        self.coords = coords
        self.varying = varying
        self.quantile = quantile
        self.alpha = alpha
        self.smoothness = smoothness
        self.alpha_constant = alpha_constant
        self.graph = graph
        self.adaptive = adaptive
        self.gamma = gamma
        self.varying_intercept = varying_intercept
        self.lonlat = lonlat
        self.cv = cv
        self.folds = folds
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
        has_field = np.r_[self.varying_intercept, self._candidates(data, self.varying)]
        scaling = Scaling.learn(data.covariates, data.weights, self.standardize)
        y_centre = weighted_quantile(data.y, 0.5, data.weights) if self.standardize else 0.0
        model = self._declare(data, scaling, y_centre, has_field)
        self._warn(collinearity(model.without_fields.free_space, self._effect_names))
        self._sites, self._n_components, self._loss = (
            model.sites,
            int(model.graph.n_components),
            CheckLoss(self.quantile),
        )
        self._scaling, self._y_centre, self._has_field = scaling, y_centre, has_field
        self._centred, self._is_idle = (
            not sparse.issparse(data.covariates),
            (abs(model.data.columns).sum(axis=0) == 0)[1:],
        )

        rule = Rule(
            grids=Grids(*(check_grid(name, getattr(self, name)) for name in Grids._fields)),
            n_alphas=self.n_alphas,
            gamma=self.gamma if self.adaptive else None,
            sparse=self.selection == "sparse",
            solver=self._solver_options,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        units = self._units(data)
        fit, self.cv_results_ = rule.apply(model, units, lambda: self._splits(data, units))
        self.alpha_, self.smoothness_, self.alpha_constant_ = fit.levels
        self.penalty_weights_ = pd.Series(fit.weights.fields, index=model.data.field_names, name="penalty_weight")
        if self.smoothness_ and not self.alpha_ and model.is_loose:
            self._warn(
                "Some sites hang on the graph by links so weak that with alpha=0 the optimum lies beyond floating "
                f"point. The certified objective has {RIDGE:g} times the largest entry of L added to L's diagonal. "
                "A positive alpha, or the default graph, needs no such change."
            )
        self._field_terms = [term.name for term in fit.problem.terms[1:]]
        self._keep(fit.problem, fit.solution)

    def _check_params(self) -> None:
        check_quantile(self.quantile)
        check_number("gamma", self.gamma, positive=True)
        check_count("n_alphas", self.n_alphas, minimum=2)
        check_option("folds", self.folds, ["random", "blocks"])
        check_option("selection", self.selection, ["sparse", "min"])
        is_fold_count(self.cv)
        for name in ("adaptive", "varying_intercept", "lonlat"):
            check_flag(name, getattr(self, name))

    def _declare(self, data: Training, scaling: Scaling, y_centre: float, has_field: Array) -> SpatialModel:
        (coords, lonlat), graph = self._coordinates(data), as_graph(self.graph, DEFAULT_GRAPH)
        if self.graph is not None and not self._quiet:
            graph._check_fits(len(data.kept), len(Sites(coords, lonlat)))
        local = data.covariates[:, has_field[1:]]
        local = Scaling(scaling.centre[has_field[1:]], scaling.scale[has_field[1:]]).apply(dense(local))
        spatial = SpatialData(
            y=data.y - y_centre,
            weights=data.weights,
            columns=with_intercept(scaling.apply(data.covariates)),
            local=with_intercept(local) if has_field[0] else local,
            field_names=np.array([self._intercept_name, *self._encoder.names], dtype=object)[has_field].tolist(),
            coords=coords,
            lonlat=lonlat,
            labels=tuple(self._effect_names),
            graph=graph._for_rows(np.flatnonzero(data.kept)),
            quantile=self.quantile,
            y_scale=robust_scale(data.y, data.weights) if self.standardize else 1.0,
        )
        return SpatialModel(spatial)

    def _splits(self, data: Training, units: Array) -> list[Split]:
        if self.folds == "blocks" and is_fold_count(self.cv):
            return block_folds(self._sites.points, self._sites.of_row, self.cv)
        return super()._splits(data, units)

    def _read(self, coefs: Coefs) -> None:
        scaling, has_field, theta = self._scaling, self._has_field, coefs[GLOBAL]
        self.intercept_, self.coef_ = scaling.original(theta[0] + self._y_centre, theta[1:], self._centred)
        fields = np.array([coefs[name] for name in self._field_terms]).reshape(-1, len(self._sites)).T
        varies = np.zeros(len(has_field), dtype=bool)
        varies[has_field] = fields.any(axis=0)
        slopes = fields[:, varies[has_field]][:, int(varies[0]) :] / scaling.scale[varies[1:]]
        # Fields act on centred covariates, so in the user's units each of them moves the intercept too.
        level = (fields[:, 0] if varies[0] else 0.0) - slopes @ scaling.centre[varies[1:]]
        self._deviations = np.column_stack([level, slopes])
        self.coef_[self._is_idle] = 0.0
        self._keep_structure(np.select([varies[1:], self.coef_ != 0], ["varying", "constant"], "zero"), varies[0])

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        local = interpolation_weights(self._sites, table.numbers(self._roles["coords"])) @ self._deviations
        moved = (dense(covariates[:, self.structure_.to_numpy() == "varying"]) * local[:, 1:]).sum(axis=1)
        return self.intercept_ + covariates @ self.coef_ + local[:, 0] + moved

    def _effects_at_coords(self, coords: Array) -> Array:
        effects = np.tile(np.r_[self.intercept_, self.coef_], (len(coords), 1))
        effects[:, np.r_[True, self.structure_ == "varying"]] += (
            interpolation_weights(self._sites, coords) @ self._deviations
        )
        return effects

    def _sandwich(self, data: Training, method: str) -> Errors:
        """Many residuals of a fitted field are exactly zero, so their density is taken from held-out ones.
        Those rows' scores lie between the loss's two slopes, and are their multipliers."""
        has_fields, kept = bool(self._varying_names()), np.flatnonzero(self.structure_ != "zero")
        columns, positions = with_intercept(self._scaling.apply(data.covariates)[:, kept]), np.r_[0, kept + 1]
        residual, scores = (
            (self._held_out_residuals(), self.solution_.dual.rows) if has_fields else (self._residuals(), None)
        )
        sandwich = Sandwich(columns, data.y, residual, data.weights, self._loss, scores=scores)
        contrasts, name = (
            self._scaling.to_original(kept, self._centred),
            "sandwich" + " on held-out residuals" * has_fields,
        )
        if method == "conley":
            points = self._sites.points
            cutoff = (
                float(
                    np.median(self._sites.tree.query(points, [min(int(np.sqrt(len(points))) + 1, 100, len(points))])[0])
                )
                or 1.0
            )
            std = sandwich.conley(contrasts, points[self._sites.of_row], cutoff)
            name = f"Conley's {name}, up to a distance of {cutoff:.4g}"
        else:
            std = sandwich.independent(contrasts)
        known = sandwich.determined(contrasts)
        return Errors(
            positions[known], np.r_[self.intercept_, self.coef_][positions[known]], std[known], sandwich.freedom, name
        )

    def _title(self) -> str:
        return f"Spatial quantile regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        rows = f"{self._n_rows:,} at {len(self._sites):,} sites; graph components: {self._n_components}"
        return {"Rows": rows} | self._penalties_fact(), self._spread_columns(), []

    def _plain_param(self, name: str, value: Any) -> Any:
        return export_graph(value) if name == "graph" and value is not None else super()._plain_param(name, value)

    @classmethod
    def _revived_params(cls, params: dict[str, Any]) -> dict[str, Any]:
        return params | {"graph": params["graph"] and restore_graph(params["graph"])}

    def _export(self) -> dict[str, Any]:
        return super()._export() | {
            "penalty_weights": list(self.penalty_weights_.items()),
            "n_components": self._n_components,
            "deviations": self._deviations,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.penalty_weights_ = pd.Series(dict(state["penalty_weights"]), name="penalty_weight", dtype=float)
        self._n_components, self._deviations = state["n_components"], state["deviations"]
