"""Times contenders in one run and scores all their answers with one evaluator.

See ``reference.runner`` for the form of a script. A typical one yields ``table([race(...), race(...)])``.
"""

import contextlib
import copy
import ctypes
import gc
import re
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from numba.core import event

from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.program import Program
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.solver import free_fit, typical_size
from svcqr_cvx.solving import solve

REPEAT_FOR = 2.0
"""A contender is rerun until it has had this many seconds or five runs. The fastest run counts."""


@dataclass(frozen=True)
class Timed:
    """What a contender returns when it keeps its own time, as an R script does to leave out starting R."""

    answer: Any
    seconds: float
    megabytes: float | None = None


class _CompileTimer(event.TimingListener):
    """Adds to ``_compiling`` the time of each outermost compilation, in a race or in setting one up."""

    def on_end(self, done: Any) -> None:
        super().on_end(done)
        if not self._depth:
            _compiling.append(self.duration)
            del self._duration


_compiling: list[float] = []
event.register("numba:compile", _CompileTimer())


def measure(contender: Callable[[], Any]) -> Timed:
    """A run that compiles anything is not timed. Memory is the growth of the process's peak, where Linux tells it."""
    runs: list[Timed] = []
    while len(runs) < 5 and sum(run.seconds for run in runs) < REPEAT_FOR:
        before, known = _reset_peak(), len(_compiling)
        start = time.perf_counter()
        answer = contender()
        seconds = time.perf_counter() - start
        # Beside a long run a moment's compiling does not matter.
        if sum(_compiling[known:]) <= 0.02 * seconds:
            grown = None if before is None else _megabytes("VmHWM") - before
            runs.append(answer if isinstance(answer, Timed) else Timed(answer, seconds, grown))
    return Timed(runs[-1].answer, min(run.seconds for run in runs), runs[-1].megabytes)


def race(
    case: str,
    contenders: Mapping[str, Callable[[], Any]],
    objective: Callable[[Any], float],
    lower_bound: Callable[[Any], float] | None = None,
) -> pd.DataFrame:
    """One row for each contender. The first is ours.

    ``objective(answer)`` scores every answer. Accuracy is the relative distance above ``lower_bound(our answer)``,
    a certified bound on the optimum, or without one above the lowest objective found.
    """
    results = {name: measure(contender) for name, contender in contenders.items()}
    scores = {name: objective(result.answer) for name, result in results.items()}
    ours, compiled = next(iter(results.values())), sum(_compiling)
    _compiling.clear()
    floor = lower_bound(ours.answer) if lower_bound else min(scores.values())
    rows = [
        {
            "Case": case if result is ours else "",
            "Solver": name,
            "Seconds": result.seconds,
            "Times ours": result.seconds / ours.seconds,
            "Above optimum": f"{(scores[name] - floor) / abs(floor):.0e}".replace("nan", ""),
            "Peak MB": None if result.megabytes is None else f"{result.megabytes:,.0f}",
            "Compile s": f"{compiled:.1f}" if compiled and result is ours else None,
        }
        for name, result in results.items()
    ]
    return pd.DataFrame(rows)


def table(races: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(list(races), ignore_index=True)


def clarabel(problem: Problem, tol: float = 1e-6, **options: Any) -> Coefs:
    """CVXPY + Clarabel as a peer: one solve of the rescaled program, stopped at ``tol``, with no certificate."""
    origin = free_fit(problem)
    program = Program(problem, typical_size(problem.residual(origin)), origin)
    # Without parameters CVXPY compiles faster, which is what counts for a single solve.
    options |= {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "max_threads": 1}
    program.cvxpy.solve("CLARABEL", ignore_dpp=True, **options)
    point = program.solution()
    if point is None:
        raise RuntimeError(f"Clarabel ended with the status {program.cvxpy.status}.")
    return {term.name: term.project(point[0][term.name]) for term in problem.terms}


def _megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _reset_peak() -> float | None:
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return _megabytes("VmRSS")
    return None


def against_clarabel(case: str, declare: Callable[[], Problem], **more: Callable[[], Any]) -> pd.DataFrame:
    """Our certified solve beside Clarabel's. Each gets a fresh problem, so that no factor is left from another run.

    Declaring is timed for neither.
    """

    def timed(solver: Callable[[Problem], Any]) -> Callable[[], Timed]:
        def contender() -> Timed:
            problem, before = declare(), _reset_peak()
            start = time.perf_counter()
            answer = solver(problem)
            return Timed(answer, time.perf_counter() - start, before and _megabytes("VmHWM") - before)

        return contender

    def certified(problem: Problem) -> Any:
        solution = solve(problem)
        assert solution.certificate.certified
        return solution

    problem = declare()
    contenders = {"svcqr-cvx": timed(certified), "CVXPY + Clarabel": timed(clarabel), **more}
    return race(
        case, contenders, lambda answer: problem.objective(_coefs(answer)), lambda ours: ours.certificate.lower_bound
    )


def _coefs(answer: Any) -> Coefs:
    return answer.solution_.coefs if hasattr(answer, "solution_") else getattr(answer, "coefs", answer)


def redeclared(fit: Any) -> Callable[[], Problem]:
    """Copies of a fit's problem, without the set-up work that solving it has left behind."""
    problem = fit.problem_

    def declare() -> Problem:
        terms = copy.deepcopy(problem.terms)
        for term in (term for term in terms if term.quadratic):
            for name in ("system", "squared", "matrix"):
                vars(term.quadratic.roughness).pop(name, None)
        return Problem(problem.y, problem.loss, terms, problem.weights, problem.couplings)

    return declare
