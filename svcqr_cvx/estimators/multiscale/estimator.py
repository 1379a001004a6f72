"""The multiscale estimator."""

import contextlib
import copy
from typing import Any

import pandas as pd

from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.estimators.multiscale.preset import findings, fit_multiscale
from svcqr_cvx.estimators.multiscale.times import at_means, has_time, panels_in_time, scales, varies_over
from svcqr_cvx.estimators.placed import PlacedRegressor, rows_fact
from svcqr_cvx.geometry.variogram import half_distance
from svcqr_cvx.inference.errors import Errors, block_bootstrap, bootstrap, posterior, sites_repeat, widened
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.report.plots import MAPS
from svcqr_cvx.report.summary import spread_columns, variation_column
from svcqr_cvx.results.fit import Description, Fit, Method


def _posterior(fit: Fit, n_boot: int) -> Errors:
    # The fit has no random intercepts, and the errors of clusters and repeated sites need them.
    if fit.source.data.schema.grouping or sites_repeat(fit):
        return posterior(fit)
    found = findings(fit)
    effects = found["effects"]
    return Errors(
        effects,
        fit.coef[effects],
        widened(fit.coef[effects] - found["estimates"], found["std"]),
        found["spare"],
        "from the posterior of the mixed model, allowing for unequal noise",
        rows=found["rows"],
    )


def _tests(fit: Fit) -> dict[str, Any]:
    return findings(fit)["tests"]


def _describe(fit: Any) -> Description:
    columns, notes = variation_column(None)
    with contextlib.suppress(NoInterval):  # the standard errors give the reason
        columns, notes = variation_column(findings(fit)["tests"])
        columns = columns.reindex(fit.names).assign(df=findings(fit)["df"])
    if (spread := spread_columns(fit)) is None:
        return Description({"Rows": rows_fact(fit)}, columns, notes)
    unit = "kilometres" if fit.sites.lonlat else "the units of the coordinates"
    notes += (f"scale is the distance, in {unit}, at which the correlation of an effect's values falls to a half.",)
    if has_time(fit):
        spread = pd.concat([varies_over(fit)[fit.varying], scales(fit), spread], axis=1)
        notes += (f"time scale is the same in time{', in days' * bool(fit.axes[1].dates)}.",)
    else:
        spread.insert(0, "scale", half_distance(fit.sites, at_means(fit, fit.places).to_numpy()))
    if fit.has_intercept:
        notes += ("The intercept's class, test and scale are at the covariates' means; its values are at zero.",)
    return Description({"Rows": rows_fact(fit)}, columns.join(spread, how="outer"), notes)


def _effects(fit: Fit, effects: Any, bands: Any) -> list[Panel]:
    return (panels_in_time if has_time(fit) else MAPS["effect"])(fit, effects, bands)


def _deviations(fit: Fit, effects: Any, bands: None) -> list[Panel]:
    return panels_in_time(fit, effects, None, True) if has_time(fit) else MAPS["deviation"](fit, effects, None)


class MultiscaleRegressor(PlacedRegressor):
    """Regression in which each effect is zero, constant, or varies over space at a scale of its own.

    A varying effect is a constant plus a smooth :class:`Surface`, and where the data call for it a rough
    :class:`Detail`. Their penalties are estimated by restricted maximum likelihood, so there is no grid to choose.
    Tests decide which effects vary and which are zero. The fit at those levels is then solved and certified.

    Parameters
    ----------
    coords : list of str or int
        The columns of ``X`` that hold the coordinates.
    varying : list of str or int, optional
        The covariates whose effects may vary. By default, all of them.
    time : str or int, optional
        A column of numbers or dates. Each effect may then vary over space, over time, or over both.
    loss : {"check", "smoothed", "squared", "poisson", "binomial"}
        A quantile, a quantile with the loss's corner smoothed, the mean, counts, or yes and no.
    quantile : float or list of float
        Several are fitted together, so that they do not cross.
    varying_intercept : bool
        Let the intercept vary too.
    significance : float
        An effect varies, or is not zero, if its test has a p-value of at most this. With 1 every candidate varies and
        no effect is dropped, which may predict better.
    levels : dict or list of dict, optional
        The ``levels_`` of an earlier fit, to repeat it without tuning. A list has one for each quantile.
    graph : KNNGraph, AdjacencyGraph, libpysal weights or sparse matrix, optional
        Sites are then alike only through its edges, so effects can break at a river or a border.
    lonlat : bool
        The coordinates are longitude and latitude in degrees, and distances are in kilometres.
    kernel, bandwidth
        Of the smoothed loss, as in :class:`SmoothedQuantileRegressor`.
    offset : str or int, optional
        A known part of the linear predictor: a column of X, or such as ``"log(births)"``.
    trials : str or int, optional
        Under the binomial loss, the column with the number of trials. The response then counts the successes.
    fit_intercept : bool
        Without one, nothing is centred, and the first factor keeps all its levels.
    solver : {"auto", "inexact_newton", "interior_point", "clarabel", "scs", "osqp"}
        For the final fit.
    tol, max_iter, standardize, weighting, cluster, n_jobs, random_state, verbose, formula
        As in :class:`SpatialQuantileRegressor`. ``random_state`` also seeds the tests.

    Attributes
    ----------
    coef_, intercept_ : each effect's mean over the sites and times, to which it falls back far from them
    structure_ : Series from covariate to "zero", "constant" or "varying"
    varies_over_ : Series from the intercept and each covariate to "space", "time", "space and time" or "neither"
    levels_ : dict from each varying effect to the numbers of its terms, and from each dropped one to "zero"
        For several quantiles, a list of these.
    bandwidth_ : of the smoothed loss, or 0
    objective_, certificate_, solver_, n_iter_, problem_, solution_

    Notes
    -----
    ``plot`` draws the kinds "effect", "deviation" and "residual". ``errors`` may be "posterior" (the default),
    "bootstrap" or "block_bootstrap".

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_spatial(500, random_state=0)
    >>> model = sv.MultiscaleRegressor(coords=["u", "v"], significance=0.01).fit(X, y)
    >>> model.structure_[["z1", "x1", "x2"]].tolist()
    ['constant', 'varying', 'zero']
    >>> model.certificate_.certified
    True
    """

    _method = Method(
        "Multiscale regression",
        fit_multiscale,
        _describe,
        {"posterior": _posterior, "bootstrap": bootstrap, "block_bootstrap": block_bootstrap},
        MAPS | {"effect": _effects, "deviation": _deviations},
        tests=_tests,
    )
    _roles = ("coords", "time")
    time: Any = None

    def __init__(
        self,
        coords: Any = None,
        varying: Any = None,
        *,
        time: Any = None,
        loss: str = "check",
        quantile: Any = 0.5,
        varying_intercept: bool = True,
        significance: float = 0.05,
        levels: Any = None,
        graph: Any = None,
        lonlat: bool = False,
        kernel: str = "gaussian",
        bandwidth: float | str | None = None,
        offset: Any = None,
        trials: Any = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        standardize: bool = True,
        weighting: str = "auto",
        cluster: Any = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
        formula: str | None = None,
    ) -> None:
        self.coords = coords
        self.varying = varying
        self.time = time
        self.loss = loss
        self.quantile = quantile
        self.varying_intercept = varying_intercept
        self.significance = significance
        self.levels = levels
        self.graph = graph
        self.lonlat = lonlat
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.offset = offset
        self.trials = trials
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
        self.weighting = weighting
        self.cluster = cluster
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.formula = formula

    def _attributes(self, fit: Fit) -> dict[str, Any]:
        levels, bandwidth = copy.deepcopy(dict(fit.levels)), getattr(fit.loss, "bandwidth", 0.0)
        return {"levels_": levels, "bandwidth_": bandwidth, "varies_over_": varies_over(fit)}
