"""The methods that every estimator has. Each works on one level, or on the several of a list of quantiles."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_quantile, check_weights
from svcqr_cvx.estimators.levels import Levelled
from svcqr_cvx.estimators.losses import judging_loss
from svcqr_cvx.estimators.uncertainty import Bands
from svcqr_cvx.inference.sandwich import NoInterval
from svcqr_cvx.io.archive import write_archive
from svcqr_cvx.io.files import check_new_file
from svcqr_cvx.report.panels import draw_panels
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.solving import check_solver_options
from svcqr_cvx.tuning.parallel import serial_blas


class CertifiedRegressor(RegressorMixin, Levelled):
    @classmethod
    def from_formula(cls, formula: str, **params: Any) -> Self:
        """An estimator whose ``fit(data)`` takes response and covariates from a formula.

        ``"log(price) ~ baths + C(wall) + vary(age)"`` gives ``baths`` a constant effect, ``wall`` one for each
        level, and ``age`` one that may vary. Other parameters are those of the class.
        """
        return cls(formula=formula, **params)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Tune whatever was left open, solve, and certify.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or sparse matrix
            Text and category columns become indicators of their levels.
        y : array of shape (n_samples,)
            Left out when there is a formula.
        sample_weight : array of shape (n_samples,), optional
            Multiplies each row's loss. Rows of weight zero are dropped.
        """
        # A fit that fails must not leave parts of itself mixed with an earlier one.
        before = self.__dict__
        self.__dict__ = {name: value for name, value in before.items() if not name.endswith("_")}
        try:
            check_solver_options(self.solver, self.tol, self.max_iter)
            check_flag("standardize", self.standardize)
            with serial_blas():
                data = self._read_training(X, y, sample_weight)
                self._data, self._known, self._n_rows = data, {}, len(data.y)
                (self._fit_levels if np.ndim(self.quantile) else self._fit)(data)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def predict(self, X: Any) -> Array:
        """The fitted quantile or mean of each row, on the scale of the response (after a formula's transform).

        For a list of quantiles there is a column for each. Every row is sorted, so they never cross.
        """
        table, parts = self._read_new(X), self._parts
        if not len(table):
            return np.empty((0, len(parts)) if self._has_levels else 0)
        with serial_blas():
            covariates = self._encoder.transform(table)
            fits = [part._predict(table, covariates) for part in parts]
        return np.sort(np.column_stack(fits), axis=1) if self._has_levels else fits[0]

    def predict_interval(self, X: Any, coverage: float = 0.9) -> Array:
        """Two columns between which a new response falls with probability ``coverage``.

        The model is refitted at the two outer quantiles, and the interval between them is widened or narrowed until
        it covers that share of held-out rows. The first call for a coverage takes twelve fits.
        """
        table, middle = self._read_new(X), min(self._parts, key=lambda part: abs(part.quantile - 0.5))
        with serial_blas():
            return middle._interval(table, self._encoder.transform(table), check_quantile(coverage, "coverage"))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the mean of the model's own loss, so that higher is better.

        A smoothed loss is scored as the check loss that it stands for, so that bandwidths can be compared.
        """
        table = self._read_new(X)
        response = self._read_response(table, y if y is not None else self._response)
        weights, fits = (
            check_weights("sample_weight", sample_weight, len(table)),
            self.predict(X).reshape(len(table), -1),
        )
        losses = [judging_loss(part._loss).value(response - fit) for part, fit in zip(self._parts, fits.T, strict=True)]
        return -float(np.average(np.mean(losses, axis=0), weights=weights))

    def coef_at(self, points: Any) -> pd.DataFrame:
        """Every effect at each point: one row per point, one column per effect.

        Parameters
        ----------
        points : DataFrame or array
            Coordinates, times or values of the covariates, whichever the effects vary over; or rows like those of X.
        """
        with serial_blas():
            return self._by_level([part._effects_at(points) for part in self._parts], 1)

    def standard_errors(
        self, errors: str | None = None, level: float = 0.95, n_boot: int | None = None
    ) -> pd.DataFrame:
        """Estimate, standard error, p-value and interval of each effect, or a ValueError that says why there are none.

        Parameters
        ----------
        errors : str, optional
            One of the methods that the estimator lists. By default its sandwich, or else the bootstrap.
        level : float
        n_boot : int, optional
            The draws of a bootstrap: 100, or as many as last time.
        """
        errors = errors or next(name for name in self._error_methods if name != "none")
        try:
            found = [part._errors(errors, n_boot) for part in self._parts]
        except NoInterval as reason:
            raise NoInterval(f"There are no standard errors: {reason}.") from None
        if not all(found):
            raise ValueError("errors='none' gives no standard errors.")
        return self._by_level([part._error_table(e, level) for part, e in zip(self._parts, found, strict=True) if e], 0)

    def bands(self, points: Any = None, level: float = 0.95, n_boot: int | None = None) -> Bands:
        """Pointwise bootstrap bands for the varying effects, as the frames ``estimate``, ``lower`` and ``upper``.

        They show how the fit varies from sample to sample at the chosen penalties, and not its bias.

        Parameters
        ----------
        points : as for :meth:`coef_at`, optional
            By default the points that :meth:`plot` draws.
        level : float
        n_boot : int, optional
            100 draws, or as many as last time.
        """
        margin = self._by_level([part._margins(points, level, n_boot) for part in self._parts], 1)
        fits = [part._effects_at(part._places() if points is None else points) for part in self._parts]
        estimate = self._by_level(fits, 1)[margin.columns]
        return Bands(estimate, estimate - margin, estimate + margin)

    def diagnostics(self, held_out: bool = False) -> pd.Series:
        """Pseudo-R², the share of rows below the fit and, where there are sites, Moran's I of the residuals.

        With ``held_out``, each row's residual comes from a refit that did not see it.
        """
        return self._by_level([pd.Series(part._diagnostics(held_out), dtype=float) for part in self._parts], 0)

    def summary(self, errors: str | None = None, level: float = 0.95, n_boot: int | None = None) -> Summary:
        """The structure table with standard errors, diagnostics and the certificate. Print it, or read its ``table``.

        The arguments are those of :meth:`standard_errors`, but no bootstrap runs unless it is named.
        ``errors="none"`` leaves standard errors out.
        """
        found = [part._summary(errors, level, n_boot) for part in self._parts]
        if not self._has_levels:
            return found[0]
        facts = {name: found[0].facts[name] for name in ("Rows", "Solver")}
        for part, summary in zip(self._parts, found, strict=True):
            facts |= {f"{name} at {part.quantile:g}": text for name, text in summary.facts.items() if name not in facts}
        title = (
            f"{self._levels_title()}, fitted {'jointly without crossing' if self._joins_quantiles else 'separately'}"
        )
        notes = tuple(dict.fromkeys(note for summary in found for note in summary.notes))
        table = self._by_level([summary.table for summary in found], 0)
        return replace(found[0], title=title, facts=facts, table=table, certificate=self.certificate_, notes=notes)

    def plot(self, kind: str | None = None, effects: Any = None, bands: bool = False) -> Any:
        """Draw the fit, and return the matplotlib figure.

        Parameters
        ----------
        kind : str, optional
            One of the kinds that the estimator lists, ``"coefficient"`` or ``"tuning"``. By default the first.
        effects : str or list of str, optional
            By default those that vary.
        bands : bool
            Add 95% bootstrap bands to curves. Maps keep their colour only where the band excludes zero.
        """
        if not self._has_levels:
            return draw_panels(self._title(), self._picture(kind, effects, bands))
        if effects is None and (kind or self._plots[0]) in ("effect", "deviation", "selection"):
            effects = list(dict.fromkeys(name for part in self._parts for name in part._drawn_names())) or None
        pictures, labels = (
            [p._picture(kind, effects, bands) for p in self._parts],
            [f"τ = {p.quantile:g}" for p in self._parts],
        )
        panels = [panel for alike in zip(*pictures, strict=False) for panel in alike[0].beside(alike, labels)]
        return draw_panels(self._levels_title(), panels)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the fit to a file that :func:`svcqr_cvx.load` reads.

        Whatever errors, bands and intervals were asked for go with it. ``problem_`` and ``solution_`` stay behind.
        """
        check_new_file(Path(path), overwrite, "overwrite=True")
        self.summary()
        write_archive(Path(path), {"estimator": type(self).__name__, "params": self._export_params(), **self._state()})

    def _state(self) -> dict[str, Any]:
        if self._has_levels:
            return self._export_shared() | {"parts": [{"quantile": p.quantile, **p._state()} for p in self._parts]}
        known = {
            k: v | {"models": [m._state() for m in v["models"]]} if _has_models(v) else v
            for k, v in self._known.items()
        }
        return self._export_shared() | self._export() | {"known": known}

    def _revived(self, state: dict[str, Any]) -> Self:
        """A copy of this estimator with a saved state."""
        model = copy.copy(self)
        model.quantile = state.get("quantile", self.quantile)
        model._restore_shared(state)
        if "parts" in state:
            model.estimators_ = [self._revived(part) for part in state["parts"]]
            return model
        model._restore(state)
        model._known = state["known"]
        for value in filter(_has_models, model._known.values()):
            value["models"] = [self._revived(end) for end in value["models"]]
        return model

    def __sklearn_is_fitted__(self) -> bool:
        return "certificate_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        tags.regressor_tags.poor_score = True  # scikit-learn's checks take score() for R², and ours is minus a loss
        return tags


def _has_models(known: Any) -> bool:
    return isinstance(known, dict) and "models" in known
