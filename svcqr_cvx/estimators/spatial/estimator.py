"""The estimator of Hou, Meng and Tian's sparse-smooth spatially varying coefficient quantile regression."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_flag, check_grid, check_number, check_option, check_quantile
from svcqr_cvx.estimators.base import CertifiedRegressor, Training
from svcqr_cvx.estimators.scaling import (
    Scaling,
    robust_scale,
    warn_if_collinear,
    weighted_quantile,
    with_intercept,
)
from svcqr_cvx.estimators.spatial.declaration import GLOBAL, RIDGE, SpatialData, SpatialModel
from svcqr_cvx.estimators.spatial.rule import Grids, Rule
from svcqr_cvx.geometry.graphs import AdjacencyGraph, KNNGraph, export_graph, restore_graph
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.table import Table, read_points
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.report.maps import draw_maps
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.tuning.folds import Split, block_folds, given_folds, is_fold_count, random_folds, row_units

DEFAULT_GRAPH = KNNGraph(k=10, weights="self-tuning", laplacian="combinatorial", order=2, connect=True)


class SpatialQuantileRegressor(CertifiedRegressor):
    """Quantile regression whose effects are constant, or vary smoothly over space where the data call for it.

    Minimises Σᵢ ρ(yᵢ − b₀ − zᵢ'θ − Σⱼ xᵢⱼ(βⱼ + δⱼ(sᵢ))) + alpha Σⱼ wⱼ‖δⱼ‖ + smoothness Σⱼ δⱼ'Lδⱼ, where each
    deviation δⱼ has one value per site and a degree-weighted mean of zero on each component of the graph.

    Parameters
    ----------
    coords : list of str or int
        The columns of ``X`` that hold the coordinates. There may be any number.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    quantile : float
    alpha, smoothness : float, list of float or None
        The selection and roughness penalties: a value, a grid to search, or None for an automatic search.
    alpha_constant : float, list of float or None
        A lasso penalty on the global effects, which lets them be "zero". None tunes it after the other two.
    graph : KNNGraph, AdjacencyGraph or sparse matrix, optional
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

    _role_arguments = ("coords",)

    def __init__(
        self,
        coords: Any = None,
        varying: Any = None,
        *,
        quantile: float = 0.5,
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
        warn_if_collinear(model.without_fields.free_space, [self._intercept_name, *self._encoder.names])

        rule = Rule(
            grids=Grids(*(check_grid(name, getattr(self, name)) for name in Grids._fields)),
            n_alphas=self.n_alphas,
            gamma=self.gamma if self.adaptive else None,
            sparse=self.selection == "sparse",
            solver=(self.solver, self.tol, self.max_iter),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        units = row_units(data.covariates, data.y, model.sites.of_row)
        fit, self.cv_results_ = rule.apply(model, units, lambda: self._splits(data, model, units))
        self.alpha_, self.smoothness_, self.alpha_constant_ = fit.levels
        self.penalty_weights_ = pd.Series(fit.weights.fields, index=model.data.field_names, name="penalty_weight")
        if self.smoothness_ and not self.alpha_ and model.is_loose:
            warnings.warn(
                "Some sites hang on the graph by links so weak that with alpha=0 the optimum lies beyond floating "
                f"point. The certified objective has {RIDGE:g} times the largest entry of L added to L's diagonal. "
                "A positive alpha, or the default graph, needs no such change.",
                UserWarning,
                stacklevel=3,
            )
        self._keep(fit.problem, fit.solution)
        self._keep_effects(data, model, scaling, y_centre, has_field)

    def _check_params(self) -> None:
        if not self._roles["coords"]:
            raise ValueError("coords must name the columns of X that hold the coordinates, such as ['x', 'y'].")
        check_quantile(self.quantile)
        check_number("gamma", self.gamma, positive=True)
        check_count("n_alphas", self.n_alphas, minimum=2)
        check_option("folds", self.folds, ["random", "blocks"])
        check_option("selection", self.selection, ["sparse", "min"])
        is_fold_count(self.cv)
        for name in ("adaptive", "varying_intercept", "lonlat"):
            check_flag(name, getattr(self, name))

    def _declare(self, data: Training, scaling: Scaling, y_centre: float, has_field: Array) -> SpatialModel:
        coords, graph = data.table.numbers(self._roles["coords"]), self.graph
        if graph is None:
            graph = DEFAULT_GRAPH
        elif not isinstance(graph, KNNGraph | AdjacencyGraph):
            if np.ndim(graph) != 2:
                raise ValueError(f"graph must be a KNNGraph, an AdjacencyGraph or a matrix, got {graph!r:.60}.")
            graph = AdjacencyGraph(graph)
        if self.graph is not None:
            graph._check_fits(len(data.kept), len(Sites(coords, self.lonlat)))
        local = data.covariates[:, has_field[1:]]
        local = Scaling(scaling.centre[has_field[1:]], scaling.scale[has_field[1:]]).apply(
            local.toarray() if sparse.issparse(local) else local
        )
        spatial = SpatialData(
            y=data.y - y_centre,
            weights=data.weights,
            columns=with_intercept(scaling.apply(data.covariates)),
            local=with_intercept(local) if has_field[0] else local,
            field_names=np.array([self._intercept_name, *self._encoder.names], dtype=object)[has_field].tolist(),
            coords=coords,
            lonlat=self.lonlat,
            graph=graph._for_rows(np.flatnonzero(data.kept)),
            quantile=self.quantile,
            y_scale=robust_scale(data.y, data.weights) if self.standardize else 1.0,
        )
        return SpatialModel(spatial)

    def _splits(self, data: Training, model: SpatialModel, units: Array) -> list[Split]:
        if not is_fold_count(self.cv):
            return given_folds(self.cv, data.given.data, data.given_y, data.kept)
        if self.folds == "blocks":
            return block_folds(model.sites.points, model.sites.of_row, self.cv)
        return random_folds(units, self.cv, self.random_state)

    def _keep_effects(
        self, data: Training, model: SpatialModel, scaling: Scaling, y_centre: float, has_field: Array
    ) -> None:
        theta = self.solution_.coefs[GLOBAL]
        self.intercept_, self.coef_ = scaling.original(
            theta[0] + y_centre, theta[1:], not sparse.issparse(data.covariates)
        )
        fields = model.deviations(self.solution_)
        varies = np.zeros(len(has_field), dtype=bool)
        varies[has_field] = fields.any(axis=0)
        slopes = fields[:, varies[has_field]][:, int(varies[0]) :] / scaling.scale[varies[1:]]
        # Fields act on centred covariates, so in the user's units each of them moves the intercept too.
        level = (fields[:, 0] if varies[0] else 0.0) - slopes @ scaling.centre[varies[1:]]
        self._sites, self._varies, self._deviations = model.sites, varies, np.column_stack([level, slopes])
        self._quantile, self._n_components = self.quantile, int(model.graph.n_components)
        self._site_of_row, self._residuals = model.sites.of_row, self.problem_.residual(self.solution_.coefs)
        self.coef_[(abs(model.data.columns).sum(axis=0) == 0)[1:]] = 0.0
        self._keep_structure(np.select([varies[1:], self.coef_ != 0], ["varying", "constant"], "zero"))

    def _loss(self) -> CheckLoss:
        return CheckLoss(self._quantile)

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        local = interpolation_weights(self._sites, table.numbers(self._roles["coords"])) @ self._deviations
        varying = covariates[:, self._varies[1:]]
        moved = ((varying.toarray() if sparse.issparse(varying) else varying) * local[:, 1:]).sum(axis=1)
        return self.intercept_ + covariates @ self.coef_ + local[:, 0] + moved

    def coef_at(self, points: Any) -> pd.DataFrame:
        """The intercept and every effect at each point. Between sites they are interpolated.

        Parameters
        ----------
        points : DataFrame with the ``coords`` columns, or an array of coordinates, or rows like those of ``X``
        """
        check_is_fitted(self)
        coords, index = read_points(points, self._roles["coords"], self._columns)
        effects = np.tile(np.r_[self.intercept_, self.coef_], (len(coords), 1))
        if len(coords):
            effects[:, np.r_[True, self._varies[1:]]] += interpolation_weights(self._sites, coords) @ self._deviations
        return pd.DataFrame(effects, index=index, columns=[self._intercept_name, *self._encoder.names])

    def _local_effects(self) -> pd.DataFrame:
        """The effects that vary, at each site."""
        names = [self._intercept_name, *self.structure_.index[self._varies[1:]]]
        local = pd.DataFrame(self._deviations + np.r_[self.intercept_, self.coef_[self._varies[1:]]], columns=names)
        return local if self._varies[0] else local.iloc[:, 1:]

    def summary(self) -> Summary:
        """The structure table: each effect's class, its global value and, where it varies, its spread over sites."""
        check_is_fitted(self)
        classes = ["varying" if self._varies[0] else "constant", *self.structure_]
        table = pd.DataFrame(
            {"structure": classes, "coef": np.r_[self.intercept_, self.coef_]},
            index=[self._intercept_name, *self._encoder.names],
        )
        spread = self._local_effects().quantile([0.05, 0.5, 0.95]).T.set_axis(["5%", "50%", "95%"], axis=1)
        facts = {
            "Rows": f"{len(self._residuals):,} at {len(self._sites):,} sites; graph components: {self._n_components}",
            "Penalties": f"alpha {self.alpha_:.4g}, smoothness {self.smoothness_:.4g}"
            + (f", alpha_constant {self.alpha_constant_:.4g}" if self.alpha_constant_ else ""),
            "Solver": f"{self.solver_}, {self.n_iter_} iterations",
        }
        if self.cv_results_ is not None:
            loss = self.cv_results_.loc[self.cv_results_["chosen"], "loss"].item()
            facts["Tuning"] = f"cross-validated check loss {loss:.4g}, chosen among {len(self.cv_results_)} candidates"
        title = f"Spatial quantile regression at quantile {self._quantile:g}"
        return Summary(title, facts, table.join(spread) if len(spread) else table, self.certificate_)

    def plot(self, kind: str = "effect", effects: Any = None) -> Any:
        """Draw maps, and return the matplotlib figure.

        Parameters
        ----------
        kind : {"effect", "deviation", "residual"}
            Each local effect, its departure from the global one, or the residuals of the training rows.
        effects : str or list of str, optional
            By default those that vary, or the intercept if none does.
        """
        check_is_fitted(self)
        check_option("kind", kind, ["effect", "deviation", "residual"])
        coords = self._sites.coords
        if kind == "residual":
            coords, values = coords[self._site_of_row], pd.DataFrame({"observed − fitted": self._residuals})
        else:
            values = self.coef_at(coords)
            if kind == "deviation":
                values -= np.r_[self.intercept_, self.coef_]
            if effects is None:
                effects = list(self._local_effects().columns) or self._intercept_name
            names = [effects] if isinstance(effects, str) else effects
            values = values[[check_option("effects", name, values.columns) for name in names]]
        title = f"{kind.capitalize()}s at quantile {self._quantile:g}"
        return draw_maps(
            coords, self._roles["coords"], values, title, signed=kind != "effect", lonlat=self._sites.lonlat
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        places = pd.DataFrame(self._sites.coords, columns=self._roles["coords"])
        tables = super()._tables() | {"local_effects": pd.concat([places, self.coef_at(places)], axis=1)}
        return tables if self.cv_results_ is None else tables | {"tuning": self.cv_results_}

    def _figures(self) -> dict[str, Any]:
        return {f"{kind}s": self.plot(kind) for kind in ("effect", "deviation", "residual")}

    def _plain_param(self, name: str, value: Any) -> Any:
        return export_graph(value) if name == "graph" and value is not None else super()._plain_param(name, value)

    def _export(self) -> dict[str, Any]:
        return super()._export() | {
            "quantile": self._quantile,
            "alpha": self.alpha_,
            "smoothness": self.smoothness_,
            "alpha_constant": self.alpha_constant_,
            "penalty_weights": list(self.penalty_weights_.items()),
            "cv_results": None if self.cv_results_ is None else self.cv_results_.to_dict("list"),
            "sites": self._sites.coords,
            "lonlat": self._sites.lonlat,
            "n_components": self._n_components,
            "varies": self._varies,
            "deviations": self._deviations,
            "site_of_row": self._site_of_row,
            "residuals": self._residuals,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.graph = self.graph and restore_graph(self.graph)
        self._quantile, self.alpha_, self.smoothness_ = state["quantile"], state["alpha"], state["smoothness"]
        self.alpha_constant_ = state["alpha_constant"]
        self.penalty_weights_ = pd.Series(dict(state["penalty_weights"]), name="penalty_weight", dtype=float)
        self.cv_results_ = state["cv_results"] and pd.DataFrame(state["cv_results"])
        self._sites, self._n_components = Sites(state["sites"], state["lonlat"]), state["n_components"]
        self._varies, self._deviations = state["varies"], state["deviations"]
        self._site_of_row, self._residuals = state["site_of_row"], state["residuals"]
