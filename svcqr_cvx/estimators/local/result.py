"""The result of a geographically weighted model, whose effects are fields of its values at the sites."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_grid
from svcqr_cvx.drawing.lines import tuning_curves
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.estimators.local.bandwidths import RULES
from svcqr_cvx.estimators.local.declaration import LOCAL
from svcqr_cvx.estimators.local.sites import LocalFitter, unbounded_windows
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.io.training import Axes, Places, Training
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.results.fit import Fit, Method, Source
from svcqr_cvx.results.solved import fit_from
from svcqr_cvx.solving import solve
from svcqr_cvx.terms.bases import Basis, FieldBasis
from svcqr_cvx.terms.estimates import Estimates, FittedFunction, classify
from svcqr_cvx.terms.kinds import Surface
from svcqr_cvx.terms.legend import Legend, legend, part, places_of
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.tuning.settings import Options, Settings

GRADIENTS = "gradients"
"""The key of a fit's details that holds them, by site and in the user's units."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalFit(Fit):
    """With a ``fitter``, a new site gets a fit of its own. Without, its effects are interpolated.

    ``windows`` are those of the training rows, which a loaded fit lacks.
    """

    fitter: LocalFitter | None = None
    windows: LocalFitter | None = None

    @property
    def bandwidth_results(self) -> pd.DataFrame | None:
        return self.details["bandwidth_results"] and pd.DataFrame(self.details["bandwidth_results"])

    @property
    def searches(self) -> list[pd.DataFrame]:
        return ([] if self.bandwidth_results is None else [self.bandwidth_results]) + super().searches

    def tuning_panels(self) -> list[Panel]:
        widths = [] if self.bandwidth_results is None else tuning_curves(self.bandwidth_results, RULES)
        return widths + super().tuning_panels()

    def effects(self, places: Places, index: pd.Index | None = None) -> pd.DataFrame:
        effects, (coords,) = super().effects(places, index), places.values()
        if self.fitter and len(coords) and (new := self.is_new(coords)).any():
            effects.iloc[new] = self.fitter.effects_at(coords[new], self.options)
        return effects

    def is_new(self, coords: Array) -> Array:
        """Which of these places are not among the training sites."""
        assert self.sites is not None
        return self.sites.tree.query(embed(coords, self.sites.lonlat))[0] > 0

    def predict(self, places: Places, covariates: Matrix) -> Array:
        return _fit_of(self.effects(places).to_numpy(), covariates)

    def export(self) -> dict[str, Any]:
        own = {"sites": self.fitter.export()} if self.fitter else {}
        return super().export() | {"details": {**self.details, **own}}

    @classmethod
    def restore(cls, state: dict[str, Any], method: Method, names: tuple[str, ...]) -> Self:
        fit: Any = super().restore(state, method, names)
        if (own := fit.details.get("sites")) is None:
            return fit
        return replace(fit, fitter=LocalFitter.restore(own, fit.details["windows"], fit.sites, fit.loss))


@dataclass(frozen=True, eq=False)
class Separate(Source):
    """The source of separate fits. They are solved in batches, so their one problem is made only when asked for."""

    fitter: LocalFitter
    alphas: Array

    @cached_property
    def problem(self) -> Problem:
        return self.fitter.whole_problem(self.alphas)

    @cached_property
    def solution(self) -> Solution:
        return solve(self.problem, tol=self.settings.tol)

    def reweighted(self, fit: LocalFit, multipliers: Array) -> Fit:
        settings = self.settings.for_refit()
        return fit_separately(settings, self.data, self.fitter.reweighted(multipliers, settings.tol), None)

    def predict_held_out(self, train: Array, test: Array, unseen: Any = (), **changes: Any) -> Array:
        """The training sites need no fit."""
        settings, held, loss = (
            self.settings.for_refit(**changes),
            self.data.take(test),
            self.fitter.model.loss.take(train),
        )
        loss = replace(loss, quantile=settings.quantile) if changes else loss  # type: ignore[type-var]
        rule = self.fitter.rule and (check_grid("alpha", settings.alpha), *self.fitter.rule[1:])
        fitter = LocalFitter.of(settings, self.data.take(train), loss, rule)[0]
        return _fit_of(fitter.effects_at(held.places[held.axes[0]], Options(1)), held.covariates)


def fit_separately(settings: Settings, data: Training, fitter: LocalFitter, widths: pd.DataFrame | None) -> Fit:
    found, (settings, shown) = fitter.fit_sites(settings), presentation(settings, data, fitter, widths)
    warn_if_idle(settings, data, fitter, found.idle)
    if note := unbounded_windows(found.unbounded):
        settings.warn(shown["details"].setdefault("note", note))
    if fitter.model.degree:
        shown["details"][GRADIENTS] = fitter.gradients(found.slopes)
    estimates = site_estimates(data.schema.effect_names, fitter, shown["canvas"], found.coefs, found.coefs.any(axis=0))
    is_chosen = fitter.rule and (fitter.rule[0] is None or len(fitter.rule[0]) > 1)
    levels = {"alpha": found.alphas if is_chosen else float(found.alphas[0])}
    source = Separate(data, settings, fitter, found.alphas, **about_windows(data, fitter))
    return fit_from(LocalFit, source, estimates, found, levels=levels, fitter=fitter, **shown)


def presentation(
    settings: Settings, data: Training, fitter: LocalFitter, widths: pd.DataFrame | None
) -> tuple[Settings, dict[str, Any]]:
    """The settings with the bandwidth that was chosen, and the fields of a fit that describe its windows."""
    model, ((axes, coords),) = fitter.model, data.places.items()
    canvas = FieldBasis(axes, coords, model.sites.lonlat)
    canvas.sites = model.sites
    windows = {"unit": model.unit, "degree": model.degree, "bandwidth": list(model.bandwidth)}
    details = {"windows": windows, "bandwidth_results": None if widths is None else widths.to_dict("list")}
    shown = {"loss": model.loss, "details": details, "canvas": canvas, "places": {axes: model.sites.coords}}
    shown["windows"] = fitter
    return settings.changed(**dict.fromkeys(RULES) | {model.bandwidth.rule: model.bandwidth.value}), shown


def about_windows(data: Training, fitter: LocalFitter) -> dict[str, Any]:
    """The fields of a source that say what may vary, which is every effect, and what the coefficients mean."""
    surface, (axes,) = Surface(None, lonlat=fitter.model.sites.lonlat), data.axes
    functions = (Piece(name, surface, (j,), (), axes, name) for j, name in enumerate(data.schema.effect_names))
    return {"functions": tuple(functions), "legend": partial(_legend, data, fitter)}


def slope_names(axes: Axes, sites: Sites) -> list[str]:
    return ["east", "north"] if sites.lonlat else list(axes.names)


def _legend(data: Training, fitter: LocalFitter) -> Legend:
    model, names, (axes,) = fitter.model, data.schema.effect_names, data.axes
    order, sites = model.order, model.sites
    positions = np.arange(len(sites) * model.width).reshape(len(sites), -1)[np.argsort(order)]
    parts = [part(LOCAL, name, j, positions[:, j], 0) for j, name in enumerate(names)]
    slopes = slope_names(axes, sites) * model.degree
    own = [*names, *(f"{name}:{axis}" for axis in slopes for name in names)]
    basis = FieldBasis(axes, sites.coords, sites.lonlat)
    places = {name: np.repeat(values[order], model.width) for name, values in places_of(basis).items()}
    entries = {LOCAL: {"effect": np.tile(own, len(sites))} | places}
    found = legend(data, fitter.scaling, fitter.y_centre, [basis], parts, entries)
    return found | {"windows_by_row": positions[sites.of_row]}


def site_estimates(names: tuple[str, ...], fitter: LocalFitter, canvas: Basis, coefs: Array, varies: Any) -> Estimates:
    """From standardised coefficients by site. An effect that does not vary is its mean over the sites."""
    effects = fitter.in_user_units(np.where(varies, coefs, coefs.mean(axis=0)))
    moves = np.r_[True, varies[1:]]  # in the user's units, the intercept moves with the other effects
    functions = tuple(
        FittedFunction(names[j], canvas, j, names[j], effects[:, j]) for j in np.flatnonzero(moves).tolist()
    )
    structure, drawn = classify(varies, np.asarray(coefs.any(axis=0))), tuple(names[j] for j in np.flatnonzero(varies))
    return Estimates(names, np.where(moves, 0.0, effects[0]), functions, effects.mean(axis=0), structure, names, drawn)


def warn_if_idle(settings: Settings, data: Training, fitter: LocalFitter, idle: Array) -> None:
    counts, names = (
        idle.sum(axis=0) * (np.ptp(fitter.model.x[:, 1:], axis=0) > 0) * data.schema.has_intercept,
        data.schema.encoder.names,
    )
    if named := "; ".join(f"{names[j]!r} at {counts[j]:,} of {len(idle):,} sites" for j in np.flatnonzero(counts)[:8]):
        settings.warn(
            f"Some columns are constant in a window, where their effects are not determined: {named}. "
            "A wider bandwidth would help."
        )


def _fit_of(effects: Array, covariates: Matrix) -> Array:
    return effects[:, 0] + np.einsum("ij,ij->i", dense(covariates), effects[:, 1:])
