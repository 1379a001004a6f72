"""The fused additive model as a :class:`Problem`, on any subset of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.scaling import level_factor
from svcqr_cvx.geometry.steps import nearest_value
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns, Indexed
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.penalties.variation import Fused
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.pilots import null_fit, zeroing_level

INTERCEPT = "intercept"


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """(1/n) Σ ℓ(y − b₀ − Σⱼ θⱼ(xⱼ)) + alpha Σⱼ TV(θⱼ). Each θⱼ has one level per distinct value, and mean zero."""

    x: Array
    y: Array
    weights: Array
    loss: Loss
    names: Sequence[str]
    y_scale: float = 1.0

    @cached_property
    def _distinct(self) -> list[tuple[Array, Array]]:
        return [np.unique(column, return_inverse=True) for column in self.x.T]

    @property
    def values(self) -> list[Array]:
        return [values for values, _ in self._distinct]

    @property
    def masses(self) -> list[Array]:
        return [np.bincount(index, self.weights) for _, index in self._distinct]

    @cached_property
    def template(self) -> Problem:
        """The problem at a level of 1. A constant column has no term."""
        ones, fused = np.ones(len(self.y)), (Fused(1.0),)
        terms = [
            Term(f"f[{name}]", Indexed(ones, index, len(values)), fused, Centred(mass))
            for name, (values, index), mass in zip(self.names, self._distinct, self.masses, strict=True)
            if len(values) > 1
        ]
        return Problem(
            self.y, self.loss, [Term(INTERCEPT, Columns(ones[:, None])), *terms], self.weights / self.weights.sum()
        )

    def problem(self, alpha: float) -> Problem:
        (intercept, *steps), fused = self.template.terms, Fused(alpha * level_factor(self.loss, self.y_scale, 1))
        return self.template.with_terms([intercept, *(replace(term, penalties=(fused,)) for term in steps)])

    def zeroing_alpha(self) -> float:
        u = null_fit(self.template).dual.rows
        top = max((zeroing_level(term, u) for term in self.template.terms[1:]), default=0.0)
        return top / level_factor(self.loss, self.y_scale, 1) or 1.0

    def held_out_fits(self, split: Split, path: Sequence[float], solver: PathSolver) -> tuple[Array, Array]:
        train, test = split
        model = replace(self, x=self.x[train], y=self.y[train], weights=self.weights[train])
        places = [nearest_value(values, column) for values, column in zip(model.values, self.x[test].T, strict=True)]
        fits, sizes = np.empty((len(test), len(path))), np.zeros(len(path))
        for k, alpha in enumerate(path):
            coefs = solver.estimate(model.problem(alpha))
            fits[:, k] = coefs[INTERCEPT]
            for step, place in zip(levels_of(coefs, self.names), places, strict=True):
                fits[:, k] += step[place]
                sizes[k] += np.count_nonzero(np.diff(step))
        return fits, sizes


def levels_of(coefs: Coefs, names: Sequence[str]) -> list[Array]:
    return [coefs.get(f"f[{name}]", np.zeros(1)) for name in names]
