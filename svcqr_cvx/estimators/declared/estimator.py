"""The estimator of a declared model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.declared.preset import fit_declared
from svcqr_cvx.estimators.layout import Roles
from svcqr_cvx.inference.errors import BOOTSTRAP_ON_REQUEST, by_likelihood, posterior, selected_sandwich
from svcqr_cvx.io.factors import CALLS, Factor
from svcqr_cvx.io.formula import Formula, parse_formula
from svcqr_cvx.io.table import Table
from svcqr_cvx.report.plots import effect_panels
from svcqr_cvx.results.fit import Description, Fit, Method
from svcqr_cvx.terms.kinds import Function
from svcqr_cvx.terms.layout import axes_of, check_terms, covariate_products

ERRORS: dict[str, Any] = BOOTSTRAP_ON_REQUEST | {
    "posterior": posterior,
    "sandwich": partial(selected_sandwich, smooth=True),
    "glm": by_likelihood,
    "quasi": partial(by_likelihood, quasi=True),
}
"""A fit names those that hold for it."""


def _classes(fit: Fit) -> dict[str, str]:
    return {function.name: "varying" if np.ptp(function.coefs) else "zero" for function in fit.functions}


def _describe(fit: Fit) -> Description:
    functions = ", ".join(
        f"{name} {kind}" for name, kind in _classes(fit).items() if name not in fit.details.get("added", ())
    )
    return Description({"Model": fit.details["mathematics"]} | ({"Functions": functions} if functions else {}))


class Model(CertifiedRegressor):
    """Any sum of terms under any loss: Σᵢ ℓ(yᵢ − b₀ − the terms' fits) + the terms' penalties.

    Parameters
    ----------
    terms : list of Linear, Field, Surface, Detail, Curve, Steps and Trend
    response : str, optional
        Such as ``"log(price)"``. With it, ``fit`` takes just the DataFrame.
    loss : {"check", "smoothed", "squared", "poisson", "binomial"} or CustomLoss
    quantile : float or list of float
    kernel, bandwidth
        Of the smoothed loss, as in :class:`SmoothedQuantileRegressor`.
    cv : int, splitter or list of (train, test)
        For the levels that are lists or None.
    standardize : bool
        Penalise as if covariates and response had been divided by their scales. By default levels act as given.
    offset, trials
        As in :class:`MultiscaleRegressor`.
    fit_intercept : bool
        Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "interior_point", "consensus", "clarabel", "scs", "osqp"} or another fast solver's name
    tol, max_iter, weighting, n_jobs, random_state, verbose
        As in :class:`SpatialQuantileRegressor`.
    formula : str, optional
        In place of ``response``. Its constant effects, ``s()``, ``re()`` and ``trend()`` join any ``terms``.

    Attributes
    ----------
    coef_, intercept_ : the constant effects, of the covariates in ``structure_``
    levels_ : dict from the name of each penalty to its level
    terms_ : Series from each function to "zero" or "varying"; ``coef_at`` gives their values
    problem_ : prints as mathematics, and has ``to_cvxpy()``
    structure_, cv_results_, objective_, certificate_, solver_, n_iter_, solution_

    Notes
    -----
    With constant effects alone, ``errors`` may be "sandwich" or "bootstrap", and for counts and shares "glm" or
    "quasi". Beside functions it may be "posterior" or "bootstrap".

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
        "Declared regression", fit_declared, _describe, ERRORS, {"effect": effect_panels}, calls=tuple(CALLS)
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
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.formula = formula

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        return {"levels_": dict(fit.levels), "terms_": pd.Series(_classes(fit), dtype=object)}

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
