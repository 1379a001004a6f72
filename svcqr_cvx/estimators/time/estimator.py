"""The estimator of Lu, Zhang, Wang and Ran's TV-Select, at the mean or at any quantile."""

from functools import partial
from typing import Any

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.time.preset import fit_time, removal_note
from svcqr_cvx.inference.errors import selected_bootstrap, selected_sandwich
from svcqr_cvx.report.plots import effect_panels
from svcqr_cvx.report.summary import penalties_fact, spread_columns
from svcqr_cvx.results.fit import Description, Method

ERRORS = {
    "cluster": partial(selected_sandwich, smooth=True),
    "bootstrap": partial(selected_bootstrap, smooth=True),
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
        The column of numbers or dates.
    subject : str or int, optional
        The column that tells subjects apart. Without it every row is its own.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    loss : {"squared", "check", "smoothed", "poisson", "binomial"}
    quantile : float or list of float
    kernel, bandwidth
        Of the smoothed loss, as in :class:`SmoothedQuantileRegressor`.
    n_basis : int, optional
        B-splines for each curve. By default 8 to 12 by the number of rows, and no more than there are distinct times.
    knots : {"auto", "even", "observed"}
        Knots and roughness are even in time, or follow the observed times. "auto" follows those that are far from even.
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
    offset, trials
        As in :class:`MultiscaleRegressor`.
    fit_intercept : bool
        Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, weighting, cluster, n_jobs, random_state, verbose, formula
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
