"""The spatial model as a :class:`Problem`, on any subset of the rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.estimators.scaling import Scaling, robust_scale
from svcqr_cvx.geometry.graphs import AdjacencyGraph, KNNGraph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns, Indexed
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver

GLOBAL = "global"
PILOT_ALPHA = 1e-3
"""The pilot's alpha, as a fraction of the one that zeroes every field."""
LOOSE, RIDGE = 1e-12, 1e-10
"""A roughness matrix with an eigenvalue below the first, relative to its largest entry, gets the second added."""


class Levels(NamedTuple):
    alpha: float
    smoothness: float
    alpha_constant: float


class PenaltyWeights(NamedTuple):
    """Of each field, and of each global column."""

    fields: Array
    columns: Array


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
    labels: tuple[str, ...]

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

    ``alpha_constant`` adds a weighted lasso on θ, without its intercept.
    y stays in the user's units, so dividing smoothness by ``y_scale`` stands in for standardising it.
    """

    def __init__(self, data: SpatialData) -> None:
        self.data, self.sites = data, Sites(data.coords, data.lonlat)
        self.graph = data.graph._build(self.sites)
        self.without_fields = Problem(
            data.y, CheckLoss(data.quantile), [Term(GLOBAL, Columns(data.columns), labels=data.labels)], data.weights
        )
        self.roughness = Roughness(self.graph.root, self.graph.null_space, self.graph.symbol)
        self._centred = Centred(self.graph.degree, self.graph.component)
        self._fields = [
            Term(f"deviation[{name}]", Indexed(values, self.sites.of_row, len(self.sites)), constraint=self._centred)
            for name, values in zip(data.field_names, data.local.T, strict=True)
        ]
        self._norm = GroupNorm(1.0)

    @property
    def unit_weights(self) -> PenaltyWeights:
        return PenaltyWeights(np.ones(len(self._fields)), np.r_[0.0, np.ones(self.data.columns.shape[1] - 1)])

    def problem(self, levels: Levels, weights: PenaltyWeights) -> Problem:
        roughness = self.roughness if levels.alpha or not self.is_loose else self._ridged_roughness
        rough = Quadratic(levels.smoothness / self.data.y_scale, roughness)
        fields = [
            replace(field, penalties=(self._norm.at(levels.alpha * weight), rough))
            for field, weight in zip(self._fields, weights.fields, strict=True)
        ]
        (columns,) = self.without_fields.terms
        if levels.alpha_constant:
            columns = replace(columns, penalties=(L1(levels.alpha_constant, weights.columns),))
        return self.without_fields.with_terms([columns, *fields])

    @cached_property
    def is_loose(self) -> bool:
        """Whether some cluster of sites hangs on by links too weak to register in double precision.

        Under the normalised Laplacian such a cluster moves freely along √degree, which on real data spans thirty
        orders of magnitude. Without a norm to hold it, the optimum then lies beyond floating point.
        """
        if not (self.graph.normalized and self._fields) or self.graph.n_components == len(self.sites):
            return False
        system, x = self.roughness.system, np.random.default_rng(0).normal(size=len(self.sites))
        solve = self._centred.restrict(lambda b: system.solve(0.0, b))
        for _ in range(3):  # inverse iteration
            x = solve(x)
            x /= np.linalg.norm(x)
        return bool(np.sum((self.roughness.root @ x) ** 2) < LOOSE * system.size)

    @cached_property
    def _ridged_roughness(self) -> Roughness:
        ridge = np.sqrt(RIDGE * self.roughness.system.size) * sparse.eye_array(len(self.sites))
        return Roughness(sparse.vstack([self.roughness.root, ridge]))

    def deviations(self, solution: Solution) -> Array:
        """One row per site, one column per field."""
        return np.array([solution.coefs[field.name] for field in self._fields]).reshape(-1, len(self.sites)).T

    def zeroing_alpha(self, constant_fit: Solution) -> float:
        """The least alpha at which every field is zero under unit weights, and so under any larger ones."""
        pulls = [field.negative_gradient(np.zeros(field.size), constant_fit.dual.rows) for field in self._fields]
        return max(map(float, map(np.linalg.norm, pulls)), default=0.0) or 1.0

    def adaptive_weights(
        self, solver: PathSolver, zeroing_alpha: float, smoothness: float, gamma: float
    ) -> tuple[PenaltyWeights, Solution]:
        """Weights from a pilot fit with a small alpha, and that fit.

        A field's is (largest norm / own norm)^gamma, and a column's the same ratio of coefficients to the power 1.
        """

        def shortfall(sizes: Array) -> Array:
            largest = sizes.max(initial=0.0) or 1.0
            return largest / np.maximum(sizes, 1e-6 * largest)

        pilot = solver.solve(self.problem(Levels(PILOT_ALPHA * zeroing_alpha, smoothness, 0.0), self.unit_weights))
        fields = np.minimum(shortfall(np.linalg.norm(self.deviations(pilot), axis=0)) ** min(gamma, 50), 1e12)
        return PenaltyWeights(fields, np.r_[0.0, shortfall(np.abs(pilot.coefs[GLOBAL][1:]))]), pilot

    def plausible_smoothness(self, constant_fit: Solution) -> float:
        """Where the search starts: a site's roughness is then some times stiffer than the loss of its rows."""
        data = self.data
        noise = robust_scale(self.without_fields.residual(constant_fit.coefs), data.weights) / data.y_scale
        size = np.median(data.weights @ data.local**2) / len(self.sites) if data.field_names else 1.0
        stiffness = np.mean(self.roughness.matrix.diagonal()) or 1.0
        return float((2.0 if self.graph.order == 1 else 20.0) * (size or 1.0) / (noise * stiffness))
