"""The multiscale estimator."""

import contextlib
import copy
from typing import Any, Self

import pandas as pd

from svcqr_cvx.checks import listing
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.estimators.multiscale.levels import ways
from svcqr_cvx.estimators.multiscale.preset import fit_multiscale
from svcqr_cvx.estimators.multiscale.rule import findings, own_model
from svcqr_cvx.estimators.multiscale.shaping import MOST_ROWS, SAMPLED, with_supported_shapes
from svcqr_cvx.estimators.multiscale.stages import stage_multiscale
from svcqr_cvx.estimators.multiscale.times import at_means, has_time, panels_in_time, scales, varies_over
from svcqr_cvx.estimators.placed import PlacedRegressor, rows_fact
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.variogram import half_distance
from svcqr_cvx.inference.covariance import Bootstrap, Posterior
from svcqr_cvx.inference.covariance.posterior import has_shared_noise, sites_repeat
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.mixed import MixedFit
from svcqr_cvx.report.plots import MAPS
from svcqr_cvx.report.summary import spread_columns, variation_column
from svcqr_cvx.results.fit import FORMULA, VERDICTS, Description, Fit, Method
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.terms.kriged import SharedBasis


def _model_for_errors(fit: Fit) -> MixedFit:
    """Levels that were given may lack the noise that the rows of a site share, and the errors need it."""
    return reference_of(fit) if sites_repeat(fit) and not has_shared_noise(fit) else own_model(fit)


def _tests(fit: Fit) -> dict[str, Any]:
    return findings(fit)["tests"]


def _describe(fit: Any) -> Description:
    columns, notes = variation_column(None)
    with contextlib.suppress(NoInterval):  # the standard errors give the reason
        columns, notes = variation_column(findings(fit)["tests"])
        columns = columns.reindex(fit.names).assign(df=findings(fit)["df"])
    facts = {"Rows": rows_fact(fit)} | _shared_noise(fit)
    notes += (SAMPLED,) * (FORMULA in fit.details and fit.n_rows > MOST_ROWS)
    if weak := [name for name in fit.details.get(VERDICTS, ()) if any(ways(s.levels.get(name)) for s in fit.stages)]:
        notes += (f"The fit keeps some variation of {listing(weak)}, which did not pass its test and is not drawn.",)
    if (spread := spread_columns(fit)) is None:
        return Description(facts, columns, notes)
    unit = "kilometres" if fit.sites.lonlat else "the units of the coordinates"
    notes += (f"scale is the distance, in {unit}, at which the correlation of an effect's values falls to a half.",)
    if has_time(fit):
        spread = pd.concat([varies_over(fit)[fit.varying], scales(fit), spread], axis=1)
        notes += (f"time scale is the same in time{', in days' * bool(fit.axes[1].dates)}.",)
    else:
        spread.insert(0, "scale", half_distance(fit.sites, at_means(fit, fit.places).to_numpy()))
    if fit.has_intercept:
        notes += ("The intercept's class, test and scale are at the covariates' means; its values are at zero.",)
    return Description(facts, columns.join(spread, how="outer"), notes)


def _shared_noise(fit: Fit) -> dict[str, str]:
    words = [
        f"{len(function.coefs):,} {'stations' if function.basis.axes == fit.axes[0] else 'times'}, whose own "
        f"intercepts have a standard deviation of {function.coefs.std():.3g}"
        for function in fit.functions
        if isinstance(function.basis, SharedBasis)
    ]
    return {"Shared noise": "; ".join(words)} if words else {}


def _effects(fit: Fit, effects: Any, bands: Any) -> list[Panel]:
    return (panels_in_time if has_time(fit) else MAPS["effect"])(fit, effects, bands)


def _deviations(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    return panels_in_time(fit, effects, None, True) if has_time(fit) else MAPS["deviation"](fit, effects, None)


class MultiscaleRegressor(PlacedRegressor):
    """Regression in which each effect is zero, constant, or varies over space at a scale of its own.

    A varying effect is a constant plus a smooth :class:`Surface`, and where the data call for it a rough
    :class:`Detail`. Their penalties are estimated by restricted maximum likelihood, so there is no grid to choose.
    The fit at those levels is then solved and certified. Tests class each effect as zero, constant or varying, and the
    fit keeps every covariate whatever they say.

    Parameters
    ----------
    coords : list of str or int
        The columns of ``X`` that hold the coordinates.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    time : str or int, optional
        A column of numbers or dates. Each effect may then vary over space, over time, or over both.
    loss : {"check", "smoothed", "squared", "poisson", "binomial", "negative_binomial", "tweedie", "gamma"}
        What to fit: a quantile, a quantile with the loss's corner smoothed, the mean, counts, yes and no, or amounts.
        A family's parameter is estimated, unless it is given as in "tweedie(1.5)".
    quantile : float or list of float
        The quantile to fit, strictly between 0 and 1. Of several, the predictions never cross.
    varying_intercept : bool
        Whether the intercept varies too. It then also holds the noise that the rows of a station or a date share.
    significance : float
        An effect is classed as varying, or as not zero, if its test has a p-value of at most this. The fit also keeps
        variation whose p-value is within five times this. With 1 every candidate varies.
    levels : dict or list of dict, optional
        The ``levels_`` of an earlier fit, to repeat it without tuning. A list has one for each quantile.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        A graph that says which sites are neighbours. Sites are then alike only through its edges, so effects can break
        at a river or a border.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then in kilometres.
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
        The kernel with which the smoothed loss is made from the check loss.
    bandwidth : float or "paper", optional
        The width of that kernel in the units of the response. Its default follows the rule of
        :class:`SmoothedQuantileRegressor`.
    offset : str or int, optional
        A known part of the linear predictor: a column of X, or an expression such as ``"log(births)"``.
    trials : str or int, optional
        Under the binomial loss, the column with the number of trials. The response then counts the successes.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    staged : bool
        Whether to build a quantile on the median, as a departure that is fitted to its held-out residuals. Otherwise
        it is fitted directly, and then often lies too near the median.
    shape : {None, "auto"}
        With "auto" the formula gains the curves and products of its covariates that the data support, which could else
        pass for variation. That takes a second tuning. By default the fit is the formula as it was written.
    solver : {"auto", "inexact_newton", "interior_point", "clarabel", "scs", "osqp"}
        The algorithm of the final fit. "auto" chooses one of our own, and the last three go through CVXPY.
    tol : float
        The relative gap between the objective and its lower bound at which the fit counts as certified.
    max_iter : int, optional
        The most iterations that the solver may take. By default each solver has its own limit.
    standardize : bool
        Apply the penalties on the scale of standardised covariates and response. Results are in the user's units either
        way.
    weighting : {"auto", "counts", "sampling"}
        Whether a sample weight counts equal rows, or only its ratio to the others matters to tuning and errors. "auto"
        takes whole numbers with a mean below 5 as counts.
    cluster : str or int, optional
        A column whose equal values mark rows that are not independent. Errors, bands and tests allow for them, and
        random folds keep them together, except those between the two stages of a quantile.
    n_jobs : int, optional
        How many tests, quantiles or bootstrap draws run at once; -1 uses every core.
    random_state : int, optional
        The seed of the tests, the bands and the bootstraps.
    verbose : bool
        Whether to show a progress bar during bootstraps and held-out refits.
    formula : str, optional
        The response and the covariates as a formula, which :meth:`from_formula` describes.

    Attributes
    ----------
    coef_ : array
        Each covariate's effect, even if its class is "zero". For one that varies, it is its mean over sites and times.
    intercept_ : float
        The mean of the intercept over the sites and times, where all covariates are zero.
    structure_ : Series
        The class of each covariate's effect: "zero", "constant" or "varying".
    varies_over_ : Series
        What the intercept and each effect vary over: "space", "time", "space and time" or "neither".
    levels_ : dict or list of dict
        The penalty levels, ranges and basis size of each effect that varies in the fit, with the verdicts of the tests.
        Pass it as ``levels`` to repeat the fit. For several quantiles it is a list.
    formula_ : str or None
        The formula that was fitted, with any terms that ``shape`` added.
    bandwidth_ : float
        The width of the smoothed loss's kernel, or 0 under another loss.
    cv_results_ : None
        This model cross-validates nothing. The attribute is there because every estimator has it.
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
        The declaration that was solved, which for a staged quantile is the departure's.
        A loaded fit lacks it.
    solution_ : Solution
        The solution of ``problem_``.
    median_ : estimator or None
        The first stage of a staged quantile.
    departure_ : estimator or None
        Its second stage, whose effects are those at the quantile less those at the median. For several quantiles it is
        a list.
    estimators_ : list of estimators
        For a list of quantiles, one fitted estimator for each. The coefficients and the tuned values above then have an
        entry for each quantile.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : array of str
        The names of those columns, if they had any.

    Notes
    -----
    ``plot`` draws the kinds "effect", "deviation" and "residual", and for a staged quantile "departure".
    ``errors`` may be "posterior" (the default),
    "bootstrap" or "block_bootstrap".

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_spatial(500, random_state=0)
    >>> model = sv.MultiscaleRegressor(coords=["u", "v"], significance=0.01).fit(X, y)
    >>> model.structure_[["z1", "x1", "x2"]].tolist()
    ['constant', 'varying', 'zero']
    >>> model.certificate_.certified
    True
    """

    _method = Method(
        "Multiscale regression",
        fit_multiscale,
        _describe,
        {
            "posterior": Posterior(_model_for_errors),
            "bootstrap": Bootstrap(),
            "block_bootstrap": Bootstrap(in_blocks=True),
        },
        MAPS | {"effect": _effects, "deviation": _deviations},
        tests=_tests,
        stages=stage_multiscale,
        reshape=with_supported_shapes,
    )
    _roles = ("coords", "time")
    time: Any = None
    shape: str | None = None

    def __init__(
        self,
        coords: Any = None,
        varying: Any = None,
        *,
        time: Any = None,
        loss: str = "check",
        quantile: Any = 0.5,
        varying_intercept: bool = True,
        significance: float = 0.05,
        levels: Any = None,
        graph: Any = None,
        lonlat: bool = False,
        kernel: str = "gaussian",
        bandwidth: float | str | None = None,
        offset: Any = None,
        trials: Any = None,
        fit_intercept: bool = True,
        staged: bool = True,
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
        shape: str | None = None,
    ) -> None:
        self.coords = coords
        self.varying = varying
        self.time = time
        self.loss = loss
        self.quantile = quantile
        self.varying_intercept = varying_intercept
        self.significance = significance
        self.levels = levels
        self.graph = graph
        self.lonlat = lonlat
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.offset = offset
        self.trials = trials
        self.fit_intercept = fit_intercept
        self.staged = staged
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
        self.shape = shape

    def _keep(self, fits: Fits) -> Self:
        super()._keep(fits)
        self.formula_ = fits.first.details.get(FORMULA, self.formula)
        return self

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        levels, bandwidth = copy.deepcopy(dict(fit.levels)), getattr(fit.loss, "bandwidth", 0.0)
        return {"levels_": levels, "bandwidth_": bandwidth, "varies_over_": varies_over(fit)}
