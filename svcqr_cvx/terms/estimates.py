"""Coefficients in the user's units, with the bases that they belong to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.io.training import Places
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.terms.bases import Basis

SLAB = 65_536
"""Points at which a basis is evaluated at a time."""


class FittedFunction(NamedTuple):
    """It multiplies the effect at position ``by``, 0 being the intercept, and is reported in ``column``."""

    name: str
    basis: Basis
    by: int
    column: str
    coefs: Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """The fit of a row is Σⱼ xⱼ·constantsⱼ + Σ x_by·function(place), where x₀ is 1.

    Attributes
    ----------
    names : of the intercept and the covariates. ``constants``, ``coef`` and ``structure`` follow them.
    coef : what is reported as each effect's constant or average value
    columns : those of :meth:`effects`
    drawn : the columns that get bands, and that are drawn by default
    """

    names: tuple[str, ...]
    constants: Array
    functions: tuple[FittedFunction, ...]
    coef: Array
    structure: tuple[str, ...]
    columns: tuple[str, ...]
    drawn: tuple[str, ...]

    def __post_init__(self) -> None:
        for array in (self.constants, self.coef, *(function.coefs for function in self.functions)):
            array.flags.writeable = False

    @property
    def varying(self) -> list[str]:
        return [name for name, kind in zip(self.names, self.structure, strict=True) if kind == "varying"]

    def predict(self, places: Places, covariates: Matrix) -> Array:
        fit = self.constants[0] + covariates @ self.constants[1:]
        for function, values in self._values_at(places):
            if function.basis.is_effect:
                values = values * function.basis.multiplies(places[function.basis.axes])
            fit += values * dense(covariates[:, [function.by - 1]])[:, 0] if function.by else values
        return fit

    def effects(self, places: Places, index: pd.Index | None = None) -> pd.DataFrame:
        """A row for each point. A column is left out if it varies over axes that the places lack."""
        index = pd.RangeIndex(len(next(iter(places.values())))) if index is None else index
        constants, position = dict(zip(self.names, self.constants, strict=True)), pd.Index(self.columns).get_loc
        effects = np.tile([constants.get(column, 0.0) for column in self.columns], (len(index), 1))
        for function, values in self._values_at(places) if len(index) else ():
            effects[:, position(function.column)] += values
        lacking = columns_of([function for function in self.functions if function.basis.axes not in places])
        frame = pd.DataFrame(effects, index, list(self.columns))
        return frame.drop(columns=list(lacking)) if lacking else frame

    def _values_at(self, places: Places) -> Iterator[tuple[FittedFunction, Array]]:
        """Of the functions that are not zero. Each basis is evaluated once at each distinct point, since a matrix
        product may round two equal rows differently."""
        functions = [function for function in self.functions if function.coefs.any() and function.basis.axes in places]
        distinct = {axes: distinct_rows(places[axes]) for axes in {function.basis.axes for function in functions}}
        for basis in dict.fromkeys(function.basis for function in functions):
            own = [function for function in functions if function.basis is basis]
            chosen, of_row = distinct[basis.axes]
            points = places[basis.axes][chosen]
            coefs = np.array([function.coefs for function in own])
            slabs = [basis.combine(points[first : first + SLAB], coefs) for first in range(0, len(points) or 1, SLAB)]
            yield from zip(own, np.hstack(slabs)[:, of_row], strict=True)


def classify(varies: Array, present: Array) -> tuple[str, ...]:
    """The class of each effect. The intercept is never zero."""
    return tuple(np.select([varies, np.r_[True, present[1:]]], ["varying", "constant"], "zero").tolist())


def columns_of(functions: Sequence[FittedFunction]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(function.column for function in functions))
