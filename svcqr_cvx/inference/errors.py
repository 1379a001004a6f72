"""Standard errors of the constant effects. Each method is a function of a fit and a number of draws."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option, check_quantile
from svcqr_cvx.inference.bootstrap import spread
from svcqr_cvx.inference.held_out import held_out_residuals
from svcqr_cvx.inference.memory import draws, remember, residuals
from svcqr_cvx.inference.sandwich import Sandwich, check_width
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.solving import SEARCH_TOL, PathSolver, warn_unless_certified
from svcqr_cvx.terms.scaling import with_intercept
from svcqr_cvx.terms.support import Support
from svcqr_cvx.tuning.folds import blocks

SAVED_AS = ("positions", "estimate", "std", "freedom", "method", "refitted")
"""The keys that the fields of :class:`Errors` have in a saved fit."""


class Errors(NamedTuple):
    """Standard errors of the effects at ``positions``, 0 being the intercept, with degrees of freedom for t."""

    positions: Array
    estimate: Array
    std: Array
    df: float
    method: str
    refitted: bool = False

    def table(self, names: tuple[str, ...], confidence: float) -> pd.DataFrame:
        margin = stats.t.ppf((1 + check_quantile(confidence, "level")) / 2, self.df) * self.std
        p_values = 2 * stats.t.sf(np.abs(self.estimate) / np.maximum(self.std, 1e-150), self.df)
        columns = {"estimate": self.estimate, "std_error": self.std, "p_value": p_values}
        table = pd.DataFrame(columns, index=np.array(names, dtype=object)[self.positions])
        return table.assign(lower=self.estimate - margin, upper=self.estimate + margin)


def standard_errors(fit: Fit, name: str | None = None, n_boot: int | None = None) -> Errors | None:
    """By the method of that name, or else by the fit's default. The method "none" gives None."""
    methods = fit.method.errors
    name = check_option("errors", name or next(iter(methods)), dict.fromkeys([*methods, "none"]))
    if (method := methods.get(name)) is None:
        return None
    count = draws(fit, f"errors {name}", n_boot) if "bootstrap" in name else 0
    known = remember(
        fit, f"errors {name} {count}", f"errors={name!r}", lambda: dict(zip(SAVED_AS, method(fit, count), strict=True))
    )
    return Errors(*(known[key] for key in SAVED_AS))


def bootstrap(fit: Fit, n_boot: int, groups: Array | None = None, name: str = "bootstrap") -> Errors:
    groups, positions = fit.source.data.groups if groups is None else groups, _present(fit)
    std, name = spread(fit, attrgetter("coef"), groups, n_boot), f"{name} of {n_boot} draws, at the chosen penalties"
    return Errors(positions, fit.coef[positions], std[positions], float(groups.max()), name)


def block_bootstrap(fit: Fit, n_boot: int) -> Errors:
    sites = fit.sites
    assert sites is not None
    return bootstrap(fit, n_boot, blocks(sites.points, int(2 * np.sqrt(len(sites))))[sites.of_row], "block bootstrap")


BOOTSTRAP_ON_REQUEST = {"none": None, "bootstrap": bootstrap}
"""The methods of an estimator that has no formula for its errors."""


def selected_sandwich(
    fit: Fit, n_boot: int, smooth: bool = False, wide: bool = False, clustered: bool = False
) -> Errors:
    """Of the selected model without its norms, whose second term holds the constant effects.

    With ``smooth`` its quadratic penalties stay, and ``wide`` asks for quantreg's density.
    """
    refit = _selected(fit, smooth)
    source, support, data = refit.source, refit.source.support, fit.source.data
    problem, kept, design = source.problem, support.columns[support.whole.terms[1].name], support.design()
    residual = problem.residual(source.coefs)
    rows = design, data.y, residual, problem.weights
    sandwich = Sandwich(*rows, problem.loss, support.hessian(), repeats=data.repeats, wide=wide)
    contrasts = np.pad(source.model.contrasts(kept), ((0, 0), (0, design.shape[1] - 1 - len(kept))))
    if clustered:
        std, df, name = sandwich.clustered(contrasts, data.groups), data.groups.max(), "sandwich, clustered by subject"
    else:
        std, df, name = sandwich.independent(contrasts), sandwich.df, "sandwich" + ", with quantreg's density" * wide
    positions = np.r_[0, kept + 1][known := sandwich.determined(contrasts)]
    return Errors(positions, refit.coef[positions], std[known], float(df), name, support.is_refit)


def selected_bootstrap(fit: Fit, n_boot: int, smooth: bool = False) -> Errors:
    refit = _selected(fit, smooth)
    name = f"multiplier bootstrap of {n_boot} draws"
    return bootstrap(refit, n_boot)._replace(method=name, refitted=refit.source.support.is_refit)


def _selected(fit: Fit, smooth: bool) -> Fit:
    """The selected model fitted without its norms. It keeps the structure that was selected."""
    whole, coefs = fit.source.whole
    support = Support(whole, coefs, smooth)
    check_width(sum(term.size for term in support.problem.terms))
    solution = PathSolver(tol=1e-8).solve(support.problem)
    warn_unless_certified(replace(solution.certificate, tol=SEARCH_TOL), solution.solver)
    source = replace(fit.source, problem=support.problem, solution=solution, coefs=solution.coefs, support=support)
    if not support.is_refit:
        return replace(fit, source=source)
    return replace(source.moved(fit, solution.coefs, solution), structure=fit.structure)


def global_sandwich(fit: Fit, n_boot: int, conley: bool = False) -> Errors:
    """Of the global effects beside fields.

    Many residuals of a fitted field are exactly zero, so their density is taken from held-out ones. Those rows'
    scores lie between the loss's two slopes, and are their multipliers.
    """
    source, positions, has_fields = fit.source, _present(fit), bool(fit.varying)
    data, kept = source.data, positions[1:] - 1
    residual, scores = (held_out_residuals(fit), source.solution.dual.rows) if has_fields else (residuals(fit), None)
    rows = with_intercept(source.model.x[:, kept]), data.y, residual, data.weights
    sandwich = Sandwich(*rows, fit.loss, repeats=data.repeats, scores=scores)
    contrasts, name = source.model.contrasts(kept), "sandwich" + " on held-out residuals" * has_fields
    if conley:
        sites = fit.sites
        assert sites is not None
        count = min(int(np.sqrt(len(sites))) + 1, 100, len(sites))
        cutoff = float(np.median(sites.tree.query(sites.points, [count])[0])) or 1.0
        std = sandwich.conley(contrasts, sites.points[sites.of_row], cutoff)
        name = f"Conley's {name}, up to a distance of {cutoff:.4g}"
    else:
        std = sandwich.independent(contrasts)
    positions = positions[known := sandwich.determined(contrasts)]
    return Errors(positions, fit.coef[positions], std[known], sandwich.df, name)


def _present(fit: Fit) -> Array:
    return np.flatnonzero(np.array(fit.structure) != "zero")
