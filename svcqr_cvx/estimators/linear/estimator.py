"""The estimator of Man, Pan, Tan and Zhou's penalised, convolution-smoothed quantile regression."""

from typing import Any

from svcqr_cvx.drawing.lines import Line, Lines
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.linear.preset import CONCAVITY, coefficient_path, fit_linear
from svcqr_cvx.inference.covariance import Bootstrap, Sandwich
from svcqr_cvx.report.plots import chosen_effects, coefficient_panels
from svcqr_cvx.results.fit import Description, Fit, Method

CONCAVE_NOTE = (
    "This penalty is not convex. The certificate is that of the last convex step, and proves no global optimum."
)


def _describe(fit: Fit) -> Description:
    penalty, alpha = fit.details["penalty"], fit.levels["alpha"]
    facts = {"Penalty": f"{penalty}, alpha {alpha:.4g}" if alpha else "none"}
    return Description(facts, None, (CONCAVE_NOTE,) * (penalty in CONCAVITY and bool(alpha)))


def _path_panels(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    if (path := coefficient_path(fit)) is None:
        raise ValueError("There is no path, since alpha was a single value.")
    path = path[path.columns[path.any()] if effects is None else chosen_effects(fit, effects, path.columns)]
    named = path.loc[fit.levels["alpha"]].abs().nlargest(10).index
    lines = [Line(path.index.to_numpy(), path[name].to_numpy(), label=name * (name in named)) for name in path]
    return [Lines("", lines, "alpha", "coefficient", log=True, chosen=fit.levels["alpha"])]


class SmoothedQuantileRegressor(CertifiedRegressor):
    """Linear quantile regression with a smoothed or exact check loss, and a penalty that selects.

    Minimises (1/n) Σ ℓ(yᵢ − b₀ − xᵢ'β) + P(β), where ℓ is the check loss convolved with a kernel.

    Parameters
    ----------
    quantile : float or list of float
        The quantile to fit, strictly between 0 and 1. Several are fitted together, so that they do not cross.
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
        The kernel with which the smoothed loss is made from the check loss.
    bandwidth : float or "paper", optional
        The width of the kernel in the units of the response; 0 gives the exact check loss. The paper's is max(0.05,
        √(τ(1−τ)) (log p / n)^¼). With ``standardize`` the default is that times the spread of the errors near the
        quantile, or 0 if the quantile lies in a heap of equal responses.
    penalty : {"lasso", "elastic_net", "group", "sparse_group", "scad", "mcp", "none"}
        The kind of penalty P. "sparse_group" is the sum of the lasso and the group penalty.
    alpha : float, list of float or None
        The level of the penalty. Give a value, a list to search, or None for an automatic search.
    l1_ratio : float
        The lasso's share of the elastic net, which is alpha (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖²).
    groups : list, optional
        The label of each covariate's group. By default the indicators of a categorical column form a group.
    penalty_weights : list of float, optional
        A weight for each covariate, on its absolute value. Zero leaves it unpenalised.
    group_weights : list of float, optional
        A weight for each group, in sorted order of the labels. By default it is the square root of the group's size.
    adaptive : bool
        Whether to divide the weights by the size of the coefficients in a pilot fit.
    concavity : float, optional
        The a of SCAD, which is 3.7 by default, or the γ of MCP, which is 3.
    cv : int, splitter or list of (train, test)
        The number of folds of the cross-validation, or the folds themselves.
    selection : {"min", "1se"}
        Whether to take the alpha with the lowest held-out check loss, or the largest within one standard error of it.
        The second selects far fewer covariates that have no effect, and shrinks the others more.
    n_alphas : int
        The length of the automatic grid of ``alpha``.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "lamm", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
        The algorithm. "auto" chooses one of our own that suits the problem, and the last three go through CVXPY.
    tol : float
        The relative gap between the objective and its lower bound at which the fit counts as certified.
    max_iter : int, optional
        The most iterations that the solver may take. By default each solver has its own limit.
    standardize : bool
        Apply the penalty to standardised covariates, and let the bandwidth follow the scale of the errors. Results are
        in the user's units either way.
    weighting : {"auto", "counts", "sampling"}
        Whether a sample weight counts equal rows, or only its ratio to the others matters to tuning and errors. "auto"
        takes whole numbers with a mean below 5 as counts.
    cluster : str or int, optional
        A column whose equal values mark rows that are not independent. Errors, bands and tests allow for them, and
        random folds keep them together.
    n_jobs : int, optional
        How many folds run at once; -1 uses every core. The result depends on it only by rounding.
    random_state : int, optional
        The seed of the folds and the bootstraps.
    verbose : bool
        Whether to show a progress bar.
    formula : str, optional
        The response and the covariates as a formula, which :meth:`from_formula` describes.

    Attributes
    ----------
    coef_ : array
        The effect of each covariate.
    intercept_ : float
        The intercept.
    structure_ : Series
        The class of each covariate's effect: "zero" or "constant".
    alpha_, bandwidth_ : float
        The penalty's level and the kernel's width in the final fit.
    cv_results_ : DataFrame or None
        A row for each alpha, or None if nothing was tuned.
    path_ : DataFrame or None
        The coefficients at each alpha of the grid. It is solved when first read.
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
    ``plot`` draws the kinds "coefficient", "path" and "tuning". ``errors`` may be "sandwich" (the default), "ker"
    (quantreg's, for the exact loss) or "bootstrap". For SCAD and MCP the certificate is that of the last convex step.

    References
    ----------
    Rebeka Man, Xiaoou Pan, Kean Ming Tan and Wen-Xin Zhou. A Unified Algorithm for Penalized Convolution Smoothed
    Quantile Regression.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, coef = sv.datasets.make_linear(300, 40, random_state=0)
    >>> model = sv.SmoothedQuantileRegressor().fit(X, y)
    >>> bool((model.structure_[coef.iloc[1:] != 0] == "constant").all())
    True
    """

    _method = Method(
        "Linear regression",
        fit_linear,
        _describe,
        {"sandwich": Sandwich(), "ker": Sandwich("quantreg"), "bootstrap": Bootstrap(refits=True)},
        {"coefficient": coefficient_panels, "path": _path_panels},
    )

    def __init__(
        self,
        quantile: Any = 0.5,
        *,
        kernel: str = "gaussian",
        bandwidth: float | str | None = None,
        penalty: str | None = "lasso",
        alpha: Any = None,
        l1_ratio: float = 0.5,
        groups: Any = None,
        penalty_weights: Any = None,
        group_weights: Any = None,
        adaptive: bool = False,
        concavity: float | None = None,
        cv: Any = 10,
        selection: str = "min",
        n_alphas: int = 50,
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
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.penalty = penalty
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.groups = groups
        self.penalty_weights = penalty_weights
        self.group_weights = group_weights
        self.adaptive = adaptive
        self.concavity = concavity
        self.cv = cv
        self.selection = selection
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

    @property
    def path_(self) -> Any:
        """The coefficients at each alpha of the grid.

        Returns
        -------
        DataFrame, None or list
            A row for each alpha and a column for each covariate, or None if alpha was a single value. For several
            quantiles, a list with one of these for each.
        """
        paths = [coefficient_path(fit) for fit in self._fits.each]
        return paths if self._fits.listed else paths[0]

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        return super()._attributes(fit) | {"bandwidth_": getattr(fit.loss, "bandwidth", 0.0)}

    def _work_out_for_saving(self) -> None:
        for fit in self._fits.each:
            coefficient_path(fit)  # a loaded fit could not solve it
        super()._work_out_for_saving()
