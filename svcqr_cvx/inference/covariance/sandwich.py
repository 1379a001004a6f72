"""The covariance J⁻¹VJ⁻¹, where J is the loss's curvature and V the variance of its slope."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.evidence.errors import AcrossQuantiles, Errors, at_least
from svcqr_cvx.evidence.freedom import degrees_of_freedom, scarcity
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.covariance.bread import Bread
from svcqr_cvx.inference.covariance.posterior import beside_repeats
from svcqr_cvx.inference.covariance.selected import selected_model
from svcqr_cvx.inference.held_out import held_out_residuals
from svcqr_cvx.inference.memory import residuals
from svcqr_cvx.linalg.column_space import gram, rows_times
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.results.fit import Fit

FARTHEST_NEIGHBOUR = 100
"""Conley's range reaches the √n-th nearest site, but no further than this one, which keeps the pairs linear in n."""
PAIRED_AT_ONCE = 1000
"""Rows whose pairs are held at a time."""
MOST_CORRELATION = 0.999
"""Between the scores of two quantiles, so that their difference keeps a variance."""


class Linearised(NamedTuple):
    """A fit, with a row of ``contrasts`` for each of its constant effects, which are at ``positions``."""

    fit: Fit
    bread: Bread
    contrasts: Array
    positions: Array

    def among(self, kept: Array) -> "Linearised":
        return self._replace(contrasts=self.contrasts[kept], positions=self.positions[kept])

    @property
    def determined(self) -> Array:
        return self.bread.determined(self.contrasts)


@dataclass(frozen=True)
class Sandwich:
    """Of the fit's :func:`selected_model`, or if it is ``beside_fields`` of its global effects alone.

    ``noise`` says where V comes from: the rows' own scores; the same as quantreg has them; the likelihood of counts and
    shares as R's glm has it, or with an estimated dispersion; or scores that are alike up to a distance.
    """

    noise: Literal["scores", "quantreg", "likelihood", "quasi", "conley"] = "scores"
    smooth: bool = False
    beside_fields: bool = False

    @property
    def compares_quantiles(self) -> bool:
        return self.noise in ("scores", "quantreg") and not self.beside_fields

    def of(self, fit: Fit, n_boot: int = 0) -> Errors:
        if self.noise in ("likelihood", "quasi") and fit.source.data.schema.grouping:
            raise NoInterval("the likelihood takes the rows as independent. With clusters, use the sandwich")
        own = _global_effects(fit) if self.beside_fields else self._linearised(selected_model(fit, self.smooth))
        own = own.among(own.determined)
        if self.noise in ("likelihood", "quasi"):
            found = _by_likelihood(own, self.noise == "quasi")
        else:
            found = self._by_scores(own)
        if self.noise == "conley":
            found = _by_distance(own, found)
        if self.beside_fields:
            return beside_repeats(fit, found)
        return found._replace(refitted=own.fit.source.support.is_refit)

    def _linearised(self, refit: Fit) -> Linearised:
        source, support, problem = refit.source, refit.source.support, refit.source.problem
        bread = Bread(
            support.design(),
            source.data,
            problem.accurate_residual(source.coefs),
            problem.weights,
            problem.loss,
            support.hessian(),
            as_quantreg=self.noise == "quantreg",
            is_known=self.noise == "likelihood",
        )
        pieces, each = {piece.name: piece for piece in source.model.pieces}, []
        for term in problem.terms:
            piece = pieces[term.name]
            each.append(np.full(term.size, -1) if piece.axes else np.array(piece.effects)[support.columns[term.name]])
        effect_of_column = np.concatenate(each)
        positions = np.union1d(0, effect_of_column[effect_of_column > 0])
        contrasts = source.model.contrasts(positions[1:] - 1) @ (positions[:, None] == effect_of_column)
        return Linearised(refit, bread, contrasts, positions)

    def _by_scores(self, own: Linearised) -> Errors:
        """A variance that rests on a few rows or clusters is not let fall below what the noise of all gives."""
        fit, bread, contrasts, positions = own
        observations = bread.observations
        even = bread.around(gram(bread.columns, bread.spread**2 / observations.repeats), contrasts)
        covariance = pooled = bread.noise * even
        if observations.clusters is not None or not bread.are_signs:
            loads = rows_times(bread.columns, bread.unbiased_scores())
            covariance = bread.around(observations.covariance_of_sums(loads), contrasts)
        if isinstance(bread.loss, Family) and bread.loss.is_whole:  # residuals show too little where events are few
            covariance = at_least(covariance, even)
        rows, independent = bread.counts(contrasts)
        covariance = at_least(covariance, pooled, scarcity(independent) * pooled.diagonal())
        df = degrees_of_freedom(bread.loss, rows, independent, bread.density_df, bread.spare)
        name = "sandwich on held-out residuals" if self.beside_fields and fit.varying else "sandwich"
        if self.noise == "quantreg":
            df, name = np.full(len(rows), bread.spare), f"{name}, with quantreg's density"
        if grouping := fit.source.data.schema.grouping:
            name += f", clustered by {fit.source.data.schema.roles[grouping][0]}"
        return Errors.of(positions, fit.coef[positions], covariance, df, rows, name)

    def across(self, fits: tuple[Fit, ...], effects: Array, n_boot: int) -> AcrossQuantiles:
        """Every quantile is refitted with all the effects that any of them selected."""
        wholes = [fit.source.whole[1] for fit in fits]
        union = {name: np.abs([coefs[name] for coefs in wholes]).sum(axis=0) for name in wholes[0]}
        each = [self._linearised(selected_model(fit, self.smooth, union)) for fit in fits]
        known = np.isin(each[0].positions, effects) & np.all([own.determined for own in each], axis=0)
        if not known.any():
            raise NoInterval("the data separate no effect from the others")
        each = [own.among(known) for own in each]
        errors = [self._by_scores(own) for own in each]
        observations = each[0].bread.observations
        are_signs = observations.clusters is None and all(own.bread.are_signs for own in each)
        loads = [
            own.bread.influence(own.contrasts) * (own.bread.spread if are_signs else own.bread.scores)[:, None]
            for own in each
        ]
        covariance = observations.covariance_of_sums(np.hstack(loads))
        if are_signs:
            covariance *= np.kron(_covariance_of_signs(each), np.ones((known.sum(), known.sum())))
        factors = np.concatenate([found.std for found in errors]) / np.sqrt(covariance.diagonal() + TINY)
        return AcrossQuantiles(
            positions=each[0].positions,
            estimates=np.array([found.estimate for found in errors]),
            covariance=covariance * np.outer(factors, factors),
            n_products=len(fits) * observations.count if observations.clusters is None else observations.count - 1,
            is_known=are_signs,
            df=np.inf if self.noise == "quantreg" else min(np.median(found.df) for found in errors),
            rows=min(np.min(found.rows) for found in errors),
        )


def _covariance_of_signs(each: list[Linearised]) -> Array:
    """Between quantiles. Smoothing takes from a score's variance, but hardly from its covariance with another's."""
    quantiles, variances = np.array([(own.fit.quantile, own.bread.noise) for own in each]).T
    covariance = np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles)
    covariance = np.minimum(covariance, MOST_CORRELATION * np.sqrt(np.outer(variances, variances)))
    np.fill_diagonal(covariance, variances)
    return covariance


def _global_effects(fit: Fit) -> Linearised:
    """Many residuals of a fitted field are exactly zero, so their density is taken from held-out ones. Those rows'
    scores lie between the loss's two slopes, and are their multipliers."""
    source, data, covariates = fit.source, fit.source.data, fit.present[1:] - 1
    residual = held_out_residuals(fit) if fit.varying else residuals(fit)
    scores = source.solution.dual.rows if fit.varying else None
    columns = data.with_intercept(source.model.x[:, covariates])
    bread = Bread(columns, data, residual, data.weights, fit.loss, scores=scores)
    return Linearised(fit, bread, source.model.contrasts(covariates), fit.present)


def _by_likelihood(own: Linearised, is_quasi: bool) -> Errors:
    fit, bread, contrasts, positions = own
    covariance = bread.around(gram(bread.columns, bread.curvature), contrasts)
    name, spare = "from the likelihood", np.inf
    if not is_quasi and getattr(fit.loss, "has_dispersion", False):
        dispersion = cast(Family, fit.loss).dispersion
        covariance, spare = dispersion * covariance, bread.spare
        name += f", with a dispersion of {dispersion:.3g}"
    elif is_quasi:
        pearson = cast(Family, fit.loss).pearson(residuals(fit))
        dispersion = fit.source.problem.weights @ pearson**2 / bread.spare
        covariance, spare = dispersion * covariance, bread.spare
        name += f", with a dispersion of {dispersion:.3g}"
    elif not fit.source.data.weighting.are_counts:
        name += ", with the weights as precisions"
    df = degrees_of_freedom(fit.loss, np.inf, np.inf, spare)
    return Errors.of(positions, fit.coef[positions], covariance, df, np.inf, name)


def _by_distance(own: Linearised, independent: Errors) -> Errors:
    """Conley's. The weight (1 − d/cutoff)² of a pair of rows keeps the covariance positive."""
    assert independent.covariance is not None
    sites, bread = cast(Sites, own.fit.sites), own.bread
    neighbour = min(int(np.sqrt(len(sites))) + 1, FARTHEST_NEIGHBOUR, len(sites))
    cutoff = float(np.median(sites.tree.query(sites.points, [neighbour])[0])) or 1.0
    loads, points = bread.influence(own.contrasts) * bread.scores[:, None], sites.points[sites.of_row]
    tree, covariance = KDTree(points), np.zeros_like(independent.covariance)
    for rows in np.array_split(tree.indices, 1 + len(points) // PAIRED_AT_ONCE):
        pairs = KDTree(points[rows]).sparse_distance_matrix(tree, cutoff, output_type="ndarray")
        weights = (1 - pairs["v"] / cutoff) ** 2
        near = sparse.csr_array((weights, (pairs["i"], pairs["j"])), (len(rows), len(points)))
        covariance += loads[rows].T @ (near @ loads)
    least = scarcity(np.asarray(independent.rows)) * independent.std**2
    found = independent.with_covariance(at_least(covariance, independent.covariance, least))
    return found._replace(method=f"Conley's {independent.method}, up to a distance of {cutoff:.4g}")
