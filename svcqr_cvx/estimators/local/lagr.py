"""The estimator of Brooks, Zhu and Lu's local adaptive grouped regularisation."""

from typing import Any

import numpy as np

from svcqr_cvx.checks import check_count, check_grid, check_number, check_option
from svcqr_cvx.estimators.local.base import LocalRegressor, window_facts
from svcqr_cvx.estimators.local.result import LocalFit, fit_separately
from svcqr_cvx.estimators.local.sites import LocalFitter
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.inference.errors import POSTERIOR_ON_REQUEST
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses import FAMILIES
from svcqr_cvx.report.plots import MAPS, selection_maps
from svcqr_cvx.report.summary import spread_columns
from svcqr_cvx.results.fit import Description, Fit, Method
from svcqr_cvx.tuning.losses import unsmoothed_loss
from svcqr_cvx.tuning.settings import Settings

PLOTS: dict[str, Any] = {"selection": selection_maps, **MAPS}


def _fit(settings: Settings, data: Training) -> Fit:
    name = check_option("loss", settings.loss, ["squared", "check", *FAMILIES])
    loss, gamma = unsmoothed_loss(name, settings, data), check_number("gamma", settings.gamma)
    rule = check_grid("alpha", settings.alpha), gamma, check_count("n_alphas", settings.n_alphas, 2)
    data = over_coords(data)
    return fit_separately(settings, data, *LocalFitter.of(settings, data, loss, rule))


def _describe(fit: LocalFit) -> Description:
    alpha, selected = fit.levels["alpha"], (fit.effects(fit.places) != 0).mean().to_frame("selected")
    penalty = f"alpha by AICc at each site, median {np.median(alpha):.4g}" if np.ndim(alpha) else f"alpha {alpha:.4g}"
    columns = selected if (spread := spread_columns(fit)) is None else selected.join(spread)
    note = "selected is the share of sites at which the effect is not zero."
    return Description(
        window_facts(fit) | {"Penalty": penalty}, columns, (note, *filter(None, [fit.details.get("note")]))
    )


class LocalLassoRegressor(LocalRegressor):
    """Geographically weighted regression that selects covariates afresh at every site.

    At each site it minimises ½ Σᵢ K(dᵢ/h)/h² (yᵢ − zᵢ'ζ)² + alpha Σⱼ ‖ζ̃ⱼ‖^−gamma ‖ζⱼ‖, where ζⱼ holds covariate j's
    level and slopes and ζ̃ is the unpenalised fit. Other losses have no ½. ``objective_`` is the sum over the sites.

    Parameters
    ----------
    coords : list of str or int
    loss : {"squared", "check", "poisson", "binomial"}
    quantile : float or list of float
        Several are fitted separately.
    kernel, bandwidth, n_neighbors, neighbor_fraction, degree, lonlat
        As in :class:`GWQuantileRegressor`. A width is searched by the unpenalised fit.
    alpha : float, list of float or None
        A value, a grid that each site searches by AICc, or None for a grid of each site's own. 0 is ordinary GWR.
    gamma : float
    n_alphas : int
    offset, trials
        As in :class:`MultiscaleRegressor`.
    fit_intercept : bool
        Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "block_descent", "interior_point", "mm", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, weighting, cluster, n_jobs, random_state, verbose, formula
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
    ``plot`` draws the kinds "selection", "effect", "deviation" and "residual". ``errors`` may be "posterior" or
    "bootstrap". A new site gets a local fit of its own.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_lagr("step", random_state=0)
    >>> model = sv.LocalLassoRegressor(coords=["u", "v"], n_neighbors=150).fit(X, y)
    >>> (model.coef_at([[0.1, 0.5], [0.9, 0.5]])["x1"] != 0).tolist()
    [False, True]
    """

    _method = Method("Locally selected regression", _fit, _describe, POSTERIOR_ON_REQUEST, PLOTS, False, calls=())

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
        offset: Any = None,
        trials: Any = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        standardize: bool = True,
        weighting: str = "auto",
        cluster: Any = None,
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
        self.offset = offset
        self.trials = trials
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
        self.weighting = weighting
        self.cluster = cluster
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.formula = formula
