"""A Gaussian mixed model that stands in for a model with varying effects, under any loss.

Each row becomes the pseudo-observation f̃ + Ψ(y − f̃) / mean Ψ′, where f̃ is its fit without itself and Ψ the slope of
the loss, smoothed if it has a corner. Variances are in units of that of the pseudo-observations' noise.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.spectra import USUAL_ORDER
from svcqr_cvx.inference.limits import NoInterval, check_noise, check_width
from svcqr_cvx.inference.mixed.added import AddedDomain
from svcqr_cvx.inference.mixed.domain import Domain
from svcqr_cvx.inference.mixed.evidence import observations, precisions, within_reach
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.linalg.column_space import ColumnSpace, dense, summing, triangular_factor
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.mixed import Blocks, DenseBlock, MixedSystem, SparseBlock
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.terms.added import added_terms
from svcqr_cvx.terms.scaling import Scaling, robust_scale, with_intercept

SMOOTHING = 0.6
"""Of the check loss's corner, in robust standard deviations of the residuals."""
FEWEST_SPARE_ROWS, MOST_LEVERAGE, TOL = 10, 0.9, 0.02
FREE_VARIANCE = 100.0


class Scores(NamedTuple):
    """Ψ at each row, and the mean of Ψ′."""

    values: Array
    slope: float


class WorkingModel:
    """Copies are pooled, and the rows are put in an order of their own, so that nothing depends on the table's.

    Attributes
    ----------
    x : the intercept, and the covariates after ``scaling``
    distinct, of_row : the training row behind each of its rows, and its row for each training row
    free : the effects that have a constant. Those that are not ``used`` have none, and nor have those that are
        collinear with ``preferred`` or earlier ones.
    weights, given : the rows' precisions, and their weights in the loss. Both have a mean of about 1.
    variances : how much noisier than usual each row is by its mean alone, as a count is
    bias : how far the pseudo-observations are off on average, because the link bends within the doubt about the fit
    least_noise, unsettled : what the loss says of the noise, and how much the likelihood is off by its expansion
    added : the parts that a formula added, which ``parts`` always holds
    loss : that of the fit, at a milder quantile if too few rows lie beyond its own
    domains : all that its effects may vary over
    intercepts : those random intercepts at the rows, as last estimated
    usual_order : the middle of the prior on how smooth a surface is
    parts : the variation that the model has now
    subjects : numbers the rows' subjects or clusters; or None
    sharing : numbers the rows that share a random intercept, which are at first those; or None
    z, loo_fit : the pseudo-observations, and each row's fit without itself
    """

    variances: Array | float = 1.0
    bias: Array | float = 0.0
    least_noise = unsettled = weighted_leverage = 0.0

    def __init__(
        self, data: Training, scaling: Scaling, loss: Loss, preferred: Array, used: Any, has_intercept: bool
    ) -> None:
        check_width(data.covariates.shape[1] + 1)
        has_subjects = bool(data.schema.grouping)
        self.distinct, self.of_row, weights = observations(data)
        self.mean_weight = float(weights.mean())
        self.given, self.weights = weights / self.mean_weight, np.ones(len(weights))
        self.loss, self.has_intercept = within_reach(loss.take(self.distinct), len(self.distinct)), has_intercept
        self.scaling, self.x = scaling, with_intercept(scaling.apply(dense(data.covariates[self.distinct])))
        self._median = weighted_quantile(data.y, 0.5, data.weights) * has_intercept
        self.y = data.y[self.distinct] - self._median
        used = np.flatnonzero(np.r_[has_intercept, preferred | used])
        if not len(used):
            raise NoInterval("the model has no constant effect")
        self.parts, self.free = (
            list[Part](),
            used[_independent(self.x[:, used], np.r_[True, preferred][used], has_intercept)],
        )
        if len(self.y) < len(self.free) + FEWEST_SPARE_ROWS:
            raise NoInterval(f"{len(self.y)} distinct rows are too few for {len(used)} coefficients")
        space = ColumnSpace(self.x[:, self.free])
        check_noise(data.y, self.y - space.columns @ space.coefficients(self.y))
        self.subjects = data.groups[self.distinct] if has_subjects else None
        self.sharing: Array | None = None
        self.intercepts: Array | float = 0.0
        self._known: Any = None, None
        self.last_solve: Any = None
        self.subject_variance, self.has_free_intercepts = 0.0, False
        if self.subjects is not None:
            self.share_intercepts(self.subjects)
        self.leverage, self._spread = 0.0, robust_scale(self.y, self.weights)
        self.usual_order = USUAL_ORDER
        self.domains: list[Domain] = []
        self.has_row_intercepts = any(len(axes.labels or ()) == len(self.y) for axes in data.added.values())
        self._table, self.z = Tabulated(space.columns), self.y
        self._begin()
        self.added = [self._added_part(name, *own, data) for name, own in added_terms(data).items()]
        self.parts = list(self.added)

    def _begin(self) -> None:
        """Fit the constant effects."""
        self.relinearise(
            np.full_like(self.y, weighted_quantile(self.y, getattr(self.loss, "quantile", 0.5), self.weights)), 1.0
        )
        for count in range(8):
            if count in (3, 6):
                self.weights, self._known = precisions(self.given, self.z - self.loo_fit), (None, None)
            self.absorb(self.system().solve(self.z[None, :, None]).u[0, :, 0], len(self.free))

    def _added_part(self, name: str, term: Any, axes: Axes, data: Training) -> Part:
        domain = AddedDomain(name, term, axes, data, self.distinct)
        if domain.are_groups and self.subjects is not None:
            pairs = np.unique(np.column_stack([self.subjects, domain.points]), axis=0)
            if len(pairs) == len(np.unique(self.subjects)) == len(np.unique(domain.points)):
                self.subject_variance, self._known = 0.0, (None, None)  # these are the subjects' own intercepts
        shape = np.log([self.first_variance, 1, 1])
        return Part(0, domain, self.x[:, 0], domain.most_waves, shape, self.first_variance * domain.is_sparse)

    def vary(self, parts: Sequence[Part]) -> None:
        """Let these be the parts, beside those that a formula added."""
        self.parts = [*self.added, *(part for part in parts if not part.domain.is_added)]

    @property
    def first_variance(self) -> float:
        """That of a part which has just entered."""
        return 0.2

    @property
    def precisions(self) -> Array:
        """What the weights of the rows are found to say of their noise."""
        return self.weights

    @property
    def is_as_fitted(self) -> bool:
        return np.allclose(self.precisions, self.given)

    def renew(self) -> None:
        """Bring the precisions up to date with the fit, if they depend on it."""

    def noise_of(self, u: Array) -> float:
        """The variance of the noise, by a solution of the equations."""
        return max(float(self.z @ u) / (len(u) - len(self.free)), 1e-300)

    def beyond_walds_test(self, influence: Array) -> float:
        """The χ² of an effect with this influence, if it is infinite. Its error then grows faster than its estimate."""
        return 0.0

    def share_intercepts(self, groups: Array, are_free: bool = False) -> None:
        """Give each group of rows a random intercept. Free ones have a variance that is fixed and wide."""
        self.sharing, self.has_free_intercepts = np.unique(groups, return_inverse=True)[1], are_free
        self.subject_variance = (FREE_VARIANCE if are_free else 1.0) * float(np.bincount(self.sharing).max() > 1)
        design, self._known, self.last_solve = summing(self.sharing).T.tocsr(), (None, None), None
        identity = sparse.eye_array(design.shape[1], format="csr")
        self.subject_block = SparseBlock(self.x[:, 0], Covariance(design, identity))

    def with_site_intercepts(self) -> Self:
        """A copy in which the rows of each site share a random intercept."""
        other, sites = copy.copy(self), self.shared_sites
        assert sites is not None
        other.parts = [copy.copy(part) for part in self.parts]
        other.added = [part for part in other.parts if part.domain.is_added]
        other.share_intercepts(sites)
        return other

    @property
    def level(self) -> float:
        """What its intercept lacks. A smoothed quantile lies further out than the quantile itself."""
        is_quantile = isinstance(self.loss.judge, CheckLoss) and self.has_intercept
        return self._median - is_quantile * float(np.average(self.z - self.loo_fit, weights=self.weights))

    @property
    def shared_sites(self) -> Array | None:
        """Numbers the rows' sites, if those have several rows each."""
        return next((domain.sites.of_row for domain in self.domains if domain.holds_sites and domain.repeats), None)

    def blocks(self, parts: list[Part]) -> Blocks:
        """The constants come first."""
        constants = DenseBlock(np.ones(len(self.y)), self._table, np.zeros(len(self.free)))
        details = [part.sparse_block() for part in parts if part.detail]
        details += [self.subject_block._replace(variance=self.subject_variance)] if self.subject_variance else []
        return Blocks([constants, *(part.dense_block() for part in parts)], details)

    @property
    def columns(self) -> list[tuple[Part, int]]:
        return [(part, part.size) for part in self.parts]

    def system(self) -> MixedSystem:
        """The Gram matrix is kept for as long as the columns stay, and the details' variances stay about the same."""
        blocks, (last, known) = self.blocks(self.parts), self._known
        now = self.columns, np.array([self.subject_variance, *(part.detail for part in self.parts)])
        if last and known and last[0] == now[0] and np.allclose(now[1], last[1], rtol=0.2, atol=0):
            return known.like(blocks)
        self._known = now, MixedSystem([blocks], self.weights[:, None, None])
        return self._known[1]

    def solve(
        self, system: MixedSystem, a: Array, b: Array, start: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """u and θ for the columns of both right-hand sides, from a ``start`` if there is one."""
        if not system.fits[0].sparse:
            (u,), theta, _ = system.solve(a[None], b)
            return u, theta
        # The residual is judged beside u, which is about as large as the preconditioner's.
        u, theta = start or system.solve(a[None], b, tol=1.0)[:2]
        u = u.reshape(a.shape)
        (blocks,), enough = system.fits, TOL * np.sqrt(np.mean((u / self.weights[:, None]) ** 2, axis=0))
        # What is left over may all lie along the few directions of a detail whose sites have many rows each.
        enough *= np.sqrt(min(4 * min(block.covariance.size for block in blocks.sparse) / len(self.y), 1))
        a = a - u / self.weights[:, None] - blocks.covariance(u) - blocks.apply(theta)
        change = system.solve(a[None], b - blocks.adjoint(u) + blocks.precision[:, None] * theta, enough=enough)
        return u + change.u[0], theta + change.theta

    def without(self, system: MixedSystem, parts: list[Part]) -> MixedSystem:
        """The equations of this model less whichever of these parts it has."""
        parts = [part for part in parts if part in self.parts]
        rest = self.blocks([part for part in self.parts if part not in parts])
        if any(part.detail for part in parts):
            return MixedSystem([rest], self.weights[:, None, None])
        (whole,) = system.fits
        kept = np.ones(len(whole.precision), dtype=bool)
        for part in parts:
            kept[whole.parts[1 + self.parts.index(part)]] = False
        return system.like(rest, np.flatnonzero(kept))

    def absorb(self, u: Array, shared_df: float, df_by_part: Sequence[float] = ()) -> None:
        """Take in a solution of the equations, and renew the pseudo-observations.

        A row's leverage is taken as its share of each part's degrees of freedom, by the size of its covariate.
        """
        self.noise = max(self.noise_of(u), (1e-6 * self._spread) ** 2)
        self.leverage, loads = min((shared_df + sum(df_by_part)) / len(u), MOST_LEVERAGE), shared_df * self.weights
        for part, df in zip(self.parts, df_by_part, strict=True):
            loads = loads + df * self.weights * part.by**2 / np.mean(self.weights * part.by**2)
        self.relinearise(self.z - u / self.weights * (1 + loads / len(u) / (1 - self.leverage)), 0.7)

    @property
    def followed(self) -> float:
        """The share of a covariate of pure noise that a fit of it would take up."""
        return self.leverage

    def relinearise(self, loo_fit: Array, step: float) -> None:
        check = self.loss.judge if isinstance(self.loss.judge, CheckLoss) else None
        if check and self.has_intercept:  # the slope of Ψ must be taken where the rows are
            loo_fit = loo_fit + weighted_quantile(self.y - loo_fit, check.quantile, self.weights)
        self.loo_fit, residual = loo_fit, self.y - loo_fit
        values, slope = self._scores(residual, SMOOTHING * self.scale_of(residual))
        if check and not self.has_intercept:  # nothing else would take up the bias of smoothing
            values = values - np.average(values - check.derivative(residual), weights=self.weights)
        self.z = (1 - step) * self.z + step * (loo_fit + values / slope)

    def scale_of(self, residual: Array) -> float:
        return max(1.3 * robust_scale(residual, self.weights), 1e-6 * self._spread)

    def _scores(self, residual: Array, width: float) -> Scores:
        if isinstance(check := self.loss.judge, CheckLoss):
            loss = SmoothedLoss(check.quantile, "gaussian", float(np.hypot(width, getattr(self.loss, "bandwidth", 0))))
            values, slopes = loss.derivative(residual), loss.curvature(residual)
        else:
            values = self.loss.derivative(residual)
            slopes = (self.loss.derivative(residual + width) - self.loss.derivative(residual - width)) / (2 * width)
        return Scores(values, float(np.average(slopes, weights=self.weights)) or 1 / width)

    def own_scores(self, added: Array | float = 0.0) -> Scores:
        """Those of the loss itself, whose corner is smoothed only as far as its density needs and its fit gives way."""
        residual = self.y - self.loo_fit + added
        width = self.scale_of(residual) * len(residual) ** -0.2 / 2
        if not isinstance(self.loss.judge, CheckLoss):
            return self._scores(residual, width)
        # A row is fitted exactly if its fit without it is within this window.
        window = self.leverage / self._scores(residual, width).slope
        return self._scores(residual, float(np.hypot(width, window / np.sqrt(12))))

    def level_of_unit_variance(self) -> float:
        """The level of a quadratic penalty under the loss itself is this over the variance that it stands for.

        In a tail, few of the rows near a site lie beyond the quantile, and a fit bends to them more than a Gaussian
        model would. So the level rises as their share falls. To a fit, the random intercepts are more noise.
        """
        (values, slope), quantile = self.own_scores(self.intercepts), getattr(self.loss.judge, "quantile", 0.5)
        mean_square = np.mean((self.given * values) ** 2) / (4 * quantile * (1 - quantile))
        return float(self.mean_weight * mean_square / (2 * slope * self.noise))

    def level_of_added_variance(self) -> float:
        """The same for what a formula added. Under the squared loss, the fit is then exactly the mixed model's."""
        if not isinstance(self.loss, SquaredLoss):
            return self.level_of_unit_variance()
        squares = (self.y - self.loo_fit) ** 2 + 1e-300
        return float(
            self.mean_weight * (self.given**2 @ squares) / (self.weights @ squares) * (1 + self.subject_variance)
        )

    def as_fitted(self) -> Self:
        """A copy whose equations weigh the rows as the loss does, against the levels that the variances become."""
        other, squares = copy.copy(self), self.own_scores().values ** 2 + 1e-300
        other.weights = self.given * (self.weights @ squares) / (self.given**2 @ squares)
        other._known, other.last_solve = (None, None), None
        return other

    @property
    def is_saturated(self) -> bool:
        """Pseudo-observations lean on the last fit. Once that follows most rows, they would only confirm it."""
        return isinstance(self.loss.judge, CheckLoss) and self.leverage > 0.5


def _independent(x: Array, preferred: Array, has_intercept: bool) -> Array:
    """The columns that are no combination of the intercept, of ``preferred`` ones and of those before them."""
    order = np.argsort(~preferred, kind="stable")
    centred = (with_intercept(x[:, 1:] - x[:, 1:].mean(axis=0)) if has_intercept else x)[:, order]
    factor, kept = triangular_factor(centred), list[int]()
    sizes, span = np.linalg.norm(x[:, order], axis=0), np.empty((len(factor), 0))
    for position, column in enumerate(factor.T):
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)
        if (length := linalg.norm(rest)) > max(1e-7 * linalg.norm(column), 1e-12 * sizes[position]):
            kept, span = [*kept, position], np.column_stack([span, rest / length])
    return np.sort(order[kept])
