"""The estimator of Hou, Meng and Tian's sparse-smooth spatially varying coefficient quantile regression."""

from functools import partial
from typing import Any

import pandas as pd

from svcqr_cvx.estimators.placed import PlacedRegressor, rows_fact
from svcqr_cvx.estimators.spatial.preset import fit_spatial
from svcqr_cvx.estimators.spatial.threshold import threshold_notes
from svcqr_cvx.inference.errors import block_bootstrap, bootstrap, global_sandwich, posterior
from svcqr_cvx.report.plots import MAPS
from svcqr_cvx.report.summary import penalties_fact, spread_columns, variation_column
from svcqr_cvx.results.fit import TESTS, Description, Fit, Method

ERRORS: dict[str, Any] = {
    "posterior": posterior,
    "sandwich": global_sandwich,
    "conley": partial(global_sandwich, conley=True),
    "bootstrap": bootstrap,
    "block_bootstrap": block_bootstrap,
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
    alpha, smoothness : float, list of float or None
        The selection and roughness penalties: a value, a grid to search, or None for an automatic search.
    alpha_constant : float, list of float or None
        A lasso penalty on the global effects, which lets them be "zero". None tunes it after the other two.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        By default ``KNNGraph(10, "self-tuning", "combinatorial", order=2, connect=True)``.
        ``KNNGraph()`` is the paper's.
    adaptive : bool
        Take wⱼ from a pilot fit. Otherwise wⱼ = 1, which selects poorly.
    gamma : float
        The adaptive weight is (largest norm / ‖δⱼ‖)^gamma in the pilot.
    varying_intercept : bool
        Let the intercept have a deviation too.
    lonlat : bool
        The coordinates are longitude and latitude in degrees, and distances are on the sphere.
    cv : int, splitter or list of (train, test)
    folds : {"random", "blocks"}
        How a number of folds is drawn: by row, or as the paper's contiguous regions.
    selection : {"test", "sparse", "min"}
        Only the fields that pass :meth:`variation_tests`, at the lowest held-out loss; the fewest fields within 3% or
        two standard errors of the lowest loss; or the lowest. Where ``alpha`` is given, "test" acts as "sparse".
    significance : float
        The largest p-value with which a field passes.
    n_alphas : int
        The length of the automatic grid of alpha.
    fit_intercept : bool
        Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "admm", "smoothed_gradient", "interior_point", "clarabel", "scs", "osqp"}
    tol : float
        The relative gap to certify.
    max_iter : int, optional
    standardize : bool
        Penalise on the scale of standardised covariates and response. Results are in the user's units either way.
    weighting : {"auto", "counts", "sampling"}
        Whether a sample weight counts equal rows, or only its ratio to the others matters to tuning and errors. "auto"
        takes whole numbers with a mean below 5 as counts.
    cluster : str or int, optional
        A column whose equal values mark rows that are not independent. Errors, bands and tests allow for them, and
        random folds keep them together.
    n_jobs : int, optional
        Folds and tests that run at once; -1 uses every core. The result depends on it only by rounding.
    random_state : int, optional
    verbose : bool
        Show a progress bar.
    formula : str, optional
        See :meth:`from_formula`.

    Attributes
    ----------
    coef_, intercept_ : the global effects; for a varying one, its degree-weighted mean
    structure_ : Series from covariate to "zero", "constant" or "varying"
    alpha_, smoothness_, alpha_constant_, penalty_weights_ : the penalties of the final fit. A field that failed
        its test has an infinite weight.
    cv_results_ : DataFrame with one row per candidate, or None if nothing was tuned
    objective_, certificate_, solver_, n_iter_
    problem_, solution_ : the declaration that was solved, and its solution

    Notes
    -----
    ``plot`` draws the kinds "effect", "deviation" and "residual". ``errors`` may be "posterior" (the default),
    "sandwich", "conley", "bootstrap" or "block_bootstrap".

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
