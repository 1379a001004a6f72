"""What the geographically weighted estimators share."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_grid, check_option, listing
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.local.bandwidths import choose_bandwidth
from svcqr_cvx.estimators.local.declaration import MOST_COEFFICIENTS, Batch, LocalModel
from svcqr_cvx.estimators.placed import PlacedRegressor
from svcqr_cvx.estimators.scaling import Scaling, collinearity, robust_scale, weighted_quantile, with_intercept
from svcqr_cvx.geometry.neighbourhoods import DISTANCE_KERNELS, Bandwidth
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.io.table import Table
from svcqr_cvx.linalg.column_space import ColumnSpace, dense
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Certificate
from svcqr_cvx.report.lines import tuning_panels
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.solving import solve, warn_unless_certified
from svcqr_cvx.tuning.parallel import progress_bar

RULES = ("bandwidth", "n_neighbors", "neighbor_fraction")


class SiteFits(NamedTuple):
    """By site: the level of each column, the penalty's level, and whether each column is constant in the window."""

    levels: Array
    alphas: Array
    idle: Array
    certificate: Certificate
    solver: str
    n_iter: int


class LocalRegressor(PlacedRegressor):
    _joins_quantiles = False
    kernel: str
    bandwidth: Any
    n_neighbors: Any
    neighbor_fraction: Any
    degree: int
    bandwidth_results_: pd.DataFrame | None
    _site_levels: Array | None
    """The standardised effects at each site, or None in a fit that is only to predict elsewhere."""

    def _fit_batch(self, batch: Batch, solver: tuple[str, float, int | None]) -> SiteFits:
        """For a model whose sites are separate problems."""
        raise NotImplementedError

    def _whole_problem(self) -> Problem:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        """Separate fits are solved a batch at a time, so their one problem is put together only when asked for."""
        if name not in ("problem_", "solution_") or "_model" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self.__dict__[name] = self._whole_problem() if name == "problem_" else solve(self.problem_, tol=self.tol)
        return vars(self)[name]

    def _prepare(self, data: Training, loss: Loss) -> LocalModel:
        """Standardise, and choose the bandwidth."""
        for name in ("problem_", "solution_", "_model"):
            self.__dict__.pop(name, None)
        if data.formula.varying and len(data.formula.varying) < len(data.formula.terms):
            raise ValueError("formula has a vary(), but in a geographically weighted model every effect may vary.")
        if self.degree not in (0, 1):
            raise ValueError(f"degree must be 0 or 1, got {self.degree!r}.")
        sites, x, weights = Sites(*self._coordinates(data)), dense(data.covariates), data.weights
        self._sites, self._loss, self._scaling = sites, loss, Scaling.learn(x, weights, self.standardize)
        self._y_centre, self._y_scale, unit = 0.0, 1.0, 1.0
        if self.standardize:
            self._y_centre, self._y_scale = weighted_quantile(data.y, 0.5, weights), robust_scale(data.y, weights)
            unit = sites.extent()
        rule, grid = self._bandwidth_grid(len(sites))
        bandwidth = Bandwidth(rule, 0.0, check_option("kernel", self.kernel, DISTANCE_KERNELS))
        model = LocalModel(
            with_intercept(self._scaling.apply(x)),
            data.y - self._y_centre,
            weights,
            sites,
            unit,
            self.degree,
            loss,
            bandwidth,
        )
        if model.width > MOST_COEFFICIENTS:
            raise ValueError(f"Each window would have {model.width:,} coefficients; the limit is {MOST_COEFFICIENTS}.")
        self._warn(collinearity(ColumnSpace(model.x), self._effect_names))
        with progress_bar("Choosing the bandwidth", self.verbose) as progress:
            self._model, self.bandwidth_results_ = choose_bandwidth(model, grid, self.n_jobs, progress)
        self._keep_bandwidth()
        return self._model

    def _keep_bandwidth(self) -> None:
        rule, value, _ = self._model.bandwidth
        self.bandwidth_, self.n_neighbors_, self.neighbor_fraction_ = (
            value if rule == name else None for name in RULES
        )

    def _bandwidth_grid(self, n_sites: int) -> tuple[str, Array | None]:
        given = [name for name in RULES if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"Give only one of {listing(given)}: each of them sets the size of the windows.")
        if not given or (
            given == ["bandwidth"]
            and isinstance(self.bandwidth, str)
            and check_option("bandwidth", self.bandwidth, ["auto"])
        ):
            return (*given, "n_neighbors")[0], None
        (rule,), value = given, getattr(self, given[0])
        grid = check_grid(rule, value)
        assert grid is not None
        if rule == "n_neighbors":
            grid = np.array([check_count(rule, k, 2) for k in np.unique(value)[::-1].tolist()])
            if grid[-1] > n_sites and len(grid) == 1 and not self._quiet:
                raise ValueError(f"n_neighbors={value}, but there are only {n_sites} distinct sites.")
            return rule, np.unique(np.minimum(grid, n_sites))[::-1]
        if not grid.all() or (rule == "neighbor_fraction" and grid[0] >= 1):
            raise ValueError(f"{rule} must be positive{' and below 1' * (rule != 'bandwidth')}, got {value!r}.")
        return rule, grid

    def _fit_points(self, points: Array, least: int, solver: tuple[str, float, int | None]) -> SiteFits:
        with progress_bar("Fitting the sites", self.verbose) as progress:
            found, back = self._model.each_batch(
                partial(self._fit_batch, solver=solver), points, self.n_jobs, progress, least=least
            )
        levels, alphas, idle, certificates, solvers, steps = zip(*found, strict=True)
        certificate = Certificate.total(certificates)
        warn_unless_certified(certificate, solvers[0])
        by_site = (np.concatenate(part)[back] for part in (levels, alphas, idle))
        return SiteFits(next(by_site), next(by_site), next(by_site), certificate, solvers[0], max(steps))

    def _fit_separately(self) -> SiteFits:
        fits = self._fit_points(self._sites.points, 0, self._solver_options)
        self._keep_certificate(fits.certificate, fits.solver, fits.n_iter)
        self._warn_if_idle(fits.idle)
        self._keep_levels(fits.levels, np.asarray(fits.levels.any(axis=0)))
        return fits

    def _warn_if_idle(self, idle: Array) -> None:
        counts = idle.sum(axis=0) * (np.ptp(self._model.x[:, 1:], axis=0) > 0)
        if counts.any():
            named = "; ".join(
                f"{self._encoder.names[j]!r} at {counts[j]:,} of {len(idle):,} sites"
                for j in np.flatnonzero(counts)[:8]
            )
            self._warn(
                f"Some columns are constant in a window, where their effects are not determined: {named}. "
                "A wider bandwidth would help."
            )

    def _keep_levels(self, levels: Array, varies: Array) -> None:
        """An effect that does not vary is its mean over the sites."""
        self._site_levels = np.where(varies, levels, levels.mean(axis=0))
        means = self._in_user_units(self._site_levels).mean(axis=0)
        self.intercept_, self.coef_ = float(means[0]), means[1:]
        self._keep_structure(np.select([varies, levels.any(axis=0)], ["varying", "constant"], "zero")[1:], varies[0])

    def _in_user_units(self, levels: Array) -> Array:
        slopes = levels[:, 1:] / self._scaling.scale
        return np.column_stack([levels[:, 0] + self._y_centre - slopes @ self._scaling.centre, slopes])

    def _levels_at_new(self, coords: Array) -> Array:
        """A fit of their own at places that are no sites. Its window is widened if it would be singular."""
        places = Sites(coords, self._sites.lonlat)
        return self._fit_points(places.points, self._model.width + 1, ("auto", self.tol, None)).levels[places.of_row]

    def _effects_at_coords(self, coords: Array) -> Array:
        distance, site = self._sites.tree.query(embed(coords, self._sites.lonlat))
        levels = (
            np.empty((len(coords), self._model.x.shape[1])) if self._site_levels is None else self._site_levels[site]
        )
        if (new := (distance > 0) | (self._site_levels is None)).any():
            levels[new] = self._levels_at_new(coords[new])
        return self._in_user_units(levels)

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        effects = self._effects_at_coords(table.numbers(self._roles["coords"]))
        return effects[:, 0] + np.einsum("ij,ij->i", dense(covariates), effects[:, 1:])

    def _fit_for_prediction(self, data: Training) -> None:
        self._prepare(data, self._chosen_loss())
        self._site_levels = None

    def _chosen_loss(self) -> Loss:
        raise NotImplementedError

    def _resampled(self, multipliers: Array) -> Self:
        twin = self._twin()
        twin._model = replace(self._model, weights=self._model.weights * multipliers)
        twin._fit_separately()
        return twin

    def _frozen(self) -> dict[str, Any]:
        return super()._frozen() | {name: getattr(self, f"{name}_") for name in RULES}

    def _window_facts(self) -> dict[str, str]:
        rule, value, kernel = self._model.bandwidth
        text = f"local {'linear' if self._model.degree else 'constant'}, {kernel} kernel, {rule} {value:.4g}"
        if self.bandwidth_results_ is not None:
            text += f"; leave-one-out loss {self.bandwidth_results_['loss'].min():.4g}"
        return {"Rows": f"{self._n_rows:,} at {len(self._sites):,} sites", "Windows": text}

    def _tuning_panels(self) -> list[Panel]:
        widths = [] if self.bandwidth_results_ is None else tuning_panels(self.bandwidth_results_, RULES)
        return widths + super()._tuning_panels()

    def _export(self) -> dict[str, Any]:
        """The training rows go along, since a new site gets a fit of its own."""
        model, results = self._model, self.bandwidth_results_
        return super()._export() | {
            "rows": {"x": model.x, "y": model.y, "weights": model.weights},
            "windows": {"unit": model.unit, "degree": model.degree, "bandwidth": list(model.bandwidth)},
            "scaling": [self._scaling.centre, self._scaling.scale, self._y_centre, self._y_scale],
            "site_levels": self._site_levels,
            "bandwidth_results": None if results is None else results.to_dict("list"),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        windows = state["windows"] | {"bandwidth": Bandwidth(*state["windows"]["bandwidth"])}
        self._model = LocalModel(**state["rows"], sites=self._sites, loss=self._loss, **windows)
        if {len(values) for values in state["rows"].values()} != {len(self._sites.of_row)}:
            raise IndexError("the training rows differ in number")
        self._scaling, (self._y_centre, self._y_scale) = Scaling(*state["scaling"][:2]), state["scaling"][2:]
        self._site_levels = state["site_levels"]
        self.bandwidth_results_ = state["bandwidth_results"] and pd.DataFrame(state["bandwidth_results"])
        self._keep_bandwidth()
