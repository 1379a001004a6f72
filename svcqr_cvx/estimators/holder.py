"""How an estimator holds its result: as fitted attributes, and as the way to read new rows."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.io.responses import offset_of
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Places
from svcqr_cvx.results.fit import Method
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.tuning.settings import Options, Settings


class FitHolder(BaseEstimator):
    """All that an estimator learns is in ``_fitted``. Its public methods reach that through ``_fits``."""

    _method: ClassVar[Method]
    intercept_: Any

    @property
    def problem_(self) -> Any:
        """The declaration that was solved."""
        if (problem := self._solved("problem", 0)).legend is None:
            legends = {f"{fit.quantile:g}": fit.source.legend() for fit in self._fits.each}
            problem.legend = {"quantiles": legends} if self._fits.joint else legends.popitem()[1]
        return problem

    @property
    def solution_(self) -> Any:
        """The solution of ``problem_``."""
        return self._solved("solution", 1)

    def _solved(self, name: str, position: int) -> Any:
        fits = self._fits
        if not fits.joint and (fits.listed or fits.first.source is None):
            raise AttributeError(f"A loaded fit has no {name}_, and nor have separate fits at several quantiles.")
        return fits.joint[position] if fits.joint else getattr(fits.first.source, name)

    def _settings(self) -> Settings:
        return Settings(self.get_params(deep=False) | {"method": self._method})

    @property
    def _fits(self) -> Fits:
        """The result, to be worked on with ``n_jobs`` and its like as they are set now."""
        check_is_fitted(self)
        options = Options(*(getattr(self, name) for name in Options._fields))
        if options != self._fitted.first.options:
            return replace(self._fitted, each=tuple(replace(fit, options=options) for fit in self._fitted.each))
        return self._fitted

    def _keep(self, fits: Fits) -> Self:
        """Show a result as the attributes that scikit-learn's users expect."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._fitted, self.n_features_in_ = fits, len(fits.schema.columns)
        if fits.schema.has_names:
            self.feature_names_in_ = np.array(fits.schema.columns, dtype=object)
        self.structure_, self.certificate_, self.objective_ = (
            fits.structure,
            fits.certificate,
            fits.certificate.objective,
        )
        self.solver_, self.n_iter_ = fits.first.solver, max(fit.n_iter for fit in fits.each)
        coef = np.array([fit.coef for fit in fits.each])
        self.intercept_, self.coef_ = (coef[:, 0], coef[:, 1:]) if fits.listed else (float(coef[0, 0]), coef[0, 1:])
        each = [self._attributes(fit) | {"cv_results_": fit.cv_results} for fit in fits.each]
        if fits.listed:
            params = [self.get_params(deep=False) | {"quantile": fit.quantile} for fit in fits.each]
            pairs = zip(params, fits.each, strict=True)
            self.estimators_ = [
                type(self)(**own)._keep(Fits(fits.schema, (fit,), outlines=fits.outlines)) for own, fit in pairs
            ]
            each = [{name: _by_quantile([own[name] for own in each]) for name in each[0]}]
        self.__dict__.update(each[0])
        return self

    def _attributes(self, fit: Any) -> dict[str, Any]:
        """The fitted attributes that are the method's own."""
        return {f"{name}_": level for name, level in fit.levels.items()}

    def _new_rows(self, X: Any) -> Table:
        return self._fits.schema.new_rows(X, type(self).__name__)

    def _encoded(self, table: Table) -> tuple[Places, Matrix, Array]:
        """With the offset."""
        fits = self._fitted
        covariates, offset = fits.schema.encoder.transform(table), offset_of(table, fits.schema.offsets)
        return {axes: axes.read(table, covariates) for axes in fits.first.axes}, covariates, offset

    def _points(self, points: Any) -> tuple[Places, pd.Index]:
        """What :meth:`coef_at` was given, and its labels."""
        fits = self._fitted
        if not fits.schema.placing:
            raise ValueError(f"The effects of a {type(self).__name__} do not vary: they are in coef_.")
        table = fits.schema.new_points(points)
        return {axes: axes.read(table) for axes in fits.first.axes_among(table.names)}, table.labels

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)


def _by_quantile(values: list[Any]) -> Any:
    """Numbers become an array, as the intercepts do."""
    return np.array(values) if all(map(np.isscalar, values)) else values
