"""The verdict on some results, and the table of all solvers on one problem."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_number
from svcqr_cvx.console import printable
from svcqr_cvx.io.files import new_file
from svcqr_cvx.io.problems import problem_text, read_problem
from svcqr_cvx.model.penalties.separable import Separable
from svcqr_cvx.model.penalties.variation import Fused
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.proof.point import Point
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import PathSolver, solver_names
from svcqr_cvx.verifying.readings import read_results


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What :func:`verify` found. It is true when the coefficients pass.

    Attributes
    ----------
    passed : bool
        Whether ``excess`` and ``violation`` are both within ``tol``.
    objective : float
        The objective at the given coefficients.
    optimum : float
        The objective of the certified solution. The true optimum lies between ``lower_bound`` and this.
    lower_bound : float
        A number that the optimum cannot be below.
    excess : float
        (objective − lower_bound) / objective, the most by which the coefficients can be above the optimum. Far
        responses count in it as they do in a certificate.
    violation : float
        The largest of the ``breaches``.
    differences : DataFrame
        A row for each coefficient, group or jump that is zero in only one of the two solutions.
    tol : float
        The excess and the violation that still pass.
    independent : bool
        False when a piece was given without a dual bound, so that the bound rests on the conic solver.
    breaches : dict of float
        The breach of each constraint, relative to the size of the coefficients. Effects that the model cannot take,
        such as a curve that is no spline on its knots, are a breach too.
    read_as : str
        How the given numbers were understood.
    """

    objective: float
    optimum: float
    lower_bound: float
    excess: float
    violation: float
    differences: pd.DataFrame
    tol: float
    independent: bool
    breaches: dict[str, float] = field(default_factory=dict)
    read_as: str = "coefficients"

    @property
    def passed(self) -> bool:
        return bool(self.excess <= self.tol and self.violation <= self.tol)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        broken = {name: size for name, size in self.breaches.items() if size > self.tol}
        faults = ["is above the optimum"] * (self.excess > self.tol) + ["breaks a constraint"] * bool(broken)
        distance = f"{self.excess:.2e} at most, relative"
        if broken and self.objective < self.lower_bound:
            distance = f"no: the breach puts it {1 - self.objective / self.lower_bound:.2e} below, relative"
        lines = [
            f"{'PASSED' if self.passed else 'FAILED'} at tol {self.tol:g}"
            + f": it {' and '.join(faults)}" * bool(faults),
            f"Read as               {self.read_as}",
            f"Objective             {self.objective:.10g}",
            f"Optimum               {self.optimum:.10g}, and at least {self.lower_bound:.10g}",
            f"Above the optimum     {distance}",
            f"Constraint violation  {self.violation:.2e}",
            *(f"{'':22}{size:.2e} of: {name}" for name, size in list(broken.items())[:20]),
            f"Structure             differs in {len(self.differences)} places",
        ]
        lines += [self.differences.head(20).to_string(index=False)] * bool(len(self.differences))
        return printable("\n".join(lines + ["The bound rests on the conic solver's duals."] * (not self.independent)))


def load_problem(path: str | Path) -> Problem:
    """Read a problem that :func:`save_problem` or ``svcqr fit --problem`` wrote.

    Parameters
    ----------
    path : str or Path
        The JSON file.

    Returns
    -------
    Problem
        The problem, without any solution that the file holds.
    """
    return read_problem(Path(path))[0]


def save_problem(
    problem: Problem, path: str | Path, solution: Solution | None = None, *, overwrite: bool = False
) -> None:
    """Write a problem, and optionally its solution, as JSON that other languages can read.

    Parameters
    ----------
    problem : Problem
        The problem to write, such as a fitted estimator's ``problem_``.
    path : str or Path
        The file to write.
    solution : Solution, optional
        A solution to store with it. :func:`verify` need not solve the problem again if this one is accurate enough.
    overwrite : bool
        Whether to replace a file that is already there. Otherwise that is an error.
    """
    with new_file(Path(path), overwrite, "overwrite=True") as scratch:
        scratch.write_text(problem_text(problem, solution), encoding="utf-8")


def verify(problem: Any, coefficients: Any, *, tol: float = 1e-6, zero: float = 1e-8) -> Verdict:
    """How far some results are from the optimum of a problem, which is solved and certified here.

    Parameters
    ----------
    problem : Problem, or the path of a problem file
        The problem that the results claim to solve, such as the ``problem_`` of a fit with ``standardize=False``, whose
        coefficients are in your units.
    coefficients : dict, array, Series, DataFrame, or the path of a CSV, xlsx, Parquet or JSON file
        The problem's coefficients: by term, or all terms' in their order, or by the names of the covariates. A field's
        may be in the order of the data's rows. Or the effects in your units, by name: each is a number, or has a value
        for each row, or has values beside the coordinates, times or covariate's values that they belong to.
    tol : float
        The relative excess, and the violation, that still pass.
    zero : float
        In comparing structure, a value below this fraction of its term's largest counts as zero.

    Returns
    -------
    Verdict
        Whether the results pass, how far they are above the optimum, which constraints they break, and where their
        zeros differ from the optimum's.
    """
    problem, stored = read_problem(Path(problem)) if isinstance(problem, str | Path) else (problem, None)
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, such as a fit's problem_, or a file; got {type(problem).__name__}."
        )
    accuracy = max(check_number("tol", tol, positive=True) / 100, 1e-11)
    given, read_as, misfits = read_results(problem, coefficients, accuracy)
    if not stored or not (certificate := problem.certify(*stored, accuracy)).certified:
        solution = PathSolver(tol=accuracy).solve(problem)
        stored, certificate = (solution.coefs, solution.dual), solution.certificate
    if certificate.shortfall > tol:
        remedy = certificate.reason or "Use a larger tol."
        raise ValueError(f"The optimum could be certified only to {certificate.shortfall:.1e}. {remedy}")
    (best, dual), point = stored, Point.of(problem, given)
    excess = float(max(point.objectives[0] - certificate.lower_bound, 0) / point.divisors[0])
    if len(point.residuals) > 1:
        excess = max(excess, problem.certify(given, replace(dual, anchors=best | dual.anchors), accuracy).relative_gap)
    rows = [
        row
        for term in problem.terms
        for row in _differences(term, given[term.name], best[term.name], check_number("zero", zero))
    ]
    differences = pd.DataFrame(rows, columns=["term", "part", "given", "optimum"])
    bounds, breaches = (certificate.objective, certificate.lower_bound), problem.breaches(given) | misfits
    found = float(point.objectives[0]), *bounds, excess, float(max(breaches.values(), default=0.0))
    return Verdict(*found, differences, tol, certificate.independent, breaches, read_as)


def cross_check(problem: Any, *, tol: float = 1e-6, max_iter: int | None = None) -> pd.DataFrame:
    """Run every solver that takes a problem, to compare their answers.

    Parameters
    ----------
    problem : Problem, or the path of a problem file
        The problem to solve.
    tol : float
        The relative gap that each solver is to certify.
    max_iter : int, optional
        The most iterations that each may take. By default each solver has its own limit.

    Returns
    -------
    DataFrame
        A row for each solver, with its ``objective``, ``lower_bound``, ``relative_gap``, ``certified``, ``iterations``
        and ``seconds``. The time of a solver's first run includes compiling it.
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
