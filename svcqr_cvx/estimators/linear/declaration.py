"""The linear model as a :class:`Problem`, on any subset of the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.estimators.scaling import as_counts
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.penalties.base import Norm
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm, Parts, SparseGroup
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.pilots import adaptive_weights, noise_pilot, null_fit, zeroing_level

INTERCEPT, COEF = "intercept", "coef"
CONCAVITY = {"scad": 3.7, "mcp": 3.0}
REWEIGHTINGS = 10


@dataclass(frozen=True, eq=False)
class LinearModel:
    """(1/n) Σ ℓ(y − b₀ − x'β) + P(β). ``y_scale`` is the unit in which ridge and concave penalties measure β."""

    x: Matrix
    y: Array
    weights: Array
    loss: Loss
    names: tuple[str, ...]
    penalty: str | None
    parts: Parts
    l1_ratio: float = 1.0
    concavity: float = 3.0
    adaptive: bool = False
    y_scale: float = 1.0

    @cached_property
    def unpenalised(self) -> Problem:
        terms = [Term(INTERCEPT, Columns(np.ones((len(self.y), 1)))), Term(COEF, Columns(self.x), labels=self.names)]
        return Problem(self.y, self.loss, terms, self.weights / self.weights.sum())

    def _with(self, *penalties: Norm | Quadratic) -> Problem:
        intercept, columns = self.unpenalised.terms
        return self.unpenalised.with_terms([intercept, Term(COEF, columns.design, penalties, labels=self.names)])

    def _shaped(self, parts: Parts) -> Norm:
        if self.penalty == "group":
            return GroupNorm(1.0, parts.groups, parts.joint)
        return SparseGroup(1.0, *parts) if self.penalty == "sparse_group" else L1(1.0, parts.single)

    def for_pilot(self) -> Problem:
        return self._with(self._shaped(self.parts)) if self.penalty else self.unpenalised

    @cached_property
    def final_parts(self) -> Parts:
        """The weights of the penalty, divided under ``adaptive`` by the sizes of a pilot's coefficients."""
        if not self.adaptive:
            return self.parts
        pilot, (single, groups, joint) = noise_pilot(self.for_pilot(), as_counts(self.weights))[0][COEF], self.parts
        return Parts(
            single * adaptive_weights(np.abs(pilot)), groups, joint * adaptive_weights(self.parts.norms(pilot))
        )

    @cached_property
    def _shapes(self) -> tuple[Norm, Quadratic | None]:
        ridge = Quadratic(1.0, Roughness.ridge(len(self.names))) if self.penalty == "elastic_net" else None
        return self._shaped(self.final_parts), ridge

    def problem(self, alpha: float) -> Problem:
        """For SCAD and MCP, the lasso that their first step is."""
        if not (self.penalty and alpha):
            return self.unpenalised
        norm, ridge = self._shapes
        if ridge is None:
            return self._with(norm.at(alpha))
        return self._with(norm.at(alpha * self.l1_ratio), ridge.at(alpha * (1 - self.l1_ratio) / self.y_scale))

    def zeroing_alpha(self) -> float:
        problem = self._with(self._shapes[0])
        top = zeroing_level(problem.terms[1], null_fit(problem).dual.rows) or 1.0
        return top / max(self.l1_ratio, 1e-3) if self.penalty == "elastic_net" else top

    def minimise(self, alpha: float, solve: Callable[[Problem], Coefs]) -> Coefs:
        """Solve at one level. A concave penalty is replaced by its tangent at the last solution until that settles."""
        coefs, shares = solve(self.problem(alpha)), np.ones(1)
        for _ in range(REWEIGHTINGS if self.penalty in CONCAVITY and alpha else 0):
            sizes, a, last = np.abs(coefs[COEF]) / (alpha * self.y_scale), self.concavity, shares
            shares = np.clip((a - sizes) / (a - 1) if self.penalty == "scad" else 1 - sizes / a, 0, 1)
            if np.abs(shares - last).max() < 1e-3:
                break
            coefs = solve(self._with(L1(alpha, shares * self.final_parts.single)))
        return coefs

    def path(self, alphas: Sequence[float], solver: PathSolver) -> Array:
        """The intercept and the coefficients, a column for each level."""
        found = [self.minimise(alpha, solver.estimate) for alpha in alphas]
        return np.array([np.concatenate([coefs[INTERCEPT], coefs[COEF]]) for coefs in found]).T

    def held_out_fits(self, split: Split, path: Sequence[float], solver: PathSolver) -> tuple[Array, Array]:
        train, test = split
        coefs = replace(self, x=self.x[train], y=self.y[train], weights=self.weights[train]).path(path, solver)
        return coefs[0] + self.x[test] @ coefs[1:], np.count_nonzero(coefs[1:], axis=0)
