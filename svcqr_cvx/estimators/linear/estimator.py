"""The estimator of Man, Pan, Tan and Zhou's penalised, convolution-smoothed quantile regression."""

from functools import partial
from typing import Any

from svcqr_cvx.drawing.lines import Line, Lines
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.linear.preset import CONCAVITY, coefficient_path, fit_linear
from svcqr_cvx.inference.errors import selected_bootstrap, selected_sandwich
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
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
    bandwidth : float or "paper", optional
        In the units of the response; 0 gives the exact check loss. The paper's is max(0.05, √(τ(1−τ)) (log p / n)^¼).
        With ``standardize`` the default is that times the spread of the errors near the quantile, or 0 if the
        quantile lies in a heap of equal responses.
    penalty : {"lasso", "elastic_net", "group", "sparse_group", "scad", "mcp", "none"}
    alpha : float, list of float or None
        A value, a grid to cross-validate, or None for an automatic grid.
    l1_ratio : float
        The elastic net is alpha (l1_ratio ‖β‖₁ + (1 − l1_ratio) ‖β‖²).
    groups : list, optional
        One label for each covariate. By default the indicators of a categorical column form a group.
    penalty_weights : list of float, optional
        One for each covariate, on its absolute value. Zero leaves it unpenalised.
    group_weights : list of float, optional
        One for each group, in sorted order of the labels. By default the square root of its size.
    adaptive : bool
        Divide the weights by the size of the coefficients in a pilot fit.
    concavity : float, optional
        The a of SCAD (3.7) or the γ of MCP (3).
    cv : int, splitter or list of (train, test)
    selection : {"min", "1se"}
        The lowest held-out check loss, or the largest alpha within one standard error of it.
    n_alphas : int
    fit_intercept : bool
        Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "lamm", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, weighting, cluster, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_, intercept_, structure_, objective_, certificate_, solver_, n_iter_, problem_, solution_
    alpha_, bandwidth_ : those of the final fit
    cv_results_ : DataFrame with one row per alpha, or None
    path_ : DataFrame of the coefficients at each alpha of the grid, or None. It is solved when first read.

    Notes
    -----
    ``plot`` draws the kinds "coefficient", "path" and "tuning". ``errors`` may be "sandwich" (the default), "ker"
    (quantreg's, for the exact loss) or "bootstrap". For SCAD and MCP the certificate is that of the last convex step.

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
        {"sandwich": selected_sandwich, "ker": partial(selected_sandwich, wide=True), "bootstrap": selected_bootstrap},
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
        """The coefficients at each alpha of the grid. For several quantiles, a list of them."""
        paths = [coefficient_path(fit) for fit in self._fits.each]
        return paths if self._fits.listed else paths[0]

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        return super()._attributes(fit) | {"bandwidth_": getattr(fit.loss, "bandwidth", 0.0)}

    def _state(self) -> dict[str, Any]:
        for fit in self._fits.each:
            coefficient_path(fit)  # a loaded fit could not solve it
        return super()._state()
