"""The estimator of Wang, Xu and Yan's geographically weighted quantile regression and its lasso."""

from functools import partial
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import (
    check_flag,
    check_grid,
    check_grid_length,
    check_number,
    check_option,
    check_quantile,
)
from svcqr_cvx.estimators.local.base import LocalRegressor, window_facts
from svcqr_cvx.estimators.local.declaration import LOCAL
from svcqr_cvx.estimators.local.gw_lasso import Shrinkage
from svcqr_cvx.estimators.local.result import (
    GRADIENTS,
    LocalFit,
    about_windows,
    fit_separately,
    presentation,
    site_estimates,
    warn_if_idle,
)
from svcqr_cvx.estimators.local.sites import LocalFitter
from svcqr_cvx.estimators.placed import over_coords
from svcqr_cvx.inference.errors import POSTERIOR_ON_REQUEST
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.report.plots import MAPS
from svcqr_cvx.report.summary import penalties_fact, spread_columns
from svcqr_cvx.results.fit import Description, Fit, Method
from svcqr_cvx.results.solved import Solved, fit_from
from svcqr_cvx.terms.estimates import Estimates
from svcqr_cvx.tuning.parallel import progress_bar
from svcqr_cvx.tuning.settings import Settings


def _fit(settings: Settings, data: Training) -> Fit:
    alphas, threshold = check_grid("alpha", settings.alpha), check_number("threshold", settings.threshold)
    check_grid_length(settings.n_alphas)
    check_flag("adaptive", settings.adaptive)
    if check_flag("reweight", settings.reweight) and not settings.adaptive:
        raise ValueError("reweight=True takes the adaptive weights a second time, so it needs adaptive=True.")
    check_option("criterion", settings.criterion, ["bic", "paper"])
    data = over_coords(data)
    fitter, widths = LocalFitter.of(settings, data, CheckLoss(check_quantile(settings.quantile)))
    if alphas is not None and not (alphas.any() or threshold):
        return fit_separately(settings, data, fitter, widths)
    (batch, order), model, results = fitter.model.whole(), fitter.model, None
    shrinkage = Shrinkage(
        batch, settings.adaptive, fitter.y_scale, threshold, data.counts, model.unit, settings.reweight
    )
    warn_if_idle(settings, data, fitter, batch.idle_columns())
    alphas = shrinkage.grid(settings.n_alphas) if alphas is None else alphas
    if len(alphas) > 1:
        with progress_bar("Searching alpha", settings.verbose) as progress:
            dimension = model.sites.coords.shape[1] if settings.criterion == "bic" else None
            solver = settings.solver, settings.tol, settings.max_iter
            results = shrinkage.choose(alphas, dimension, solver, settings.n_jobs, progress)
        alphas = alphas[results["chosen"]]
    levels = {"alpha": float(alphas[0])}
    problem, (settings, shown) = shrinkage.problem(levels["alpha"]), presentation(settings, data, fitter, widths)
    solution = settings.path_solver().solve(problem)
    if model.degree:
        slopes = solution.coefs[LOCAL].reshape(batch.design.layout)[np.argsort(order), 1:]
        shown["details"][GRADIENTS] = fitter.gradients(slopes * shrinkage.classes(solution.coefs[LOCAL])[1])
    read = partial(_read, partial(site_estimates, data.schema.effect_names, fitter, shown["canvas"]), shrinkage, order)
    source = Solved(
        data,
        settings.changed(**levels),
        problem,
        solution,
        solution.coefs,
        read,
        rows=batch.rows,
        **about_windows(data, fitter),
    )
    return fit_from(LocalFit, source, read(solution.coefs), solution, levels=levels, cv_results=results, **shown)


def _read(estimates: Any, shrinkage: Shrinkage, order: Array, coefs: Coefs) -> Estimates:
    has_value, varies = shrinkage.classes(coefs[LOCAL])
    by_site = coefs[LOCAL].reshape(shrinkage.batch.design.layout)[np.argsort(order), 0]
    return estimates(by_site * (has_value | varies), varies)


def _describe(fit: LocalFit) -> Description:
    return Description(window_facts(fit) | penalties_fact(fit), spread_columns(fit))


class GWQuantileRegressor(LocalRegressor):
    """Geographically weighted quantile regression, with a penalty that finds the zero and the constant effects.

    Minimises Σₜ Σᵢ K(dᵢₜ/h)/h² ρ(yᵢ − xᵢ'(aₜ + Bₜ(sᵢ − sₜ))) + Σⱼ (λ₁ⱼ‖aⱼ‖ + λ₂ⱼ‖bⱼ‖), where the norms run over all
    sites t. An effect whose slopes bⱼ are zero is constant, and is reported as the mean of aⱼ.

    Parameters
    ----------
    coords : list of str or int
        The columns of ``X`` that hold the coordinates. There may be any number.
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
        The level of the penalty. Give a value, a list to search by BIC, or None for an automatic grid. 0 is plain GWQR.
    adaptive : bool
        Whether to take λ₁ⱼ and λ₂ⱼ from the unpenalised fit by the paper's (14). Otherwise they are alpha.
    reweight : bool
        Whether to take those weights a second time, from the fit at the least alpha of the automatic grid. That costs
        one more fit, and classes effects better when covariates are strongly correlated. It needs ``adaptive``.
    threshold : float
        The paper's δ. Up to it, ‖aⱼ‖/n and ‖bⱼ‖/2n count as zero on the scale of the fit. The default of 0 keeps only
        the exact zeros of the solution. The paper's criterion and grid need its 0.05.
    criterion : {"bic", "paper"}
        How alpha is chosen. "paper" is its BIC (15) as printed. "bic" counts nh² rows to a window in place of nh, and
        charges nothing for a zero effect.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then on the sphere, in kilometres.
    n_alphas : int
        The length of the automatic grid of ``alpha``.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "mm", "interior_point", "simplex", "clarabel", "scs", "osqp"}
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
        How many batches of sites or candidates run at once; -1 uses every core. The result depends on it only by
        rounding.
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
        The class of each covariate's effect: "zero", "constant" or "varying".
    alpha_ : float
        The level of the penalty in the final fit.
    bandwidth_, n_neighbors_, neighbor_fraction_ : float, int or None
        The one that sets the windows has its value, and the other two are None.
    bandwidth_results_ : DataFrame or None
        A row for each width that was tried, or None if it was given.
    cv_results_ : DataFrame or None
        A row for each alpha with its BIC, or None if alpha was given.
    objective_ : float
        The value of the objective at the fit.
    certificate_ : Certificate
        The objective, a lower bound on the optimum, and the gap between them.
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
    ``plot`` draws the kinds "effect", "deviation" and "residual". ``errors`` may be "posterior" or "bootstrap". A new
    site gets a local fit of its own when alpha is 0, and otherwise effects interpolated from the nearest sites.

    References
    ----------
    Wentao Wang, Shoufang Xu and Tianshun Yan (2018). Structure identification and model selection in geographically
    weighted quantile regression models. Spatial Statistics.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_gw("II", side=15, random_state=0)
    >>> model = sv.GWQuantileRegressor(coords=["u", "v"], n_neighbors=60, alpha=0).fit(X, y)
    >>> model.coef_at([0.5, 0.5]).shape, model.certificate_.certified
    ((1, 6), True)
    """

    _method = Method("Geographically weighted regression", _fit, _describe, POSTERIOR_ON_REQUEST, MAPS, False, calls=())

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
        reweight: bool = False,
        threshold: float = 0.0,
        criterion: str = "bic",
        lonlat: bool = False,
        n_alphas: int = 16,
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
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.n_neighbors = n_neighbors
        self.neighbor_fraction = neighbor_fraction
        self.degree = degree
        self.alpha = alpha
        self.adaptive = adaptive
        self.reweight = reweight
        self.threshold = threshold
        self.criterion = criterion
        self.lonlat = lonlat
        self.n_alphas = n_alphas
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
