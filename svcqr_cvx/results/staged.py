"""A quantile in two stages: the median, and the departure from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from svcqr_cvx.model.solution import Certificate
from svcqr_cvx.results.fit import LIMITS, TERM_FACTS, VERDICTS, Fit, most_complex
from svcqr_cvx.terms.estimates import FittedFunction
from svcqr_cvx.tuning.settings import Options

MOST_TUNED, USUAL_TAIL = 2, 0.1
"""On a side of the median with more quantiles than the first number, only the one nearest to the second is tuned and
tested. Further in there is less to see, and further out there are fewer rows to see it by."""
VERDICTS_AT = "significance"
"""The key of a departure's ``details`` with the significance of its verdicts."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedFit(Fit):
    """The sum of two fits. The ``departure`` is that of this quantile to the held-out residuals of the ``median``.

    The loss, the objective and the problem are the departure's. The fit is certified only if both stages are.
    """

    median: Fit
    departure: Fit

    @classmethod
    def of(
        cls,
        median: Fit,
        departure: Fit,
        levels: Mapping[str, Any],
        structure: Sequence[str] | None = None,
        source: Any = None,
    ) -> Self:
        """By default each effect has the more complex of its two classes."""
        classes = dict(zip(median.names, structure or most_complex([median, departure]), strict=True))
        columns = tuple(dict.fromkeys(median.columns + departure.columns))
        moving = [column for column in columns if column in median.drawn + departure.drawn]
        added: dict[str, Any] = {
            "constants": median.constants + departure.constants,
            "coef": median.coef + departure.coef,
            "functions": _functions(median, departure),
            "structure": tuple(classes.values()),
            "columns": columns,
            "drawn": tuple(column for column in moving if classes.get(column, "varying") == "varying"),
            "certificate": _of_both(departure.certificate, median.certificate),
            "n_iter": median.n_iter + departure.n_iter,
            "details": _details(median, departure, classes),
        }
        own: dict[str, Any] = {
            "levels": levels,
            "source": source,
            "known": {},
            "median": median,
            "departure": departure,
        }
        return cls(**vars(departure) | added | own)

    @property
    def stages(self) -> tuple[Fit, ...]:
        return self.median, self.departure

    @property
    def significance(self) -> float:
        return self.departure.details[VERDICTS_AT]

    @property
    def limits(self) -> list[str]:
        return list(dict.fromkeys([*super().limits, *self.median.limits, *self.departure.limits]))

    def with_options(self, options: Options) -> Self:
        median, departure = (stage.with_options(options) for stage in self.stages)
        return replace(self, options=options, median=median, departure=departure)

    def export(self) -> dict[str, Any]:
        """Without the median, which several quantiles share."""
        own = {"quantile": self.quantile, "classes": self.structure, "levels": self.levels, "known": self.known}
        return own | {"departure": self.departure.export()}

    @classmethod
    def restore_on(cls, median: Fit, state: dict[str, Any]) -> Self:
        departure = Fit.restore(state["departure"], median.method, median.names)
        return replace(cls.of(median, departure, state["levels"], state["classes"]), known=state["known"])


def _of_both(own: Certificate, earlier: Certificate) -> Certificate:
    """That of one problem, which is as far from certified as the worse of it and an earlier stage."""
    return replace(Certificate.total([own, earlier]), objective=own.objective, lower_bound=own.lower_bound)


def anchor_of(quantile: float, quantiles: Sequence[float]) -> float:
    """The one of the ``quantiles`` whose tuning and tests this one takes."""
    side = [other for other in quantiles if (other - 0.5) * (quantile - 0.5) > 0]
    if len(side) <= MOST_TUNED:
        return quantile
    return min(side, key=lambda other: round(abs(min(other, 1 - other) - USUAL_TAIL), 12))


def _functions(median: Fit, departure: Fit) -> tuple[FittedFunction, ...]:
    """A curve or random intercepts have the same basis in both stages, and stay one function."""
    added = {function.name: function.coefs for function in departure.standalone}
    first = [f._replace(coefs=f.coefs + added[f.name]) if f.basis.stands_alone else f for f in median.functions]
    return *first, *(function for function in departure.functions if not function.basis.stands_alone)


def _details(median: Fit, departure: Fit, classes: Mapping[str, str]) -> dict[str, Any]:
    details = dict(median.details)
    if limits := [*median.details.get(LIMITS, ()), *departure.details.get(LIMITS, ())]:
        details[LIMITS] = list(dict.fromkeys(limits))
    if VERDICTS in details:
        held = {*median.details[VERDICTS], *departure.details[VERDICTS], *median.varying, *departure.varying}
        details[VERDICTS] = {name: kind for name, kind in classes.items() if name in held and kind != "varying"}
    if TERM_FACTS in details:
        more = departure.details[TERM_FACTS]
        details[TERM_FACTS] = {name: _summed(facts, more[name]) for name, facts in details[TERM_FACTS].items()}
    if "mathematics" in details:
        details["mathematics"] += f"\nand then, with y its held-out residuals,\n{departure.details['mathematics']}"
    return details


def _summed(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    """Degrees of freedom add up, and so do variances."""
    adding = {"df": np.add, "std": np.hypot}
    return {key: float(adding[key](value, second.get(key, 0.0))) for key, value in first.items()}
