"""From a table to numeric covariates, in the same way at fitting and at prediction."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import listing, machine_memory, suggestion
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.formula import MOST_ADDED, Formula
from svcqr_cvx.io.matching import found_among, labelled, positions_among
from svcqr_cvx.io.table import Table, as_days_or_numbers, is_categorical

MOST_LEVELS = 2000
COPIES = 4
"""Of the covariates, that a fit holds at once, on the low side."""


@dataclass(frozen=True)
class Covariate:
    """A product of factors, each taken as a number (level None) or as the indicator of one level."""

    parts: tuple[tuple[Factor, str | None], ...]

    @property
    def name(self) -> str:
        return ":".join(f.text if level is None else f"{f.text}[{level}]" for f, level in self.parts)

    @property
    def term(self) -> str:
        return ":".join(factor.text for factor, _ in self.parts)


@dataclass(frozen=True, eq=False)
class Encoder:
    """The covariates of a model, and the levels that each categorical factor had in training.

    Those of the factors that are among ``dates`` count in days.
    """

    covariates: tuple[Covariate, ...]
    levels: dict[Factor, list[str]]
    dates: frozenset[Factor] = frozenset()

    @classmethod
    def learn(cls, table: Table, formula: Formula) -> "Encoder":
        """A factor's first level is the baseline, except in a product whose other part is no term itself.

        Without an intercept, the first factor keeps all its levels.
        """
        factors = dict.fromkeys(factor for term in formula.terms for factor in term)
        numeric = table.is_numeric_matrix()
        columns = {f: f.values(table) for f in factors if f.as_labels or not numeric}
        levels = {f: _levels(column) for f, column in columns.items() if f.as_labels or is_categorical(column)}
        for factor, reference in _references(formula).items():
            levels[factor] = _with_first(levels[factor], reference, factor)
        dates = frozenset(f for f, column in columns.items() if f not in levels and column.dtype.kind == "M")
        present = {frozenset(), *map(frozenset, formula.terms)}
        choices: dict[tuple[Factor, ...], list[Any]] = {
            term: [levels[f][frozenset(term) - {f} in present :] if f in levels else [None] for f in term]
            for term in formula.terms
        }
        alone = (term for term in formula.terms if len(term) == 1 and term[0] in levels)
        if not formula.has_intercept and (first := next(alone, None)):
            choices[first] = [levels[first[0]]]
        _check_size(table, {term: math.prod(map(len, own)) for term, own in choices.items()})
        covariates = [
            Covariate(tuple(zip(term, chosen, strict=True)))
            for term, own in choices.items()
            for chosen in product(*own)
        ]
        encoder = cls(tuple(covariates), levels, dates)
        names = pd.Index(encoder.names)
        if names.has_duplicates:
            raise ValueError(f"More than one covariate is called {listing(names[names.duplicated()])}.")
        return encoder

    @cached_property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys([*(f for covariate in self.covariates for f, _ in covariate.parts), *self.levels]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def transform(self, table: Table) -> Matrix:
        """One column per covariate. Sparse input stays sparse."""
        if not (self.levels or self.dates) and table.is_numeric_matrix() and self.names == self.columns:
            return table.matrix(self.names)
        values = {factor: self.values(factor, table) for factor in self.factors}
        matrix = np.ones((len(table), len(self.covariates)), order="F")
        for column, covariate in zip(matrix.T, self.covariates, strict=True):
            for factor, level in covariate.parts:
                column *= values[factor] if level is None else values[factor] == self.levels[factor].index(level)
        return matrix

    def select(self, argument: str, names: Sequence[str]) -> Array:
        """A mask of the covariates named, each by its own name or by that of its term."""
        valid = dict.fromkeys([*(covariate.term for covariate in self.covariates), *self.names])
        for name in names:
            if name not in valid:
                raise ValueError(f"{argument} names {name!r}, which is not a covariate. {suggestion(name, valid)}")
        return np.array([c.name in names or c.term in names for c in self.covariates], dtype=bool)

    def values(self, factor: Factor, table: Table) -> Array:
        """Numbers, days, or the positions of levels."""
        if factor in self.levels:
            return self._codes(factor, table)
        return as_days_or_numbers(factor.values(table), factor in self.dates)

    def _codes(self, factor: Factor, table: Table) -> Array:
        column = factor.values(table)
        known = found_among(self.levels[factor], column)
        if (unseen := known < 0).any():
            raise ValueError(
                f"The column {factor.text!r} has the level {listing(labelled(column[unseen])[1])}, first in row "
                f"{column.index[np.argmax(unseen)]}, which the training data did not have. "
                f"Known levels: {listing(self.levels[factor])}."
            )
        return known

    def export(self) -> dict[str, Any]:
        return {
            "factors": [{**asdict(factor), "levels": self.levels.get(factor)} for factor in self.factors],
            "dates": [position for position, factor in enumerate(self.factors) if factor in self.dates],
            "covariates": [[[self.factors.index(f), level] for f, level in c.parts] for c in self.covariates],
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Encoder":
        factors = [Factor(f["text"], f["computed"], f["as_labels"], f.get("reference")) for f in state["factors"]]
        covariates = [Covariate(tuple((factors[f], level) for f, level in parts)) for parts in state["covariates"]]
        levels = {f: saved["levels"] for f, saved in zip(factors, state["factors"], strict=True) if saved["levels"]}
        return cls(tuple(covariates), levels, frozenset(factors[k] for k in state.get("dates", ())))


def _check_size(table: Table, widths: dict[tuple[Factor, ...], int]) -> None:
    """Refuse terms that expand to far more columns than the table has, before any of them is made."""
    if (added := (total := sum(widths.values())) - len(table.names)) <= 0:
        return
    widest = max(widths, key=widths.__getitem__)
    cause = f", {widths[widest]:,} of them from {':'.join(f.text for f in widest)!r}" * (widths[widest] > 1)
    if added > MOST_ADDED:
        raise ValueError(f"The terms expand to {total:,} columns{cause}; the limit is {MOST_ADDED:,} more than X has.")
    if (needed := 8.0 * COPIES * total * len(table)) > (memory := machine_memory()) and added > len(table.names):
        raise ValueError(
            f"The terms expand to {total:,} columns{cause}. On {len(table):,} rows they need about {needed / 1e9:.1f} "
            f"GB, and there are {memory / 1e9:.1f}. Use fewer levels, or give X as a sparse matrix of indicators."
        )


def _references(formula: Formula) -> dict[Factor, str]:
    found = dict[Factor, str]()
    for factor in (factor for term in formula.terms for factor in term):
        if factor.reference is not None and found.setdefault(factor, factor.reference) != factor.reference:
            raise ValueError(f"formula gives {factor.text!r} two reference levels.")
    return found


def _with_first(levels: list[str], first: str, factor: Factor) -> list[str]:
    if (position := positions_among(levels, [first])[0]) < 0:
        raise ValueError(
            f"{factor.text!r} has no level {first!r} to take as its reference. {suggestion(first, levels)}"
        )
    return [levels[position], *levels[:position], *levels[position + 1 :]]


def _levels(column: pd.Series) -> list[str]:
    levels = list(dict.fromkeys(labelled(column)[1]))
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"The column {column.name!r} has {len(levels)} levels; the limit is {MOST_LEVELS}. "
            "Leave it out if it is an identifier."
        )
    return levels
