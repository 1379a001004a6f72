"""The estimator of Brooks, Zhu and Lu's local adaptive grouped regularisation."""

from typing import Any

import numpy as np

from svcqr_cvx.checks import check_grid, check_grid_length, check_number, check_option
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
    name = settings.loss if data.loss else check_option("loss", settings.loss, ["squared", "check", *FAMILIES])
    loss, gamma = unsmoothed_loss(name, settings, data), check_number("gamma", settings.gamma)
    rule = check_grid("alpha", settings.alpha), gamma, check_grid_length(settings.n_alphas)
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
        The columns of ``X`` that hold the coordinates. There may be any number.
    loss : {"squared", "check", "poisson", "binomial", "negative_binomial", "tweedie", "gamma"}
        What is fitted: the mean, a quantile, counts, shares or amounts.
        A family's parameter is estimated, unless it is given as in "tweedie(1.5)".
    quantile : float or list of float
        The quantile that the check loss fits, strictly between 0 and 1. Several are fitted separately.
    kernel : {"epanechnikov", "gaussian", "bisquare"}
        The function K by which a row's weight falls with its distance from the site.
    bandwidth : float, list of float or "auto", optional
        A fixed h in the units of the coordinates (kilometres with ``lonlat``), a list to search, or "auto" for an
        automatic search. Give at most one of this and the next two. A width is chosen by the leave-one-out loss of the
        unpenalised fit.
    n_neighbors : int or list of int, optional
        Sets h at each site to the distance to this nearest site, counting the site itself. It is searched when no width
        is given.
    neighbor_fraction : float or list of float, optional
        Sets h at each site so that the kernel's weights, scaled to peak at 1, sum to this share of the rows.
    degree : {1, 0}
        Whether each window fits effects that are linear in the coordinates, or constant. :meth:`gradient_at` needs 1.
    alpha : float, list of float or None
        The level of the penalty. Give a value, a list that each site searches by AICc, or None for a grid of each
        site's own. 0 is ordinary GWR.
    gamma : float
        The power of the adaptive weights. A larger one spares large effects more, and 0 makes all weights equal.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then on the sphere, in kilometres.
    n_alphas : int
        The length of the automatic grid of ``alpha``.
    offset : str or int, optional
        A known part of the linear predictor: a column of ``X``, or an expression such as ``"log(births)"``.
    trials : str or int, optional
        Under the binomial loss, the column with the number of trials. The response then counts the successes.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "block_descent", "interior_point", "mm", "clarabel", "scs", "osqp"}
        The algorithm. "auto" chooses one of our own that suits the problem, and the last three go through CVXPY.
    tol : float
        The relative gap between the objective and its lower bound at which the fit counts as certified.
    max_iter : int, optional
        The most iterations that the solver may take. By default each solver has its own limit.
    standardize : bool
        Fit on the scale of standardised covariates and response, with the coordinates scaled by one common factor.
        Results are in the user's units either way.
    weighting : {"auto", "counts", "sampling"}
        Whether a sample weight counts equal rows, or only its ratio to the others matters to tuning and errors. "auto"
        takes whole numbers with a mean below 5 as counts.
    cluster : str or int, optional
        A column whose equal values mark rows that are not independent. Errors, bands and tests allow for them.
    n_jobs : int, optional
        How many batches of sites run at once; -1 uses every core. The result depends on it only by rounding.
    random_state : int, optional
        The seed of the tests and the bootstraps.
    verbose : bool
        Whether to show a progress bar.
    formula : str, optional
        The response and the covariates as a formula, which :meth:`from_formula` describes.

    Attributes
    ----------
    coef_ : array
        Each covariate's effect, averaged over the sites.
    intercept_ : float
        The intercept, averaged over the sites.
    structure_ : Series
        The class of each covariate: "zero" if no site selects it, and otherwise "varying".
    alpha_ : float or array
        The value that was given, or each site's own, with the sites sorted by their coordinates.
    bandwidth_, n_neighbors_, neighbor_fraction_ : float, int or None
        The one that sets the windows has its value, and the other two are None.
    bandwidth_results_ : DataFrame or None
        A row for each width that was tried, or None if it was given.
    cv_results_ : None
        There is no one table of candidates, since each site chooses its own alpha.
    objective_ : float
        The value of the objective at the fit.
    certificate_ : Certificate
        The objective, a lower bound on the optimum, and the gap between them.
    theta_, power_, dispersion_ : float
        The negative binomial's θ, Tweedie's power, and the dispersion of Tweedie and gamma. Other losses lack them.
    converged_ : bool
        Whether tuning settled without stopping at a limit. If not, a warning and the summary say what to do.
    solver_ : str
        The name of the solver that gave the fit.
    n_iter_ : int
        The iterations that it took.
    problem_ : Problem
        The declaration that was solved. A loaded fit lacks it.
    solution_ : Solution
        The solution of ``problem_``.
    estimators_ : list of estimators
        For a list of quantiles, one fitted estimator for each. The coefficients and the tuned values above then have an
        entry for each quantile.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : array of str
        The names of those columns, if they had any.

    Notes
    -----
    ``plot`` draws the kinds "selection", "effect", "deviation" and "residual". ``errors`` may be "posterior" or
    "bootstrap". A new site gets a local fit of its own.

    References
    ----------
    Wesley Brooks, Jun Zhu and Zudi Lu (2014). Local Adaptive Grouped Regularization and its Oracle Properties.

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
