"""Judge coefficients from any software against a certified optimum, and solvers against each other."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number, listing, suggestion
from svcqr_cvx.io.files import check_new_file, staged
from svcqr_cvx.io.problems import problem_text, read_problem
from svcqr_cvx.io.reading import read_coefficients
from svcqr_cvx.model.penalties.separable import Separable
from svcqr_cvx.model.penalties.variation import Fused
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver, solver_names

INTERCEPT_NAMES = ("intercept", "(intercept)", "const", "_cons")


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What :func:`verify` found. It is true when the coefficients pass.

    Attributes
    ----------
    objective : that of the given coefficients
    optimum, lower_bound : the true optimum lies between these
    excess : (objective − lower_bound) / objective, the most by which the coefficients can be above the optimum
    violation : the largest breach of a constraint, relative to the size of the coefficients
    differences : DataFrame with a row for each coefficient, group or jump that is zero in only one of the two
    """

    objective: float
    optimum: float
    lower_bound: float
    excess: float
    violation: float
    differences: pd.DataFrame
    tol: float
    independent: bool

    @property
    def passed(self) -> bool:
        return bool(self.excess <= self.tol and self.violation <= self.tol)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [
            f"{'PASSED' if self.passed else 'FAILED'} at tol {self.tol:g}",
            f"Objective             {self.objective:.10g}",
            f"Optimum               {self.optimum:.10g}, and at least {self.lower_bound:.10g}",
            f"Above the optimum     {self.excess:.2e} at most, relative",
            f"Constraint violation  {self.violation:.2e}",
            f"Structure             differs in {len(self.differences)} places",
        ]
        lines += [self.differences.head(20).to_string(index=False)] * bool(len(self.differences))
        return "\n".join(lines + ["The bound rests on the conic solver's duals."] * (not self.independent))


def load_problem(path: str | Path) -> Problem:
    """Read a problem that :func:`save_problem` or ``svcqr fit --problem`` wrote."""
    return read_problem(Path(path))[0]


def save_problem(
    problem: Problem, path: str | Path, solution: Solution | None = None, *, overwrite: bool = False
) -> None:
    """Write a problem, and optionally its solution, as JSON that other languages can read."""
    check_new_file(path := Path(path), overwrite, "overwrite=True")
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(problem_text(problem, solution), encoding="utf-8")


def verify(problem: Any, coefficients: Any, *, tol: float = 1e-6, zero: float = 1e-8) -> Verdict:
    """How far some coefficients are from the optimum of a problem, which is solved and certified here.

    Parameters
    ----------
    problem : Problem, or the path of a problem file
        Such as the ``problem_`` of a fit with ``standardize=False``, whose coefficients are in your units.
    coefficients : dict, array, Series, or the path of a CSV or JSON file
        By term; or all terms' in their order; or by the names of the covariates.
    tol : float
        The relative excess, and the violation, that still pass.
    zero : float
        In comparing structure, a value below this fraction of its term's largest counts as zero.
    """
    problem, stored = read_problem(Path(problem)) if isinstance(problem, str | Path) else (problem, None)
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, such as a fit's problem_, or a file; got {type(problem).__name__}."
        )
    given, accuracy = _as_coefs(problem, coefficients), max(check_number("tol", tol, positive=True) / 100, 1e-11)
    reference = stored and (stored[0], problem.certify(*stored, accuracy))
    if not reference or not reference[1].certified:
        solution = PathSolver(tol=accuracy).solve(problem)
        reference = solution.coefs, solution.certificate
    (best, certificate), objective = reference, problem.objective(given)
    if certificate.shortfall > tol:
        raise ValueError(f"The optimum could be certified only to {certificate.shortfall:.1e}. Use a larger tol.")
    excess = max(objective - certificate.lower_bound, 0) / max(objective, problem.gap_floor())
    rows = [
        row
        for term in problem.terms
        for row in _differences(term, given[term.name], best[term.name], check_number("zero", zero))
    ]
    differences = pd.DataFrame(rows, columns=["term", "part", "given", "optimum"])
    bounds = certificate.objective, certificate.lower_bound
    return Verdict(objective, *bounds, excess, problem.violation(given), differences, tol, certificate.independent)


def cross_check(problem: Any, *, tol: float = 1e-6, max_iter: int | None = None) -> pd.DataFrame:
    """Run every solver that takes the problem. One row for each, with its objective, gap and time.

    The time of a solver's first run includes compiling it.
    """
    problem, rows = load_problem(problem) if isinstance(problem, str | Path) else problem, {}
    for name in solver_names():
        if (solver := PathSolver(name, tol, max_iter)).accepts(problem):
            start, solution = time.perf_counter(), solver.solve(problem)
            found = {
                key: getattr(solution.certificate, key)
                for key in ("objective", "lower_bound", "relative_gap", "certified")
            }
            rows[name] = found | {"iterations": solution.n_iter, "seconds": time.perf_counter() - start}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("solver")


def _as_coefs(problem: Problem, given: Any) -> Coefs:
    if isinstance(given, str | Path):
        given = _read_json(Path(given)) if Path(given).suffix.lower() == ".json" else read_coefficients(Path(given))
    given = given.coefs if isinstance(given, Solution) else given
    if isinstance(given, pd.Series) and given.index.inferred_type == "string":
        given = {name: values.to_numpy() for name, values in given.groupby(level=0, sort=False)}
    sizes = {term.name: term.size for term in problem.terms}
    try:
        numbers = (
            {str(k): np.ravel(np.asarray(v, float)) for k, v in given.items()}
            if isinstance(given, Mapping)
            else np.ravel(np.asarray(given, float))
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"coefficients must be numbers: {error}.") from None
    if isinstance(numbers, dict):
        return _by_name(problem, numbers)
    if len(numbers) != sum(sizes.values()):
        layout = listing(f"{name} ({size})" for name, size in sizes.items())
        raise ValueError(f"coefficients holds {len(numbers)} values; the problem has {sum(sizes.values())}: {layout}.")
    return dict(zip(sizes, np.split(numbers, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def _by_name(problem: Problem, given: dict[str, Array]) -> Coefs:
    """Each term under its own name, or coefficient by coefficient under its labels."""
    left, coefs = {"intercept" if k.lower() in INTERCEPT_NAMES else k: v for k, v in given.items()}, {}
    for term in problem.terms:
        names = (
            term.labels if term.labels and len(left.get(term.name, ())) != term.size else (term.name,) * bool(term.size)
        )
        if missing := [name for name in names if name not in left]:
            raise ValueError(
                f"coefficients has nothing for {listing(missing)}. {suggestion(missing[0], left) if left else ''}"
            )
        coefs[term.name] = np.concatenate([np.empty(0), *(left.pop(name) for name in names)])
    if extra := [name for name, values in left.items() if len(values)]:
        raise ValueError(f"coefficients names {listing(extra)}, which the problem does not have.")
    return coefs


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


def _differences(term: Term, given: Array, best: Array, zero: float) -> list[tuple[str, str, str, str]]:
    floor = zero * max(np.abs(given).max(initial=0), np.abs(best).max(initial=0))
    labels = term.labels or [f"coefficient {j}" for j in range(term.size)]
    if isinstance(term.norm, Fused):
        sizes, labels = np.abs(np.diff([given, best])), [f"jump {j}" for j in range(term.size - 1)]
    elif isinstance(term.norm, Separable) and not (parts := term.norm.parts(term.size)).single.any():
        sizes = np.array([parts.norms(given), parts.norms(best)])
        labels = [f"group {g}" for g in range(len(parts.joint))] if len(parts.joint) > 1 else ["all"]
    elif term.norm:
        sizes = np.abs([given, best])
    else:
        sizes, labels = np.abs([given, best]).max(axis=1, initial=0, keepdims=True) * bool(term.variations), ["all"]
    words = np.where(sizes > floor, "non-zero", "zero")
    return [(term.name, labels[j], str(words[0, j]), str(words[1, j])) for j in np.flatnonzero(words[0] != words[1])]
