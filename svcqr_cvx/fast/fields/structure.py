"""The problems that this family accepts, read out as arrays."""

from typing import cast

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Indexed
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.penalties.separable import GroupNorm
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.model.solver import Solver, free_fit, typical_size
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows


class FieldSolver(Solver):
    def refusal(self, problem: Problem) -> str | None:
        if not isinstance(problem.loss, CheckLoss):
            return "it needs the check loss"
        if any(isinstance(term.design, Windows) for term in problem.terms):
            return "it takes no geographically weighted model"
        fields = [term for term in problem.terms if not term.is_plain]
        for term in fields:
            if not isinstance(term.design, Indexed) or term.constraint is None:
                return f"term {term.name!r} is penalised but is no centred field"
            if term.norm and not (isinstance(term.norm, GroupNorm) and term.norm.groups is None):
                return f"term {term.name!r} has a norm other than that of the whole field"
        if fields and not np.bincount((first := cast(Indexed, fields[0].design)).index, minlength=first.shape[1]).all():
            return "some of its sites have no rows"
        return None if _share_a_graph(fields) else "its fields must share one graph"


def _share_a_graph(fields: list[Term]) -> bool:
    """Whether the sites, the centring and any roughness are equal in value, so that the first can stand for all."""
    indices = [cast(Indexed, term.design).index for term in fields]
    centrings = [cast(Centred, term.constraint) for term in fields]
    forms = [term.quadratic.roughness for term in fields if term.quadratic]
    return (
        all(index is indices[0] or np.array_equal(index, indices[0]) for index in indices)
        and all(centring.equals(centrings[0]) for centring in centrings)
        and all(form.equals(forms[0]) for form in forms)
    )


class Fields:
    """Σ wρ(y − Gθ − Σⱼ xⱼδⱼ) + Σⱼ (alphaⱼ‖δⱼ‖ + smoothnessⱼ δⱼ'Qδⱼ), over centred δⱼ.

    The fields are the rows of one array, ``deviations``. The free columns G enter only through their fit Gθ.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.terms = [term for term in problem.terms if not term.is_plain]
        self.plain = problem.with_terms(term for term in problem.terms if term.is_plain)
        self.space = self.plain.free_space
        designs = [cast(Indexed, term.design) for term in self.terms]
        self.x = np.array([design.values for design in designs]).reshape(len(designs), len(problem.y))
        self.site = designs[0].index if designs else np.zeros(len(problem.y), dtype=np.intp)
        self.n_sites = designs[0].shape[1] if designs else 0
        self.alpha = np.array([t.norm.value(np.ones(1)) if t.norm else 0.0 for t in self.terms])
        self.smoothness = np.array([t.quadratic.level if t.quadratic else 0.0 for t in self.terms])
        self.roughness = next((t.quadratic.roughness for t in self.terms if t.quadratic), None)
        self.scale = np.sqrt(np.mean(self.x**2, axis=1))
        self.scale[self.scale == 0] = 1.0

    def fit(self, deviations: Array) -> Array:
        return np.einsum("ji,ji->i", self.x, deviations.take(self.site, axis=1))

    def negative_gradient(self, u: Array) -> Array:
        """Of the loss: xⱼ'u at each site, for every field."""
        return self._stack([term.design.adjoint(u) for term in self.terms])

    def centre(self, deviations: Array) -> Array:
        return self._stack([term.project(row) for term, row in zip(self.terms, deviations, strict=True)])

    def roughness_gradient(self, deviations: Array) -> Array:
        if self.roughness is None:
            return np.zeros_like(deviations)
        return 2 * self.smoothness[:, None] * (self.roughness.matrix @ deviations.T).T

    def shrink(self, deviations: Array, step: Array | float) -> Array:
        """The proximal map of the norms."""
        norms = np.linalg.norm(deviations, axis=1)
        return deviations * (np.maximum(norms - step * self.alpha, 0) / np.where(norms > 0, norms, 1))[:, None]

    def project(self, target: Array) -> Array:
        """The least-squares fit of the free columns."""
        return self.space.columns @ self.space.coefficients(target)

    def coefs(self, free_part: Array, deviations: Array) -> Coefs:
        theta = self.space.coefficients(free_part)
        theta += self.space.coefficients(free_part - self.space.columns @ theta)
        return self.space.spread(theta) | {t.name: row for t, row in zip(self.terms, deviations, strict=True)}

    def start(self, solution: Solution | None) -> tuple[Array, Array, Array]:
        """The free columns' fit, the deviations and the multipliers to begin with."""
        coefs = self.problem.zeros() | (solution.coefs if solution else free_fit(self.plain))
        u = np.clip(solution.dual.rows, *self.problem.box) if solution else np.zeros(len(self.site))
        return (
            self.problem.y - self.plain.residual(coefs),
            self._stack([coefs[t.name] for t in self.terms]),
            u,
        )

    def curvature(self) -> float:
        """Roughly how fast a multiplier changes with its row's fit: weight times the errors' density."""
        return typical_size(self.problem.weights) / typical_size(self.plain.residual(free_fit(self.plain)))

    def _stack(self, rows: list[Array]) -> Array:
        return np.array(rows).reshape(len(self.terms), self.n_sites)
