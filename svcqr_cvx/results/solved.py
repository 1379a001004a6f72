"""From the solution of one problem to a fit."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import MixedFit
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.unbounded import runaway
from svcqr_cvx.results.fit import LIMITS, TERM_FACTS, TUNING, Fit, Source
from svcqr_cvx.results.units import before_standardising, in_user_units
from svcqr_cvx.solving import SEARCH_TOL, PathSolver, warn_unless_certified
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.estimates import Estimates
from svcqr_cvx.terms.kinds import Intercepts
from svcqr_cvx.terms.legend import legend_of_terms
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.support import Support
from svcqr_cvx.tuning.settings import IS_TRIAL, Settings


@dataclass(frozen=True, eq=False)
class Solved(Source):
    """The source of a fit that is the solution of one problem.

    Attributes
    ----------
    coefs : those of the fit. They are the solution's, unless several quantiles were then solved together.
    read : takes coefficients to the user's units
    support : where it is set, ``problem`` has only the columns that it lists, and ``read`` takes those of its whole
    rows : the training row behind each row of the problem, where the two differ
    """

    problem: Problem
    solution: Solution
    coefs: Coefs
    read: Callable[[Coefs], Estimates]
    model: DeclaredModel | None = None
    support: Support | None = None
    rows: Array | None = None

    @property
    def whole(self) -> tuple[Problem, Coefs]:
        """The problem with every column, and the fit's coefficients in it."""
        return (self.support.whole, self.support.expand(self.coefs)) if self.support else (self.problem, self.coefs)

    def moved(self, fit: Fit, coefs: Coefs, solution: Solution) -> Fit:
        """The fit with other coefficients, which ``solution`` certifies."""
        source = replace(self, coefs=coefs)
        return fit.with_estimates(self.read(source.whole[1]), source=source, **_outcome(solution))

    def reweighted(self, fit: Fit, multipliers: Array) -> Fit:
        old, start, multipliers = (
            self.problem,
            self.solution,
            multipliers if self.rows is None else multipliers[self.rows],
        )
        problem = Problem(old.y, old.loss, old.terms, old.weights * multipliers, old.couplings)
        solution = PathSolver(tol=SEARCH_TOL).solve(problem, replace(start, dual=Dual(start.dual.rows * multipliers)))
        warn_unless_certified(solution.certificate, solution.solver)
        return replace(self, problem=problem, solution=solution).moved(fit, solution.coefs, solution)


def fitted(
    settings: Settings,
    data: Training,
    model: DeclaredModel,
    problem: Problem,
    solution: Solution,
    levels: Mapping[str, Any],
    *,
    frozen: Mapping[str, Any] | None = None,
    read: Callable[[Coefs], Estimates] | None = None,
    support: Support | None = None,
    functions: Sequence[Piece] | None = None,
    **more: Any,
) -> Fit:
    """The fit of a declared model. ``more`` holds further fields of it.

    The parameters that repeat the fit without a search are the loss's bandwidth and ``frozen``, by default the
    ``levels``. The ``functions`` that the method allowed are by default those that the model has.
    """
    if settings.standardize:
        solution = replace(solution, certificate=before_standardising(problem, solution))
    details, known = dict(more.pop("details", {})), dict(more.pop("known", {}))
    if model.mixed:
        known.setdefault(TUNING, model.mixed)
    random = [piece for piece in model.pieces if piece.fixed is not None]
    if random:
        details[TERM_FACTS] = {piece.name: _facts_of(piece, model.mixed) for piece in random}
        more["places"] = more.get("places") or data.places
    limits = [limit for mixed in (model.mixed, known.get(TUNING)) if mixed for limit in mixed.limits]
    limits += [basis.limit for basis in model.bases.values() if basis.limit]
    if limits:
        details[LIMITS] = list(dict.fromkeys(limits))
    if not {"fixed", IS_TRIAL} & settings.params.keys():  # a refit says nothing again
        warn_of_limits(details.get(LIMITS, ()))
    if found := runaway(problem, solution.coefs) if solution.certificate.certified else None:
        details["unbounded"] = found.columns
        settings.warn(unbounded_note(found.columns, int(found.rows.sum())))
    repeating = {"bandwidth": getattr(model.loss, "bandwidth", 0.0), "fixed": model.fixed, **(frozen or levels)}
    source = Solved(
        data,
        settings.changed(**repeating),
        problem,
        solution,
        solution.coefs,
        read or model.read,
        model,
        support,
        functions=model.functions if functions is None else (*functions, *random),
        legend=partial(legend_of_terms, data, model, support),
    )
    more |= {"loss": model.loss, "levels": levels, "details": details, "known": known}
    return fit_from(Fit, source, source.read(source.whole[1]), solution, **more)


def _facts_of(piece: Piece, mixed: MixedFit | None) -> dict[str, float]:
    """Its degrees of freedom, and the standard deviation of random intercepts. A monotone curve has fewer of the first
    than the mixed model's."""
    if mixed is None or piece.term.monotone:
        return {}
    std = {"std": mixed.std(piece.name)} if isinstance(piece.term, Intercepts) else {}
    return {"df": mixed.df[piece.name]} | std


def warn_of_limits(limits: Sequence[str]) -> None:
    for limit in limits:
        warnings.warn(limit, ConvergenceWarning, stacklevel=4)


def unbounded_note(columns: Sequence[str], n_rows: int | None = None) -> str:
    rows = "some rows" if n_rows is None else f"{n_rows:,} rows"
    return (
        f"The effects of {listing(columns)} have no finite estimate: they separate {rows} whose responses are all zero "
        "or all successes. The fit stops within tol of the limit, so its predictions hold, but the sizes of those "
        "effects mean nothing. A ridge or lasso penalty makes them finite, and so does merging rare levels."
    )


def fit_from(kind: type[Fit], source: Source, estimates: Estimates, solution: Any, **more: Any) -> Fit:
    """``solution`` has a certificate, a solver and a number of iterations. It warns if the fit is not certified."""
    settings, outcome = source.settings, _outcome(solution)
    if settings.standardize:
        outcome["certificate"] = in_user_units(solution.certificate, source.data, estimates)
    warn_unless_certified(outcome["certificate"], solution.solver)
    if not source.data.schema.has_intercept:
        more["details"] = {**more.get("details", {}), "has_intercept": False}
    if hasattr(more.get("canvas"), "sites"):
        data = source.data
        centre = data.covariates.T @ data.weights / data.weights.sum() * data.schema.has_intercept
        more["details"] = {**more.get("details", {}), "centre": centre}
    shared = {"method": settings.method, "quantile": settings.quantile, "options": settings.options}
    return kind(**vars(estimates), **shared, **outcome, **more, n_rows=len(source.data.y), source=source)


def _outcome(solution: Any) -> dict[str, Any]:
    return {"certificate": solution.certificate, "solver": solution.solver, "n_iter": max(solution.n_iter, 1)}
