"""The summary, the plots and the tables of one fit."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_option
from svcqr_cvx.estimators.uncertainty import Uncertain
from svcqr_cvx.inference.sandwich import NoInterval
from svcqr_cvx.report.lines import Dots, tuning_panels
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.report.summary import Summary

MOST_DOTS = 40
REFIT_NOTE = (
    "They belong to 'refit', the selected model without its selection penalty, and take the selection as given."
)


class Presented(Uncertain):
    def _summary(self, errors: str | None, level: float, n_boot: int | None) -> Summary:
        classes = ["varying" if self._intercept_varies else "constant", *self.structure_]
        table = pd.DataFrame(
            {"structure": classes, "coef": np.r_[self.intercept_, self.coef_]}, index=self._effect_names
        )
        own, columns, notes = self._describe()
        try:
            found = self._errors(errors, n_boot)
        except NoInterval as reason:
            found, notes = None, [*notes, f"No standard errors: {reason}."]
        if found:
            names = ["refit", "std err", "P>|t|", f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"]
            table = table.join(
                self._error_table(found, level).set_axis(names, axis=1).iloc[:, 0 if found.refitted else 1 :]
            )
            notes = [*notes, f"Standard errors: {found.method}.", *[REFIT_NOTE] * found.refitted]
        facts = {"Rows": f"{self._n_rows:,}"} | own | self._tuning_fact()
        facts["Solver"] = f"{self.solver_}, {self.n_iter_} iterations"
        facts["Fit"] = ", ".join(f"{name} {value:.3g}" for name, value in self._diagnostics(False).items())
        return Summary(
            self._title(), facts, table if columns is None else table.join(columns), self.certificate_, tuple(notes)
        )

    def _tuning_fact(self) -> dict[str, str]:
        if self.cv_results_ is None:
            return {}
        best = self.cv_results_[self.cv_results_["chosen"]].iloc[0]
        score = f"held-out loss {best['loss']:.4g}" if "loss" in best else f"criterion {best['criterion']:.4g}"
        return {"Tuning": f"{score}, chosen among {len(self.cv_results_)} candidates"}

    def _penalties_fact(self) -> dict[str, str]:
        return {"Penalties": ", ".join(f"{name} {getattr(self, f'{name}_'):.4g}" for name in self._levels)}

    def _spread_columns(self) -> pd.DataFrame | None:
        """The range of each varying effect over :meth:`_places`."""
        if not (names := self._varying_names()):
            return None
        return (
            self._effects_at(self._places())[names].quantile([0.05, 0.5, 0.95]).T.set_axis(["5%", "50%", "95%"], axis=1)
        )

    def _picture(self, kind: str | None, effects: Any, bands: bool) -> list[Panel]:
        kind = check_option("kind", kind or self._plots[0], dict.fromkeys([*self._plots, "coefficient", "tuning"]))
        if kind == "tuning":
            if not (panels := self._tuning_panels()):
                raise ValueError("Nothing was tuned, so there is no tuning curve.")
            return panels
        if kind != "coefficient":
            return self._panels(kind, effects, self._margins(None, 0.95, None) if bands and kind == "effect" else None)
        values, intervals = pd.Series(np.r_[self.intercept_, self.coef_], self._effect_names), None
        if effects is None:
            shown = values.iloc[1:][self.structure_ != "zero"] if (self.structure_ != "zero").any() else values.iloc[:1]
            effects = shown.index[shown.abs().rank(ascending=False, method="first") <= MOST_DOTS]
        with contextlib.suppress(NoInterval):
            if found := self._errors(None, None):
                intervals = self._error_table(found, 0.95)
        return [Dots("", values[self._chosen_effects(effects, values.index)], intervals)]

    def _tuning_panels(self) -> list[Panel]:
        return [] if self.cv_results_ is None else tuning_panels(self.cv_results_, self._levels)

    def _has_bands(self) -> bool:
        return any(key.startswith("bands") and not isinstance(value, str) for key, value in self._known.items())

    def _local_table(self) -> pd.DataFrame | None:
        """The places and the effects there, with the ends of any bands that were asked for."""
        if (places := self._places()) is None:
            return None
        parts = [effects := self._effects_at(places)]
        if self._has_bands():
            margins = self._margins(None, 0.95, None)
            parts += [
                (effects[margins.columns] + sign * margins).add_suffix(end)
                for sign, end in ((-1, " lower"), (1, " upper"))
            ]
        return pd.concat(
            [places.rename(columns=lambda name: f"at {name}" if name in effects else name), *parts], axis=1
        )
