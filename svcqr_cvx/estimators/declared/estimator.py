"""The estimator of a declared model."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.declared import layout
from svcqr_cvx.estimators.declared.bases import FieldBasis, StepBasis, restore_basis
from svcqr_cvx.estimators.declared.declaration import INTERCEPT, Declared, Piece, fit_of
from svcqr_cvx.estimators.declared.rule import tune
from svcqr_cvx.estimators.declared.saving import export_spec, restore_spec
from svcqr_cvx.estimators.declared.terms import Field, Function
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.losses import choose_loss, describe_loss, unit_bandwidth
from svcqr_cvx.estimators.scaling import Scaling, robust_scale
from svcqr_cvx.geometry.graphs import KNNGraph, as_graph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.io.formula import Factor, Formula, parse_formula
from svcqr_cvx.io.table import Table
from svcqr_cvx.model.losses.custom import CustomLoss
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.report.lines import Line, Lines, tuning_panels
from svcqr_cvx.report.maps import Map
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import is_fold_count, row_units


class Model(CertifiedRegressor):
    """Any sum of terms under any loss: Σᵢ ℓ(yᵢ − b₀ − the terms' fits) + the terms' penalties.

    Parameters
    ----------
    terms : list of Linear, Field, Curve and Steps
    response : str, optional
        Such as ``"log(price)"``. With it, ``fit`` takes just the DataFrame.
    loss : {"check", "smoothed", "squared"} or CustomLoss
    quantile : float or list of float
    kernel, bandwidth
        Of the smoothed loss. The default bandwidth is the linear model's, times a robust scale of the response.
    cv : int, splitter or list of (train, test)
        For the levels that are lists or None.
    standardize : bool
        Penalise as if covariates and response had been divided by their scales. By default levels act as given.
    solver : {"auto", "interior_point", "consensus", "clarabel", "scs", "osqp"} or another fast solver's name
    tol, max_iter, n_jobs, random_state, verbose
        As in :class:`SpatialQuantileRegressor`.

    Attributes
    ----------
    coef_, intercept_ : the constant effects, of the covariates in ``structure_``
    levels_ : dict from the name of each penalty to its level
    terms_ : Series from each function to "zero" or "varying"; ``coef_at`` gives their values
    problem_ : prints as mathematics, and has ``to_cvxpy()``
    structure_, cv_results_, objective_, certificate_, solver_, n_iter_, solution_

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> X, y, _ = sv.datasets.make_additive(200, 4, random_state=0)
    >>> terms = [sv.Steps("x1", penalty=sv.TotalVariation(3), monotone="increasing"), sv.Linear("x3", lower=0)]
    >>> print(sv.Model(terms).fit(X, y).problem_)
    minimise    Σᵢ wᵢ·ρ[τ=0.5](yᵢ − A[intercept]ᵢ·intercept − A[steps(x1)]ᵢ·steps(x1) − A[linear]ᵢ·linear)
              + 3·TV(steps(x1))
    subject to  steps(x1) is centred
                steps(x1) is increasing
                linear ≥ 0
    over        intercept (1), steps(x1) (200), linear (1); 200 rows
    """

    _levels = ("levels",)
    _fixed_levels: dict[str, float] | None = None

    def __init__(
        self,
        terms: Any = (),
        response: str | None = None,
        *,
        loss: Any = "check",
        quantile: Any = 0.5,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        cv: Any = 5,
        standardize: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        self.terms = terms
        self.response = response
        self.loss = loss
        self.quantile = quantile
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.cv = cv
        self.standardize = standardize
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_formula(cls, formula: str, **params: Any) -> Any:
        """A Model has no formula: it is declared by its terms."""
        raise ValueError(
            "A Model is declared by its terms, which take pieces of formulas, as in Linear(['log(a)', 'C(b)'])."
        )

    def _layout(self, table: Table) -> tuple[dict[str, list[str]], Formula]:
        specs = layout.check_specs(self.terms)
        self._over = {
            k: layout.place_factors(table, spec) for k, spec in enumerate(specs) if isinstance(spec, Function)
        }
        terms = dict.fromkeys(product for spec in specs for product in layout.covariate_products(table, spec))
        response = None
        if self.response is not None:
            response = (
                Factor(self.response)
                if self.response in table.names
                else parse_formula(f"{self.response} ~ 1", []).response
            )
        columns = [column for factors in self._over.values() for factor in factors for column in factor.columns]
        return {"over": list(dict.fromkeys(columns))}, Formula(response, tuple(terms))

    def _fit(self, data: Training) -> None:
        specs = layout.check_specs(self.terms)
        is_fold_count(self.cv)
        self._pieces, grids = layout.lay_out(specs, data.table, self._encoder)
        places = {k: layout.read_places(data.table, factors) for k, factors in self._over.items()}
        lonlat = dict.fromkeys(places, False)
        for k, spec in ((k, spec) for k, spec in enumerate(specs) if isinstance(spec, Field)):
            names = [factor.text for factor in self._over[k][: -1 if spec.time else None]]
            lonlat[k] = self._is_lonlat(data.table, names, spec.lonlat)
            if spec.graph is not None and not self._quiet:
                as_graph(spec.graph, KNNGraph())._check_fits(
                    len(data.kept), len(Sites(places[k][:, : len(names)], lonlat[k]))
                )
        spread, names = robust_scale(data.y, data.weights), self._encoder.names
        if isinstance(self.loss, CustomLoss):
            if self.quantile != 0.5:
                raise ValueError("quantile has no meaning for a loss of your own.")
            self._loss = self.loss
        else:
            default = lambda: spread * unit_bandwidth(self.quantile, len(self._pieces) + len(names), data.weights)  # noqa: E731
            self._loss = choose_loss(self.loss, self.quantile, self.kernel, self.bandwidth, default)
        self._scale = Scaling.learn(data.covariates, data.weights, self.standardize).scale
        x, y_scale = Scaling(0 * self._scale, self._scale).apply(data.covariates), spread if self.standardize else 1.0
        rows = np.flatnonzero(data.kept)
        model = Declared(
            specs, self._pieces, x, self._scale, names, places, lonlat, rows, data.y, data.weights, self._loss, y_scale
        )
        if self._fixed_levels is not None:
            grids = {name: np.array([level]) for name, level in self._fixed_levels.items()}
        self.levels_, self.cv_results_ = tune(model, grids, lambda: self._search(data, model))
        problem, self._bases, self._row_places = model.problem(self.levels_), model.bases, places
        self._mathematics = str(problem)
        self._keep(problem, PathSolver(*self._solver_options).solve(problem))

    def _units(self, data: Training) -> Array:
        return row_units(
            data.covariates, data.y, *(layout.read_places(data.table, factors) for factors in self._over.values())
        )

    def _read(self, coefs: Coefs) -> None:
        self._values = {INTERCEPT: coefs[INTERCEPT]}
        self.intercept_, self.coef_, varies = (
            float(coefs[INTERCEPT][0]),
            np.zeros(len(self._scale)),
            np.zeros(len(self._scale) + 1, bool),
        )
        for piece in self._pieces:
            values = self._values[piece.name] = coefs[piece.name] / (
                self._scale[list(piece.columns)] if piece.columns else 1.0
            )
            if not piece.is_function:
                self.coef_[list(piece.columns)] += values
            elif piece.columns and not np.ptp(values):  # a flat function that is not centred is a constant effect
                self.coef_[piece.columns[0]] += values[0]
            else:
                varies[piece.columns[0] + 1 if piece.columns else 0] |= bool(np.ptp(values))
        self._keep_structure(np.select([varies[1:], self.coef_ != 0], ["varying", "constant"], "zero"), varies[0])

    @property
    def terms_(self) -> pd.Series:
        return pd.Series(
            {p.name: "varying" if np.ptp(self._values[p.name]) else "zero" for p in self._functions}, dtype=object
        )

    @property
    def _functions(self) -> list[Piece]:
        return [piece for piece in self._pieces if piece.is_function]

    def _weights_at(self, table: Table) -> dict[int, Matrix]:
        return {k: basis.at(layout.read_places(table, self._over[k])) for k, basis in self._bases.items()}

    def _predict(self, table: Table, covariates: Matrix) -> Array:
        return fit_of(self._pieces, self._values, covariates, self._weights_at(table))

    def _effects_at(self, points: Any) -> pd.DataFrame:
        """The intercept, each covariate's whole effect, and each function that multiplies no covariate."""
        if isinstance(points, _Rows):
            weights, index = (
                {k: basis.at(points[k]) for k, basis in self._bases.items()},
                pd.RangeIndex(len(next(iter(points.values())))),
            )
        else:
            table = self._read_points(points, "over")
            weights, index = self._weights_at(table), table.labels
        effects = dict(zip(self._effect_names, np.zeros((len(self._effect_names), len(index))), strict=True))
        effects[self._intercept_name] += self.intercept_
        for piece in self._pieces:
            values = self._values[piece.name]
            if piece.is_function:
                effects[self._column_of(piece)] = (
                    effects.get(self._column_of(piece), 0.0) + weights[piece.source] @ values
                )
            for j, value in () if piece.is_function else zip(piece.columns, values, strict=True):
                effects[self._encoder.names[j]] += value
        return pd.DataFrame(effects, index=index)

    def _column_of(self, piece: Piece) -> str:
        return self._encoder.names[piece.columns[0]] if piece.columns else piece.name

    def _places(self) -> Any:
        """The training rows."""
        return _Rows(self._row_places) if self._row_places else None

    def _drawn_names(self) -> list[str]:
        return list(dict.fromkeys(self._column_of(p) for p in self._functions if np.ptp(self._values[p.name])))

    def _frozen(self) -> dict[str, Any]:
        return {"_fixed_levels": self.levels_, "bandwidth": getattr(self._loss, "bandwidth", self.bandwidth)}

    def _title(self) -> str:
        return f"Declared regression {describe_loss(self._loss)}"

    def _describe(self) -> tuple[dict[str, str], pd.DataFrame | None, list[str]]:
        functions = ", ".join(f"{name} {kind}" for name, kind in self.terms_.items())
        return {"Model": self._mathematics} | ({"Functions": functions} if functions else {}), None, []

    def _tuning_panels(self) -> list[Panel]:
        return [] if self.cv_results_ is None else tuning_panels(self.cv_results_, list(self.levels_))

    def _panels(self, kind: str, effects: Any, margins: pd.DataFrame | None) -> list[Panel]:
        if not self._functions:
            return self._picture("coefficient", effects, False)
        values, panels = self._effects_at(self._places()), list[Panel]()
        for name in self._chosen_effects(effects, dict.fromkeys(map(self._column_of, self._functions))):
            pieces = [piece for piece in self._functions if self._column_of(piece) == name]
            for piece in pieces:
                # An effect that is the sum of several functions is drawn one function at a time.
                own = self._bases[piece.source].at(self._row_places[piece.source]) @ self._values[piece.name]
                margin = (
                    margins[name].to_numpy() if margins is not None and name in margins and len(pieces) == 1 else None
                )
                panels += self._function_panels(
                    piece, *((name, values[name].to_numpy()) if len(pieces) == 1 else (piece.name, own)), margin
                )
        return panels

    def _function_panels(self, piece: Piece, title: str, values: Array, margin: Array | None) -> list[Panel]:
        basis, places, axes = (
            self._bases[piece.source],
            self._row_places[piece.source],
            [f.text for f in self._over[piece.source]],
        )
        if not isinstance(basis, FieldBasis):
            x, first = np.unique(places[:, 0], return_index=True)
            line = Line(x, values[first], None if margin is None else margin[first])
            return [Lines(title, [line], axes[0], steps=isinstance(basis, StepBasis))]
        marked = None if margin is None else np.abs(values) > margin
        if basis.times is None:
            return [Map(title, places, axes, values, basis.lonlat, False, marked, "band includes zero")]
        level, layers = (
            np.mean(values - basis.at(places) @ self._values[piece.name]),
            self._values[piece.name].reshape(len(basis.times), -1),
        )
        shown, limits = (
            np.unique(np.linspace(0, len(layers) - 1, 6).round().astype(int)),
            level + np.quantile(layers, [0.01, 0.99]),
        )
        return [
            Map(
                f"{title} at {axes[-1]} {basis.times[k]:g}",
                basis.sites.coords,
                axes,
                level + layers[k],
                basis.lonlat,
                limits=limits,
            )
            for k in shown
        ]

    def _plain_param(self, name: str, value: Any) -> Any:
        return export_spec(layout.check_specs(value)) if name == "terms" else super()._plain_param(name, value)

    @classmethod
    def _revived_params(cls, params: dict[str, Any]) -> dict[str, Any]:
        return params | {"terms": restore_spec(params["terms"])}

    def _export(self) -> dict[str, Any]:
        functions = [
            [k, basis.export(), [asdict(f) for f in self._over[k]], self._row_places[k]]
            for k, basis in self._bases.items()
        ]
        own = {
            "pieces": self._pieces,
            "values": list(self._values.items()),
            "functions": functions,
            "mathematics": self._mathematics,
        }
        return super()._export() | own

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._pieces, self._values, self._mathematics = (
            [Piece(*piece) for piece in state["pieces"]],
            dict(state["values"]),
            state["mathematics"],
        )
        self._bases = {k: restore_basis(basis) for k, basis, _, _ in state["functions"]}
        self._over = {k: [Factor(**factor) for factor in factors] for k, _, factors, _ in state["functions"]}
        self._row_places = {k: places for k, _, _, places in state["functions"]}


class _Rows(dict[int, Array]):
    """What each function is over, already read from a table."""
