"""The estimator of Lu, Zhang, Wang and Ran's TV-Select, at the mean or at any quantile."""

from typing import Any

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.time.preset import fit_time, removal_note
from svcqr_cvx.inference.covariance import Bootstrap, Sandwich
from svcqr_cvx.report.plots import effect_panels
from svcqr_cvx.report.summary import penalties_fact, spread_columns
from svcqr_cvx.results.fit import Description, Method

ERRORS = {
    "cluster": Sandwich(smooth=True),
    "bootstrap": Bootstrap(refits=True, smooth=True),
}


def _describe(fit: Any) -> Description:
    splines, (name,) = fit.canvas.splines, fit.canvas.axes.names
    knots = "" if splines.marks is None else ", with knots that follow the observed times"
    facts = {"Curves": f"{splines.size} B-splines in {name}{knots}"} | penalties_fact(fit)
    return Description(facts, spread_columns(fit), tuple(filter(None, [removal_note(fit.details["removed"])])))


class TimeVaryingRegressor(CertifiedRegressor):
    """Regression on repeated measurements, in which each effect is zero, constant or a smooth curve in time.

    Minimises (1/2n) ‖y − b₀ − Xμ − Σₖ Zₖθₖ‖² + alpha Σ wₖ‖θₖ‖ + smoothness Σ θₖ'Ωθₖ + alpha_constant Σ vⱼ|μⱼ|, or the
    same with the mean of another loss. Beyond the observed times each curve stays at its last value.

    Parameters
    ----------
    time : str or int
        The column that holds the times, as numbers or dates.
    subject : str or int, optional
        The column that tells subjects apart. Without it every row is its own subject.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    loss : {"squared", "check", "smoothed", "poisson", "binomial", "negative_binomial", "tweedie", "gamma"}
        What is fitted: the mean, a quantile by the exact or the smoothed check loss, counts, shares or amounts.
        A family's parameter is estimated, unless it is given as in "tweedie(1.5)".
    quantile : float or list of float
        The quantile of the check and smoothed losses. Several are fitted together, so that they do not cross.
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
        The kernel with which the smoothed loss is made from the check loss.
    bandwidth : float or "paper", optional
        The width of that kernel in the units of the response. The default follows :class:`SmoothedQuantileRegressor`.
    n_basis : int, optional
        The number of B-splines for each curve. By default it is 8 to 12 by the number of rows, and no more than there
        are distinct times.
    knots : {"auto", "even", "observed"}
        Whether knots and roughness are even in time, or follow the observed times. "auto" follows times that are far
        from even.
    alpha : float, list of float or None
        The penalty on the norm of each curve, which makes effects constant. Give a value, a list to search, or None for
        an automatic search.
    smoothness : float, list of float or None
        The penalty on the roughness of each curve. Give a value, a list to search, or None for an automatic search.
    alpha_constant : float, list of float or None
        A lasso penalty on the constant effects, which the paper does not have. None searches it, unless ``alpha`` is 0,
        when it is 0 too.
    roughness : {"exact", "differences"}
        Whether Ω integrates the squared second derivative, or sums squared second differences of the coefficients.
    adaptive : bool
        Whether to take the weights wₖ and vⱼ from a pilot fit. Otherwise they are 1, as in the paper.
    varying_intercept : bool
        Whether the intercept has a curve too.
    demean : bool
        Whether to subtract each subject's mean from the response and from every column of the design.
    refit : bool
        Whether to fit the selected effects again without the selection penalties.
    threshold : float, optional
        With ``alpha_constant=0``, a constant effect counts as zero up to this size on the scale of the fit. By default
        it is the paper's √(log p / n), and with ``standardize`` that times the scale of the residuals.
    criterion : {"cv", "ebic"}
        Whether penalties are chosen by cross-validation, or by the paper's extended BIC.
    ebic_gamma : float
        The γ of the extended BIC, from 0 to 1. Each curve costs 2γ·log(p)/n beyond its degrees of freedom, so a larger
        value keeps fewer curves, and 0 gives the ordinary BIC. It matters only with ``criterion="ebic"``.
    cv : int, splitter or list of (train, test)
        The number of folds, which keep subjects whole, or the folds themselves.
    selection : {"sparse", "min"}
        Whether cross-validation takes the smallest model within a standard error of the lowest loss, or the lowest.
    n_alphas : int
        The length of the automatic grid of ``alpha``.
    offset : str or int, optional
        A known part of the linear predictor: a column of ``X``, or an expression such as ``"log(births)"``.
    trials : str or int, optional
        Under the binomial loss, the column with the number of trials. The response then counts the successes.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
        The algorithm. "auto" chooses one of our own that suits the problem, and the last three go through CVXPY.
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
        random folds keep them together.
    n_jobs : int, optional
        How many folds run at once; -1 uses every core. The result depends on it only by rounding.
    random_state : int, optional
        The seed of the folds, the tests and the bootstraps.
    verbose : bool
        Whether to show a progress bar.
    formula : str, optional
        The response and the covariates as a formula, which :meth:`from_formula` describes.

    Attributes
    ----------
    coef_ : array
        Each covariate's effect, averaged over time.
    intercept_ : float
        The intercept, averaged over time.
    structure_ : Series
        The class of each covariate's effect: "zero", "constant" or "varying".
    alpha_, smoothness_, alpha_constant_ : float
        The penalties of the final fit.
    n_basis_ : int
        The number of B-splines for each curve.
    cv_results_ : DataFrame or None
        A row for each candidate with its held-out loss or its EBIC, or None if nothing was tuned.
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
    ``errors`` may be "cluster" (the default) or "bootstrap". Both take subjects as independent.

    References
    ----------
    Yu Lu, Tianni Zhang, Yuyao Wang and Mengfei Ran (2026). Group-Sparse Smoothing for Longitudinal Models with Time-
    Varying Coefficients. arXiv:2603.07656.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_longitudinal("A", 100, 5, 20, random_state=0)
    >>> model = sv.TimeVaryingRegressor(time="t", subject="id").fit(X, y)
    >>> model.structure_[["x1", "x7", "x20"]].tolist()
    ['varying', 'constant', 'zero']
    """

    _method = Method("Time-varying regression", fit_time, _describe, ERRORS, {"effect": effect_panels})
    _roles = ("time", "subject")

    def __init__(
        self,
        time: Any = None,
        subject: Any = None,
        varying: Any = None,
        *,
        loss: str = "squared",
        quantile: Any = 0.5,
        kernel: str = "gaussian",
        bandwidth: float | str | None = None,
        n_basis: int | None = None,
        knots: str = "auto",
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
        ebic_gamma: float = 0.5,
        cv: Any = 5,
        selection: str = "sparse",
        n_alphas: int = 12,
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
        self.time = time
        self.subject = subject
        self.varying = varying
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.n_basis = n_basis
        self.knots = knots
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
        self.ebic_gamma = ebic_gamma
        self.cv = cv
        self.selection = selection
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

    def _attributes(self, fit: Any) -> dict[str, Any]:
        return super()._attributes(fit) | {"n_basis_": fit.canvas.splines.size}
