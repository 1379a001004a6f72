"""The estimator of a declared model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.declared.preset import fit_declared, stage_declared
from svcqr_cvx.estimators.layout import Roles
from svcqr_cvx.inference.covariance import Posterior, Sandwich
from svcqr_cvx.inference.errors import BOOTSTRAP_ON_REQUEST
from svcqr_cvx.io.factors import CALLS, Factor
from svcqr_cvx.io.formula import Formula, parse_formula
from svcqr_cvx.io.table import Table
from svcqr_cvx.report.plots import effect_panels
from svcqr_cvx.results.fit import Description, Fit, Method
from svcqr_cvx.terms.estimates import FittedFunction
from svcqr_cvx.terms.kinds import Function
from svcqr_cvx.terms.layout import axes_of, check_terms, covariate_products

ERRORS: dict[str, Any] = BOOTSTRAP_ON_REQUEST | {
    "posterior": Posterior(),
    "sandwich": Sandwich(smooth=True),
    "glm": Sandwich("likelihood", smooth=True),
    "quasi": Sandwich("quasi", smooth=True),
}
"""A fit names those that hold for it."""


def _classes(functions: Iterable[FittedFunction]) -> dict[str, str]:
    return {function.name: "varying" if np.ptp(function.coefs) else "zero" for function in functions}


def _describe(fit: Fit) -> Description:
    classes = _classes(function for function in fit.functions if not function.basis.stands_alone)
    functions = ", ".join(f"{name} {kind}" for name, kind in classes.items())
    return Description({"Model": fit.details["mathematics"]} | ({"Functions": functions} if functions else {}))


class Model(CertifiedRegressor):
    """Any sum of terms under any loss: Σᵢ ℓ(yᵢ − b₀ − the terms' fits) + the terms' penalties.

    Parameters
    ----------
    terms : list of Linear, Field, Surface, Detail, Curve, Steps and Trend
        The parts that add up to the fit, each with its own penalties and constraints.
    response : str, optional
        The response as a column or an expression, such as ``"log(price)"``. With it, ``fit`` takes just the DataFrame.
    loss : str or CustomLoss
        What to fit: a quantile ("check"), one with the loss's corner "smoothed", the mean ("squared"), counts
        ("poisson", "negative_binomial"), yes and no ("binomial"), amounts ("tweedie", "gamma"), or whatever a loss of
        your own defines. A family's parameter is estimated, unless it is given as in "tweedie(1.5)".
    quantile : float or list of float
        The quantile to fit, strictly between 0 and 1. Of several, the predictions never cross.
    kernel : {"gaussian", "logistic", "laplacian", "uniform", "triangular", "epanechnikov"}
        The kernel with which the smoothed loss is made from the check loss.
    bandwidth : float or "paper", optional
        The width of that kernel in the units of the response. By default it follows the spread of the errors, by the
        rule of :class:`SmoothedQuantileRegressor`, whatever ``standardize`` is.
    cv : int, splitter or list of (train, test)
        The number of folds, or the folds themselves, for tuning the penalties whose level is a list or None.
    standardize : bool
        Penalise as if covariates and response had been divided by their scales. By default levels act as given.
    weighting : {"auto", "counts", "sampling"}
        Whether a sample weight counts equal rows, or only its ratio to the others matters to tuning and errors. "auto"
        takes whole numbers with a mean below 5 as counts.
    cluster : str or int, optional
        A column whose equal values mark rows that are not independent. Errors, bands and tests allow for them, and
        random folds keep them together, except those between the two stages of a quantile.
    offset : str or int, optional
        A known part of the linear predictor: a column of X, or an expression such as ``"log(births)"``.
    trials : str or int, optional
        Under the binomial loss, the column with the number of trials. The response then counts the successes.
    fit_intercept : bool
        Whether the model has an intercept. Without one, nothing is centred, and the first factor keeps all its levels.
    staged : bool
        Whether to build a quantile on the median, as a departure that is fitted to its held-out residuals. That is done
        for a formula with ``s()`` or ``re()`` and no ``terms``, ``trend()`` or monotone curve.
    solver : str
        The algorithm. "auto" chooses one that suits the problem. "interior_point" takes any built-in pieces and
        "consensus" those of your own, while "clarabel", "scs" and "osqp" go through CVXPY. Any other fast solver may be
        named too.
    tol : float
        The relative gap between the objective and its lower bound at which the fit counts as certified.
    max_iter : int, optional
        The most iterations that the solver may take. By default each solver has its own limit.
    n_jobs : int, optional
        How many folds run at once; -1 uses every core. The result depends on it only by rounding.
    random_state : int, optional
        The seed of the folds, the tests and the bootstraps.
    verbose : bool
        Whether to show a progress bar.
    formula : str, optional
        A formula in place of ``response``. Its constant effects, ``s()``, ``re()`` and ``trend()`` join any ``terms``.

    Attributes
    ----------
    coef_ : array
        The constant effect of each covariate in ``structure_``.
    intercept_ : float
        The intercept.
    structure_ : Series
        The class of each covariate's effect: "zero", "constant" or "varying".
    levels_ : dict
        The level of each penalty in the final fit, by the penalty's name.
    terms_ : Series
        Whether each function is "zero" or "varying". :meth:`coef_at` gives their values.
    cv_results_ : DataFrame or None
        A row for each set of levels that was tried, or None if nothing was cross-validated.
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
        It prints as mathematics, and has ``to_cvxpy()``. A loaded fit lacks it.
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
    ``plot`` draws the kinds "effect", "coefficient" and "tuning". With constant effects alone, ``errors`` may be
    "sandwich" or "bootstrap", and for counts and shares "glm" or "quasi". Beside functions it may be "posterior" or
    "bootstrap".

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_additive(200, 4, random_state=0)
    >>> terms = [sv.Steps("x1", penalty=sv.TotalVariation(3), monotone="increasing"), sv.Linear("x3", lower=0)]
    >>> print(sv.Model(terms).fit(X, y).problem_)
    minimise    Σᵢ wᵢ·ρ[τ=0.5](yᵢ − A[intercept]ᵢ·intercept − A[steps(x1)]ᵢ·steps(x1) − A[linear]ᵢ·linear)
              + 3·TV(steps(x1))
    subject to  steps(x1) is centred
                steps(x1) is increasing
                linear ≥ 0
    over        intercept (1), steps(x1) (200), linear (1); 200 rows
    """

    _method = Method(
        "Declared regression",
        fit_declared,
        _describe,
        ERRORS,
        {"effect": effect_panels},
        calls=tuple(CALLS),
        stages=stage_declared,
    )

    def __init__(
        self,
        terms: Any = (),
        response: str | None = None,
        *,
        loss: Any = "check",
        quantile: Any = 0.5,
        kernel: str = "gaussian",
        bandwidth: float | str | None = None,
        cv: Any = 5,
        standardize: bool = False,
        weighting: str = "auto",
        cluster: Any = None,
        offset: Any = None,
        trials: Any = None,
        fit_intercept: bool = True,
        staged: bool = True,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
        formula: str | None = None,
    ) -> None:
        self.terms = terms
        self.response = response
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.cv = cv
        self.standardize = standardize
        self.weighting = weighting
        self.cluster = cluster
        self.offset = offset
        self.trials = trials
        self.fit_intercept = fit_intercept
        self.staged = staged
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.formula = formula

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        return {"levels_": dict(fit.levels), "terms_": pd.Series(_classes(fit.functions), dtype=object)}

    def _layout(self, table: Table, taken: list[str]) -> tuple[Roles, Formula]:
        specs, (roles, formula) = check_terms(self.terms), super()._layout(table, taken)
        if formula.varying:
            raise ValueError(
                "formula has a vary(), but a Model does not know what over. Use the multiscale or the time estimator, "
                "or give it a term such as Field(coords, by) beside the formula."
            )
        over = [factor for spec in specs if isinstance(spec, Function) for factor in axes_of(table, spec).factors]
        terms = [product for spec in specs for product in covariate_products(table, spec)]
        if self.formula is not None and self.response is not None:
            raise ValueError("Give either response or formula, not both.")
        if self.formula is not None:
            named = set(map(frozenset, terms))
            terms += [term for term in formula.terms if frozenset(term) not in named]
        elif self.response is not None:
            is_column = self.response in table.names
            response = Factor(self.response) if is_column else parse_formula(f"{self.response} ~ 1", []).response
            formula = replace(formula, response=response)
        columns = dict.fromkeys(column for factor in over for column in factor.columns)
        return {"over": list(columns)} | roles, replace(formula, terms=tuple(dict.fromkeys(terms)))
