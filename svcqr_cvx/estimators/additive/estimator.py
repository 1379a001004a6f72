"""The estimator of the fused additive model of Man, Pan, Tan and Zhou."""

from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.estimators.additive.preset import fit_additive
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.inference.errors import BOOTSTRAP_ON_REQUEST
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Places
from svcqr_cvx.report.plots import effect_panels
from svcqr_cvx.report.summary import penalties_fact
from svcqr_cvx.results.fit import Description, Fit, Method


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
    quantile : float or list of float
    kernel, bandwidth
        Of the smoothed loss, as in :class:`SmoothedQuantileRegressor`.
    alpha : float, list of float or None
        A value, a grid to cross-validate, or None for an automatic grid.
    cv : int, splitter or list of (train, test)
    selection : {"min", "1se"}
    n_alphas : int
    solver : {"auto", "block_descent", "interior_point", "clarabel", "scs", "osqp"}
    tol, max_iter, standardize, weighting, cluster, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_ : the least-squares slope of each step function over the rows; ``coef_at`` gives the functions themselves
    structure_ : "zero" for a flat function, "constant" for a covariate with two values, and otherwise "varying"
    steps_ : dict from covariate to a Series of levels, indexed by its distinct values
    intercept_, alpha_, bandwidth_, cv_results_, objective_, certificate_, solver_, n_iter_, problem_, solution_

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
        if isinstance(points, pd.DataFrame) and list(points.columns) == names:
            return {axes: Table(points).numbers(axes.names) for axes in self._fitted.first.places}, points.index
        table = self._new_rows(points)
        return self._encoded(table)[0], table.labels
