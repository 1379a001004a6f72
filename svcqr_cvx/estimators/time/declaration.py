"""TV-Select as a :class:`Problem`, on any subset of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.estimators.scaling import as_counts, level_factor, robust_scale
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.linalg.column_space import column_norms, dense
from svcqr_cvx.model.designs import Columns, GroupMeans, Products
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.pilots import adaptive_weights, noise_pilot

INTERCEPT, CONSTANT, CURVES = "intercept", "constant", "curves"


class Levels(NamedTuple):
    alpha: float
    smoothness: float
    alpha_constant: float


@dataclass(frozen=True, eq=False)
class TimeModel:
    """(1/2n) ‖y − b₀ − Xμ − Σₖ Zₖθₖ‖² + alpha Σ wₖ‖θₖ‖ + smoothness Σ θₖ'Ωθₖ + alpha_constant Σ vⱼ|μⱼ|.

    Other losses have the factor 1/n. ``local`` holds the columns that get a curve, and ``subject`` numbers the rows'.
    """

    x: Matrix
    local: Array
    times: Array
    subject: Array
    y: Array
    weights: Array
    loss: Loss
    splines: Splines
    names: tuple[str, ...]
    exact: bool
    demean: bool
    adaptive: bool
    y_scale: float

    def take(self, rows: Array) -> "TimeModel":
        return replace(self, **{k: getattr(self, k)[rows] for k in ("x", "local", "times", "subject", "y", "weights")})

    @cached_property
    def _means(self) -> GroupMeans | None:
        return GroupMeans(np.unique(self.subject, return_inverse=True)[1], self.weights) if self.demean else None

    @cached_property
    def columns(self) -> Matrix:
        if not self._means:
            return self.x
        within = self._means.remove(dense(self.x))
        return within * (column_norms(within) > 1e-10 * column_norms(self.x))

    @property
    def removed(self) -> Array:
        """The covariates that are constant within every subject, whose constant effects de-meaning removes."""
        return (column_norms(self.columns) == 0) & (column_norms(self.x) > 0)

    @cached_property
    def template(self) -> Problem:
        """The problem with unit weights and levels."""
        count, size, (root, line) = self.local.shape[1], self.splines.size, self.splines.roughness(self.exact)
        terms = [
            Term(INTERCEPT, Columns(np.ones((len(self.y), 1)))),
            Term(CONSTANT, Columns(self.columns), (L1(1.0),), labels=self.names),
        ]
        if count:
            each = sparse.eye_array(count)
            roughness = Roughness(sparse.kron(each, root), sparse.kron(each, line[:, None]), "Ω^½·")
            penalties = GroupNorm(1.0, np.repeat(np.arange(count), size)), Quadratic(float(size > 2), roughness)
            terms.append(
                Term(CURVES, Products(self.local, self.splines.centred_at(self.times), self._means), penalties)
            )
        share = self.weights / self.weights.sum() / (2 if isinstance(self.loss, SquaredLoss) else 1)
        return Problem(self._means.remove(self.y) if self._means else self.y, self.loss, terms, share)

    @cached_property
    def plausible_smoothness(self) -> float:
        """The level at which a spline's roughness is about as stiff as the loss of its rows."""
        root, size = self.splines.roughness(self.exact)[0], self.splines.size
        curvature = 1.0 if isinstance(self.loss, SquaredLoss) else self.y_scale / robust_scale(self.y, self.weights)
        spread = np.median(self.weights @ self.local**2) / self.weights.sum() if self.local.shape[1] else 0.0
        return float(curvature * (spread or 1.0) / (2 * size * (np.median((root**2).sum(axis=0)) or 1.0)))

    def _assemble(self, norms: Sequence[L1 | GroupNorm], levels: Levels) -> Problem:
        intercept, constant, *curves = self.template.terms
        factor = level_factor(self.loss, self.y_scale, 1)
        terms = [intercept, replace(constant, penalties=(norms[0].at(levels.alpha_constant * factor),))]
        for term in curves:
            rough = term.penalties[1]
            rough = rough.at(rough.level * levels.smoothness * level_factor(self.loss, self.y_scale, 2))
            terms.append(replace(term, penalties=(norms[1].at(levels.alpha * factor), rough)))
        return self.template.with_terms(terms)

    @cached_property
    def _unit_norms(self) -> list[L1 | GroupNorm]:
        return [term.norm for term in self.template.terms if isinstance(term.norm, L1 | GroupNorm)]

    def for_pilot(self) -> Problem:
        return self._assemble(self._unit_norms, Levels(1.0, 0.1 * self.plausible_smoothness, 1.0))

    @cached_property
    def pilot(self) -> tuple[Coefs, list[float]]:
        """A fit at the level of the noise, and those levels: of the constants, and of the curves."""
        coefs, levels = noise_pilot(self.for_pilot(), as_counts(self.weights), 1.4)
        return coefs, [level / level_factor(self.loss, self.y_scale, 1) for level in levels]

    @cached_property
    def norms(self) -> list[L1 | GroupNorm]:
        if not self.adaptive:
            return self._unit_norms
        coefs, curves = self.pilot[0], [norm for norm in self._unit_norms if isinstance(norm, GroupNorm)]
        weighted = [GroupNorm(1.0, norm.groups, adaptive_weights(norm.norms(coefs[CURVES]))) for norm in curves]
        return [L1(1.0, adaptive_weights(np.abs(coefs[CONSTANT]))), *weighted]

    def problem(self, levels: Levels) -> Problem:
        return self._assemble(self.norms if levels.alpha or levels.alpha_constant else self._unit_norms, levels)

    def sizes(self, coefs: Coefs) -> tuple[int, int]:
        """The numbers of non-zero constants and of curves."""
        curves = coefs.get(CURVES, np.empty(0)).reshape(-1, self.splines.size)
        return int(np.count_nonzero(coefs[CONSTANT])), int(curves.any(axis=1).sum())

    def held_out_fits(self, split: Split, path: Sequence[Levels], solver: PathSolver) -> tuple[Array, Array]:
        """Under de-meaning a held-out subject is judged by its changes alone. A curve counts as three constants."""
        model, held = self.take(split[0]), self.take(split[1]).template
        found = [solver.estimate(model.problem(levels)) for levels in path]
        sizes = [constants + 3 * curves for constants, curves in map(self.sizes, found)]
        return np.array([self.y[split[1]] - held.residual(coefs) for coefs in found]).T, np.array(sizes)
