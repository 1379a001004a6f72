"""The estimator of Brooks, Zhu and Lu's local adaptive grouped regularisation."""

from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_count, check_grid, check_number, check_option
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.local.base import LocalRegressor, SiteFits
from svcqr_cvx.estimators.local.declaration import LOCAL, Batch
from svcqr_cvx.estimators.local.lagr_rule import SiteLasso
from svcqr_cvx.estimators.losses import choose_loss, describe_loss
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.solving import PathSolver


class LocalLassoRegressor(LocalRegressor):
    """Geographically weighted regression that selects covariates afresh at every site.

    At each site it minimises ½ Σᵢ K(dᵢ/h)/h² (yᵢ − zᵢ'ζ)² + alpha Σⱼ ‖ζ̃ⱼ‖^−gamma ‖ζⱼ‖, where ζⱼ holds covariate j's
    level and slopes and ζ̃ is the unpenalised fit. The check loss has no ½. ``objective_`` is the sum over the sites.

    Parameters
    ----------
    coords : list of str or int
    loss : {"squared", "check"}
    quantile : float or list of float
        Several are fitted separately.
    kernel, bandwidth, n_neighbors, neighbor_fraction, degree, lonlat
        As in :class:`GWQuantileRegressor`. A width is searched by the unpenalised fit.
    alpha : float, list of float or None
        A value, a grid that each site searches by AICc, or None for a grid of each site's own. 0 is ordinary GWR.
    gamma : float
    n_alphas : int
    solver : {"auto", "block_descent", "interior_point", "mm", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_, intercept_ : each effect's mean over the sites
    structure_ : "zero" for a covariate that no site selects, and otherwise "varying"
    alpha_ : the value given, or an array with each site's, the sites sorted by their coordinates
    bandwidth_, n_neighbors_, neighbor_fraction_, bandwidth_results_
    objective_, certificate_, solver_, n_iter_, problem_, solution_

    Notes
    -----
    ``plot`` draws the kinds "selection", "effect", "deviation" and "residual". ``errors`` may be "bootstrap". A new
    site gets a local fit of its own.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_lagr("step", random_state=0)
    >>> model = sv.LocalLassoRegressor(coords=["u", "v"], n_neighbors=150).fit(X, y)
    >>> (model.coef_at([[0.1, 0.5], [0.9, 0.5]])["x1"] != 0).tolist()
    [False, True]
    """

    _plots = ("selection", "effect", "deviation", "residual")

    def __init__(
        self,
        coords: Any = None,
        *,
        loss: str = "squared",
        quantile: Any = 0.5,
        kernel: str = "epanechnikov",
        bandwidth: Any = None,
        n_neighbors: Any = None,
        neighbor_fraction: Any = None,
        degree: int = 1,
        alpha: Any = None,
        gamma: float = 2.0,
        lonlat: bool = False,
        n_alphas: int = 25,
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
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.n_neighbors = n_neighbors
        self.neighbor_fraction = neighbor_fraction
        self.degree = degree
        self.alpha = alpha
        self.gamma = gamma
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

    def _chosen_loss(self) -> Loss:
        return choose_loss(check_option("loss", self.loss, ["squared", "check"]), self.quantile, "gaussian", 0, float)

    def _prepare(self, data: Training, loss: Loss) -> Any:
        self._rule = (
            check_grid("alpha", self.alpha),
            check_number("gamma", self.gamma),
            check_count("n_alphas", self.n_alphas, 2),
        )
        return super()._prepare(data, loss)

    def _fit(self, data: Training) -> None:
        self._prepare(data, self._chosen_loss())
        grid, alphas = self._rule[0], self._fit_separately().alphas
        self.alpha_, self.cv_results_ = float(grid[0]) if grid is not None and len(grid) == 1 else alphas, None

    def _lasso(self, batch: Batch) -> SiteLasso:
        weights = self._model.weights
        return SiteLasso(batch, self._rule[1], self._y_scale, max(1.0, len(weights) / weights.sum()))

    def _fit_batch(self, batch: Batch, solver: tuple[str, float, int | None]) -> SiteFits:
        (grid, _, n_alphas), lasso, layout = self._rule, self._lasso(batch), batch.design.layout
        alphas = np.full(layout[0], grid[0]) if grid is not None and len(grid) == 1 else lasso.choose(grid, n_alphas)
        found = PathSolver(*solver).solve(lasso.problem(alphas))
        levels = found.coefs[LOCAL].reshape(layout)[:, 0]
        return SiteFits(levels, alphas, batch.idle_columns(), found.certificate, found.solver, found.n_iter)

    def _whole_problem(self) -> Problem:
        batch, order = self._model.whole()
        return self._lasso(batch).problem(np.broadcast_to(self.alpha_, len(order))[order])

    def _frozen(self) -> dict[str, Any]:
        return super()._frozen() | {"alpha": self.alpha}

    def _title(self) -> str:
        return f"Locally selected regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        level = (
            f"alpha by AICc at each site, median {np.median(self.alpha_):.4g}"
            if np.ndim(self.alpha_)
            else f"alpha {self.alpha_:.4g}"
        )
        selected = (self._effects_at(self._places()) != 0).mean().to_frame("selected")
        columns = selected if (spread := self._spread_columns()) is None else selected.join(spread)
        return (
            self._window_facts() | {"Penalty": level},
            columns,
            ["selected is the share of sites at which the effect is not zero."],
        )

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"rule": list(self._rule)}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._rule = state["rule"][0], state["rule"][1], state["rule"][2]
