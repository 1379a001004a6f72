"""The pieces of a formula: columns and expressions, and the calls that stand for whole terms."""

import ast
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import suggestion
from svcqr_cvx.io.expressions import Expression
from svcqr_cvx.io.table import Table, labelled

CALLS = {"offset": (), "s": ("k", "cyclic", "monotone"), "re": (), "trend": ("order", "k", "monotone")}
"""With the options of each."""


@dataclass(frozen=True)
class Factor:
    """A column, or with ``computed`` an expression of columns. ``C(...)`` sets ``as_labels``.

    The groups of ``re(a:b)`` are computed too: they are the pairs of labels.
    """

    text: str
    computed: bool = False
    as_labels: bool = False

    @classmethod
    def read(cls, text: str) -> "Factor":
        labels = re.fullmatch(r"C\((.*)\)", text := text.strip())
        text = labels[1] if labels else text
        if plain := re.fullmatch(r"`([^`]*)`|([^\W\d]\w*)", text):
            return cls(plain[1] or plain[2], as_labels=bool(labels))
        Expression(text)  # refuses what it cannot compute
        return cls(text, computed=True, as_labels=bool(labels))

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.text)

    @property
    def crossed(self) -> list["Factor"]:
        pieces = split(self.text, ":") if self.computed else []
        return [Factor.read(piece) for piece in pieces] if len(pieces) > 1 else []

    @property
    def columns(self) -> list[str]:
        if crossed := self.crossed:
            return [name for factor in crossed for name in factor.columns]
        return self._expression.columns if self.computed else [self.text]

    def values(self, table: Table) -> pd.Series:
        if crossed := [labelled(factor.values(table)) for factor in self.crossed]:
            words = zip(*(np.array(labels, dtype=object)[codes] for codes, labels in crossed), strict=True)
            return pd.Series([":".join(row) for row in words], table.labels, name=self.text)
        return self._expression(table) if self.computed else table.column(self.text)


@dataclass(frozen=True, eq=False)
class Call:
    """Such as ``s(age, k=8)``."""

    kind: str
    factor: Factor
    options: dict[str, Any]

    @classmethod
    def read(cls, kind: str, inside: str) -> "Call":
        first, *rest = split(inside, ",")
        if not first:
            raise ValueError(f"formula has {kind}() without a column.")
        options = {}
        for argument in rest:
            if not (pair := re.fullmatch(r"(\w+)\s*=(.+)", argument, re.DOTALL)):
                hint = " For a surface over two coordinates, use the multiscale model." * (kind == "s")
                raise ValueError(f"formula cannot read {kind}({inside}): it takes one column, and named options.{hint}")
            if pair[1] not in CALLS[kind]:
                hint = suggestion(pair[1], CALLS[kind]) if CALLS[kind] else "It has none."
                raise ValueError(f"formula has {kind}() with the unknown option {pair[1]!r}. {hint}")
            options[pair[1]] = _value(pair[2].strip())
        return cls(kind, _groups(first) if kind == "re" else Factor.read(first), options)

    @property
    def name(self) -> str:
        return f"{self.kind}({self.factor.text})"


def outside_quotes(text: str) -> str:
    """The text with whatever is quoted blanked out, at the same length."""
    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), text)


def _groups(text: str) -> Factor:
    if any(len(split(text, symbol)) > 1 for symbol in "+-*|"):
        raise ValueError(
            f"formula cannot read re({text}). Write re(a) + re(b) for crossed groups, re(a/b) for nested ones, and "
            "re(a:b) for their pairs alone. Put arithmetic inside I()."
        )
    factors = [Factor.read(piece) for piece in split(text, ":")]
    return factors[0] if len(factors) == 1 else Factor(":".join(split(text, ":")), computed=True)


def split(text: str, symbol: str) -> list[str]:
    """At each such symbol that is outside brackets and quotes."""
    depth, cuts = 0, [-1]
    for position, character in enumerate(outside_quotes(text)):
        depth += (character in "([") - (character in ")]")
        cuts += [position] * (character == symbol and not depth)
    return [text[start + 1 : end].strip() for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _value(text: str) -> Any:
    """A word needs no quotes, which a shell would take off."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        return text
