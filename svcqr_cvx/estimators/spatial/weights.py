"""The weights of the spatial model's norms, and the scales of its levels, on any subset of the rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any, cast

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.designs import Indexed
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import SEARCH_TOL, PathSolver
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.scaling import robust_scale
from svcqr_cvx.tuning.cross_validation import Step
from svcqr_cvx.tuning.levels import Levels

GLOBAL = "global"
PILOT_ALPHA = 1e-3
"""The pilot's alpha, as a fraction of the one that zeroes every field."""
LOOSE, RIDGE = 1e-12, 1e-10
"""A roughness matrix with an eigenvalue below the first, relative to its largest entry, gets the second added."""


@dataclass(frozen=True, eq=False)
class WeightedFields:
    """A model whose first term holds the global columns, with a weight on the norm of each of the others.

    A field whose weight is infinite is held at zero.
    """

    model: DeclaredModel
    geometry: Any
    weights: Array | float = 1.0

    @property
    def names(self) -> list[str]:
        return [term.name for term in self._terms]

    @property
    def _terms(self) -> list[Term]:
        return self.model.own(self.model.unpenalised.terms[1:])

    def problem(self, levels: Levels) -> Problem:
        model = self._ridged if not levels.alpha and self.is_loose else self.model
        alphas = np.where(self.is_out, self._holding_levels, levels.alpha * np.where(self.is_out, 0.0, self.weights))
        return model.problem(levels._asdict() | dict(zip(self.names, alphas, strict=True)))

    @property
    def is_out(self) -> Array:
        return np.broadcast_to(np.isinf(self.weights), len(self.names))

    @cached_property
    def _holding_levels(self) -> Array:
        """Of each norm: no multipliers of the check loss can give its field a gradient this long."""
        designs = [cast(Indexed, term.design) for term in self._terms]
        return np.array([np.linalg.norm(np.bincount(d.index, self.model.weights * np.abs(d.values))) for d in designs])

    def count_varying(self, coefs: Coefs) -> int:
        return sum(bool(coefs[name].any()) for name in self.names)

    @cached_property
    def is_loose(self) -> bool:
        """Whether some cluster of sites hangs on by links too weak to register in double precision.

        Under the normalised Laplacian such a cluster moves freely along √degree, which on real data spans thirty
        orders of magnitude. Without a norm to hold it, the optimum then lies beyond floating point.
        """
        if not (self.names and (geometry := self.geometry).graph.normalized):
            return False
        if geometry.graph.n_components == geometry.size:
            return False
        system, x = geometry.roughness.system, np.random.default_rng(0).normal(size=geometry.size)
        solve = geometry.centring.restrict(lambda b: system.solve(0.0, b))
        for _ in range(3):  # inverse iteration
            x = solve(x)
            x /= np.linalg.norm(x)
        return bool(np.sum((geometry.roughness.root @ x) ** 2) < LOOSE * system.size)

    @cached_property
    def _ridged(self) -> DeclaredModel:
        roughness = self.geometry.roughness
        ridge = np.sqrt(RIDGE * roughness.system.size) * sparse.eye_array(self.geometry.size)
        ridged = Quadratic(1.0, Roughness(sparse.vstack([roughness.root, ridge])))
        return self.model.reshaped({(name, "smoothness"): ridged for name in self.names})

    @cached_property
    def without_fields(self) -> Problem:
        return self.model.unpenalised.with_terms(self.model.unpenalised.terms[:1])

    @cached_property
    def constant_fit(self) -> Solution:
        return PathSolver().solve(self.without_fields)

    @cached_property
    def alpha_max(self) -> float:
        """The least alpha at which every field is zero under unit weights, and so under any larger ones."""
        u, fields = self.constant_fit.dual.rows, compress(self._terms, ~self.is_out)
        return max((float(np.linalg.norm(f.project(f.design.adjoint(u)))) for f in fields), default=0.0) or 1.0

    def plausible_smoothness(self) -> float:
        """Where the search starts: a site's roughness is then some times stiffer than the loss of its rows."""
        model, fields = self.model, self._terms
        noise = robust_scale(self.without_fields.residual(self.constant_fit.coefs), model.weights) / model.y_scale
        size = np.median([field.design.squares(model.weights).mean() for field in fields] or 1.0) or 1.0
        stiffness = np.mean(self.geometry.roughness.matrix.diagonal()) or 1.0
        return float((2.0 if self.geometry.graph.order == 1 else 20.0) * size / (noise * stiffness))

    def adapted(
        self, solve: Callable[[Problem], Solution], alpha_max: float, smoothness: float, gamma: float
    ) -> tuple["WeightedFields", Solution]:
        """The model with weights from a pilot fit at a small alpha, and that fit.

        A field's is (largest norm / own norm)^gamma, and a column's the same ratio of coefficients to the power 1.
        """

        def ratios(sizes: Array) -> Array:
            largest = sizes.max(initial=0.0) or 1.0
            return largest / np.maximum(sizes, 1e-6 * largest)

        pilot = solve(self.problem(Levels(PILOT_ALPHA * alpha_max, smoothness, 0.0)))
        fields = ratios(np.array([np.linalg.norm(pilot.coefs[name]) for name in self.names])) ** min(gamma, 50)
        lasso = L1(1.0, np.r_[0.0, ratios(np.abs(pilot.coefs[GLOBAL][1:]))])
        model = self.model.reshaped({(GLOBAL, "alpha_constant"): lasso})
        return WeightedFields(model, self.geometry, np.where(self.is_out, np.inf, np.minimum(fields, 1e12))), pilot


def solve_fold(
    alpha_max: float,
    gamma: float | None,
    weights: Array | float,
    model: DeclaredModel,
    path: Sequence[Levels],
    solver: PathSolver,
) -> Iterator[Step]:
    """A path of rising levels at one smoothness, from the fold's own pilot. ``gamma`` is None if ``weights`` stay."""
    fields, solution = (
        WeightedFields(model, next((model.bases[p.name].geometry for p in model.own(model.pieces[1:])), None), weights),
        None,
    )
    if gamma is not None and any(levels.alpha or levels.alpha_constant for levels in path):
        solve = partial((solver if solver.name == "auto" else PathSolver()).solve, tol=max(solver.tol, SEARCH_TOL))
        fields, solution = fields.adapted(solve, alpha_max, path[0].smoothness, gamma)
    for levels in path:
        solution = solver.solve_roughly(fields.problem(levels), solution)
        coefs, gap = solution.coefs, solution.certificate.relative_gap
        counts = {"n_varying": fields.count_varying(coefs), "n_nonzero": int(np.count_nonzero(coefs[GLOBAL][1:]))}
        yield coefs, {**counts, "relative_gap": gap}
