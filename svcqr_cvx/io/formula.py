"""Formulas such as ``log(price) ~ baths + C(wall) + vary(age)``, parsed into terms."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import Any

from svcqr_cvx.io.factors import CALLS, Call, Factor, outside_quotes, split

MOST_ADDED = 10_000
"""Terms, and columns of indicators and products, beyond the number of columns that the table has."""


@dataclass(frozen=True)
class Formula:
    """Each term is a product of factors. ``varying`` holds those that were inside ``vary(...)``.

    ``removed`` names the columns that stand after a minus, and ``calls`` holds ``s()``, ``re()`` and ``trend()``.
    Unless it ``spells_offsets``, those came from a parameter. Without a ``response``, it spells the ``response_name``.
    """

    response: Factor | None
    terms: tuple[tuple[Factor, ...], ...]
    varying: frozenset[frozenset[Factor]] = frozenset()
    removed: tuple[str, ...] = ()
    offsets: tuple[Factor, ...] = ()
    calls: tuple[Call, ...] = ()
    has_intercept: bool = True
    spells_offsets: bool = True
    response_name: str = "y"

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return _columns(self._factors)

    @property
    def labelled(self) -> list[str]:
        """The columns that are read as labels, whatever they look like."""
        return _columns([factor for factor in self._factors if factor.as_labels and not factor.computed])

    @property
    def valued(self) -> list[str]:
        """Those that are read by what they look like. A column can be among both."""
        return _columns([factor for factor in self._factors if factor.computed or not factor.as_labels])

    @property
    def _factors(self) -> list[Factor]:
        """Groups count as labels."""
        factors = [*(factor for term in self.terms for factor in term), *self.offsets]
        for call in self.calls:
            groups = [replace(own, as_labels=True) for own in call.factor.crossed or [call.factor]]
            factors += [*groups, *call.factors[1:]] if call.kind == "re" else call.factors
        return factors

    @property
    def spelt(self) -> str:
        """As text, with every term written out."""
        terms = []
        for term in self.terms:
            product = ":".join(factor.spelt for factor in term)
            terms.append(f"vary({product})" if frozenset(term) in self.varying else product)
        terms += [
            *(call.spelt for call in self.calls),
            *(f"offset({own.spelt})" for own in self.offsets if self.spells_offsets),
        ]
        left = self.response.spelt if self.response else Factor(self.response_name).spelt
        return f"{left} ~ {' + '.join(terms) or 1}{' - 1' * (not self.has_intercept)}"

    def extended(self, calls: Sequence[Call]) -> "Formula":
        """With these too. A curve that it has already gains their options."""
        curves = {call.factor: call for call in calls if call.is_whole_effect and call.kind == "s"}
        own = []
        for call in self.calls:
            more = curves.pop(call.factor).options if call.is_plain_curve and call.factor in curves else {}
            own.append(replace(call, options=call.options | more))
        rest = [call for call in calls if call.kind != "s" or call.second or curves.get(call.factor) is call]
        return self.with_calls([*own, *rest])

    def with_calls(self, calls: Iterable[Call]) -> "Formula":
        """In place of its own. Random slopes bring their groups' intercepts along."""
        added = list[Call]()
        for call in calls:
            added += [Call("re", call.factor, {})] * ("slope" in call.options) + [call]
        added = [call for k, call in enumerate(added) if not _is_implied(call, added[:k], added)]
        names = [call.without_jump.name for call in added]
        for k, call in enumerate(added):
            if call.is_cyclic and names.count(names[k]) > 1:
                added[k] = call.with_named_cycle
        names = [call.without_jump.name for call in added]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"formula has {twice[0]} twice.")
        return replace(self, calls=tuple(added))


def _is_implied(call: Call, before: Sequence[Call], calls: Sequence[Call]) -> bool:
    """Whether it repeats the intercepts that go with some slopes."""
    has_slopes = any("slope" in other.options and other.factor == call.factor for other in calls)
    return has_slopes and not call.options and any(other.name == call.name for other in before)


def _factors_of(calls: Iterable[Call]) -> list[Factor]:
    return [factor for call in calls for factor in call.factors]


def parse_formula(text: str, available: Sequence[str]) -> Formula:
    """``available`` lists the columns that a ``.`` stands for, besides those of the response."""
    if not isinstance(text, str) or len(sides := outside_quotes(text).split("~")) != 2 or not sides[0].strip():
        raise ValueError(f"formula must have the form 'response ~ terms', got {text!r}.")
    if re.match(r"\s*cbind\s*\(", sides[0]):
        raise ValueError("formula takes no cbind(). Put the successes on its left, and name the trials in trials.")
    if re.search(r"(?<!\w)\([^()]*\|", sides[1]):
        raise ValueError(
            "formula takes no (1 | group). Write re(group) for random intercepts, and re(group, slope=x) for slopes."
        )
    responses = _terms(text[: len(sides[0])], [])
    if len(responses) != 1 or len(responses[0]) != 1:
        raise ValueError("formula must have one response. Put arithmetic inside I(), as in 'I(a / b) ~ x'.")
    response = responses[0][0]
    right, calls = _take_calls(text[len(sides[0]) + 1 :])
    used = {*response.columns, *_columns(_factors_of(calls.values()))}
    others, (right, inner) = [name for name in available if name not in used], _unwrap_vary(right)
    taken = _Parser(right, others).factors(after_minus=True)
    parser = _Parser(right, [name for name in others if Factor(name, as_labels=True) not in taken])
    terms = [term for term in parser.terms() if term[0] not in calls]
    varying = frozenset(frozenset(term) for part in inner for term in _terms(part, others))
    if any(not _terms(part, others) for part in inner):
        raise ValueError("formula has a vary() without a covariate. Use varying_intercept for the intercept.")
    if not varying <= set(map(frozenset, terms)):
        raise ValueError("formula needs vary() around whole terms, as in 'vary(a:b)'.")
    offsets = tuple(call.factor for call in calls.values() if call.kind == "offset")
    formula = Formula(response, tuple(terms), varying, tuple(_columns(taken)), offsets, (), parser.has_intercept)
    return formula.with_calls(call for call in calls.values() if call.kind != "offset")


def names_in(text: str) -> list[str]:
    """The columns that the right-hand side of a formula spells out, whether it adds them or takes them away."""
    right, calls = _take_calls(text[outside_quotes(text).find("~") + 1 :])
    factors = _Parser(_unwrap_vary(right)[0], []).factors(after_minus=False)
    return _columns([own for factor in factors for own in (calls[factor].factors if factor in calls else [factor])])


def _columns(factors: list[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def _closing(bare: str, start: int, name: str) -> int:
    """The position of the bracket that closes a call whose arguments begin at ``start``."""
    depth = 1
    for end in range(start, len(bare)):
        if not (depth := depth + (bare[end] == "(") - (bare[end] == ")")):
            return end
    raise ValueError(f"formula has a '{name}(' that is never closed.")


def _unwrap_vary(text: str) -> tuple[str, list[str]]:
    """The text with each ``vary(...)`` made a plain bracket, and what those held."""
    inner = []
    while match := re.search(r"(?<![\w.])vary\s*\(", bare := outside_quotes(text)):
        inner.append(text[match.end() : _closing(bare, match.end(), "vary")])
        text = text[: match.start()] + text[match.end() - 1 :]
    return text, inner


def _take_calls(text: str) -> tuple[str, dict[Factor, Call]]:
    """The text with a plain name in place of each ``s(...)`` and its like, and those calls by that name."""
    calls = dict[Factor, Call]()
    while match := re.search(rf"(?<![\w.])({'|'.join(CALLS)})\s*\(", bare := outside_quotes(text)):
        end, name = _closing(bare, match.end(), match[1]), f"_call{len(calls)}_"
        groups, *options = split(text[match.end() : end], ",")
        if match[1] == "re" and len(nested := split(groups, "/")) > 1:
            each = (f"re({', '.join([':'.join(nested[: depth + 1]), *options])})" for depth in range(len(nested)))
            text = text[: match.start()] + " + ".join(each) + text[end + 1 :]
            continue
        calls[Factor(name)] = call = Call.read(match[1], text[match.end() : end])
        before, after = bare[: match.start()], bare[end + 1 :].strip()
        if before.count("(") > before.count(")") or before.strip()[-1:] not in ("", "+") or after[:1] not in "+-":
            raise ValueError(f"formula must add {call.name} as a term of its own: not in a product, call or vary().")
        text = f"{text[: match.start()]}{name}{text[end + 1 :]}"
    return text, calls


def _terms(text: str, available: Sequence[str]) -> list[tuple[Factor, ...]]:
    return _Parser(text, available).terms()


class _Parser:
    """One side of a formula. Names in backticks get stand-ins, since formulaic reads those in a call as Python."""

    def __init__(self, text: str, available: Sequence[str]) -> None:
        from formulaic.parser import DefaultFormulaParser

        self.text, self._quoted, self._in_call = text.strip(), dict[str, int](), _inside_calls(text)
        self._plain = re.sub(r"""`([^`]*)`|'[^']*'|"[^"]*\"""", self._stand_in, text)
        self._available = list(available) if "." in self._plain else []
        self._context = {"__formulaic_variables_available__": self._available}
        self._tree = self._attempt(DefaultFormulaParser().get_ast, self._plain, context=self._context)

    def _stand_in(self, match: re.Match[str]) -> str:
        """A whole term keeps its backticks, so that it is the same as that column among those of a dot."""
        if match[1] is None or not self._in_call[match.start()]:
            return match[0]
        return f"_quoted{self._quoted.setdefault(match[0], len(self._quoted))}_"

    def _attempt(self, parse: Any, *arguments: Any, **options: Any) -> Any:
        from formulaic.errors import FormulaicError

        try:
            return parse(*arguments, **options)
        except (FormulaicError, SyntaxError) as error:
            hint = " A name that Python could not read needs backticks." * isinstance(error, SyntaxError)
            raise ValueError(f"formula cannot read {self.text!r}: {str(error).splitlines()[0]}{hint}") from None

    def terms(self) -> list[tuple[Factor, ...]]:
        import formulaic

        if (count := self._count(self._tree)) > MOST_ADDED + len(self._available) + self._plain.count("+"):
            raise ValueError(
                f"formula expands to as many as {count:,} terms; the limit is {MOST_ADDED:,} beyond the columns. "
                "Write a:b for one product, where a*b gives every lower one too."
            )
        parsed = self._attempt(formulaic.Formula, self._plain, _ordering="none", _context=self._context)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(f"formula cannot read {self.text!r}: it has more than one part.")
        self.has_intercept = "1" in map(str, parsed)
        return [
            tuple(self._factor(factor.expr, factor.eval_method.value == "lookup") for factor in term.factors)
            for term in parsed
            if str(term) != "1"
        ]

    def _count(self, node: Any) -> int:
        """The most terms that there are at any step of expanding a node."""
        total = 0
        while _symbol(node) in ("+", "-") and len(node.args) == 2:  # a long sum is too deep to recurse into
            node, total = node.args[0], total + self._count(node.args[1])
        if not (symbol := _symbol(node)) or symbol == ".":
            return total + (len(self._available) if symbol else 1)
        first, last = self._count(node.args[0]), self._count(node.args[-1])
        if symbol in ("**", "^") and (digits := getattr(node.args[-1], "token", "")).isdigit():
            # A power is expanded by trying every product, and fifty of those cost about as much as a term.
            power = min(int(digits), 20)
            return total + max(sum(comb(first, k + 1) for k in range(power)), first**power // 50)
        return total + {"*": first * last + first + last, ":": first * last}.get(symbol, first + last)

    def factors(self, after_minus: bool) -> list[Factor]:
        """Those that are spelt out, or only those ``after_minus``."""
        found, pending = list[Factor](), [(self._tree, not after_minus)]
        while pending:
            node, counts = pending.pop()
            if symbol := _symbol(node):
                pending += [(arg, counts or (symbol == "-" and arg is node.args[-1])) for arg in node.args]
            elif counts and node and node.kind.value in ("name", "python"):
                found.append(self._factor(node.token, node.kind.value == "name"))
        return found[::-1]

    def _factor(self, text: str, is_name: bool) -> Factor:
        if is_name:
            return Factor(text)
        quoted = list(self._quoted)
        text = re.sub(r"\b_quoted(\d+)_\b", lambda match: quoted[int(match[1])], text) if quoted else text
        return Factor.read(text)


def _symbol(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _inside_calls(text: str) -> list[bool]:
    """For each character, whether it is within braces, or within brackets that follow a function's name."""
    bare, opened, inside = outside_quotes(text), list[bool](), []
    for before, character in zip(f" {bare}", bare, strict=False):
        if character in "({":
            opened.append(character == "{" or before.isalnum())
        opened = opened[:-1] if character in ")}" else opened
        inside.append(any(opened))
    return inside
