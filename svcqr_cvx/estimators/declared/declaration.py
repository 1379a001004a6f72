"""A declared model as a :class:`Problem`, on any subset of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.estimators.declared.bases import Basis, Geometry, learn_basis
from svcqr_cvx.estimators.declared.lowering import combined, constraints, unit_shapes
from svcqr_cvx.estimators.declared.terms import Function, Linear
from svcqr_cvx.estimators.scaling import level_factor
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.designs import Columns
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.penalties.base import Penalty
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import Split

INTERCEPT = "intercept"


class Piece(NamedTuple):
    """One term of the problem. ``source`` is the position of its declaration, and ``columns`` are the covariates
    that it has coefficients for or, in a function, the one that it multiplies. ``levels`` names its penalties'."""

    name: str
    source: int
    columns: tuple[int, ...]
    is_function: bool
    levels: tuple[str, ...] = ()


def fit_of(pieces: Sequence[Piece], coefs: Coefs, x: Matrix, weights_at: Mapping[int, Matrix]) -> Array:
    """``weights_at`` holds each basis at the rows of ``x``."""
    fit = np.full(x.shape[0], coefs[INTERCEPT][0])
    for name, source, columns, is_function, _ in pieces:
        block = x[:, list(columns)]
        if is_function:
            fit += (weights_at[source] @ coefs[name]) * (dense(block)[:, 0] if columns else 1.0)
        else:
            fit += block @ coefs[name]
    return fit


@dataclass(frozen=True, eq=False)
class Declared:
    """Σ wℓ(y − b₀ − the pieces' fits) + their penalties. ``x`` holds the covariates divided by ``scale``.

    ``places`` holds what each function is over, and ``rows`` numbers these rows among the user's.
    """

    specs: Sequence[Any]
    pieces: Sequence[Piece]
    x: Matrix
    scale: Array
    names: Sequence[str]
    places: Mapping[int, Array]
    lonlat: Mapping[int, bool]
    rows: Array
    y: Array
    weights: Array
    loss: Loss
    y_scale: float

    @cached_property
    def bases(self) -> dict[int, Basis]:
        """Functions over the same columns, with the same options, share one basis."""
        bases, keys = dict[int, Basis](), dict[int, Any]()
        for source, places in self.places.items():
            spec = self.specs[source]
            options = {
                k: id(v) if k == "graph" else v
                for k, v in vars(spec).items()
                if k not in vars(Function(None)) or k == "over"
            }
            keys[source] = type(spec), repr(options)
            known = next((bases[other] for other in bases if keys[other] == keys[source]), None)
            bases[source] = known or learn_basis(spec, places, self.weights, self.rows, self.lonlat[source])
        return bases

    @cached_property
    def _lowered(self) -> tuple[Problem, list[list[Penalty]]]:
        """The problem without penalties, and each piece's at a level of 1."""
        terms, shapes, couplings = [Term(INTERCEPT, Columns(np.ones((len(self.y), 1))))], [], list[LinearConstraint]()
        home = {
            j: (p.name, k, len(p.columns)) for p in self.pieces if not p.is_function for k, j in enumerate(p.columns)
        }
        for name, source, columns, is_function, _ in self.pieces:
            spec, block, labels = self.specs[source] if source >= 0 else Linear(()), self.x[:, list(columns)], None
            if is_function:
                geometry, by = self.bases[source].geometry, dense(block)[:, 0] if columns else np.ones(len(self.y))
                design = self.bases[source].design(self.places[source], by)
                scale = np.full(design.shape[1], self.scale[columns[0]] if columns else 1.0)
            else:
                design, scale, labels = Columns(block), self.scale[list(columns)], tuple(self.names[j] for j in columns)
                geometry = Geometry.chain(1 / scale)
            links = constraints(spec, name, scale, home.get(columns[0]) if is_function and columns else None)
            limits = tuple(link for link in links if len(link.matrices) == 1)
            couplings += [link for link in links if link not in limits]
            terms.append(Term(name, design, (), geometry.centring if spec.centred else None, limits, labels))
            shapes.append(unit_shapes(spec.penalty.each if spec.penalty else (), geometry, spec.centred, name))
        return Problem(self.y, self.loss, terms, self.weights, couplings), shapes

    def shapes(self, level: str) -> list[tuple[Term, Penalty]]:
        """The terms that a level acts on, with its penalty on each."""
        problem, shapes = self._lowered
        triples = zip(self.pieces, problem.terms[1:], shapes, strict=True)
        return [(term, own[piece.levels.index(level)]) for piece, term, own in triples if level in piece.levels]

    def factor(self, shape: Penalty) -> float:
        return 1.0 if self.y_scale == 1 or not shape.degree else level_factor(self.loss, self.y_scale, shape.degree)

    def problem(self, levels: Mapping[str, float]) -> Problem:
        (problem, shapes), terms = self._lowered, []
        for piece, term, own in zip(self.pieces, problem.terms[1:], shapes, strict=True):
            penalties = [
                p.at(p.level * levels[name] * self.factor(p)) for p, name in zip(own, piece.levels, strict=True)
            ]
            terms.append(replace(term, penalties=combined(penalties, term.size)))
        return problem.with_terms([problem.terms[0], *terms])

    def held_out_fits(
        self, split: Split, path: Sequence[Mapping[str, float]], solver: PathSolver
    ) -> tuple[Array, Array]:
        train, test = split
        taken = {name: getattr(self, name)[train] for name in ("x", "rows", "y", "weights")}
        model = replace(self, places={source: places[train] for source, places in self.places.items()}, **taken)
        weights_at = {source: basis.at(self.places[source][test]) for source, basis in model.bases.items()}
        found = [solver.estimate(model.problem(levels)) for levels in path]
        sizes = [
            sum(coefs[p.name].any() if p.is_function else np.count_nonzero(coefs[p.name]) for p in self.pieces)
            for coefs in found
        ]
        return np.array([fit_of(self.pieces, coefs, self.x[test], weights_at) for coefs in found]).T, np.array(sizes)
