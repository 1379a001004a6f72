"""What the mixed model found. Everything here is read from its last solve, and nothing is tuned again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.errors import AcrossQuantiles, Errors
from svcqr_cvx.evidence.freedom import degrees_of_freedom, effective_count
from svcqr_cvx.io.factors import Call
from svcqr_cvx.io.observations import covariance_of_sums
from svcqr_cvx.mixed.averages import Averages
from svcqr_cvx.mixed.caution import cautious_round, other_ways
from svcqr_cvx.mixed.draws import Draws
from svcqr_cvx.mixed.offers import Offers
from svcqr_cvx.mixed.plan import Plan
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.rows import WorkingRows
from svcqr_cvx.mixed.score_test import Outcome
from svcqr_cvx.mixed.shapes import BesideShapes, ShapedModel, beside_shapes
from svcqr_cvx.mixed.terms import TermLevels, Waves
from svcqr_cvx.terms.pieces import Piece


@dataclass(frozen=True, eq=False)
class MixedFit:
    """Terms go by the names of their pieces, and effects by their positions, 0 being the intercept.

    Attributes
    ----------
    quantile : the one that was asked for, which may lie further out than that of the ``rows``
    tests : the test of variation of each piece that had one
    caveat : why those cannot answer quite what was asked, if so
    """

    _found: Round
    _offers: Offers
    _plan: Plan
    quantile: float
    tests: Mapping[str, Outcome] = field(default_factory=dict)
    caveat: str | None = None

    @property
    def rows(self) -> WorkingRows:
        return self._found.model.rows

    @property
    def limits(self) -> list[str]:
        """Whatever stopped short, in words that say what to do."""
        return [limit for own in self._found.model.limits.values() for limit in own]

    @property
    def converged(self) -> bool:
        return not self.limits

    @property
    def pieces(self) -> list[Piece]:
        """Those that are in the model."""
        model = self._found.model
        return [terms[0].piece for terms in model.by_piece().values() if terms[0] is not model.shared]

    @cached_property
    def levels(self) -> dict[str, TermLevels]:
        model, levels = self._found.model, {}
        for piece in self.pieces:
            first = model.by_piece()[piece.name][0]
            unit = model.unit_level(first)
            found = TermLevels(unit / first.variance)
            if isinstance(first, Waves):
                found = found._replace(shape=tuple(np.exp(first.logs[1:]).tolist()), n_basis=first.size)
                if detail := model.detail_of(first):
                    found = found._replace(detail=unit / detail.variance, detail_shape=detail.shape)
            levels[piece.name] = found
        return levels

    def std(self, name: str) -> float:
        """The standard deviation of random intercepts or slopes, by its prior."""
        term = self._found.model.by_piece()[name][0]
        return float(np.sqrt(term.variance / term.unit * self._found.noise) / term.basis.unit)

    @cached_property
    def _as_fitted(self) -> Round:
        """With the rows weighed as the loss weighs them."""
        if self._found.model.response.is_as_fitted:
            return self._found
        model = self._found.model.copy()
        model.response = model.response.as_fitted()
        return Round(model)

    @cached_property
    def df(self) -> dict[str, float]:
        """The degrees of freedom of each piece."""
        found = self._as_fitted
        terms = found.model.by_piece()
        return {piece.name: sum(found.df[term] for term in terms[piece.name]) for piece in self.pieces}

    @cached_property
    def averages(self) -> Averages:
        return Averages.of(self._as_fitted, self._offers.shared_sites)

    @property
    def zeros(self) -> tuple[int, ...]:
        """The effects that were held at zero, given which the ``errors`` are worked out."""
        return self._plan.zeros

    def insignificant(self, effects: Sequence[int], significance: float) -> list[int]:
        """Those of some effects that Wald's test cannot tell from zero. They stay in the model."""
        return self.averages.zeros_among(self._offers.by_term(effects), significance)

    @cached_property
    def errors(self) -> Errors:
        """Each effect's constant or average value, with their posterior covariance, in the user's units."""
        averages = self.averages.without(self.zeros)
        spare = self.rows.copies.sum() - len(averages.effects) - sum(self.df.values())
        further_out = _relative_error(self.quantile) / _relative_error(self.rows.quantile)
        return averages.in_user_units(further_out * self._found.model.response.errors, spare)

    @property
    def hidden(self) -> Array:
        """The part of the covariance of the ``errors`` that comes from what the functions may hide."""
        averages = self.averages.without(self.zeros)
        contrasts = self.rows.scaling.contrasts(averages.effects)
        return contrasts @ averages.of_functions @ contrasts.T

    def ridge(self, effects: Sequence[int]) -> float:
        """The level of a ridge penalty that shrinks some standardised constants as far as the data support."""
        model = self._found.model
        return model.ridge_unit * model.response.noise / self.averages.prior_variance(effects)

    @property
    def shares_noise(self) -> bool:
        return self._found.model.groups is not None

    @property
    def shared_noise(self) -> tuple[float, int]:
        """The variance of what the rows of a cluster or a site share, and the number of those."""
        model = self._found.model
        if model.shared is None or model.shared.are_free:
            return 0.0, 1
        return model.shared.variance * model.response.noise, int(model.shared.groups.max()) + 1

    @property
    def offset(self) -> float:
        """What is to be added to the intercept of the ``draws``."""
        return self._found.model.response.offset

    @cached_property
    def residuals(self) -> tuple[float, Array]:
        """A robust standard deviation of the errors, and each training row's residual from its fit without it."""
        response = self._found.model.response
        residual = self.rows.y - response.loo_fit
        return response.scale_of(residual), residual[self.rows.of_row]

    @property
    def fitted_residuals(self) -> Array:
        """Of each training row from a fit that has seen it."""
        response = self._found.model.response
        return (self.rows.y - response.z + self._found.u / response.weights)[self.rows.of_row]

    @cached_property
    def draws(self) -> Draws:
        return Draws(self._found, self._plan.seed)

    @cached_property
    def beside_shapes(self) -> BesideShapes:
        """The tests again, once the covariates may act through curves and products."""
        return beside_shapes(self._found, self._offers, self.tests, self._plan)

    def supported_shapes(self) -> tuple[list[Call], list[str]]:
        """The curves and products that the data support, beside the effects that vary; and any limits."""
        shaped = ShapedModel.of(self._found, self._offers, self.tests, self._plan)
        return shaped.supported() if shaped else ([], [])

    def serves(self, pieces: Sequence[Piece], plan: Plan) -> bool:
        """Whether its :attr:`cautious` model has the rows, the terms and the shared noise that these would give."""
        model = self._found.model
        own = [*(surface.piece for surface in model.surfaces), *other_ways(model, self._offers)]
        wanted = {(piece.effects, piece.axes) for piece in pieces if not piece.is_random}
        return (
            {(piece.effects, piece.axes) for piece in own} == wanted
            and bool(np.all(self.rows.used >= plan.used))
            and (self._plan.standardize, self._plan.adds_intercept) == (plan.standardize, plan.adds_intercept)
            and plan.demeaned is None
            and (model.groups is not None or self._offers.unmodelled_sites is None)
        )

    @cached_property
    def cautious(self) -> Self:
        """The model for errors and bands. It holds no effect at zero, and expects rougher surfaces."""
        found = cautious_round(self._found, self._offers)
        return replace(self, _found=found, _plan=Plan(seed=self._plan.seed))

    def across(self, each: Sequence["MixedFit"], effects: Array) -> AcrossQuantiles:
        """This model's averages, taken of every quantile's pseudo-observations, so that what those share cancels."""
        rows, groups = self.rows, self._found.model.groups
        known = np.isin(self.averages.effects, effects)
        positions = self.averages.effects[known]
        influence = self.averages.influence[:, known] / rows.scaling.scale[positions - 1]
        responses = [other._found.model.response for other in each]
        loads = np.hstack([influence * (own.errors - own.errors.mean())[:, None] for own in responses])
        estimates = np.array([own.z @ influence for own in responses])
        covariance = covariance_of_sums(loads, rows.copies, groups)
        return AcrossQuantiles(positions, estimates, covariance, self._n_products(influence))

    def from_median(self, each: Sequence["MixedFit"], effects: Array) -> AcrossQuantiles:
        """For the model of a median's residuals: how the averages of ``each`` quantile of those differ from its own.

        It is itself among them. What their functions may hide is taken as independent.
        """
        known = np.isin(self.averages.effects, effects)
        positions, median = self.averages.effects[known], self._found.model.response
        scale, estimates, loads, hidden = self.rows.scaling.scale[positions - 1], [], [], []
        squares = np.outer(scale, scale)
        for other in each:
            influence, own = other.averages.influence[:, known] / scale, other._found.model.response
            errors = own.sharp_errors - median.sharp_errors
            estimates.append((own.loo_fit - median.loo_fit + errors) @ influence)
            loads.append(influence * (errors - errors.mean())[:, None])
            hidden.append((other is not self) * other.averages.of_functions[np.ix_(known, known)] / squares)
        covariance = covariance_of_sums(np.hstack(loads), self.rows.copies, self._found.model.groups)
        count = self._n_products(self.averages.influence[:, known])
        return AcrossQuantiles(positions, np.array(estimates), covariance + linalg.block_diag(*hidden), count)

    def _n_products(self, influence: Array) -> float:
        if (groups := self._found.model.groups) is None:
            return float(self.rows.copies.sum())
        n_groups = effective_count(influence**2, clusters=groups).min()
        return float(degrees_of_freedom(self.rows.loss, effective_count(influence**2), n_groups).max())


def _relative_error(quantile: float) -> float:
    """The standard error of a quantile of normal noise, up to a factor that is the same for every quantile."""
    return float(np.sqrt(quantile * (1 - quantile)) / stats.norm.pdf(stats.norm.ppf(quantile)))
