"""Formulas such as ``log(price) ~ baths + C(wall) + vary(age)``, parsed into terms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from svcqr_cvx.io.expressions import Expression
from svcqr_cvx.io.table import Table


@dataclass(frozen=True)
class Factor:
    """A column, or with ``computed`` an expression of columns. ``C(...)`` sets ``as_labels``."""

    text: str
    computed: bool = False
    as_labels: bool = False

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.text)

    @property
    def columns(self) -> list[str]:
        return self._expression.columns if self.computed else [self.text]

    def values(self, table: Table) -> pd.Series:
        return self._expression(table) if self.computed else table.column(self.text)


@dataclass(frozen=True)
class Formula:
    """Each term is a product of factors. ``varying`` holds those that were inside ``vary(...)``."""

    response: Factor | None
    terms: tuple[tuple[Factor, ...], ...]
    varying: frozenset[frozenset[Factor]] = frozenset()

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(name for term in self.terms for factor in term for name in factor.columns))


def parse_formula(text: str, available: Sequence[str]) -> Formula:
    """``available`` lists the columns that a ``.`` stands for, besides those of the response."""
    if not isinstance(text, str) or len(sides := _outside_quotes(text).split("~")) != 2 or not sides[0].strip():
        raise ValueError(f"formula must have the form 'response ~ terms', got {text!r}.")
    responses = _terms(text[: len(sides[0])], [])
    if len(responses) != 1 or len(responses[0]) != 1:
        raise ValueError("formula must have one response. Put arithmetic inside I(), as in 'I(a / b) ~ x'.")
    response = responses[0][0]
    others = [name for name in available if name not in response.columns]
    right, inner = _unwrap_vary(text[len(sides[0]) + 1 :])
    terms = _terms(right, others)
    varying = frozenset(frozenset(term) for part in inner for term in _terms(part, others))
    if any(not _terms(part, others) for part in inner):
        raise ValueError("formula has a vary() without a covariate. Use varying_intercept for the intercept.")
    if not varying <= set(map(frozenset, terms)):
        raise ValueError("formula needs vary() around whole terms, as in 'vary(a:b)'.")
    return Formula(response, tuple(terms), varying)


def _outside_quotes(text: str) -> str:
    """The text with whatever is quoted blanked out, at the same length."""
    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), text)


def _unwrap_vary(text: str) -> tuple[str, list[str]]:
    """The text with each ``vary(...)`` made a plain bracket, and what those held."""
    inner = []
    while match := re.search(r"(?<![\w.])vary\s*\(", bare := _outside_quotes(text)):
        depth, end = 1, match.end()
        while depth and end < len(bare):
            depth, end = depth + (bare[end] == "(") - (bare[end] == ")"), end + 1
        if depth:
            raise ValueError("formula has a 'vary(' that is never closed.")
        inner.append(text[match.end() : end - 1])
        text = text[: match.start()] + text[match.end() - 1 :]
    return text, inner


def _terms(text: str, available: Sequence[str]) -> list[tuple[Factor, ...]]:
    import formulaic

    try:
        parsed = formulaic.Formula(
            text, _ordering="none", _context={"__formulaic_variables_available__": list(available)}
        )
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"formula cannot read {text.strip()!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"formula cannot read {text.strip()!r}: it has more than one part.")
    if "1" not in map(str, parsed):
        raise ValueError("formula cannot remove the intercept: every model has one.")
    return [tuple(map(_factor, term.factors)) for term in parsed if str(term) != "1"]


def _factor(factor: Any) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr)
    labels = re.fullmatch(r"C\((.*)\)", factor.expr)
    text = labels[1] if labels else factor.expr
    if plain := re.fullmatch(r"`([^`]*)`|([^\W\d]\w*)", text):
        return Factor(plain[1] or plain[2], as_labels=bool(labels))
    Expression(text)  # refuses what it cannot compute
    return Factor(text, computed=True, as_labels=bool(labels))
