"""Arithmetic on columns, such as ``log(price)``. Expressions are interpreted here and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import suggestion
from svcqr_cvx.io.matching import TRUTH, label_of, meaning
from svcqr_cvx.io.table import Table, as_numbers

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "abs": np.abs,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")},
}
TERMS = ("C", "vary", "offset", "s", "re", "trend")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class Expression:
    """Numbers, columns (in backticks if their names need it), arithmetic, comparisons and ``FUNCTIONS``."""

    def __init__(self, text: str) -> None:
        self.text, self.columns = text, list[str]()
        self._quoted: dict[str, str] = {}
        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", self._stand_in, text).strip(), mode="eval").body
            self._compute = self._compile(tree)
        except (SyntaxError, RecursionError, OverflowError) as error:
            raise ValueError(f"formula cannot read {text!r}: {getattr(error, 'msg', error)}.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text,)

    def __call__(self, table: Table) -> pd.Series:
        with np.errstate(all="ignore"):  # a log of zero is reported afterwards, with its rows
            return pd.Series(self._compute(table), index=table.labels, name=self.text, dtype=float)

    def _stand_in(self, match: re.Match[str]) -> str:
        name = f"_quoted_{len(self._quoted)}"
        self._quoted[name] = match[1]
        return name

    def _column(self, name: str) -> str:
        self.columns.append(self._quoted.get(name, name))
        return self.columns[-1]

    def _compile(self, node: ast.expr) -> Callable[[Table], Any]:
        match node:
            case ast.Constant(value=int() | float() as value):
                number = np.float64(value)
                return lambda table: number
            case ast.Name(id=name):
                column = self._column(name)
                return lambda table: as_numbers(table.column(column))
            case ast.Compare(ast.Name(id=name), [ast.Eq() | ast.NotEq() as op], [ast.Constant(value=str() as label)]):
                column, compare = self._column(name), _OPERATORS[type(op)]
                return lambda table: _labels_match(table.column(column), compare, label)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], left, right)
            case ast.Call(ast.Name(id=name) | ast.Attribute(ast.Name(id="np"), name), arguments, keywords):
                if name not in FUNCTIONS:
                    raise ValueError(f"formula has no function {name!r}. {suggestion(name, [*FUNCTIONS, *TERMS])}")
                if len(arguments) == 1 and not keywords:
                    return self._call(FUNCTIONS[name], *arguments)
        raise ValueError(
            f"formula cannot compute {self.text!r}. It allows columns, numbers, + - * / **, comparisons, and "
            f"these functions of one argument: {', '.join(FUNCTIONS)}."
        )

    def _call(self, function: Callable[..., Any], *operands: ast.expr) -> Callable[[Table], Any]:
        parts = [self._compile(operand) for operand in operands]
        return lambda table: np.asarray(function(*(part(table) for part in parts)), dtype=float)


def _labels_match(column: pd.Series, compare: Callable[..., Any], label: str) -> Any:
    """Text is compared as it is spelt, and numbers, truth values and dates by what the label means."""
    codes, values = pd.factorize(column)
    is_same = [_means(value, label) for value in values.tolist()]
    return np.where(codes < 0, np.nan, compare(np.array([*is_same, False])[codes], True))


def _means(value: object, label: str) -> bool:
    if isinstance(value, str) and label.lower() not in TRUTH:
        return value == label
    return meaning(label_of(value)) == meaning(label)
