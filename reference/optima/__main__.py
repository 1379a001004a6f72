import warnings
from pathlib import Path

from reference.optima.catalogue import catalogue
from svcqr_cvx.io.problems import problem_text
from svcqr_cvx.model.solution import best_of
from svcqr_cvx.solving import PathSolver

GAP = 1e-9

warnings.simplefilter("ignore", UserWarning)  # the degenerate cases are meant to be
for name, title, problem in catalogue():
    found = best_of(*(PathSolver(solver, GAP).solve(problem) for solver in ("clarabel", "auto")))
    if not found.certificate.certified:
        raise RuntimeError(f"{name} is {found.certificate}")
    Path(__file__).with_name(f"{name}.json").write_text(problem_text(problem, found, title), encoding="utf-8")
    print(f"{name}: {found.certificate.relative_gap:.0e} by {found.solver}")
