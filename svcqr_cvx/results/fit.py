"""One fitted quantile or mean: what every estimator returns, and what errors, summaries and plots are functions of."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.lines import tuning_curves
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.problems import export_loss, restore_loss
from svcqr_cvx.io.training import Axes, Places, Training
from svcqr_cvx.mixed import MixedFit
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.solution import Certificate
from svcqr_cvx.terms.bases import Basis
from svcqr_cvx.terms.catalogue import export_basis, restore_basis
from svcqr_cvx.terms.estimates import Estimates, FittedFunction
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.tuning.settings import Options, Settings

FINDINGS, TESTS = "findings", "variation tests"
"""The keys of ``known`` whose answers depend on the rows and the levels, but not on the coefficients."""
TUNING, OWN, REFERENCE = "tuning model", "own model", "reference model"
"""Those of the mixed models: the one that tuned the fit, the one at the fit's own levels, and the one behind its
bands. They are not saved."""
VERDICTS = "verdicts"
"""The key of ``details`` with the effects of which the fit holds more than their classes say, since tests set those."""
IS_DEPARTURE = "is_departure"
"""The key of ``details``, and of the settings, that marks the second stage of a quantile."""
FORMULA = "formula"
"""The key of ``details`` with the formula that the fit arrived at, if it may add to the user's."""
CLASSES = ["zero", "constant", "varying"]
LIMITS, TERM_FACTS = "limits", "added"
"""Keys of ``details``: what stopped the tuning short, and what it found of each function that stands alone. In
``known``, the first holds what stopped later work short."""


class Description(NamedTuple):
    """What a method adds to the summary."""

    facts: dict[str, str]
    columns: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Method:
    """All that sets one estimator apart from the others, besides its parameters.

    Attributes
    ----------
    fit : declares the terms, tunes their levels and solves, at one quantile
    errors : from each name that ``errors=`` takes to its method of covariance. The first is the default, and "none"
        has no method.
    plots : from each kind of plot to a function of a fit, the effects to draw and their bands. The first is the
        default.
    joins_quantiles : whether several quantiles are one problem, or else separate fits
    tests : gives the tests of variation, for a method that has its own
    calls : the terms that a formula may add
    stages : from the settings of each quantile to its fit as a departure from the median, or to None if it is to
        ``fit`` them directly
    reshape : gives the rows with a formula that has gained terms, before any quantile is fitted
    """

    title: str
    fit: Callable[[Settings, Training], "Fit"]
    describe: Callable[[Any], Description]
    errors: Mapping[str, Any]
    plots: Mapping[str, Callable[..., list[Panel]]]
    joins_quantiles: bool = True
    tests: Callable[[Any], dict[str, Any]] | None = None
    calls: tuple[str, ...] = ("s", "re")
    stages: Callable[[Sequence[Settings], Training], "list[Fit] | None"] | None = None
    reshape: Callable[[Settings, Training], Training] | None = None


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """What a fit was made from, which a loaded one lacks. ``settings`` give the same fit without a search.

    A subclass has the ``problem`` and its ``solution``, and ``legend`` says what their coefficients mean.
    ``functions`` are all that the model allowed, whether or not the fit has them.
    """

    data: Training
    settings: Settings
    functions: tuple[Piece, ...] = field(default=(), kw_only=True)
    legend: Callable[[], dict[str, Any]] = field(kw_only=True)

    @abstractmethod
    def reweighted(self, fit: Any, multipliers: Array) -> "Fit":
        """The fit with each row's weight multiplied, at the same tuning."""

    def refit(self, data: Training, **changes: Any) -> "Fit":
        return self.settings.method.fit(self.settings.for_refit(**changes), data)

    def predict_held_out(self, train: Array, test: Array, unseen: Sequence[Axes] = (), **changes: Any) -> Array:
        """The rows are taken to be of new groups on the axes ``unseen``."""
        held = self.data.take(test)
        places = {axes: points.copy() for axes, points in held.places.items()}
        for axes in (axes for axes in places if axes.part(0) in unseen):
            places[axes][:, 0] = -1
        return self.refit(self.data.take(train), **changes).predict(places, held.covariates)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Estimates):
    """Estimates, with the loss that they minimise and the proof that they do.

    Attributes
    ----------
    levels, cv_results : the penalties of the fit, and the candidates if there was a choice
    details : what else the method reports, as JSON values and arrays
    canvas : the one basis over which every effect is drawn, if the method has one
    places : the points at which varying effects are drawn and exported
    known : errors, bands and intervals, which are worked out when first asked for and saved with the fit
    """

    method: Method
    quantile: float
    loss: Loss
    certificate: Certificate
    solver: str
    n_iter: int
    n_rows: int
    levels: Mapping[str, Any]
    cv_results: pd.DataFrame | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    canvas: Basis | None = None
    places: Places = field(default_factory=dict)
    options: Options = field(default_factory=Options)
    source: Any = None
    known: dict[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        departure = ": its departure from the median" * self.details.get(IS_DEPARTURE, False)
        return f"{self.method.title} {self.loss.description}{departure}"

    @property
    def stages(self) -> tuple["Fit", ...]:
        """The fits that it is the sum of."""
        return (self,)

    @property
    def axes(self) -> list[Axes]:
        return list(dict.fromkeys([*self.places, *(function.basis.axes for function in self.functions)]))

    def axes_among(self, columns: Sequence[str]) -> list[Axes]:
        """Those to read from a table of these columns. It may lack those of functions that stand alone, or have
        only such."""
        apart = [function.basis.axes for function in self.standalone]
        own = {function.basis.axes for function in self.functions if not function.basis.stands_alone}
        own |= {axes for axes in self.places if axes not in apart or (self.canvas and axes == self.canvas.axes)}
        had = [axes for axes in self.axes if all(set(factor.columns) <= set(columns) for factor in axes.factors)]
        is_side = had and not any(name in columns for axes in own for factor in axes.factors for name in factor.columns)
        return had if is_side else [axes for axes in self.axes if axes in own or axes in had] or self.axes

    @property
    def standalone(self) -> list[FittedFunction]:
        """The functions that belong to no effect: smooth curves and random intercepts."""
        return [function for function in self.functions if function.basis.stands_alone]

    @property
    def views(self) -> dict[str, Places]:
        """Where each of those is drawn, if that is not at the fit's own places."""
        bases = {function.name: cast(Any, function.basis) for function in self.standalone}
        apart = {name: b for name, b in bases.items() if b.axes not in self.places or len(b.axes.factors) > 1}
        return {name: {basis.axes: basis.drawn_points} for name, basis in apart.items()}

    @property
    def present(self) -> Array:
        """The positions of the effects that have an estimate, as the intercept always does."""
        return np.flatnonzero(
            (np.array(self.structure) != "zero") | np.isin(self.names, list(self.details.get(VERDICTS, ())))
        )

    @property
    def limits(self) -> list[str]:
        """Whatever stopped short, in tuning or since, in words that say what to do."""
        return list(dict.fromkeys([*self.details.get(LIMITS, ()), *self.known.get(LIMITS, ())]))

    @property
    def has_intercept(self) -> bool:
        return bool(self.details.get("has_intercept", True))

    @property
    def sites(self) -> Sites | None:
        """Those of the training rows, for a method whose effects vary over space."""
        return getattr(self.canvas, "sites", None)

    @property
    def has_typical_intercept(self) -> bool:
        """Whether it is on a map, and knows the means of its covariates. Some files of earlier releases do not."""
        return self.sites is not None and self.has_intercept and "centre" in self.details

    def shown_effects(self, places: Places, index: pd.Index | None = None) -> pd.DataFrame:
        """The effects, with a map's intercept at the covariates' means. At zero it would only mirror the others."""
        effects = self.effects(places, index)
        if self.has_typical_intercept and set(self.names) <= set(effects):
            effects[self.names[0]] = effects[list(self.names)] @ np.r_[1.0, self.details["centre"]]
        return effects

    def global_value(self, name: str) -> float:
        """What a column of :meth:`shown_effects` varies around."""
        if name == self.names[0] and self.has_typical_intercept:
            return float(self.coef @ np.r_[1.0, self.details["centre"]])
        return float(self.coef[self.names.index(name)]) if name in self.names else 0.0

    @property
    def searches(self) -> list[pd.DataFrame]:
        """The tables of candidates."""
        return [] if self.cv_results is None else [self.cv_results]

    def tuning_panels(self) -> list[Panel]:
        return [] if self.cv_results is None else tuning_curves(self.cv_results, list(self.levels))

    def with_options(self, options: Options) -> Self:
        return replace(self, options=options)

    def with_estimates(self, estimates: Estimates, **changes: Any) -> Self:
        """Another fit of the same model. What tuning found out stays known, and the rest is to be worked out again."""
        known = {key: value for key, value in self.known.items() if key in (FINDINGS, TESTS, TUNING, OWN)}
        return replace(self, **{f.name: getattr(estimates, f.name) for f in fields(Estimates)} | changes, known=known)

    def origin(self, wanted: str) -> Any:
        """The :class:`Source`, or an error that says what cannot be had without it."""
        if self.source is None:
            raise ValueError(
                f"A loaded fit does not hold its training rows. Ask for {wanted} before saving, or fit again."
            )
        return self.source

    def export(self) -> dict[str, Any]:
        """The fit as JSON values and numeric arrays. Its keys are a file format: add to them, never rename."""
        bases = list(dict.fromkeys(filter(None, [self.canvas, *(function.basis for function in self.functions)])))
        answers = {key: value for key, value in self.known.items() if not isinstance(value, MixedFit)}
        return {
            "quantile": self.quantile,
            "intercept": self.coef[0],
            "coef": self.coef[1:],
            "structure": self.structure[1:],
            "intercept_varies": self.structure[0] == "varying",
            "constants": self.constants,
            "bases": [export_basis(basis) for basis in bases],
            "functions": [f._asdict() | {"basis": bases.index(f.basis)} for f in self.functions],
            "effects": self.columns,
            "drawn": self.drawn,
            "has_canvas": self.canvas is not None,
            "places": [[asdict(axes), points] for axes, points in self.places.items()],
            "loss": export_loss(self.loss),
            "certificate": asdict(self.certificate),
            "solver": self.solver,
            "n_iter": self.n_iter,
            "n_rows": self.n_rows,
            "levels": self.levels,
            "cv_results": None if self.cv_results is None else self.cv_results.to_dict("list"),
            "details": self.details,
            "known": _with_models(answers, lambda fit: fit.export()),
        }

    @classmethod
    def restore(cls, state: dict[str, Any], method: Method, names: tuple[str, ...]) -> Self:
        bases = [restore_basis(basis) for basis in state["bases"]]
        return cls(
            names=names,
            constants=state["constants"],
            functions=tuple(FittedFunction(**f | {"basis": bases[f["basis"]]}) for f in state["functions"]),
            coef=np.r_[state["intercept"], state["coef"]],
            structure=("varying" if state["intercept_varies"] else "constant", *state["structure"]),
            columns=tuple(state["effects"]),
            drawn=tuple(state["drawn"]),
            method=method,
            loss=restore_loss(state["loss"]),
            certificate=Certificate(**state["certificate"]),
            cv_results=state["cv_results"] and pd.DataFrame(state["cv_results"]),
            canvas=bases[0] if state["has_canvas"] else None,
            places={Axes.restore(axes): points for axes, points in state["places"]},
            known=_with_models(state["known"], lambda end: cls.restore(end, method, names)),
            **{key: state[key] for key in ("quantile", "solver", "n_iter", "n_rows", "levels", "details")},
        )


def most_complex(fits: Sequence[Fit]) -> list[str]:
    """Of each effect's classes in these fits."""
    return [max(kinds, key=CLASSES.index) for kinds in zip(*(fit.structure for fit in fits), strict=True)]


def _with_models(known: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """A prediction interval holds the fits at its two ends."""
    holders = {key: value for key, value in known.items() if isinstance(value, dict) and "models" in value}
    return known | {key: value | {"models": list(map(convert, value["models"]))} for key, value in holders.items()}
