"""The estimator of the fused additive model of Man, Pan, Tan and Zhou."""

from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.estimators.additive.preset import fit_additive
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.inference.errors import BOOTSTRAP_ON_REQUEST
from svcqr_cvx.io.containers import as_pandas
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Places
from svcqr_cvx.report.plots import effect_panels
from svcqr_cvx.report.summary import penalties_fact
from svcqr_cvx.results.fit import Description, Fit, Method
from svcqr_cvx.results.outside import warn_of_outsiders


def _describe(fit: Fit) -> Description:
    rows = {f.column: (np.count_nonzero(np.diff(f.coefs)), f.coefs.min(), f.coefs.max()) for f in fit.functions}
    columns = pd.DataFrame.from_dict(rows, orient="index", columns=["jumps", "lowest", "highest"], dtype=float)
    return Description(penalties_fact(fit), columns, ("coef is the average slope of each step function.",))


class FusedAdditiveRegressor(CertifiedRegressor):
    """A sum of step functions, one for each covariate, whose jumps are chosen by the data.

    Minimises (1/n) Σ ℓ(yᵢ − b₀ − Σⱼ θⱼ(xᵢⱼ)) + alpha Σⱼ TV(θⱼ), where each θⱼ has mean zero over the rows. A new value
    takes the level of the nearest one seen in training.

    Parameters
    ----------
    loss : {"smoothed", "check", "squared"}
        What to fit: a quantile with the corner of its loss smoothed, a quantile under the exact loss, or the mean.
    quantile : float or list of float
        The quantile to fit, strictly between 0 and 1. Several are fitted together, so that they do not cross.
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
        The kernel with which the smoothed loss is made from the check loss.
    bandwidth : float or "paper", optional
        The width of that kernel in the units of the response. Its default follows the rule of
        :class:`SmoothedQuantileRegressor`.
    alpha : float, list of float or None
        The penalty on the sum of the sizes of all jumps. Give a value, a list to search, or None for an automatic
        search.
    cv : int, splitter or list of (train, test)
        The number of folds of the cross-validation, or the folds themselves.
    selection : {"min", "1se"}
        Whether to take the alpha with the lowest held-out loss, or the largest within one standard error of it.
    n_alphas : int
        The length of the automatic grid of ``alpha``.
    solver : {"auto", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
        The algorithm. "auto" chooses one of our own that suits the problem, and the last three go through CVXPY.
    tol : float
        The relative gap between the objective and its lower bound at which the fit counts as certified.
    max_iter : int, optional
        The most iterations that the solver may take. By default each solver has its own limit.
    standardize : bool
        Apply the penalty on the scale of a standardised response, and let the bandwidth follow the scale of the errors.
        Results are in the user's units either way.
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
        The least-squares slope of each step function over the rows. :meth:`coef_at` gives the functions themselves.
    intercept_ : float
        The intercept, to which the step functions are added.
    structure_ : Series
        The class of each covariate: "zero" if its function is flat, "constant" if it has only two values, and otherwise
        "varying".
    steps_ : dict of Series
        For each covariate, the height of its function at each of its distinct values.
    alpha_, bandwidth_ : float
        The penalty's level and the kernel's width in the final fit. The width is 0 unless the loss is smoothed.
    cv_results_ : DataFrame or None
        A row for each alpha, or None if nothing was tuned.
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
    ``plot`` draws the kinds "effect", "coefficient" and "tuning". ``errors`` may be "bootstrap", which ``summary`` runs
    only if it is named. With a formula's ``s()`` or ``re()`` the default is "posterior".

    References
    ----------
    Rebeka Man, Xiaou Pan, Kean Ming Tan and Wen-Xin Zhou. A Unified Algorithm for Penalized Convolution Smoothed
    Quantile Regression.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_additive(300, 4, random_state=0)
    >>> model = sv.FusedAdditiveRegressor(alpha=0.02).fit(X, y)
    >>> model.structure_["x1"], model.certificate_.certified
    ('varying', True)
    """

    _method = Method(
        "Fused additive regression", fit_additive, _describe, BOOTSTRAP_ON_REQUEST, {"effect": effect_panels}
    )

    def __init__(
        self,
        loss: str = "smoothed",
        *,
        quantile: Any = 0.5,
        kernel: str = "gaussian",
        bandwidth: float | str | None = None,
        alpha: Any = None,
        cv: Any = 5,
        selection: str = "min",
        n_alphas: int = 20,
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
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.alpha = alpha
        self.cv = cv
        self.selection = selection
        self.n_alphas = n_alphas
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
        own = fit.functions[: len(fit.names) - 1]
        steps = {f.column: pd.Series(f.coefs, f.basis.values, name=f.column, copy=True) for f in own}
        return super()._attributes(fit) | {"steps_": steps, "bandwidth_": getattr(fit.loss, "bandwidth", 0.0)}

    def _points(self, points: Any) -> tuple[Places, pd.Index]:
        """Rows like those of X, or a frame of just the encoded covariates."""
        names = self._fitted.schema.encoder.names
        if isinstance(points := as_pandas(points), pd.DataFrame) and list(points.columns) == names:
            table = Table(points)
            places = {axes: table.numbers(axes.names) for axes in self._fitted.first.places}
            warn_of_outsiders(self._fitted, table, places)
            return places, table.labels
        table = self._new_rows(points)
        return self._encoded(table)[0], table.labels
