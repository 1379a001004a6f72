"""The ways in which other software's results can be read as the coefficients of a problem."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import listing, suggestion
from svcqr_cvx.io.reading import DataFile, loose, read_coefficients
from svcqr_cvx.model.designs import Indexed
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.terms.legend import Legend
from svcqr_cvx.verifying.effects import EFFECTS, INTERCEPT_NAMES, EffectReader, matching, names_of
from svcqr_cvx.verifying.points import Given, with_index


class Reading(NamedTuple):
    """``misfits`` says how far what was given is from anything that the coefficients can stand for."""

    coefs: Coefs
    description: str
    misfits: dict[str, float]


def read_results(problem: Problem, given: Any, tol: float) -> Reading:
    """Where the numbers can be read in several ways, as with one row at each site, the way that does best."""
    given = _from_file(problem, Path(given)) if isinstance(given, str | Path) else given
    given = given.coefs if isinstance(given, Solution) else given
    if isinstance(given, pd.Series) and given.index.inferred_type == "string":
        given = {name: values.to_numpy() for name, values in given.groupby(level=0, sort=False)}
    found, errors = list[Reading](), list[ValueError]()
    for read in (_as_effects, _as_coefficients):
        try:
            found += read(problem, given, tol)
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]

    def badness(reading: Reading) -> tuple[bool, float]:
        return max(reading.misfits.values(), default=0.0) > 1e-3, problem.objective(reading.coefs)

    return min(reversed(found), key=badness)


def _as_coefficients(problem: Problem, given: Any, tol: float) -> Iterator[Reading]:
    try:
        numbers = (
            {str(k): np.ravel(np.asarray(v, float)) for k, v in given.items()}
            if isinstance(given, Mapping)
            else np.ravel(np.asarray(given, float))
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"coefficients must be numbers: {error}.") from None
    rows = {term.name: _entries_by_row(problem, term) for term in problem.terms}
    by_row = {t.name: t.size if (own := rows[t.name]) is None else len(own) for t in problem.terms}
    errors = []
    for is_by_row, sizes in enumerate([{term.name: term.size for term in problem.terms}, by_row]):
        try:
            coefs = _by_name(problem, numbers, sizes) if isinstance(numbers, dict) else _in_order(numbers, sizes)
        except ValueError as error:
            errors.append(error)
            continue
        if not is_by_row:
            yield Reading(problem.checked(coefs), "coefficients", {})
        elif any(own is not None for own in rows.values()):
            yield _from_rows(problem, coefs, rows)
    if len(errors) == 2:
        raise errors[0]


def _entries_by_row(problem: Problem, term: Term) -> Array | None:
    """For a term with values at sites, the coefficient behind each number when they come in the order of the rows."""
    if isinstance(design := getattr(term.design, "inner", term.design), Indexed):
        return design.index
    entries = (problem.legend or {}).get("windows_by_row")
    return None if entries is None else np.ravel(entries)


def _from_rows(problem: Problem, given: Coefs, rows: Mapping[str, Array | None]) -> Reading:
    coefs, misfits = dict(given), {}
    for term in problem.terms:
        if (entries := rows[term.name]) is not None:
            values, counts = given[term.name], np.bincount(entries, None, term.size)
            coefs[term.name] = np.bincount(entries, values, term.size) / np.maximum(counts, 1)
            size = max(np.abs(values).max(), 1e-3 * problem.spread() / term.design.typical_entry()) or 1.0
            misfits[f"{term.name} is equal at equal sites"] = float(
                np.abs(coefs[term.name][entries] - values).max() / size
            )
    return Reading(problem.checked(coefs), "coefficients, in the order of the data's rows", misfits)


def _in_order(numbers: Array, sizes: Mapping[str, int]) -> Coefs:
    if len(numbers) != sum(sizes.values()):
        layout = listing(f"{name} ({size})" for name, size in sizes.items())
        raise ValueError(f"coefficients holds {len(numbers)} values; the problem has {sum(sizes.values())}: {layout}.")
    return dict(zip(sizes, np.split(numbers, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def _by_name(problem: Problem, given: dict[str, Array], sizes: Mapping[str, int]) -> Coefs:
    """Each term under its own name, or coefficient by coefficient under its labels."""
    labels = {label for term in problem.terms for label in term.labels or ()}
    left = {"intercept" if loose(k) in INTERCEPT_NAMES and k not in labels else k: v for k, v in given.items()}
    coefs = {}
    for term in problem.terms:
        is_whole = not term.labels or len(left.get(term.name, ())) == term.size
        names = (term.name,) * bool(term.size) if is_whole else term.labels or ()
        if missing := [name for name in names if name not in left]:
            raise ValueError(
                f"coefficients has nothing for {listing(missing)}. {suggestion(missing[0], left) if left else ''}"
            )
        coefs[term.name] = np.concatenate([np.empty(0), *(left.pop(name) for name in names)])
        if len(coefs[term.name]) != sizes[term.name]:
            raise ValueError(f"coefficients has {len(coefs[term.name])} values for {term.name!r}, not {term.size}.")
    if extra := [name for name, values in left.items() if len(values)]:
        raise ValueError(f"coefficients names {listing(extra)}, which the problem does not have.")
    return coefs


def _as_effects(problem: Problem, given: Any, tol: float) -> Iterator[Reading]:
    if not (legends := _legends(problem)) or not (each := _by_quantile(given, legends)):
        return
    coefs, known = problem.zeros(), {term.name: np.zeros(term.size, bool) for term in problem.terms}
    misfits, equations = dict[str, float](), list[LinearConstraint]()
    for suffix, legend in legends.items():
        (reader := EffectReader(problem, legend, coefs, known, suffix)).read(each[suffix])
        misfits |= {f"{name}{suffix} has the model's form": value for name, value in reader.misfits.items()}
        equations += reader.equations
    if all(mask.all() for mask in known.values()):
        yield Reading(coefs, "effects in the data's units", misfits)
        return
    for name, mask in known.items():
        if mask.any():
            fixed = sparse.eye_array(len(mask), format="csr")[mask]
            equations.append(LinearConstraint({name: fixed}, coefs[name][mask], -np.inf, label=EFFECTS))
    held = Problem(problem.y, problem.loss, problem.terms, problem.weights, [*problem.couplings, *equations])
    best = PathSolver(tol=tol).solve(held).coefs
    coefs = {name: np.where(known[name], coefs[name], best[name]) for name in coefs}
    misfits[EFFECTS] = held.breaches(coefs)[EFFECTS]
    yield Reading(coefs, "effects in the data's units, with the best of what they leave open", misfits)


def _legends(problem: Problem) -> dict[str, Legend]:
    """By what is added to the names of their terms."""
    if not (legend := problem.legend):
        return {}
    return {f"@{label}": own for label, own in legend["quantiles"].items()} if "quantiles" in legend else {"": legend}


def _by_quantile(given: Any, legends: Mapping[str, Legend]) -> dict[str, dict[Any, Given]]:
    """Nothing, unless what was given looks like effects."""
    if "" in legends:
        return {"": found} if (found := _offered(given, legends[""])) else {}
    if isinstance(given, pd.DataFrame) and given.columns.nlevels == 2:
        given = {quantile: given[quantile] for quantile in given.columns.unique(0)}
    elif isinstance(given, pd.DataFrame) and "quantile" in given:
        given = {key: rows.reset_index(drop=True) for key, rows in given.groupby("quantile")}
    if not isinstance(given, Mapping) or {f"@{key}" for key in given} != set(legends):
        return {}
    return {f"@{key}": _offered(own, legends[f"@{key}"]) for key, own in given.items()}


def _offered(given: Any, legend: Legend) -> dict[Any, Given]:
    names = names_of(legend)
    if isinstance(given, np.ndarray) and given.shape[1:] == (len(names),) and len(given) > 1:
        given = pd.DataFrame(given, columns=names)
    if not isinstance(given, Mapping | pd.DataFrame):
        return {}
    keys = [key for name in names if (key := matching(name, legend, given)) is not None]
    if isinstance(given, Mapping) and any(key in legend["entries"] and key not in names for key in given):
        return {}
    if not any(np.size(given[key]) > 1 for key in keys):
        return {}
    rest = [key for key in given if key not in keys]
    if isinstance(given, pd.DataFrame):
        beside = with_index(given[rest])
        return {key: Given.of(key, given[key].to_numpy())._replace(beside=beside) for key in keys}
    found = {key: Given.of(key, given[key]) for key in keys}
    for key, own in found.items():
        if columns := {k: np.asarray(given[k]) for k in rest if np.shape(given[k]) == own.values.shape}:
            found[key] = own._replace(beside=pd.DataFrame(columns))
    return found


def _from_file(problem: Problem, path: Path) -> Any:
    if path.suffix.lower() == ".json":
        return _read_json(path)
    for legend in list(_legends(problem).values())[:1]:
        try:
            file = DataFile(path)
        except ValueError:
            break
        keys = [key for name in names_of(legend) if (key := matching(name, legend, dict.fromkeys(file.names)))]
        axes = {loose(factor["text"]) for axes, _ in legend["places"] for factor in axes["factors"]} | {"quantile"}
        if keys and len(table := file.read([*keys, *(name for name in file.names if loose(name) in axes)])) > 1:
            return table.reset_index(drop=True)
    return read_coefficients(path)


def _read_json(path: Path) -> Any:
    """A list, a dict by name, the output of ``svcqr fit --json``, or a problem file with its solution."""
    try:
        state = json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}.") from None
    state = state.get("solution", state) if isinstance(state, dict) else state
    if isinstance(state, dict) and "coefficients" in state:
        intercept = {"intercept": state["intercept"]} if "intercept" in state else {}
        return intercept | state["coefficients"] if isinstance(state["coefficients"], dict) else state["coefficients"]
    return state
