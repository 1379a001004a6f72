"""(1/n) Σ ℓ(y − b₀ − x'β) + P(β): its one penalised term, and alpha by cross-validation along a path."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from svcqr_cvx.checks import (
    check_flag,
    check_grid,
    check_grid_length,
    check_number,
    check_option,
    check_weights,
)
from svcqr_cvx.estimators.random_terms import with_random_levels
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import WIDEST_GRAM
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.separable import L1
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.solved import fitted
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.kinds import Linear
from svcqr_cvx.terms.penalties import Group, Lasso, Ridge
from svcqr_cvx.terms.pieces import INTERCEPT, Piece
from svcqr_cvx.terms.scaling import collinearity
from svcqr_cvx.tuning.cross_validation import CrossValidation, Step
from svcqr_cvx.tuning.folds import is_fold_count
from svcqr_cvx.tuning.losses import RoughFits, Smoothing, choose_loss, unsmoothed_loss
from svcqr_cvx.tuning.pilots import adaptive_norm, alpha_max, noise_pilot, null_fit
from svcqr_cvx.tuning.settings import Settings

COEF, REWEIGHTINGS = "coef", 10
PENALTIES = ["lasso", "elastic_net", "group", "sparse_group", "scad", "mcp", "none"]
CONCAVITY = {"scad": 3.7, "mcp": 3.0}


@dataclass(frozen=True)
class Rule:
    """What alpha means under each penalty. ``share`` is the part of it that goes to the norm."""

    penalty: str
    share: float
    concavity: float
    adaptive: bool

    @classmethod
    def of(cls, settings: Settings) -> Self:
        penalty, concavity = check_option("penalty", settings.penalty or "none", PENALTIES), settings.concavity
        if check_number("l1_ratio", settings.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, got {settings.l1_ratio!r}.")
        concavity = CONCAVITY.get(penalty, 3.0) if concavity is None else check_number("concavity", concavity)
        if concavity <= 1 + (penalty == "scad"):
            raise ValueError(f"concavity must exceed 2 for SCAD and 1 for MCP, got {concavity!r}.")
        share = settings.l1_ratio if penalty == "elastic_net" else 1.0
        return cls(penalty, share, concavity, check_flag("adaptive", settings.adaptive))

    def adapted(self, model: DeclaredModel) -> DeclaredModel:
        if not self.adaptive or self.penalty == "none":
            return model
        pilot = noise_pilot(_with_unit_norm(model), model.counts)[0][COEF]
        return model.reshaped({(COEF, "norm"): adaptive_norm(model.shapes[COEF, "norm"], pilot)})

    def minimise(self, model: Any, alpha: float, solve: Callable[[Problem], Coefs]) -> Coefs:
        """Solve at one level. A concave penalty is replaced by its tangent at the last solution until that settles."""
        levels, shares = {"norm": alpha * self.share, "ridge": alpha * (1 - self.share)}, np.ones(1)
        coefs = solve(model.problem(levels) if alpha or model.fixed else model.unpenalised)
        for _ in range(REWEIGHTINGS if self.penalty in CONCAVITY and alpha else 0):
            sizes, a, last = np.abs(coefs[COEF]) / (alpha * model.y_scale), self.concavity, shares
            shares = np.clip((a - sizes) / (a - 1) if self.penalty == "scad" else 1 - sizes / a, 0, 1)
            if np.abs(shares - last).max() < 1e-3:
                break
            tangent = L1(1.0, shares * model.shapes[COEF, "norm"].weights)
            coefs = solve(model.reshaped({(COEF, "norm"): tangent}).problem(levels))
        return coefs

    def __call__(self, model: DeclaredModel, path: Sequence[Mapping[str, float]], solver: PathSolver) -> Iterator[Step]:
        model = self.adapted(model)
        for levels in path:
            coefs = self.minimise(model, levels["alpha"], solver.estimate)
            yield coefs, {"size": int(np.count_nonzero(coefs[COEF]))}


def fit_linear(settings: Settings, data: Training) -> Fit:
    if data.formula.varying:
        raise ValueError("formula has a vary(), but the effects of a linear model are constant.")
    alphas, rule = check_grid("alpha", settings.alpha), Rule.of(settings)
    check_option("selection", settings.selection, ["min", "1se"])
    check_grid_length(settings.n_alphas)
    is_fold_count(settings.cv)
    if rule.penalty == "none" or not data.covariates.shape[1] or (alphas is not None and not alphas.any()):
        alphas, rule = np.zeros(1), replace(rule, penalty="none")
    model = _declare(settings, data, rule.penalty)
    final, solver, steps = rule.adapted(model), settings.path_solver(), list[tuple[Problem, Solution]]()
    if alphas is None:
        problem = _with_unit_norm(final)
        top = (alpha_max(problem.terms[1], null_fit(problem).dual.rows) or 1.0) / max(rule.share, 1e-3)
        depth = 1e-2 if data.counts.sum() < 5 * model.x.shape[1] else 1e-3
        alphas = 1.001 * top * np.geomspace(1, depth, settings.n_alphas)
    alpha, results = CrossValidation(settings, data, model, rule).choose_alpha(alphas)

    def solve(problem: Problem) -> Coefs:
        steps.append((problem, solver.solve(problem, steps[-1][1] if steps else None)))
        return steps[-1][1].coefs

    rule.minimise(final, alpha, solve)
    if steps[-1][0].terms[1].is_plain:
        settings.warn(collinearity(space := steps[-1][0].free_space, space.names))
    details = {"penalty": settings.penalty}
    return fitted(settings, data, final, *steps[-1], {"alpha": alpha}, cv_results=results, details=details)


def coefficient_path(fit: Fit) -> pd.DataFrame | None:
    """The coefficients at each alpha that was searched. It is solved when first asked for."""
    if fit.cv_results is None:
        return None
    alphas = pd.Index(fit.cv_results["alpha"])

    def work() -> Any:
        model, rule, solver = fit.source.model, Rule.of(fit.source.settings), fit.source.settings.path_solver()
        return np.array([rule.minimise(model, alpha, solver.estimate)[COEF] for alpha in alphas]) / model.scaling.scale

    return pd.DataFrame(remember(fit, "path", "path_", work), alphas, list(fit.names[1:]))


def _with_unit_norm(model: DeclaredModel) -> Problem:
    return model.problem({"norm": 1.0, "ridge": 0.0})


def _declare(settings: Settings, data: Training, penalty: str) -> DeclaredModel:
    """``y_scale`` is that of the errors, the unit in which ridge and concave penalties measure β."""
    names, (lasso, group) = data.schema.encoder.names, _norms(settings, data.schema.encoder)
    sums: dict[str, Any] = {
        "none": (None, ()),
        "group": (group, ("norm",)),
        "sparse_group": (lasso + group, ("norm", "norm")),
        "elastic_net": (lasso + Ridge(), ("norm", "ridge")),
    }
    penalties, levels = sums.get(penalty, (lasso, ("norm",)))
    pieces = INTERCEPT, Piece(COEF, Linear(names, penalties), tuple(range(1, len(names) + 1)), levels)
    model = replace(DeclaredModel.of(data, pieces, CheckLoss(), settings.standardize, y_scale=1.0), total_weight=1.0)
    model = with_random_levels(settings, data, model, unsmoothed_loss("smoothed", settings, data))
    width, follows = len(names), settings.bandwidth in (None, "paper")
    if follows and penalty == "none" and width <= WIDEST_GRAM:
        width = (
            model.unpenalised.free_space.whitener.shape[1] - model.has_intercept
        )  # collinear columns add nothing to the fit
    rough = RoughFits(model, _with_unit_norm, width)
    has_scale = settings.standardize and (settings.bandwidth is None or penalty in ("elastic_net", *CONCAVITY))
    loss = choose_loss("smoothed", settings, Smoothing(data, width, rough))
    return replace(model, loss=loss, y_scale=rough.median[0] if has_scale else 1.0)


def _norms(settings: Settings, encoder: Encoder) -> tuple[Lasso, Group]:
    term_of, distinct = pd.factorize(np.array([covariate.term for covariate in encoder.covariates], dtype=object))

    def per_covariate(name: str) -> Any:
        values = np.asarray(getattr(settings, name))
        if values.shape not in (term_of.shape, distinct.shape):
            raise ValueError(
                f"{name} must hold one value for each of {len(distinct)} covariates, got shape {values.shape}."
            )
        return values if len(values) == len(term_of) else values[term_of]

    groups = term_of if settings.groups is None else pd.factorize(per_covariate("groups"), sort=True)[0]
    if (groups < 0).any():
        raise ValueError("groups has a missing label.")
    single, joint = (
        None if settings.penalty_weights is None else per_covariate("penalty_weights"),
        settings.group_weights,
    )
    joint = None if joint is None else check_weights("group_weights", joint, len(np.bincount(groups)))
    return Lasso(weights=check_weights("penalty_weights", single, len(term_of))), Group(groups=groups, weights=joint)
