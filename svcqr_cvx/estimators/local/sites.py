"""Windows over standardised rows, and a separate fit in each of them."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option
from svcqr_cvx.estimators.local.bandwidths import bandwidth_grid, choose_bandwidth
from svcqr_cvx.estimators.local.declaration import LOCAL, MOST_COEFFICIENTS, Batch, LocalModel
from svcqr_cvx.estimators.local.lagr_rule import SiteLasso
from svcqr_cvx.geometry.neighbourhoods import DISTANCE_KERNELS, Bandwidth
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import ColumnSpace, dense
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Certificate
from svcqr_cvx.model.unbounded import runaway
from svcqr_cvx.solving import PathSolver, warn_unless_certified
from svcqr_cvx.terms.scaling import Scaling, collinearity, robust_scale
from svcqr_cvx.tuning.parallel import progress_bar
from svcqr_cvx.tuning.settings import Options, Settings


class SiteFits(NamedTuple):
    """By site: each column's coefficient and its slopes, the penalty's level, whether each column is constant in the
    window, and whether its fit has no finite optimum."""

    coefs: Array
    slopes: Array
    alphas: Array
    idle: Array
    unbounded: Array
    certificate: Certificate
    solver: str
    n_iter: int


def unbounded_windows(unbounded: Array) -> str | None:
    if not unbounded.any():
        return None
    return (
        f"At {unbounded.sum():,} of {len(unbounded):,} sites the window's responses are all alike, or the covariates "
        "separate them, so its effects have no finite estimate. The fit stops within tol of the limit, and the sizes "
        "of those effects mean nothing. A wider bandwidth would help."
    )


@dataclass(frozen=True, eq=False)
class LocalFitter:
    """``rule`` holds LAGR's grid of alpha, its gamma and its number of alphas. Without one the fits are unpenalised."""

    model: LocalModel
    scaling: Scaling
    y_centre: float
    y_scale: float
    rule: Any
    tol: float
    rows_per_weight: float

    @classmethod
    def of(cls, settings: Settings, data: Training, loss: Loss, rule: Any = None) -> tuple[Self, pd.DataFrame | None]:
        """Standardise, and choose the bandwidth. The table has the candidates for it."""
        if data.formula.varying and len(data.formula.varying) < len(data.formula.terms):
            raise ValueError("formula has a vary(), but in a geographically weighted model every effect may vary.")
        if settings.degree not in (0, 1):
            raise ValueError(f"degree must be 0 or 1, got {settings.degree!r}.")
        ((axes, coords),), weights = data.places.items(), data.weights
        if (width := (data.covariates.shape[1] + 1) * (1 + settings.degree * coords.shape[1])) > MOST_COEFFICIENTS:
            raise ValueError(f"Each window would have {width:,} coefficients; the limit is {MOST_COEFFICIENTS}.")
        sites, x = Sites(coords, data.is_lonlat(axes.names, settings.lonlat)), dense(data.covariates)
        for doubt in data.coordinate_warnings(axes.names, coords, sites.lonlat) if settings.checker else ():
            settings.warn(doubt)
        has_intercept, scales_y = data.schema.has_intercept, settings.standardize and not loss.is_paired
        scaling, unit = (
            Scaling.learn(x, weights, settings.standardize, has_intercept),
            sites.extent if settings.standardize else 1.0,
        )
        y_centre = weighted_quantile(data.y, 0.5, weights) if scales_y and has_intercept else 0.0
        y_scale = robust_scale(data.y, weights) if scales_y else 1.0
        name, grid = bandwidth_grid(settings, len(sites))
        bandwidth = Bandwidth(name, 0.0, check_option("kernel", settings.kernel, DISTANCE_KERNELS))
        x = data.with_intercept(scaling.standardised(x))
        model = LocalModel(x, data.y - y_centre, weights, sites, unit, settings.degree, loss, bandwidth)
        settings.warn(collinearity(ColumnSpace(x), data.schema.column_names))
        with progress_bar("Choosing the bandwidth", settings.verbose) as progress:
            model, results = choose_bandwidth(model, grid, settings.n_jobs, progress)
        return cls(model, scaling, y_centre, y_scale, rule, settings.tol, data.weighting.rows_per_weight), results

    def reweighted(self, multipliers: Array, tol: float) -> Self:
        return replace(self, model=replace(self.model, weights=self.model.weights * multipliers), tol=tol)

    def in_user_units(self, coefs: Array) -> Array:
        slopes = coefs[:, 1:] / self.scaling.scale
        return np.column_stack([coefs[:, 0] + self.y_centre - slopes @ self.scaling.centre, slopes])

    def gradients(self, slopes: Array) -> Array:
        """From standardised slopes by site, direction and column to the user's units.

        Each site gets one row, which runs through the directions of the first effect, then of the second, and so on.
        """
        own = slopes[:, :, 1:] / self.scaling.scale
        intercept = slopes[:, :, 0] - own @ self.scaling.centre
        return np.dstack([intercept, own]).transpose(0, 2, 1).reshape(len(slopes), -1) / self.model.unit

    def fit_sites(self, settings: Settings) -> SiteFits:
        solver = settings.solver, settings.tol, settings.max_iter
        return self._fit_points(self.model.sites.points, 0, solver, settings.options)

    def effects_at(self, coords: Array, options: Options) -> Array:
        found, of_row = self._fit_places(coords, options)
        return self.in_user_units(found.coefs[of_row])

    def gradients_at(self, coords: Array, options: Options) -> Array:
        found, of_row = self._fit_places(coords, options)
        return self.gradients(found.slopes[of_row])

    def _fit_places(self, coords: Array, options: Options) -> tuple[SiteFits, Array]:
        """A fit of their own at places that are no sites. Its window is widened if it would be singular."""
        places = Sites(coords, self.model.sites.lonlat)
        found = self._fit_points(places.points, self.model.width + 1, ("auto", self.tol, None), options)
        warn_unless_certified(found.certificate, found.solver)
        if note := unbounded_windows(found.unbounded):
            warnings.warn(note, UserWarning, stacklevel=6)
        return found, places.of_row

    def whole_problem(self, alphas: Array) -> Problem:
        batch, order = self.model.whole()
        return self._lasso(batch).problem(alphas[order]) if self.rule else batch.problem

    def _lasso(self, batch: Batch) -> SiteLasso:
        return SiteLasso(batch, self.rule[1], self.y_scale, self.rows_per_weight)

    def _fit_points(self, points: Array, least: int, solver: tuple[Any, ...], options: Options) -> SiteFits:
        with progress_bar("Fitting the sites", options.verbose) as progress:
            work = partial(self._fit_batch, solver)
            found, back = self.model.each_batch(work, points, options.n_jobs, progress, least=least)
        *by_site, certificates, solvers, steps = zip(*found, strict=True)
        coefs, slopes, alphas, idle, unbounded = (np.concatenate(part)[back] for part in by_site)
        return SiteFits(coefs, slopes, alphas, idle, unbounded, Certificate.total(certificates), solvers[0], max(steps))

    def _fit_batch(self, solver: tuple[Any, ...], batch: Batch) -> SiteFits:
        problem, alphas = batch.problem, np.zeros(batch.design.n_sites)
        if self.rule:
            (grid, _, n_alphas), lasso = self.rule, self._lasso(batch)
            alphas = alphas + grid[0] if grid is not None and len(grid) == 1 else lasso.choose(grid, n_alphas)
            problem = lasso.problem(alphas)
        found = PathSolver(*solver).solve(problem)
        zeta = found.coefs[LOCAL].reshape(batch.design.layout)
        lost = runaway(problem, found.coefs)
        unbounded = batch.sums(1 * lost.rows) > 0 if lost else np.zeros(len(alphas), dtype=bool)
        by_site = zeta[:, 0], zeta[:, 1:], alphas, batch.idle_columns(), unbounded
        return SiteFits(*by_site, found.certificate, found.solver, found.n_iter)

    def export(self) -> dict[str, Any]:
        """The training rows go along, since a new site gets a fit of its own."""
        rows = {"x": self.model.x, "y": self.model.y, "weights": self.model.weights}
        if isinstance(loss := self.model.loss, Family):
            rows |= {"observed": loss.observed, "trials": loss.trials}
        scaling = [self.scaling.centre, self.scaling.scale, self.y_centre, self.y_scale]
        return {
            "rows": rows,
            "scaling": scaling,
            "rule": self.rule,
            "tol": self.tol,
            "rows_per_weight": self.rows_per_weight,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], windows: dict[str, Any], sites: Sites, loss: Loss) -> Self:
        if {len(values) for values in state["rows"].values()} != {len(sites.of_row)}:
            raise IndexError("the training rows differ in number")
        windows, (centre, scale, y_centre, y_scale) = (
            windows | {"bandwidth": Bandwidth(*windows["bandwidth"])},
            state["scaling"],
        )
        rows = dict(state["rows"])
        loss = loss.at(rows.pop("observed"), rows.pop("trials")) if isinstance(loss, Family) else loss
        model = LocalModel(**rows, sites=sites, loss=loss, **windows)
        rest = state["rule"], state["tol"], state["rows_per_weight"]
        return cls(model, Scaling(centre, scale), y_centre, y_scale, *rest)
