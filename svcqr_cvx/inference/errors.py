"""Standard errors of the constant effects. Each method is a function of a fit and a number of draws."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option, check_quantile, listing
from svcqr_cvx.inference.bootstrap import spread
from svcqr_cvx.inference.held_out import held_out_residuals
from svcqr_cvx.inference.limits import FEW, NoInterval, check_width, effective_count, floored, freedom, tail_share
from svcqr_cvx.inference.memory import draws, remember, residuals
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.inference.sandwich import MOST_ENTRIES, Sandwich
from svcqr_cvx.linalg.column_space import ColumnSpace, dense, rows_times
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.unbounded import runaway
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.solving import SEARCH_TOL, PathSolver, warn_unless_certified
from svcqr_cvx.terms.scaling import Scaling, robust_scale
from svcqr_cvx.terms.support import Support
from svcqr_cvx.tuning.folds import blocks

SAVED_AS = ("positions", "estimate", "std", "freedom", "method", "refitted", "rows")
"""The keys that the fields of :class:`Errors` have in a saved fit."""


class Errors(NamedTuple):
    """Standard errors of the effects at ``positions``, 0 being the intercept, with degrees of freedom for t.

    ``rows`` is the number of equal rows that each rests on, where that is known.
    """

    positions: Array
    estimate: Array
    std: Array
    df: Array | float
    method: str
    refitted: bool = False
    rows: Array | float = np.inf

    def of(self, kept: Array) -> "Errors":
        """Only those in a mask."""
        fields: list[Any] = [each[kept] if isinstance(each, np.ndarray) and each.ndim else each for each in self]
        return Errors(*fields)

    def table(self, names: tuple[str, ...], confidence: float) -> pd.DataFrame:
        margin = stats.t.ppf((1 + check_quantile(confidence, "level")) / 2, self.df) * self.std
        p_values = 2 * stats.t.sf(np.abs(self.estimate) / np.maximum(self.std, 1e-150), self.df)
        columns = {"estimate": self.estimate, "std_error": self.std, "p_value": p_values}
        table = pd.DataFrame(columns, index=np.array(names, dtype=object)[self.positions])
        return table.assign(lower=self.estimate - margin, upper=self.estimate + margin)

    def caveat(self, fit: Fit) -> str | None:
        few = np.broadcast_to(self.rows, len(self.positions)) * tail_share(fit.loss) < FEW / 2
        if not (names := [fit.names[j] for j in self.positions[few]]):
            return None
        rows = f"{FEW // 2} rows beyond the quantile {fit.quantile:g}" if fit.quantile != 0.5 else f"{FEW} rows"
        return f"The errors of {listing(names)} rest on fewer than {rows}, so their intervals are rough."


def error_methods(fit: Fit) -> Mapping[str, Callable[..., Errors] | None]:
    """Those of its method, or of them the ones that the fit names.

    Residuals and refits do not show how uncertain a formula's curves and random intercepts are. The posterior does.
    """
    methods = fit.method.errors
    if not fit.added or fit.details.get("errors"):
        return {name: methods[name] for name in fit.details.get("errors", methods)}
    has_groups = any(function.basis.axes.labels for function in fit.added)
    return {"posterior": methods.get("posterior", posterior)} | ({} if has_groups else {"bootstrap": bootstrap})


def default_errors(fit: Fit, at_any_cost: bool = False) -> str:
    """The first method, or with ``at_any_cost`` the first that gives errors. A loaded fit prefers one that it holds."""
    names = [name for name in error_methods(fit) if not (at_any_cost and name == "none")]
    held = [name for name in names if name == "none" or any(key.startswith(f"errors {name} ") for key in fit.known)]
    return (held if held and fit.source is None else names)[0]


def standard_errors(fit: Fit, name: str | None = None, n_boot: int | None = None) -> Errors | None:
    """By the method of that name, or else by the fit's default. The method "none" gives None."""
    methods = error_methods(fit)
    name = check_option("errors", name or default_errors(fit), dict.fromkeys([*methods, "none"]))
    if (method := methods.get(name)) is None:
        return None
    count = draws(fit, f"errors {name}", n_boot) if "bootstrap" in name else 0
    known = remember(
        fit, f"errors {name} {count}", f"errors={name!r}", lambda: dict(zip(SAVED_AS, method(fit, count), strict=True))
    )
    found, unbounded = Errors(*(known[key] for key in SAVED_AS if key in known)), fit.details.get("unbounded", ())
    return found.of(
        np.array([fit.names[j] not in unbounded and (j or fit.has_intercept) for j in found.positions], bool)
    )


def posterior(fit: Fit, n_boot: int = 0) -> Errors:
    """From the :class:`Reference`. The fit's distance from its estimates counts as error too."""
    reference = reference_of(fit)
    model, averages = reference.model, reference.averages
    estimates, (std, df, rows) = averages.in_user_units(model.z - model.loo_fit)
    std = widened(fit.coef[averages.effects] - estimates, std)
    shown = np.isin(averages.effects, _present(fit))
    shared = fit.source.data.schema.grouping or "site" * (model.sharing is not None)
    name = "from the posterior of a mixed model, allowing for fields and unequal noise"
    name += f", and for rows that share a {shared}" * bool(shared)
    positions = averages.effects[shown]
    return Errors(positions, fit.coef[positions], std[shown], df[shown], name, False, rows[shown])


def widened(offset: Array, std: Array) -> Array:
    """The standard error whose 95% interval, around a point this far from a normal law's mean, holds 95% of the law."""
    near = np.clip(offset, -5 * std, 5 * std)
    margin = std * np.sqrt(stats.ncx2.ppf(0.95, 1, (near / (std + 1e-300)) ** 2 + 1e-9)) + np.abs(offset - near)
    return margin / stats.norm.ppf(0.975)


def bootstrap(fit: Fit, n_boot: int, groups: Array | None = None, name: str = "bootstrap") -> Errors:
    groups, positions = fit.source.data.groups if groups is None else groups, _present(fit)
    std, name = spread(fit, attrgetter("coef"), groups, n_boot), f"{name} of {n_boot} draws, at the chosen penalties"
    rows, count, pooled = _by_least_squares(fit, positions, groups)
    std, df = np.sqrt(floored(std[positions] ** 2, pooled, count)), freedom(rows, fit.loss, count)
    return _beside_repeats(fit, Errors(positions, fit.coef[positions], std, df, name, False, rows))


def _by_least_squares(fit: Fit, positions: Array, groups: Array) -> tuple[Array, Array, Array]:
    """The rows and the groups that each effect rests on, and its variance under equal noise.

    No reweighting moves the fit of a level that has a single row, so a bootstrap alone would call it exact.
    """
    data, count = fit.source.data, np.full(len(positions), groups.max() + 1.0)
    if len(positions) * len(data.y) > MOST_ENTRIES:
        return count, count, 0 * count
    scaling = Scaling.learn(x := data.covariates[:, positions[1:] - 1], data.weights, may_centre=fit.has_intercept)
    variances = fit.loss.curvature(residuals(fit)) if isinstance(fit.loss, Family) else 1.0
    space = ColumnSpace(rows_times(data.with_intercept(scaling.apply(dense(x))), np.sqrt(data.weights * variances)))
    influence = space.columns @ space.whitener @ (space.whitener.T @ scaling.contrasts(np.arange(len(positions))).T)
    shares, noise = influence**2 * (data.weights / data.repeats)[:, None], robust_scale(residuals(fit), data.weights)
    if fit.loss.is_paired:
        noise = getattr(fit.loss, "is_whole", 0.0) / 1.3
    rows = effective_count(shares, data.repeats)
    return rows, effective_count(shares, groups=groups), (1.3 * noise) ** 2 * shares.sum(axis=0)


def sites_repeat(fit: Fit) -> bool:
    return fit.sites is not None and 2 * len(fit.sites) <= fit.n_rows


def _beside_repeats(fit: Fit, found: Errors) -> Errors:
    """A field takes up what the rows of one site share, so that residuals and refits no longer show it."""
    if not sites_repeat(fit):
        return found
    try:
        least = posterior(fit)
    except NoInterval:
        return found
    floor = pd.Series(least.std, least.positions).reindex(found.positions, fill_value=0.0).to_numpy()
    return found._replace(
        std=np.maximum(found.std, floor), method=f"{found.method}, and at least the posterior's, since sites repeat"
    )


def block_bootstrap(fit: Fit, n_boot: int) -> Errors:
    sites = fit.sites
    assert sites is not None
    return bootstrap(fit, n_boot, blocks(sites.points, int(2 * np.sqrt(len(sites))))[sites.of_row], "block bootstrap")


BOOTSTRAP_ON_REQUEST = {"none": None, "bootstrap": bootstrap}
"""The methods of an estimator that has no formula for its errors."""
POSTERIOR_ON_REQUEST = {"none": None, "posterior": posterior, "bootstrap": bootstrap}


def selected_sandwich(fit: Fit, n_boot: int, smooth: bool = False, wide: bool = False) -> Errors:
    """Of the selected model without its norms. With ``smooth`` its quadratic penalties stay."""
    refit = selected_model(fit, smooth)
    sandwich, contrasts, positions = sandwich_of(refit, wide)
    name = "sandwich" + ", with quantreg's density" * wide
    return _from_sandwich(refit, sandwich, contrasts, positions, name)._replace(refitted=refit.source.support.is_refit)


def by_likelihood(fit: Fit, n_boot: int, quasi: bool = False) -> Errors:
    """Of the selected model of counts or shares, as R's glm has them. With ``quasi`` the dispersion is estimated."""
    refit = selected_model(fit, smooth=True)
    if refit.source.data.schema.grouping:
        raise NoInterval("the likelihood takes the rows as independent. With clusters, use the sandwich")
    (sandwich, contrasts, positions), weights = sandwich_of(refit, False, not quasi), refit.source.data.weighting
    known, name = sandwich.determined(contrasts), "from the likelihood"
    variances = sandwich.curvature @ sandwich.influence(contrasts[known]) ** 2
    if quasi:
        squares = refit.source.problem.weights @ cast(Family, fit.loss).pearson(residuals(refit)) ** 2
        variances, name = variances * squares / sandwich.df, f"{name}, with a dispersion of {squares / sandwich.df:.3g}"
    elif not weights.are_counts:
        name += ", with the weights as precisions"
    df, positions = sandwich.df if quasi else np.inf, positions[known]
    return Errors(positions, refit.coef[positions], np.sqrt(variances), df, name, refit.source.support.is_refit)


def sandwich_of(refit: Fit, wide: bool, is_known: bool = False) -> tuple[Sandwich, Array, Array]:
    """Of a :func:`selected_model`, with the contrasts and the positions of its constant effects.

    The options are those of :class:`Sandwich`.
    """
    source, support, data = refit.source, refit.source.support, refit.source.data
    problem, design, pieces = source.problem, support.design(), {piece.name: piece for piece in source.model.pieces}
    rows = design, data.y, problem.accurate_residual(source.coefs), problem.weights
    sandwich = Sandwich(*rows, problem.loss, support.hessian(), repeats=data.repeats, wide=wide, is_known=is_known)
    effects = np.concatenate(
        [
            np.full(term.size, -1)
            if (own := pieces[term.name]).axes
            else np.array(own.effects)[support.columns[own.name]]
            for term in problem.terms
        ]
    )
    positions = np.union1d(0, effects[effects > 0])
    return sandwich, source.model.contrasts(positions[1:] - 1) @ (positions[:, None] == effects), positions


def _from_sandwich(fit: Fit, sandwich: Sandwich, contrasts: Array, positions: Array, name: str) -> Errors:
    data, known = fit.source.data, sandwich.determined(contrasts)
    grouping = data.schema.grouping and f", clustered by {data.schema.roles[data.schema.grouping][0]}"
    std, df, rows = (each[known] for each in sandwich.spread(contrasts, data.groups if grouping else None))
    return Errors(positions[known], fit.coef[positions[known]], std, df, name + (grouping or ""), False, rows)


def selected_bootstrap(fit: Fit, n_boot: int, smooth: bool = False) -> Errors:
    refit = selected_model(fit, smooth)
    name = f"multiplier bootstrap of {n_boot} draws"
    return bootstrap(refit, n_boot)._replace(method=name, refitted=refit.source.support.is_refit)


def selected_model(fit: Fit, smooth: bool, selected: Coefs | None = None) -> Fit:
    """The model of the fit's non-zero coefficients, or of those ``selected``, fitted without its norms."""
    whole, coefs = fit.source.whole
    support = Support(whole, selected or coefs, smooth)
    if not support.problem.terms:
        raise NoInterval("every effect is zero")
    check_width(sum(term.size for term in support.problem.terms))
    solution = PathSolver(tol=1e-8).solve(support.problem)
    warn_unless_certified(replace(solution.certificate, tol=SEARCH_TOL), solution.solver)
    source = replace(fit.source, problem=support.problem, solution=solution, coefs=solution.coefs, support=support)
    if not support.is_refit:
        return replace(fit, source=source)
    if found := runaway(support.problem, solution.coefs):
        raise NoInterval(
            f"without its penalty the selected model separates {found.rows.sum():,} rows, and has no estimate"
        )
    return replace(source.moved(fit, solution.coefs, solution), structure=fit.structure)


def global_sandwich(fit: Fit, n_boot: int, conley: bool = False) -> Errors:
    """Of the global effects beside fields.

    Many residuals of a fitted field are exactly zero, so their density is taken from held-out ones. Those rows'
    scores lie between the loss's two slopes, and are their multipliers.
    """
    source, positions, has_fields = fit.source, _present(fit), bool(fit.varying)
    data, kept = source.data, positions[1:] - 1
    residual, scores = (held_out_residuals(fit), source.solution.dual.rows) if has_fields else (residuals(fit), None)
    rows = data.with_intercept(source.model.x[:, kept]), data.y, residual, data.weights
    sandwich = Sandwich(*rows, fit.loss, repeats=data.repeats, scores=scores)
    contrasts, name = source.model.contrasts(kept), "sandwich" + " on held-out residuals" * has_fields
    found = _from_sandwich(fit, sandwich, contrasts, positions, name)
    if conley:
        sites = fit.sites
        assert sites is not None
        count = min(int(np.sqrt(len(sites))) + 1, 100, len(sites))
        cutoff = float(np.median(sites.tree.query(sites.points, [count])[0])) or 1.0
        std = sandwich.conley(contrasts[np.isin(positions, found.positions)], sites.points[sites.of_row], cutoff)
        std = np.sqrt(floored(std**2, found.std**2, np.asarray(found.rows)))
        found = found._replace(std=std, method=f"Conley's {name}, up to a distance of {cutoff:.4g}")
    return _beside_repeats(fit, found)


def _present(fit: Fit) -> Array:
    return np.flatnonzero(np.array(fit.structure) != "zero")
