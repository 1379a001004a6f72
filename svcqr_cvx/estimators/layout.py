"""Which columns of a table are what, by an estimator's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from svcqr_cvx.checks import check_flag, free_name
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.formula import Formula, parse_formula
from svcqr_cvx.io.table import Table

Roles = dict[str, list[str]]
HOMES = {
    "s": "Model or the multiscale estimator",
    "re": "Model or the multiscale estimator",
    "trend": "Model.from_formula (svcqr fit model)",
}


def roles_of(params: Mapping[str, Any], arguments: Sequence[str], table: Table) -> Roles:
    """The columns that these arguments name, and those of ``cluster`` and ``trials``."""
    roles = {}
    for argument in arguments:
        keys = params[argument]
        if argument == "coords" and table.geometry and (keys is None or str(keys) == "geometry"):
            keys = table.geometry
        roles[argument] = [] if keys is None else table.resolve(argument, keys)
    for argument in (name for name in ("cluster", "trials") if params.get(name) is not None):
        if len(names := table.resolve(argument, params[argument])) != 1:
            raise ValueError(f"{argument} must name one column of X, got {params[argument]!r:.60}.")
        roles[argument] = names
    return roles


def formula_of(params: Mapping[str, Any], table: Table, used: Sequence[str], calls: Sequence[str]) -> Formula:
    """The estimator's own, or else one of every column that is not ``used``. It may hold only these ``calls``."""
    offsets = _offsets(params.get("offset"), table)
    taken = {*used, *table.geometry, *(name for factor in offsets for name in factor.columns)}
    others = [name for name in table.names if name not in taken]
    if params["formula"] is None:
        formula = Formula(None, tuple((Factor(name),) for name in others))
    else:
        formula = parse_formula(params["formula"], others)
        table.resolve("formula", list(dict.fromkeys([*formula.columns, *formula.removed])))
    for call in (call for call in formula.calls if call.kind not in calls):
        raise ValueError(f"formula has {call.name}, which this estimator does not take. Use {HOMES[call.kind]}.")
    if offsets and formula.offsets:
        raise ValueError("Give either offset or offset() in the formula, not both.")
    has_intercept = check_flag("fit_intercept", params.get("fit_intercept", True)) and formula.has_intercept
    return replace(formula, offsets=formula.offsets or offsets, has_intercept=has_intercept, spells_offsets=not offsets)


def with_response_name(formula: Formula, table: Table, y: Any) -> Formula:
    """That of ``y``, if it has one. It must be no column's, or the spelt formula would fit that column."""
    name = own if isinstance(own := getattr(y, "name", None), str) and own else "y"
    return replace(formula, response_name=free_name(name, table.names))


def _offsets(offset: Any, table: Table) -> tuple[Factor, ...]:
    if offset is None:
        return ()
    if not isinstance(offset, str | Integral):
        raise ValueError(f"offset must name a column of X, or be such as 'log(births)'; got a {type(offset).__name__}.")
    is_column = not isinstance(offset, str) or offset in table.names
    factor = Factor(table.resolve("offset", offset)[0]) if is_column else Factor.read(str(offset))
    table.resolve("offset", list(dict.fromkeys(factor.columns)))
    return (factor,)
