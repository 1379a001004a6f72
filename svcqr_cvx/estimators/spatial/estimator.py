"""The estimator of Hou, Meng and Tian's sparse-smooth spatially varying coefficient quantile regression."""

from typing import Any

import pandas as pd

from svcqr_cvx.estimators.placed import PlacedRegressor, rows_fact
from svcqr_cvx.estimators.spatial.preset import fit_spatial
from svcqr_cvx.estimators.spatial.threshold import threshold_notes
from svcqr_cvx.inference.covariance import Bootstrap, Posterior, Sandwich
from svcqr_cvx.report.plots import MAPS
from svcqr_cvx.report.summary import penalties_fact, spread_columns, variation_column
from svcqr_cvx.results.fit import TESTS, Description, Fit, Method

ERRORS: dict[str, Any] = {
    "posterior": Posterior(),
    "sandwich": Sandwich(beside_fields=True),
    "conley": Sandwich("conley", beside_fields=True),
    "bootstrap": Bootstrap(),
    "block_bootstrap": Bootstrap(in_blocks=True),
}


def _describe(fit: Fit) -> Description:
    rows = f"{rows_fact(fit)}; graph components: {fit.details['n_components']}"
    columns, notes = variation_column(fit.known.get(TESTS) if fit.details.get("tested") else None)
    if (spread := spread_columns(fit)) is not None:
        columns = columns.join(spread, how="outer")
    return Description({"Rows": rows} | penalties_fact(fit), columns, notes + threshold_notes(fit))


class SpatialQuantileRegressor(PlacedRegressor):
    """Quantile regression whose effects are constant, or vary smoothly over space where the data call for it.

    Minimises Σᵢ ρ(yᵢ − b₀ − zᵢ'θ − Σⱼ xᵢⱼ(βⱼ + δⱼ(sᵢ))) + alpha Σⱼ wⱼ‖δⱼ‖ + smoothness Σⱼ δⱼ'Lδⱼ, where each
    deviation δⱼ has one value per site and a degree-weighted mean of zero on each component of the graph.

    Parameters
    ----------
    coords : list of str or int
        The columns of ``X`` that hold the coordinates. There may be any number.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    quantile : float or list of float
        The quantile to fit, strictly between 0 and 1. Several are fitted together, so that they do not cross.
    alpha : float, list of float or None
        The penalty on the norm of each deviation, which makes effects constant. Give a value, a list to search, or None
        for an automatic search.
    smoothness : float, list of float or None
        The penalty on the roughness of each deviation. Give a value, a list to search, or None for an automatic search.
    alpha_constant : float, list of float or None
        A lasso penalty on the global effects, which lets them be "zero". None tunes it after the other two.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        The graph over the sites on which roughness is measured. ``KNNGraph()`` is the paper's. The default is
        ``KNNGraph(10, "self-tuning", "combinatorial", order=2, connect=True)``.
    n_neighbors : int or list of int, optional
        The number of neighbours k, in place of that of ``graph``, which must be a KNNGraph or None. A list is searched:
        the penalties are tuned on each graph, and the tuned fits are compared on the same folds by the rule of
        ``selection``. The tests of variation come first, and use ``graph`` as it was given.
    adaptive : bool
        Whether to take the weights wⱼ from a pilot fit. Otherwise wⱼ = 1, which selects poorly.
    gamma : float
        The power in the adaptive weight, which is (largest norm / ‖δⱼ‖)^gamma in the pilot.
    varying_intercept : bool
        Whether the intercept has a deviation too.
    lonlat : bool
        Whether the coordinates are longitude and latitude in degrees. Distances are then on the sphere, in kilometres.
    cv : int, splitter or list of (train, test)
        The number of folds of the cross-validation, or the folds themselves.
    folds : {"random", "blocks"}
        How a number of folds is drawn: by row, or as the paper's contiguous regions.
    selection : {"test", "sparse", "min"}
        Which fields are kept. "test" keeps only those that pass :meth:`variation_tests`, and takes the lowest held-out
        loss. "sparse" takes the fewest fields within 3% or two standard errors of the lowest loss, and "min" takes the
        lowest. Where ``alpha`` is given, "test" acts as "sparse".
    significance : float
        The largest p-value with which a field passes its test.
    threshold : float
        The paper's κ. An effect is classed as varying only if the root mean square of its deviation over the rows
        exceeds it. With ``standardize`` the deviation is measured in robust standard deviations of the response per
        standard deviation of the covariate, and otherwise in the user's units. It changes ``structure_`` and which
        effects get maps and bands, but not the coefficients, the predictions or the tuning.
    n_alphas : int
        The length of the automatic grid of ``alpha``.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "admm", "smoothed_gradient", "interior_point", "clarabel", "scs", "osqp"}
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
        How many folds and tests run at once; -1 uses every core. The result depends on it only by rounding.
    random_state : int, optional
        The seed of the folds, the tests and the bootstraps.
    verbose : bool
        Whether to show a progress bar.
    formula : str, optional
        The response and the covariates as a formula, which :meth:`from_formula` describes.

    Attributes
    ----------
    coef_ : array
        The global effect of each covariate. For one that varies, it is the degree-weighted mean over the sites.
    intercept_ : float
        The global intercept.
    structure_ : Series
        The class of each covariate's effect: "zero", "constant" or "varying".
    alpha_, smoothness_, alpha_constant_ : float
        The penalties of the final fit.
    n_neighbors_ : int
        The k of the final fit's graph. It is set only if ``n_neighbors`` was given.
    penalty_weights_ : Series
        The weight wⱼ of each field. One that failed its test has an infinite weight.
    cv_results_ : DataFrame or None
        A row for each candidate, or None if nothing was tuned. In a search over k, the first rows are the tuned fits of
        each k.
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
    ``plot`` draws the kinds "effect", "deviation" and "residual". ``errors`` may be "posterior" (the default),
    "sandwich", "conley", "bootstrap" or "block_bootstrap".

    References
    ----------
    Jian Hou, Tan Meng and Maozai Tian. Sparse–Smooth Spatially Varying Coefficient Quantile Regression.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_spatial(500, random_state=0)
    >>> model = sv.SpatialQuantileRegressor(coords=["u", "v"], varying=["x1", "x2", "x3", "x4"]).fit(X, y)
    >>> model.structure_[["x1", "x2", "x3", "x4"]].tolist()
    ['varying', 'constant', 'varying', 'constant']
    >>> model.certificate_.certified
    True
    """

    _method = Method("Spatial quantile regression", fit_spatial, _describe, ERRORS, MAPS)

    def __init__(
        self,
        coords: Any = None,
        varying: Any = None,
        *,
        quantile: Any = 0.5,
        alpha: Any = None,
        smoothness: Any = None,
        alpha_constant: Any = 0.0,
        graph: Any = None,
        n_neighbors: Any = None,
        adaptive: bool = True,
        gamma: float = 2.0,
        varying_intercept: bool = True,
        lonlat: bool = False,
        cv: Any = 5,
        folds: str = "random",
        selection: str = "test",
        significance: float = 0.05,
        threshold: float = 0.0,
        n_alphas: int = 8,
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
        self.varying = varying
        self.quantile = quantile
        self.alpha = alpha
        self.smoothness = smoothness
        self.alpha_constant = alpha_constant
        self.graph = graph
        self.n_neighbors = n_neighbors
        self.adaptive = adaptive
        self.gamma = gamma
        self.varying_intercept = varying_intercept
        self.lonlat = lonlat
        self.cv = cv
        self.folds = folds
        self.selection = selection
        self.significance = significance
        self.threshold = threshold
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

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        weights = pd.Series(dict(fit.details["penalty_weights"]), name="penalty_weight", dtype=float)
        return super()._attributes(fit) | {"penalty_weights_": weights}
