"""The mixed model once its covariates may also act through curves and products.

A covariate that is clustered and acts along a curve has a slope that differs by place, although one law holds
everywhere. This model tells which variation is left beside such shapes, and which shapes are left beside the variation.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.io.factors import Call
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.mixed import reml
from svcqr_cvx.mixed.offers import Offers
from svcqr_cvx.mixed.plan import Plan
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.score_test import Outcome, ScoreTest
from svcqr_cvx.mixed.shape_columns import ShapeColumns, shape_columns
from svcqr_cvx.mixed.terms import WIDE, DenseTerm
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.terms.kinds import RandomFunction
from svcqr_cvx.terms.pieces import Piece

SHAPES = Piece("curves and products", RandomFunction(None), (0,))
DOUBTS = (1.5, 1.0, 1.0)
"""Standard deviations of the priors on the logarithms of three factors of a shape's variance: the one that all share,
the one that products share, and that of each of its covariates."""
REJOINING_ROUNDS = 2
"""In which the pseudo-observations follow the slopes' variation again, once that is back in the model."""
JUMP_VARIANCE = 1.0
"""A jump has passed a search, and is hardly shrunk: it may add as much to the fit as the noise does."""
SUPPORTED = 3.0
"""The logarithm of the Bayes factor at which the data support a shape. That is odds of 20 to 1."""
SIGNIFICANCE = 0.05
"""Of the tests of a fit that has none of its own."""
ACCURACY = 0.05
"""Of the solves behind a Bayes factor. The error of a covariance goes as its square."""
MOST_WEIGHED = 24
"""So many of the likeliest shapes are weighed exactly."""
MOST_NAMED, NAMED_SHARE = 3, 0.7
"""Shapes are named until they hold this share of what all of them explain."""

TOO_MANY = (
    f"Only the {MOST_WEIGHED} likeliest curves and products were weighed, and all are supported. There may be more."
)


class Explanation(NamedTuple):
    """The shapes that account for most of an effect's variation, and whether they are there beside it too."""

    calls: list[Call]
    is_supported: bool


class BesideShapes(NamedTuple):
    """By the names of pieces: the ``tests`` of variation, and an explanation of each that passes only without shapes.

    ``limits`` has whatever stopped short, in words.
    """

    tests: Mapping[str, Outcome]
    explanations: Mapping[str, Explanation]
    limits: list[str]


class Shapes(DenseTerm):
    """All of them as one term. A covariate that acts through one shape is the likelier to act through others."""

    def __init__(self, columns: ShapeColumns, variance: float) -> None:
        super().__init__(SHAPES, np.ones(len(columns.values)), variance)
        self.table = Tabulated(columns.values)
        variables = np.unique([k for shape in columns.shapes for k in shape.variables])
        loads = [
            [1, len(shape.variables) - 1, *np.isin(variables, shape.variables) * 2 / len(shape.variables)]
            for shape in columns.shapes
        ]
        is_jump = np.isnan(columns.shares)
        self._loads = np.array(loads)[columns.owners] * ~is_jump[:, None]
        total = np.nansum(columns.shares * self.table.squares(self.by)) / len(self.by)
        self._shares = np.where(is_jump, JUMP_VARIANCE, columns.shares / (total or 1.0))
        self.logs = self._first = np.r_[self.logs, np.zeros(1 + len(variables))]

    def variances(self, logs: Array) -> Array:
        return self._shares * np.exp(self._loads @ logs)

    def log_slopes(self) -> Array:
        return self._loads

    def prior(self, order: float) -> tuple[Array, Array]:
        return self._first, np.r_[DOUBTS[:2], np.full(len(self.logs) - 2, DOUBTS[2])] ** -2

    def limits(self) -> Array:
        return np.tile(self.variance_range, (len(self.logs), 1))


class Level(DenseTerm):
    """The mean of the shapes, in a model without an intercept to hold it."""

    def __init__(self, n_rows: int) -> None:
        super().__init__(SHAPES, np.ones(n_rows), 1.0)
        self.table = Tabulated(self.by[:, None])

    def variances(self, logs: Array) -> Array:
        return np.array([WIDE])


def verdict_level(significance: float | None) -> float:
    """That of the tests which chose what varies, or the usual one if none did."""
    return significance if significance and significance < 1 else SIGNIFICANCE


def beside_shapes(found: Round, offers: Offers, tests: Mapping[str, Outcome], plan: Plan) -> BesideShapes:
    """``tests`` are those of the model that was ``found``."""
    if not (shaped := ShapedModel.of(found, offers, tests, plan)):
        return BesideShapes(tests, {}, [])
    outcomes, present = shaped.tests(plan.seed), found.model.by_piece()
    level = verdict_level(plan.significance)
    lost = [
        group
        for group, outcome in zip(offers.groups, outcomes, strict=True)
        if group[0].name in present and tests[group[0].name].p_value <= level < outcome.p_value
    ]
    explained = zip(lost, shaped.explanations(lost), strict=True)
    explanations = {piece.name: explanation for group, explanation in explained for piece in group}
    return BesideShapes(offers.by_name(outcomes), explanations, shaped.limits)


class ShapedModel:
    """The ``model`` is a copy of the ``plain`` one, and gets the ``columns``.

    Their variances are estimated while no slope varies, as a test's null hypothesis asks. The variation would else keep
    what it has taken from them. It then comes back as large as it was.
    """

    def __init__(self, plain: Round, model: WorkingModel, offers: Offers, columns: ShapeColumns) -> None:
        self._plain, self._model, self._offers, self.columns = plain, model, offers, columns
        _take_out_constants(columns.values, model)
        slopes, term = [own for own in model.terms if own.effect], Shapes(columns, model.response.first_variance)
        model.terms = [*(own for own in model.terms if not own.effect), term]
        if not model.rows.has_intercept:
            model.terms.append(Level(len(model.rows)))
        self._found = reml.estimate(model, adapts=False)
        model.terms += slopes
        n_rounds = 1 if isinstance(model.rows.loss, SquaredLoss) else REJOINING_ROUNDS
        for _ in range(n_rounds if slopes else 0):
            self._found = Round(model)
            self._found.absorb()
        self._term, self._place = term, self._found.places[term]

    @classmethod
    def of(cls, found: Round, offers: Offers, tests: Mapping[str, Outcome], plan: Plan) -> Self | None:
        """None if no shape is possible.

        As in the tests themselves, the intercept varies, and slopes that failed theirs do not.
        """
        columns = shape_columns(offers.data, found.model.rows.training, found.u)
        if not columns:
            return None
        model, level = found.model.copy(), plan.significance or 1.0
        model.remove([p.name for p in offers.pieces if p.effects != (0,) and tests[p.name].p_value > level])
        offers.enter(model, [piece for piece in offers.intercepts if piece.name not in model.by_piece()])
        return cls(found, model, offers, columns)

    @property
    def limits(self) -> list[str]:
        return [*self.columns.limits, *self._model.limits.get("solver", ())]

    def tests(self, seed: int | None) -> list[Outcome]:
        """Of the variation of each group of the offers."""
        return ScoreTest(self._model, self._offers, seed, self._term.block()).of_all(self._found.system)

    def explanations(self, groups: Sequence[list[Piece]]) -> list[Explanation]:
        """A shape's part in the variation v is how far it goes with v, beside the rest of the plain model."""
        if not groups:
            return []
        plain = self._plain
        variations = np.column_stack([plain.values_of([piece.name for piece in group]) for group in groups])
        directions, named = plain.model.iterate(plain.system, variations, tol=ACCURACY).u[0], []
        for of_columns in directions.T @ self.columns.values * self._found.theta[self._place]:
            parts = np.maximum(np.bincount(self.columns.owners, of_columns), 0)
            order = np.argsort(-parts)
            count = 1 + np.searchsorted(np.cumsum(parts[order]), NAMED_SHARE * parts.sum())
            named.append(order[: min(count, MOST_NAMED)].tolist())
        posterior, shapes = self._posterior([k for own in named for k in own]), self.columns.shapes
        return [Explanation([shapes[k].call for k in own], posterior.evidence(own) >= SUPPORTED) for own in named]

    def supported(self) -> tuple[list[Call], list[str]]:
        """The shapes that are left when the weakest has gone, again and again, until all are supported; and limits."""
        everything = list(range(len(self.columns.shapes)))
        least = SUPPORTED + np.log(len(everything))  # beforehand, about one of them is expected
        rough = self._posterior(everything, is_exact=False)
        kept = sorted(everything, key=lambda k: -rough.evidence([k]))[:MOST_WEIGHED]
        posterior = self._posterior(kept)
        while kept and posterior.evidence([weakest := min(kept, key=lambda k: posterior.evidence([k]))]) < least:
            kept.remove(weakest)
            posterior = posterior.without(weakest)
        limits = [TOO_MANY] * (len(kept) == MOST_WEIGHED < len(everything))
        return [self.columns.shapes[k].call for k in sorted(kept)], limits

    def _posterior(self, shapes: list[int], is_exact: bool = True) -> "ShapeCoefficients":
        found, response = self._found, self._model.response
        own = np.flatnonzero(np.isin(self.columns.owners, shapes))
        owners, positions = self.columns.owners[own], self._place.start + own
        pushes = np.zeros((len(found.theta), len(own)))
        pushes[positions, np.arange(len(own))] = np.sqrt(found.blocks.precision[positions])
        noise = np.full(len(own), found.noise)
        if is_exact:
            solved = self._model.iterate(found.system, np.zeros((len(found.u), len(own))), -pushes, tol=ACCURACY)
            u, theta = solved.u[0], solved.theta
            # Shapes often rest on the rows in a tail, which may be noisier than most.
            squares = (1 - response.leverage) * response.errors**2 @ u**2
            noise = np.maximum(squares / ((1 / response.weights) @ u**2 + TINY), noise)
        else:
            theta = found.system.solve_dense(pushes)
        covariance = pushes.T @ theta
        return ShapeCoefficients(owners, found.theta @ pushes, (covariance + covariance.T) / 2, noise)


def _take_out_constants(columns: Array, model: WorkingModel) -> None:
    """In place. That changes no fit, since the constants are free."""
    constants, weights = model.rows.constants, model.response.weights
    taken = np.linalg.solve(constants.gram(constants, weights), constants.gram(Tabulated(columns), weights))
    for column, own in zip(columns.T, taken.T, strict=True):
        column -= constants.values @ own


class ShapeCoefficients(NamedTuple):
    """Of some coefficients, in units in which their prior variance is that of the ``noise``."""

    owners: Array
    means: Array
    covariance: Array
    noise: Array

    def evidence(self, shapes: list[int]) -> float:
        """The logarithm of the Bayes factor for these: by Savage and Dickey, the prior over the posterior at zero."""
        own = np.isin(self.owners, shapes)
        values, vectors = np.linalg.eigh(self.covariance[np.ix_(own, own)])
        values = np.clip(values, TINY, 1)
        return float(np.sum(((self.means / np.sqrt(self.noise))[own] @ vectors) ** 2 / values + np.log(values)) / 2)

    def without(self, shape: int) -> "ShapeCoefficients":
        """Given that it is zero."""
        gone, kept = self.owners == shape, self.owners != shape
        across = self.covariance[np.ix_(gone, kept)]
        shares = np.linalg.solve(self.covariance[np.ix_(gone, gone)], across)
        means, covariance = self.means[kept] - self.means[gone] @ shares, self.covariance[np.ix_(kept, kept)]
        return ShapeCoefficients(self.owners[kept], means, covariance - across.T @ shares, self.noise[kept])
