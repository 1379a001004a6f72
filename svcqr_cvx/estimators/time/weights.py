"""The weights of the time-varying model's norms, and the scales of its levels, on any subset of the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.scaling import level_factor, robust_scale
from svcqr_cvx.tuning.cross_validation import Step
from svcqr_cvx.tuning.levels import Levels
from svcqr_cvx.tuning.pilots import adaptive_norm, noise_pilot

CONSTANT, CURVES = "constant", "curves"


@dataclass(frozen=True, eq=False)
class WeightedCurves:
    """A model of an intercept, constants and maybe curves. With ``adaptive``, a pilot fit weights both norms."""

    model: DeclaredModel
    adaptive: bool = False

    @property
    def geometry(self) -> Any:
        """That of the curves, or None."""
        return self.model.bases[CURVES].geometry if CURVES in self.model.bases else None

    @cached_property
    def plausible_smoothness(self) -> float:
        """The level at which a spline's roughness is about as stiff as the loss of its rows."""
        if (geometry := self.geometry) is None:
            return 1.0
        model, root = self.model, geometry.splines.roughness(geometry.exact)[0]
        curvature = 1.0 if isinstance(model.loss, SquaredLoss) else model.y_scale / robust_scale(model.y, model.weights)
        curvature = model.loss.usual_variance if isinstance(model.loss, Family) else curvature
        spread = np.median(model.weights @ model.multiplied(model.pieces[2].effects) ** 2) / model.weights.sum()
        return float(curvature * (spread or 1.0) / (2 * root.shape[1] * (np.median((root**2).sum(axis=0)) or 1.0)))

    def for_pilot(self) -> Problem:
        return self.model.problem(Levels(1.0, 0.1 * self.plausible_smoothness, 1.0)._asdict())

    @cached_property
    def pilot(self) -> tuple[Coefs, list[float]]:
        """A fit at the level of the noise, and those levels: of the constants, and of the curves."""
        coefs, levels = noise_pilot(self.for_pilot(), self.model.counts, 1.4)
        return coefs, [level / level_factor(self.model.loss, self.model.y_scale, 1) for level in levels]

    @cached_property
    def _weighted(self) -> DeclaredModel:
        norms = {key: shape for key, shape in self.model.shapes.items() if key[1] in ("alpha", "alpha_constant")}
        return self.model.reshaped({key: adaptive_norm(norm, self.pilot[0][key[0]]) for key, norm in norms.items()})

    def problem(self, levels: Levels) -> Problem:
        weighted = self.adaptive and (levels.alpha or levels.alpha_constant)
        return (self._weighted if weighted else self.model).problem(levels._asdict())

    def sizes(self, coefs: Coefs) -> tuple[int, int]:
        """The numbers of non-zero constants and of curves."""
        curves = coefs[CURVES].reshape(self.geometry.count, -1).any(axis=1).sum() if CURVES in coefs else 0
        return int(np.count_nonzero(coefs[CONSTANT])), int(curves)


def solve_fold(adaptive: bool, model: DeclaredModel, path: Sequence[Levels], solver: PathSolver) -> Iterator[Step]:
    """A curve counts as three constants."""
    curves = WeightedCurves(model, adaptive)
    for levels in path:
        coefs = solver.estimate(curves.problem(levels))
        yield coefs, {"size": np.dot(curves.sizes(coefs), (1, 3))}
