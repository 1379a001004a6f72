"""A list of terms on some rows: the :class:`Problem` at any levels, its folds, and its coefficients read back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.geometry.graphs import KNNGraph
from svcqr_cvx.io.training import Places, Training
from svcqr_cvx.linalg.column_space import column_norms, dense, side_by_side
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.model.designs import Columns, Design, GroupMeans
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.penalties.base import Penalty
from svcqr_cvx.model.presolve.variables import LARGE_OFFSET
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term
from svcqr_cvx.terms.bases import Basis
from svcqr_cvx.terms.catalogue import learn_basis
from svcqr_cvx.terms.estimates import Estimates, FittedFunction, classify, columns_of
from svcqr_cvx.terms.geometry import Geometry
from svcqr_cvx.terms.kinds import Function
from svcqr_cvx.terms.kriged import shape_of
from svcqr_cvx.terms.lowering import combined, constraints, unit_shapes
from svcqr_cvx.terms.pieces import INTERCEPT, Piece, formula_pieces, single_functions
from svcqr_cvx.terms.scaling import Scaling, level_factor, robust_scale, with_intercept

Shapes = dict[tuple[str, str], Penalty]
"""Penalties at a level of 1, by the name of their piece and the name of their level."""


@dataclass(frozen=True, eq=False)
class DeclaredModel:
    """Σ wℓ(y − the pieces' fits) + their penalties.

    Attributes
    ----------
    x, y : the covariates after ``scaling``, and the response less ``y_centre``
    y_scale : penalties act as they would on y / y_scale
    rows : numbers these rows among the user's
    total_weight : what the weights are scaled to sum to, such as 1 for a mean. None leaves them as they are.
    within : numbers groups of rows whose means are taken out of the response and of every column but the intercept
    muted : covariates that get no constant effect, since they do not change over these rows
    mixed : the mixed model that estimated levels of its pieces, if one did
    """

    pieces: tuple[Piece, ...]
    names: tuple[str, ...]
    x: Matrix
    y: Array
    weights: Array
    places: Places
    rows: Array
    loss: Loss
    scaling: Scaling
    y_centre: float
    y_scale: float
    rows_per_weight: float
    has_intercept: bool
    total_weight: float | None = None
    within: Array | None = None
    muted: Array | None = None
    mixed: Any = None

    @classmethod
    def of(
        cls,
        data: Training,
        pieces: Sequence[Piece],
        loss: Loss,
        standardize: bool,
        centre: bool = True,
        y_scale: float | None = None,
    ) -> Self:
        """``y_scale`` is by default the response's. Without ``centre``, standardising only divides by the scales, apart
        from taking a large offset off a covariate that no function multiplies, which leaves the model as it is.

        The formula's curves and random intercepts come after the ``pieces``.
        """
        has_intercept, scales_y = data.schema.has_intercept, standardize and not data.loss
        scaling = Scaling.learn(data.covariates, data.weights, standardize, has_intercept)
        y_centre = weighted_quantile(data.y, 0.5, data.weights) if scales_y and centre and has_intercept else 0.0
        y_scale = y_scale or (robust_scale(data.y, data.weights) if scales_y else 1.0)
        pieces = [*pieces, *formula_pieces(data)]
        pieces = [p._replace(effects=()) if p is INTERCEPT and not has_intercept else p for p in pieces]
        is_centred = np.abs(scaling.centre) > LARGE_OFFSET * scaling.scale
        is_centred[[j - 1 for piece in pieces if piece.axes for j in piece.effects if j]] = False
        scaling = Scaling(scaling.centre * (is_centred | centre), scaling.scale)
        x, kept = scaling.standardised(data.covariates), np.flatnonzero(data.kept)
        rows = x, data.y - y_centre, data.weights, data.places, kept
        units = scaling, y_centre, y_scale, data.weighting.rows_per_weight, has_intercept
        return cls(tuple(pieces), data.schema.effect_names, *rows, data.loss or loss, *units)

    def with_pieces(self, pieces: Sequence[Piece]) -> Self:
        """In place of those whose levels are not fixed."""
        return replace(self, pieces=(*pieces, *(piece for piece in self.pieces if piece.name in self.fixed)))

    @property
    def fixed(self) -> dict[str, float]:
        """The fixed levels, by the names of their pieces."""
        return {piece.name: piece.fixed for piece in self.pieces if piece.fixed is not None}

    def with_fixed(self, levels: Mapping[str, float]) -> Self:
        if not levels:
            return self
        pieces = (piece._replace(fixed=levels.get(piece.name, piece.fixed)) for piece in self.pieces)
        return replace(self, pieces=tuple(pieces))

    def own(self, named: Iterable[Any]) -> list[Any]:
        """The pieces or terms whose levels are for the method's own rule to choose."""
        fixed = self.fixed
        return [each for each in named if each.name not in fixed]

    @property
    def functions(self) -> tuple[Piece, ...]:
        """As the mixed model takes them."""
        return single_functions(self.pieces, self.names)

    @property
    def counts(self) -> Array:
        """The weights as numbers of observations."""
        return self.weights * self.rows_per_weight

    @cached_property
    def bases(self) -> dict[str, Basis]:
        """By the name of each function. Those over the same axes, with the same options, share one."""
        bases, learnt = dict[str, Basis](), list[tuple[Piece, Basis]]()
        for piece in self.pieces:
            if piece.axes is not None:
                basis = next((basis for other, basis in learnt if _same_basis(piece, other)), None)
                if basis is None:
                    basis = learn_basis(piece.term, piece.axes, self.places[piece.axes], self.counts, self.rows)
                    learnt.append((piece, basis))
                bases[piece.name] = basis
        return bases

    @cached_property
    def _present(self) -> list[Piece]:
        return [piece for piece in self.pieces if not piece.optional or self.bases[piece.name].geometry.size > 1]

    @cached_property
    def _geometries(self) -> dict[str, Geometry]:
        own = {p.name: Geometry(1 / self._scale[list(p.effects)]) for p in self.pieces if p.axes is None}
        return own | {name: basis.geometry for name, basis in self.bases.items()}

    @cached_property
    def _scale(self) -> Array:
        return np.r_[1.0, self.scaling.scale]

    @cached_property
    def _means(self) -> GroupMeans | None:
        return None if self.within is None else GroupMeans(np.unique(self.within, return_inverse=True)[1], self.weights)

    def _covariates(self, effects: tuple[int, ...]) -> tuple[Array, Matrix]:
        chosen = np.array([j - 1 for j in effects if j], dtype=np.intp)
        return chosen, self.x if np.array_equal(chosen, np.arange(self.x.shape[1])) else self.x[:, chosen]

    def multiplied(self, effects: tuple[int, ...]) -> Array:
        """The columns that functions multiply. They are centred even where ``x`` is sparse."""
        chosen, block = self._covariates(effects)
        if sparse.issparse(block):
            block = block.toarray() - ((self.scaling.centre - self._subtracted) / self.scaling.scale)[chosen]
        return with_intercept(block) if 0 in effects else block

    def _columns(self, effects: tuple[int, ...]) -> Matrix:
        chosen, block = self._covariates(effects)
        if not chosen.size:
            block = np.empty((len(self.y), 0))
        if self.muted is not None and self.muted[chosen].any():
            block = block * ~self.muted[chosen]
        if self._means:
            left = self._means.remove(dense(block))
            block = left * (column_norms(left) > 1e-10 * column_norms(block))
        ones = np.full((len(self.y), 1), float(self.has_intercept))
        return side_by_side([ones, block], len(self.y)) if 0 in effects else block

    def _design(self, piece: Piece, trained: "DeclaredModel") -> Design:
        if piece.axes is None:
            return Columns(self._columns(piece.effects))
        basis, by = trained.bases[piece.name], self.multiplied(piece.effects)
        return basis.design(self.places[piece.axes], by, trained is self, self._means)

    def _problem_of(self, terms: Sequence[Term], couplings: Sequence[Any] = ()) -> Problem:
        weights = self.weights / self.weights.sum() * self.total_weight if self.total_weight else self.weights
        return Problem(self._means.remove(self.y) if self._means else self.y, self.loss, terms, weights, couplings)

    @cached_property
    def unpenalised(self) -> Problem:
        terms, couplings = [], []
        home = {j: (p.name, k, len(p.effects)) for p in self.pieces if not p.axes for k, j in enumerate(p.effects) if j}
        for piece in self._present:
            name, effects, geometry = piece.name, list(piece.effects), self._geometries[piece.name]
            scale = np.repeat(self._scale[effects], geometry.size // max(len(effects), 1))
            found = constraints(piece.term, name, geometry, scale, home.get(effects[0]) if piece.axes else None)
            couplings += [each for each in found if len(each.matrices) > 1]
            limits = tuple(each for each in found if len(each.matrices) == 1)
            labels = None if piece.axes or name == INTERCEPT.name else tuple(self.names[j] for j in effects)
            centring = geometry.centring if piece.term.centred else None
            terms.append(Term(name, self._design(piece, self), (), centring, limits, labels))
        return self._problem_of(terms, couplings)

    @cached_property
    def shapes(self) -> Shapes:
        shapes: Shapes = {}
        for piece in self._present:
            geometry, declared = self._geometries[piece.name], piece.term.penalty.each if piece.levels else ()
            own = list(zip(piece.levels, unit_shapes(declared, geometry, piece.term.centred, piece.name), strict=True))
            for level in piece.levels:
                (shapes[piece.name, level],) = combined([shape for name, shape in own if name == level], geometry.size)
        return shapes

    def reshaped(self, shapes: Shapes) -> Self:
        """The same with some penalties replaced, as by adaptive weights. Designs and factors are shared."""
        other, _ = replace(self), self.unpenalised
        vars(other).update(vars(self), shapes=self.shapes | shapes)
        return other

    def factor(self, shape: Penalty) -> float:
        """What a level is multiplied by for the units of the response."""
        return 1.0 if self.y_scale == 1 or not shape.degree else level_factor(self.loss, self.y_scale, shape.degree)

    def problem(self, levels: Mapping[str, float]) -> Problem:
        terms = []
        for piece, term in zip(self._present, self.unpenalised.terms, strict=True):
            penalties = []
            for name in dict.fromkeys(piece.levels):
                shape = self.shapes[piece.name, name]
                if piece.fixed is not None and name not in levels:
                    level = piece.fixed * (self.total_weight / self.weights.sum() if self.total_weight else 1.0)
                    penalties.append(shape.at(shape.level * level))
                else:
                    penalties.append(shape.at(shape.level * levels[name] * self.factor(shape)))
            terms.append(replace(term, penalties=combined(penalties, term.size)) if penalties else term)
        return self.unpenalised.with_terms(terms)

    def fold(self, train: Array, test: Array) -> tuple[Self, Problem]:
        """The model declared afresh on some rows, and a problem whose residuals are those of the others under it."""
        trained = self._take(train)
        if not sparse.issparse(self.x):  # a level that the training side lacks must get no effect
            trained = replace(trained, muted=(np.ptp(trained.x, axis=0) == 0) & self.has_intercept)
        held = replace(self._take(test), muted=trained.muted)
        return trained, held._problem_of([Term(p.name, held._design(p, trained)) for p in trained._present])

    def _take(self, rows: Array) -> Self:
        taken = {name: getattr(self, name)[rows] for name in ("x", "y", "weights", "rows")}
        places = {axes: points[rows] for axes, points in self.places.items()}
        within = None if self.within is None else self.within[rows]
        return replace(self, places=places, within=within, loss=self.loss.take(rows), **taken)

    @cached_property
    def idle(self) -> Array:
        """The effects whose columns are zero, and that no constraint holds away from zero."""
        idle = np.zeros(len(self.names), dtype=bool)
        for piece, term in zip(self._present, self.unpenalised.terms, strict=True):
            if piece.axes is None and not (term.limits or term.constraint or self.unpenalised.couplings):
                idle[list(piece.effects)] = column_norms(term.design.matrix()) == 0
        return idle

    def contrasts(self, covariates: Array) -> Array:
        """The matrix that takes the intercept and the coefficients of some covariates to the user's units."""
        matrix = Scaling(self._subtracted, self.scaling.scale).contrasts(np.r_[0, covariates + 1])
        matrix[0] *= self.within is None and self.has_intercept
        return matrix

    @property
    def _subtracted(self) -> Array:
        return self.scaling.subtracted(self.x)

    def read(self, coefs: Coefs) -> Estimates:
        """Coefficients of the problem, in the user's units."""
        constants, functions = np.zeros(len(self.names)), list[FittedFunction]()
        for piece in self.pieces:
            if piece.axes is None:
                constants[list(piece.effects)] += coefs[piece.name] * ~self.idle[list(piece.effects)]
                continue
            basis = self.bases[piece.name]
            each = coefs.get(piece.name, np.zeros(1)).reshape(len(piece.effects), -1)
            for j, own in zip(piece.effects, each, strict=True):
                functions.append(
                    FittedFunction(piece.name, basis, j, piece.column or self.names[j], own / self._scale[j])
                )
        if self.within is not None and self.has_intercept:
            constants[0] = self._typical_intercept(coefs)
        constants = constants / self._scale + 0.0  # no negative zeros
        constants[0] += self.y_centre - self._subtracted @ constants[1:]
        uncentred = self._uncentred(functions)
        for function in uncentred:
            constants[function.by] += 0.0 if function.basis.mean is None else function.basis.mean @ function.coefs
        coef, varies = constants.copy(), np.zeros(len(self.names), dtype=bool)
        for function in (function for function in uncentred if function.basis.average is not None):
            coef[function.by] += function.basis.average @ function.coefs
        moving = [f for f in functions if f.basis.stands_alone or np.ptp(f.coefs)]
        varies[[function.by for function in moving if not function.basis.stands_alone]] = True
        for function in functions:
            if function.by and not np.ptp(function.coefs):  # a flat function that is not centred is a constant effect
                coef[function.by] += function.coefs[0]
        columns = tuple(dict.fromkeys([*self.names, *columns_of(functions)]))
        structure = classify(varies, coef != 0)
        return Estimates(self.names, constants, uncentred, coef, structure, columns, columns_of(moving))

    def _uncentred(self, functions: list[FittedFunction]) -> tuple[FittedFunction, ...]:
        """Functions multiply centred covariates, so in the user's units each of them moves the intercept too."""
        centre = np.r_[0.0, self.scaling.centre]
        for basis in dict.fromkeys(function.basis for function in functions if centre[function.by]):
            own = [f for f in functions if f.basis is basis]
            coefs = np.sum([f.coefs if f.column == self.names[0] else -centre[f.by] * f.coefs for f in own], axis=0)
            others = [f for f in functions if f.basis is not basis or f.column != self.names[0]]
            functions = [FittedFunction(self.names[0], basis, 0, self.names[0], coefs), *others]
        return tuple(functions)

    def _typical_intercept(self, coefs: Coefs) -> float:
        """The groups' own intercepts are gone with their means, so it is that of a typical one."""
        used = {p.name: coefs[p.name] * ~self.idle[list(p.effects)] for p in self.pieces if p.axes is None}
        left = self._with_means.residual(coefs | used | {INTERCEPT.name: np.zeros(1)})
        quantile = getattr(self.loss, "quantile", None)
        return weighted_quantile(left, quantile, self.weights) if quantile else np.average(left, weights=self.weights)

    @cached_property
    def _with_means(self) -> Problem:
        return replace(self, within=None).unpenalised


def _same_basis(a: Piece, b: Piece) -> bool:
    if (type(a.term), a.axes, shape_of(a.term)) != (type(b.term), b.axes, shape_of(b.term)):
        return False
    options = {each.name for each in fields(a.term)} - {each.name for each in fields(Function)}
    pairs = ((getattr(a.term, name), getattr(b.term, name)) for name in options)
    return all(p is q or (isinstance(p, KNNGraph | str | int | float) and p == q) for p, q in pairs)
