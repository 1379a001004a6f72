"""The spatial model as a :class:`Problem`, on any subset of the rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.estimators.scaling import Scaling, robust_scale
from svcqr_cvx.geometry.graphs import AdjacencyGraph, KNNGraph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns, Indexed
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.group import GroupNorm
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver

GLOBAL = "global"
PILOT_ALPHA = 1e-3
"""The pilot's alpha, as a fraction of the one that zeroes every field."""


@dataclass(frozen=True, eq=False)
class SpatialData:
    """Standardised rows. ``columns`` starts with the intercept; ``local`` holds those that get a field."""

    y: Array
    weights: Array
    columns: Matrix
    local: Array
    field_names: list[str]
    coords: Array
    lonlat: bool
    graph: KNNGraph | AdjacencyGraph
    quantile: float
    y_scale: float

    def split(self, train: Array, test: Array) -> tuple["SpatialData", "SpatialData"]:
        """Both sides of a fold, centred on the training side: a level that it lacks must get no effect."""
        training, held = self._take(train), self._take(test)
        if not sparse.issparse(self.columns):
            centre = Scaling.learn(training.columns[:, 1:], training.weights).centre
            training.columns[:, 1:] -= centre
            held.columns[:, 1:] -= centre
        return training, held

    def _take(self, rows: Array) -> "SpatialData":
        taken = {name: getattr(self, name)[rows] for name in ("y", "weights", "columns", "local", "coords")}
        return replace(self, graph=self.graph._for_rows(rows), **taken)


class SpatialModel:
    """Σ wρ(y − Gθ − Σⱼ xⱼδⱼ(s)) + alpha Σⱼ wⱼ‖δⱼ‖ + smoothness Σⱼ δⱼ'Lδⱼ, each δⱼ centred by degree.

    y stays in the user's units, so dividing smoothness by ``y_scale`` stands in for standardising it.
    """

    def __init__(self, data: SpatialData) -> None:
        self.data, self.sites = data, Sites(data.coords, data.lonlat)
        self.graph = data.graph._build(self.sites)
        self.without_fields = Problem(
            data.y, CheckLoss(data.quantile), [Term(GLOBAL, Columns(data.columns))], data.weights
        )
        self.roughness = Roughness(self.graph.root, self.graph.null_space)
        centred = Centred(self.graph.degree, self.graph.component)
        self._fields = [
            Term(f"deviation[{name}]", Indexed(values, self.sites.of_row, len(self.sites)), constraint=centred)
            for name, values in zip(data.field_names, data.local.T, strict=True)
        ]
        self._norm = GroupNorm(1.0)

    def problem(self, alpha: float, smoothness: float, penalty_weights: Array) -> Problem:
        rough = Quadratic(smoothness / self.data.y_scale, self.roughness)
        fields = [
            replace(field, penalties=(self._norm.at(alpha * weight), rough))
            for field, weight in zip(self._fields, penalty_weights, strict=True)
        ]
        return self.without_fields.with_terms([*self.without_fields.terms, *fields])

    def deviations(self, solution: Solution) -> Array:
        """One row per site, one column per field."""
        return np.array([solution.coefs[field.name] for field in self._fields]).reshape(-1, len(self.sites)).T

    def zeroing_alpha(self, constant_fit: Solution) -> float:
        """The least alpha at which every field is zero under unit weights, and so under any larger ones."""
        pulls = [field.pull(np.zeros(field.size), constant_fit.dual.rows) for field in self._fields]
        return max(map(float, map(np.linalg.norm, pulls)), default=0.0) or 1.0

    def adaptive_weights(
        self, solver: PathSolver, zeroing_alpha: float, smoothness: float, gamma: float
    ) -> tuple[Array, Solution]:
        """(largest norm / own norm)^gamma from a pilot fit with a small alpha, and that fit."""
        pilot = solver.solve(self.problem(PILOT_ALPHA * zeroing_alpha, smoothness, np.ones(len(self._fields))))
        norms = np.linalg.norm(self.deviations(pilot), axis=0)
        largest = norms.max(initial=0.0) or 1.0
        return np.minimum((largest / np.maximum(norms, 1e-6 * largest)) ** min(gamma, 50), 1e12), pilot

    def plausible_smoothness(self, constant_fit: Solution) -> float:
        """Where the search starts: a site's roughness is then some times stiffer than the loss of its rows."""
        data = self.data
        noise = robust_scale(self.without_fields.residual(constant_fit.coefs), data.weights) / data.y_scale
        size = np.median(data.weights @ data.local**2) / len(self.sites) if data.field_names else 1.0
        stiffness = np.mean(self.roughness.matrix.diagonal()) or 1.0
        return float((2.0 if self.graph.order == 1 else 20.0) * (size or 1.0) / (noise * stiffness))
