"""The pieces of a formula: columns and expressions, and the calls that stand for whole terms."""

import ast
import keyword
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import suggestion
from svcqr_cvx.io.expressions import Expression
from svcqr_cvx.io.matching import label_of, labelled
from svcqr_cvx.io.table import Table, as_days_or_numbers
from svcqr_cvx.io.zones import shown_zone, zone_of

CALLS = {
    "offset": (),
    "s": ("k", "cyclic", "monotone", "by", "jump"),
    "re": ("slope",),
    "trend": ("order", "k", "monotone"),
}
"""With the options of each."""
COLUMN_OPTIONS = ("by", "slope")
TAKEN = ("one column, and named options", "one or two columns, and then named options")


@dataclass(frozen=True)
class Factor:
    """A column, or with ``computed`` an expression of columns. ``C(...)`` sets ``as_labels``.

    The groups of ``re(a:b)`` are computed too: they are the pairs of labels. ``reference`` is the level that the others
    are compared with, if the formula names one.
    """

    text: str
    computed: bool = False
    as_labels: bool = False
    reference: str | None = field(default=None, compare=False)

    @classmethod
    def read(cls, text: str) -> "Factor":
        if labels := re.fullmatch(r"C\((.*)\)", text := text.strip(), re.DOTALL):
            first, *rest = split(labels[1], ",")
            return replace(cls.read(first), as_labels=True, reference=_reference(text, rest))
        if plain := re.fullmatch(r"`([^`]*)`|([^\W\d]\w*)", text):
            return cls(plain[1] or plain[2])
        Expression(text)  # refuses what it cannot compute
        return cls(text, computed=True)

    @property
    def can_be_spelt(self) -> bool:
        return self.computed or bool(self.text and "`" not in self.text)

    @property
    def spelt(self) -> str:
        """As a formula has it."""
        is_plain = self.computed or (self.text.isidentifier() and not keyword.iskeyword(self.text))
        text = self.text if is_plain else f"`{self.text}`"
        reference = "" if self.reference is None else f", ref={self.reference!r}"
        return f"C({text}{reference})" if self.as_labels else text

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

    def zone(self, table: Table) -> str | None:
        """That of its times."""
        return zone_of(self.values(table))

    def values(self, table: Table) -> pd.Series:
        if crossed := [labelled(factor.values(table)) for factor in self.crossed]:
            words = zip(*(np.array(labels, dtype=object)[codes] for codes, labels in crossed), strict=True)
            return pd.Series([":".join(row) for row in words], table.labels, name=self.text)
        return self._expression(table) if self.computed else table.column(self.text)


@dataclass(frozen=True, eq=False)
class Call:
    """Such as ``s(age, k=8)``.

    Attributes
    ----------
    second : the other column of ``s(a, b)``, or that of the option ``by`` or ``slope``
    names_cycle : whether its name has its cycle, which tells it from another curve of the same column
    """

    kind: str
    factor: Factor
    options: dict[str, Any]
    second: Factor | None = None
    names_cycle: bool = False

    @classmethod
    def read(cls, kind: str, inside: str) -> "Call":
        first, *rest = split(inside, ",")
        if not first:
            raise ValueError(f"formula has {kind}() without a column.")
        options, others = dict[str, Any](), list[Factor]()
        for argument in rest:
            if not (pair := re.fullmatch(r"(\w+)\s*=(?!=)(.+)", argument, re.DOTALL)):
                if kind != "s" or others or options or not argument:
                    raise ValueError(f"formula cannot read {kind}({inside}): it takes {TAKEN[kind == 's']}.")
                others.append(Factor.read(argument))
            elif pair[1] not in CALLS[kind]:
                hint = suggestion(pair[1], CALLS[kind]) if CALLS[kind] else "It has none."
                raise ValueError(f"formula has {kind}() with the unknown option {pair[1]!r}. {hint}")
            elif pair[1] in COLUMN_OPTIONS:
                others.append(options.setdefault(pair[1], Factor.read(pair[2].strip().strip("'\""))))
            else:
                options[pair[1]] = _value(pair[2].strip())
        call = cls(kind, _groups(first) if kind == "re" else Factor.read(first), options, next(iter(others), None))
        if len(others) > 1 or (others and others[0].text == call.factor.text):
            raise ValueError(f"formula cannot read {kind}({inside}): it takes at most two columns, which must differ.")
        return call

    @property
    def factors(self) -> list[Factor]:
        return [self.factor, *filter(None, [self.second])]

    @property
    def is_pair(self) -> bool:
        """Whether it is a surface over two columns."""
        return self.second is not None and not self.options.keys() & COLUMN_OPTIONS

    @property
    def is_cyclic(self) -> bool:
        return self.options.get("cyclic", False) is not False

    @property
    def is_whole_effect(self) -> bool:
        """Whether it can be any function of its one column, which a cycle cannot."""
        return self.second is None and not self.is_cyclic

    @property
    def with_named_cycle(self) -> "Call":
        return replace(self, names_cycle=True)

    def as_named(self, name: str) -> "Call | None":
        """Itself, with a jump if it takes one to have that name. None if it cannot have it."""
        start = f"{self.name[:-1]}, jump="
        if self.is_plain_curve and name.startswith(start):
            return replace(self, options=self.options | {"jump": _value(name[len(start) : -1])})
        return self if name == self.name else None

    @property
    def is_plain_curve(self) -> bool:
        return self.kind == "s" and self.second is None and not self.options.keys() - {"k"}

    def jumps(self, are_dates: bool, zone: str | None) -> tuple[float, ...]:
        """In rising order. Dates become days, and are in the ``zone`` of the column unless they state their own."""
        given = self.options.get("jump", [])
        values = pd.Series(list(given) if isinstance(given, list | tuple) else [given], dtype=object)
        try:
            if are_dates and zone and len(values):
                as_days_or_numbers(values, True)  # refuses all but ISO dates
                values = values.map(lambda value: _in_zone(pd.Timestamp(str(value)), shown_zone(zone)))
            return tuple(np.unique(as_days_or_numbers(values, are_dates)).tolist()) if len(values) else ()
        except (ValueError, TypeError):
            example = "date such as '2020-03-16'" if are_dates else "number"
            raise ValueError(f"{self.name} needs a {example} as its jump, or a list of them.") from None

    @property
    def without_jump(self) -> "Call":
        return replace(self, options={key: value for key, value in self.options.items() if key != "jump"})

    @property
    def name(self) -> str:
        named = [f"{key}={self.options[key].text}" for key in COLUMN_OPTIONS if key in self.options]
        named += [f"jump={self.options['jump']}"] if "jump" in self.options else []
        named += [f"cyclic={self.options['cyclic']}"] if self.names_cycle else []
        return self._with([factor.text for factor in self.factors[: 1 + self.is_pair]] + named)

    @property
    def spelt(self) -> str:
        """As a formula has it."""
        named = [f"{key}={value.spelt if key in COLUMN_OPTIONS else value}" for key, value in self.options.items()]
        return self._with([factor.spelt for factor in self.factors[: 1 + self.is_pair]] + named)

    def _with(self, arguments: list[str]) -> str:
        return f"{self.kind}({', '.join(arguments)})"


def _in_zone(time: pd.Timestamp, zone: str) -> pd.Timestamp:
    return time.tz_convert(zone) if time.tz else time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def outside_quotes(text: str) -> str:
    """The text with whatever is quoted blanked out, at the same length."""
    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), text)


def _reference(call: str, options: list[str]) -> str | None:
    if not options:
        return None
    if len(options) > 1 or not (named := re.fullmatch(r"(?:ref|reference)\s*=(.+)", options[0], re.DOTALL)):
        raise ValueError(f"formula cannot read {call}. Name the reference level as in C(wall, ref='brick').")
    return label_of(_value(named[1].strip()))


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
