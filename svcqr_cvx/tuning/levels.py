"""Levels of penalties: the three of a model whose effects are zero, constant or varying, and a guess at any one."""

from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_grid
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.penalties.quadratic import Quadratic
from svcqr_cvx.model.penalties.variation import Fused, Variation
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.geometry import TrendGeometry
from svcqr_cvx.terms.scaling import robust_scale
from svcqr_cvx.tuning.settings import Settings


class Levels(NamedTuple):
    alpha: float
    smoothness: float
    alpha_constant: float


def given_grids(settings: Settings) -> list[Array | None]:
    """The values to try for each, or None for one that is left to the rule."""
    return [check_grid(name, getattr(settings, name)) for name in Levels._fields]


def plausible_level(model: DeclaredModel, name: str) -> float:
    """A level at which the penalty is about as strong as the noise in the rows that bear on one coefficient."""
    (spread, slope), guesses = _noise(model), []
    shapes = [(term, model.shapes.get((term.name, name))) for term in model.unpenalised.terms]
    for term, shape in ((term, shape) for term, shape in shapes if shape):
        squares = term.design.squares(model.counts)
        typical = float(squares.mean()) or 1.0
        if isinstance(shape, Quadratic):
            stiffness = float(np.mean(shape.roughness.matrix.diagonal())) or 1.0
            level = slope / spread * typical / stiffness * (3.0 if typical < 3 * squares.sum() / len(model.y) else 0.01)
        elif isinstance(shape, Variation):
            level = slope * np.sqrt(typical) / (abs(shape.differences).sum() / term.size or 1.0)
            if isinstance(geometry := getattr(model.bases.get(term.name), "geometry", None), TrendGeometry):
                level *= (1 + term.size / 5) ** (geometry.order + 0.5)  # a break bears on many knots
        else:
            level = (
                0.3
                * slope
                * np.sqrt(
                    squares.sum() if isinstance(shape, Fused) or getattr(shape, "absorbs_centring", False) else typical
                )
            )
        guesses.append(level / model.factor(shape) / model.rows_per_weight)
    return float(np.median(guesses)) or 1.0


def _noise(model: DeclaredModel) -> tuple[float, float]:
    """Roughly the size of a residual, and of the loss's slope there."""
    if isinstance(loss := model.loss, Family):
        return (loss.dispersion / loss.usual_variance) ** 0.5, (loss.dispersion * loss.usual_variance) ** 0.5
    if loss.is_paired:
        return 1.0, float(np.std(loss.derivative(np.zeros_like(model.y)))) or 1.0
    spread = robust_scale(model.y, model.weights)
    return spread, float(np.abs(loss.derivative(np.array([-spread, spread]))).mean())
