"""Wald tests that an effect is the same at all of the quantiles that were fitted, after Koenker and Bassett."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option
from svcqr_cvx.inference.bootstrap import replicates
from svcqr_cvx.inference.errors import error_methods, sandwich_of, selected_model
from svcqr_cvx.inference.limits import FEW, NoInterval, effective_count, freedom, tail_share
from svcqr_cvx.inference.memory import draws, remember
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.results.fit import Fit

ALL, MOST_DIFFERENCES = "(all)", 2000


class Joint(NamedTuple):
    """``estimates`` of the ``effects`` by quantile, and their ``covariance`` in that order.

    That is a sum of ``df`` outer products, unless it ``is_known`` from the quantiles and ``df`` counts the residuals.
    ``scale_df`` says how well the densities that scale it are known, and ``rows`` is the least that an effect rests on.
    """

    effects: Array
    estimates: Array
    covariance: Array
    df: float
    is_known: bool = False
    scale_df: float = np.inf
    rows: float = np.inf

    def p_value(self, statistic: float, count: int) -> float:
        """Of F. For an estimated covariance, with Hotelling's correction."""
        if (left := self.df - count + (not self.is_known)) < 1:
            return np.nan
        return float(stats.f.sf(statistic * (1 if self.is_known else left / self.df), count, min(left, self.scale_df)))


def quantile_tests(each: tuple[Fit, ...], errors: str | None, n_boot: int | None) -> pd.DataFrame:
    if len(each) < 2:
        raise ValueError("quantile_tests() needs a fit at several quantiles, such as quantile=[0.1, 0.5, 0.9].")
    first, ways = each[0], _ways(each[0])
    name = check_option("errors", errors or next(iter(ways)), ways)
    count = draws(first, f"quantile tests {name}", n_boot) if name == "bootstrap" else 0
    present = np.flatnonzero((np.array([fit.structure for fit in each]) != "zero").any(axis=0))[1:]

    def work() -> dict[str, Any]:
        if len(present) * len(each) > MOST_DIFFERENCES:
            raise NoInterval(f"{len(present):,} effects at {len(each)} quantiles are too many to compare")
        if not len(present):
            raise NoInterval("every effect is zero")
        joint = ways[name](each, present, count)
        if joint.rows * min(tail_share(fit.loss) for fit in each) < FEW / 2:
            message = f"Some effects rest on fewer than {FEW // 2} rows beyond an outer quantile, so tests are rough."
            warnings.warn(message, UserWarning, stacklevel=5)
        return _tests(first.names, joint)

    try:
        known = dict(remember(first, f"quantile tests {name} {count}", "quantile_tests()", work))
    except NoInterval as reason:
        raise NoInterval(f"There are no tests across quantiles: {reason}.") from None
    return pd.DataFrame(known, pd.Index(known.pop("effects"), dtype=object), copy=True)


def _ways(fit: Fit) -> dict[str, Any]:
    """Those of the fit's methods for errors that give a covariance between quantiles."""
    ways = {
        "posterior": _by_reference,
        "sandwich": None if fit.sites is not None else _by_sandwich,
        "ker": partial(_by_sandwich, wide=True),
        "cluster": partial(_by_sandwich, smooth=True),
        "bootstrap": _by_bootstrap,
    }
    return {name: ways[name] for name in error_methods(fit) if ways.get(name)}


def _tests(names: tuple[str, ...], joint: Joint) -> dict[str, Any]:
    """The last row tests all effects together. F is the Wald statistic over the number of differences."""
    effects, estimates, covariance = joint[:3]
    steps, rows = np.diff(np.eye(len(estimates)), axis=0), []
    for chosen in (*np.eye(len(effects))[:, None], np.eye(len(effects))):
        contrasts = np.kron(steps, chosen)
        differences, own = contrasts @ estimates.ravel(), contrasts @ covariance @ contrasts.T
        scale = np.sqrt(np.maximum(own.diagonal(), 1e-300))
        inverse, count = np.linalg.pinv(own / np.outer(scale, scale), 1e-10, hermitian=True), len(differences)
        statistic = (differences / scale) @ inverse @ (differences / scale) / count
        rows.append((statistic, count, joint.p_value(statistic, count)))
    statistic, counts, p_value = np.array(rows).T
    labels = [*(names[j] for j in effects), ALL]
    return {"effects": labels, "statistic": statistic, "df": counts.astype(int), "p_value": p_value}


def _by_sandwich(each: tuple[Fit, ...], present: Array, count: int, smooth: bool = False, wide: bool = False) -> Joint:
    """Every quantile is refitted with all the effects that any of them selected."""
    wholes = [fit.source.whole[1] for fit in each]
    union = {name: np.abs([coefs[name] for coefs in wholes]).sum(axis=0) for name in wholes[0]}
    refits = [selected_model(fit, smooth, union) for fit in each]
    sandwiches, contrasts, positions = zip(*(sandwich_of(refit, wide) for refit in refits), strict=True)
    data, pairs = each[0].source.data, list(zip(sandwiches, contrasts, strict=True))
    known = np.isin(positions[0], present) & np.all([sandwich.determined(own) for sandwich, own in pairs], axis=0)
    if not known.any():
        raise NoInterval("the data separate no effect from the others")
    clusters = data.groups if data.schema.grouping else None
    spreads = [sandwich.spread(own[known], clusters) for sandwich, own in pairs]
    are_signs = clusters is None and all(sandwich.are_signs for sandwich in sandwiches)
    loads = [s.influence(own[known]) * (s.weights if are_signs else s.scores)[:, None] for s, own in pairs]
    covariance = _outer_sums(np.hstack(loads), clusters, data.repeats)
    if are_signs:
        levels = np.repeat([fit.quantile for fit in each], known.sum())
        of_scores = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        # Smoothing takes from a score's variance, but hardly from its covariance with one at another quantile.
        variances = np.repeat([sandwich.noise for sandwich in sandwiches], known.sum())
        limit = 0.999 * np.sqrt(np.outer(variances, variances))
        covariance *= np.where(levels == levels[:, None], variances, np.minimum(of_scores, limit))
    factors = np.concatenate([spread.std for spread in spreads]) / np.sqrt(covariance.diagonal() + 1e-300)
    estimates = np.array([refit.coef[positions[0][known]] for refit in refits])
    df = len(each) * data.repeats.sum() if clusters is None else float(clusters.max())
    scale_df = np.inf if wide else min(float(np.median(spread.df)) for spread in spreads)
    covariance, rows = covariance * np.outer(factors, factors), min(spread.rows.min() for spread in spreads)
    return Joint(positions[0][known], estimates, covariance, df, are_signs, scale_df, rows)


def _by_reference(each: tuple[Fit, ...], present: Array, count: int) -> Joint:
    """One quantile's averages are taken of every quantile's pseudo-observations, so that what they share cancels."""
    models = [reference_of(fit).model for fit in each]
    if any(model.loss != fit.loss for model, fit in zip(models, each, strict=True)):
        raise NoInterval("too few rows lie beyond the outer quantiles")
    averages = reference_of(min(each, key=lambda fit: abs(fit.quantile - 0.5))).averages
    known, middle = np.isin(averages.effects, present), averages.model
    influence = averages.influence[:, known] / middle.scaling.scale[averages.effects[known] - 1]
    errors = [m.z - m.loo_fit - np.mean(m.z - m.loo_fit) for m in models]
    covariance = _outer_sums(np.hstack([influence * own[:, None] for own in errors]), middle.sharing, 1.0)
    rows = effective_count(influence**2)
    clusters = np.inf if middle.sharing is None else effective_count(influence**2, groups=middle.sharing).min()
    df = len(middle.y) if middle.sharing is None else freedom(rows, middle.loss, clusters).max()
    return Joint(averages.effects[known], np.array([m.z @ influence for m in models]), covariance, float(df))


def _by_bootstrap(each: tuple[Fit, ...], present: Array, count: int) -> Joint:
    """The quantiles share each draw of the weights."""
    seed = np.random.SeedSequence(each[0].options.random_state).entropy
    seeded = [replace(fit, options=fit.options._replace(random_state=cast(int, seed))) for fit in each]
    found = np.hstack([replicates(fit, count)[:, present] for fit in seeded])
    estimates = np.array([fit.coef[present] for fit in each])
    return Joint(present, estimates, np.cov(found.T), float(min(count - 1, each[0].source.data.groups.max())))


def _outer_sums(loads: Array, clusters: Array | None, repeats: Any) -> Array:
    sums = (loads.T / np.sqrt(repeats)).T if clusters is None else summing(clusters) @ loads
    return sums.T @ sums
