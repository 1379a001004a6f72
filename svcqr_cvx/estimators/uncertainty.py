"""Standard errors, bands, prediction intervals and diagnostics of one fit.

Each is worked out when first asked for, remembered in ``_known``, and saved with the fit.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count, check_option, check_quantile
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.losses import judging_loss
from svcqr_cvx.estimators.single import SingleFit
from svcqr_cvx.inference import conformal
from svcqr_cvx.inference.bootstrap import Bootstrap, reweighted
from svcqr_cvx.inference.diagnostics import fit_measures, spatial_measures
from svcqr_cvx.inference.sandwich import Errors, NoInterval, check_noise
from svcqr_cvx.io.table import Table
from svcqr_cvx.tuning.folds import Split, random_folds
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar, serial_blas

N_BOOT, N_FOLDS = 100, 5


class Bands(NamedTuple):
    """Frames laid out like ``coef_at``, with a column for each varying effect."""

    estimate: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    @property
    def excludes_zero(self) -> pd.DataFrame:
        return (self.lower > 0) | (self.upper < 0)


class Uncertain(SingleFit):
    _error_methods: tuple[str, ...] = ("none", "bootstrap")
    """The first is the default."""
    _known: dict[str, Any]

    def _sandwich(self, data: Training, method: str) -> Errors:
        """The errors of any method that is no bootstrap."""
        raise NotImplementedError

    def _training(self, wanted: str) -> Training:
        if self._data is None:
            raise ValueError(
                f"A loaded fit does not hold its training rows. Ask for {wanted} before saving, or fit again."
            )
        return self._data

    def _remember(self, key: str, wanted: str, work: Callable[[Training], Any]) -> Any:
        """A reason why there is no interval is remembered too."""
        if key not in self._known:
            data = self._training(wanted)
            try:
                with serial_blas():
                    self._known[key] = work(data)
            except NoInterval as reason:
                self._known[key] = str(reason)
        if isinstance(self._known[key], str):
            raise NoInterval(self._known[key])
        return self._known[key]

    def _errors(self, method: str | None, n_boot: int | None) -> Errors | None:
        name = check_option("errors", method or self._error_methods[0], dict.fromkeys([*self._error_methods, "none"]))
        if name == "none":
            return None
        draws = self._draws(f"errors {name}", n_boot) if "bootstrap" in name else 0

        def work(data: Training) -> dict[str, Any]:
            return (self._bootstrap_errors(data, name, draws) if draws else self._sandwich(data, name))._asdict()

        return Errors(**self._remember(f"errors {name} {draws}", f"errors={name!r}", work))

    def _draws(self, prefix: str, n_boot: int | None) -> int:
        """By default as many as last time."""
        earlier = [int(key.split()[-1]) for key in self._known if key.startswith(f"{prefix} ")]
        return check_count("n_boot", (earlier or [N_BOOT])[-1] if n_boot is None else n_boot, minimum=10)

    def _error_table(self, errors: Errors, level: float) -> pd.DataFrame:
        margin = stats.t.ppf((1 + check_quantile(level, "level")) / 2, errors.freedom) * errors.std
        p_values = 2 * stats.t.sf(np.abs(errors.estimate) / np.maximum(errors.std, 1e-150), errors.freedom)
        columns = {"estimate": errors.estimate, "std_error": errors.std, "p_value": p_values}
        table = pd.DataFrame(columns, index=np.array(self._effect_names, dtype=object)[errors.positions])
        return table.assign(lower=errors.estimate - margin, upper=errors.estimate + margin)

    def _residuals(self) -> Array:
        return self._remember(
            "residuals", "residuals", lambda data: data.y - self._predict(data.table, data.covariates)
        )

    def _resampled(self, multipliers: Array) -> Self:
        """The fit with each row's weight multiplied, at the same tuning."""
        twin = copy.copy(self)
        twin._read(reweighted(self.problem_, self.solution_, multipliers))
        return twin

    def _spread(self, data: Training, statistic: Callable[[Any], Array], units: Array, n_boot: int) -> Array:
        check_noise(data.y, self._residuals())
        bootstrap = Bootstrap(partial(_of_resampled, self, statistic), statistic(self), units)
        return bootstrap.spread(n_boot, self.random_state, self.n_jobs, self.verbose)

    def _bootstrap_errors(self, data: Training, method: str, n_boot: int, units: Array | None = None) -> Errors:
        units, positions = (
            self._units(data) if units is None else units,
            np.flatnonzero(np.r_[True, self.structure_ != "zero"]),
        )
        std = self._spread(data, _coefficients, units, n_boot)
        name = f"{method.replace('_', ' ')} of {n_boot} draws, at the chosen penalties"
        return Errors(positions, _coefficients(self)[positions], std[positions], float(units.max()), name)

    def _margins(self, points: Any, level: float, n_boot: int | None) -> pd.DataFrame:
        """The half-widths of pointwise bands at some points, by default at :meth:`_places`."""
        factor, draws = stats.norm.ppf((1 + check_quantile(level, "level")) / 2), self._draws("bands", n_boot)
        places = self._places() if points is None else points
        estimate = self._effects_at(places)[self._drawn_names()]

        def work(data: Training) -> Array:
            statistic = partial(_values_at, places, list(estimate.columns))
            return (
                self._spread(data, statistic, self._units(data), draws) if estimate.size else estimate.to_numpy(float)
            )

        try:
            with serial_blas():
                spread = (
                    self._remember(f"bands {draws}", "bands", work) if points is None else work(self._training("bands"))
                )
        except NoInterval as reason:
            raise NoInterval(f"There are no bands: {reason}.") from None
        return pd.DataFrame(factor * spread, index=estimate.index, columns=estimate.columns)

    def _held_out(self, data: Training, **params: Any) -> Array:
        """Each row's prediction by a refit, at the same tuning, that did not see it."""
        if not (units := self._units(data)).any():
            raise NoInterval("there are too few independent rows to hold any out")
        splits, predictions = random_folds(units, N_FOLDS, self.random_state), np.empty(len(data.y))
        with progress_bar("Refitting on folds", self.verbose) as progress:
            found = parallel_map(partial(_refit, self._twin(**params), data), splits, self.n_jobs, progress)
        for (_, test), values in zip(splits, found, strict=True):
            predictions[test] = values
        return predictions

    def _held_out_residuals(self) -> Array:
        return self._remember("held-out residuals", "held-out diagnostics", lambda data: data.y - self._held_out(data))

    def _fit_for_prediction(self, data: Training) -> None:
        """All of ``_fit`` that ``_predict`` needs."""
        self._fit(data)

    def _at_quantile(self, quantile: float) -> dict[str, Any]:
        """Parameters for another quantile. Noise pulls on a norm as √(τ(1 − τ)) does, so alpha follows that."""
        factor, frozen = np.sqrt(quantile * (1 - quantile) / (self.quantile * (1 - self.quantile))), self._frozen()
        return {"quantile": quantile} | {
            k: factor * v for k, v in frozen.items() if "alpha" in k and isinstance(v, float)
        }

    def _interval(self, table: Table, covariates: Matrix, coverage: float) -> Array:
        wanted = f"predict_interval(coverage={coverage})"
        known = self._remember(f"interval {coverage!r}", wanted, partial(self._calibrate, coverage))
        lower, upper = np.sort([model._predict(table, covariates) for model in known["models"] or [self] * 2], axis=0)
        middle = (lower + upper) / 2
        return np.column_stack(
            [np.minimum(lower - known["margin"], middle), np.maximum(upper + known["margin"], middle)]
        )

    def _calibrate(self, coverage: float, data: Training) -> dict[str, Any]:
        """Conformalised quantile regression. A model of the mean gets an interval of constant width."""
        conformal.check_enough_rows(len(data.y), coverage)
        if not hasattr(self._loss, "quantile"):
            fit = data.y - self._held_out_residuals()
            return {"models": [], "margin": conformal.margin(data.y, fit, fit, data.weights, coverage)}
        ends = [self._at_quantile(quantile) for quantile in ((1 - coverage) / 2, (1 + coverage) / 2)]
        lower, upper = (self._held_out(data, **params) for params in ends)
        models = [self._twin(**params) for params in ends]
        for model in models:
            model._fit(data)
        return {"models": models, "margin": conformal.margin(data.y, lower, upper, data.weights, coverage)}

    def _diagnostics(self, held_out: bool) -> dict[str, float]:
        def work(data: Training) -> dict[str, float]:
            residual = self._held_out_residuals() if held_out else self._residuals()
            measures, sites = fit_measures(data.y, residual, data.weights, judging_loss(self._loss)), self._row_sites()
            return measures | (spatial_measures(residual, data.weights, sites) if sites is not None else {})

        return self._remember(f"diagnostics{' held out' * held_out}", "held-out diagnostics", work)


def _refit(frozen: Uncertain, data: Training, split: Split) -> Array:
    model, held = copy.copy(frozen), data.take(split[1])
    model._fit_for_prediction(data.take(split[0]))
    return model._predict(held.table, held.covariates)


def _of_resampled(model: Uncertain, statistic: Callable[[Any], Array], multipliers: Array) -> Array:
    return statistic(model._resampled(multipliers))


def _coefficients(model: Uncertain) -> Array:
    return np.r_[model.intercept_, model.coef_]


def _values_at(points: Any, names: list[str], model: Uncertain) -> Array:
    return model._effects_at(points)[names].to_numpy()
