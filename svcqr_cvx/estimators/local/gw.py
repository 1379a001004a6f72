"""The estimator of Wang, Xu and Yan's geographically weighted quantile regression and its lasso."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, check_flag, check_grid, check_number, check_option, check_quantile
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.local.base import LocalRegressor, SiteFits
from svcqr_cvx.estimators.local.declaration import LOCAL, Batch
from svcqr_cvx.estimators.local.gw_lasso import Shrinkage
from svcqr_cvx.estimators.losses import describe_loss
from svcqr_cvx.estimators.scaling import as_counts
from svcqr_cvx.geometry.interpolation import interpolation_weights
from svcqr_cvx.inference.bootstrap import reweighted
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.parallel import progress_bar


class GWQuantileRegressor(LocalRegressor):
    """Geographically weighted quantile regression, with a penalty that finds the zero and the constant effects.

    Minimises Σₜ Σᵢ K(dᵢₜ/h)/h² ρ(yᵢ − xᵢ'(aₜ + Bₜ(sᵢ − sₜ))) + Σⱼ (λ₁ⱼ‖aⱼ‖ + λ₂ⱼ‖bⱼ‖), where the norms run over all
    sites t. An effect whose slopes bⱼ are zero is constant, and is reported as the mean of aⱼ.

    Parameters
    ----------
    coords : list of str or int
    quantile : float or list of float
        Several are fitted separately.
    kernel : {"epanechnikov", "gaussian", "bisquare"}
    bandwidth : float, list of float or "auto", optional
        A fixed h in the units of the coordinates (kilometres with ``lonlat``), a grid of them, or "auto" to search.
    n_neighbors : int or list of int, optional
        h is the distance to this nearest site, the site itself counting. It is searched when no width is given.
    neighbor_fraction : float or list of float, optional
        h makes the kernel's weights, scaled to peak at 1, sum to this share of the rows.
    degree : {1, 0}
        Local linear or local constant fits.
    alpha : float, list of float or None
        A value, a grid to search by BIC, or None for an automatic grid. 0 is plain GWQR.
    adaptive : bool
        Take λ₁ⱼ and λ₂ⱼ from the unpenalised fit by the paper's (14). Otherwise they are alpha.
    threshold : float
        The paper's δ, under which ‖aⱼ‖/n and ‖bⱼ‖/2n count as zero. Exact solutions need none.
    criterion : {"bic", "paper"}
        The paper's (15) with nh² rows to a window in place of nh and no charge for a zero effect, or (15) as printed.
    lonlat : bool
    n_alphas : int
    solver : {"auto", "mm", "interior_point", "simplex", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`. ``standardize`` scales the coordinates too, by one common factor.

    Attributes
    ----------
    coef_, intercept_ : each effect's mean over the sites
    alpha_ : that of the final fit
    bandwidth_, n_neighbors_, neighbor_fraction_ : the one that sets the windows; the others are None
    bandwidth_results_, cv_results_ : the candidates for the width and for alpha, or None
    structure_, objective_, certificate_, solver_, n_iter_, problem_, solution_

    Notes
    -----
    ``plot`` draws the kinds "effect", "deviation" and "residual". ``errors`` may be "bootstrap". A new site gets a
    local fit of its own when alpha is 0, and otherwise effects interpolated from the nearest sites.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_gw("II", side=15, random_state=0)
    >>> model = sv.GWQuantileRegressor(coords=["u", "v"], n_neighbors=60, alpha=0).fit(X, y)
    >>> model.coef_at([0.5, 0.5]).shape, model.certificate_.certified
    ((1, 6), True)
    """

    _plots = ("effect", "deviation", "residual")

    def __init__(
        self,
        coords: Any = None,
        *,
        quantile: Any = 0.5,
        kernel: str = "epanechnikov",
        bandwidth: Any = None,
        n_neighbors: Any = None,
        neighbor_fraction: Any = None,
        degree: int = 1,
        alpha: Any = None,
        adaptive: bool = True,
        threshold: float = 0.0,
        criterion: str = "bic",
        lonlat: bool = False,
        n_alphas: int = 16,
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
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.n_neighbors = n_neighbors
        self.neighbor_fraction = neighbor_fraction
        self.degree = degree
        self.alpha = alpha
        self.adaptive = adaptive
        self.threshold = threshold
        self.criterion = criterion
        self.lonlat = lonlat
        self.n_alphas = n_alphas
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.formula = formula

    def _chosen_loss(self) -> CheckLoss:
        return CheckLoss(check_quantile(self.quantile))

    def _fit(self, data: Training) -> None:
        alphas, threshold = check_grid("alpha", self.alpha), check_number("threshold", self.threshold)
        check_count("n_alphas", self.n_alphas, minimum=2)
        check_flag("adaptive", self.adaptive)
        check_option("criterion", self.criterion, ["bic", "paper"])
        model = self._prepare(data, self._chosen_loss())
        self.alpha_, self.cv_results_ = 0.0, None
        self._is_joint = alphas is None or bool(alphas.any() or threshold)
        if not self._is_joint:
            self._fit_separately()
            return
        batch, self._order = model.whole()
        self._shrinkage = shrinkage = Shrinkage(
            batch, self.adaptive, self._y_scale, threshold, as_counts(data.weights), model.unit
        )
        self._warn_if_idle(batch.idle_columns())
        alphas = shrinkage.grid(self.n_alphas) if alphas is None else alphas
        if len(alphas) > 1:
            with progress_bar("Searching alpha", self.verbose) as progress:
                dimension = model.sites.coords.shape[1] if self.criterion == "bic" else None
                self.cv_results_ = shrinkage.choose(alphas, dimension, self._solver_options, self.n_jobs, progress)
            alphas = alphas[self.cv_results_["chosen"]]
        self.alpha_ = float(alphas[0])
        problem = shrinkage.problem(self.alpha_)
        self._keep(problem, PathSolver(*self._solver_options).solve(problem))

    def _read(self, coefs: Coefs) -> None:
        has_level, varies = self._shrinkage.classes(coefs[LOCAL])
        levels = coefs[LOCAL].reshape(self._shrinkage.batch.design.layout)[np.argsort(self._order), 0]
        self._keep_levels(levels * (has_level | varies), varies)

    def _fit_batch(self, batch: Batch, solver: tuple[str, float, int | None]) -> SiteFits:
        found, layout = PathSolver(*solver).solve(batch.problem), batch.design.layout
        levels = found.coefs[LOCAL].reshape(layout)[:, 0]
        return SiteFits(
            levels, np.zeros(layout[0]), batch.idle_columns(), found.certificate, found.solver, found.n_iter
        )

    def _whole_problem(self) -> Problem:
        if self._is_joint:
            raise AttributeError("A loaded fit has no problem_.")
        return self._model.whole()[0].problem

    def _levels_at_new(self, coords: Array) -> Array:
        return (
            interpolation_weights(self._sites, coords) @ self._site_levels
            if self._is_joint
            else super()._levels_at_new(coords)
        )

    def _fit_for_prediction(self, data: Training) -> None:
        (self._fit if self._is_joint else super()._fit_for_prediction)(data)

    def _resampled(self, multipliers: Array) -> Self:
        if not self._is_joint:
            return super()._resampled(multipliers)
        twin = copy.copy(self)
        twin._read(reweighted(self.problem_, self.solution_, multipliers[self._shrinkage.batch.rows]))
        return twin

    def _title(self) -> str:
        return f"Geographically weighted regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        return self._window_facts() | self._penalties_fact(), self._spread_columns(), []

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"joint": self._is_joint}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._is_joint = state["joint"]
