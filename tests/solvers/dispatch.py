"""Which solvers must take each family of problems, and the means to see who did the work."""

from typing import NamedTuple
from unittest.mock import patch

from svcqr_cvx.conic.solver import OPTIONS
from svcqr_cvx.fast.fields.working_set import WorkingSet
from svcqr_cvx.fast.general.interior_point import InteriorPoint
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.solving import PathSolver, solver_names

STALLED, NO_FIELD = "it stopped short", "its working set held no field"


class Family(NamedTuple):
    """The class that ``auto`` must choose, and every class that a name stands for, besides the two general ones.

    Under ``without_fields``, splitting has nothing to do and must pass the problem straight to the interior point.
    No other hand-over is allowed.
    """

    auto: str
    takers: tuple[str, ...] = ()
    without_fields: bool = False


FIELD_SOLVERS = ("WorkingSet", "ADMM", "SmoothedGradient")
GENERAL = Family("InteriorPoint")
FIELDS = Family("WorkingSet", FIELD_SOLVERS)
FIELDS_AND_LASSO = Family("SparseColumns", ("SparseColumns",))
JOINT_FIELDS = Family("JointFields", ("JointFields",))
FEW_JOINT_FIELDS = Family("InteriorPoint", ("JointFields",))
PLAIN_QUANTILE = Family("WorkingSet", FIELD_SOLVERS, without_fields=True)
MANY_ROWS = Family("Preprocessing", ("Preprocessing", *FIELD_SOLVERS), without_fields=True)
SMOOTH_COLUMNS = Family("ProximalNewton", ("ProximalNewton", "LAMM"))
SMOOTH_CURVES = Family("ProximalNewton", ("ProximalNewton",))
SMOOTH_STEPS = Family("Backfitting", ("Backfitting",))
QUANTILE_STEPS = Family("InteriorPoint", ("Backfitting",))
SURFACES = Family("InexactNewton", ("InexactNewton",))
LOCAL_QUANTILE = Family("LocalSimplex", ("LocalSimplex", "Majorisation"))
LOCAL_QUANTILE_NORMS = Family("InteriorPoint", ("Majorisation",))
LOCAL_SQUARES = Family("LocalLeastSquares", ("LocalLeastSquares", "LAMM"))
LOCAL_SQUARES_ACROSS = Family("InteriorPoint", ("LAMM",))


class Run(NamedTuple):
    """``kind`` names the class, since several share a solver's name. ``hand_overs`` holds the reasons for any."""

    solution: Solution
    kind: str
    hand_overs: set[str]


def _chosen(path, problem):
    """For counts and shares, the solver of the least-squares problems."""
    return getattr(solver := path._choose(problem), "inner", solver)


def run(problem, name, **options):
    path = PathSolver(name, **options)
    chosen = _chosen(path, problem)
    with patch.object(InteriorPoint, "solve", autospec=True, side_effect=InteriorPoint.solve) as spy:
        solution = path.solve(problem)
    given = [call.args[1] for call in spy.call_args_list if call.args[0] is not chosen]
    reasons = {
        NO_FIELD if isinstance(chosen, WorkingSet) and all(term.is_plain for term in other.terms) else STALLED
        for other in given
    }
    return Run(solution, type(chosen).__name__, reasons)


def accepting(problem):
    """The class that each name of a fast solver stands for on this problem, for those that take it."""
    paths = {name: PathSolver(name) for name in solver_names() if name not in OPTIONS}
    return {name: type(_chosen(path, problem)).__name__ for name, path in paths.items() if path.accepts(problem)}


def certified_runs(problem, family, names=None):
    """Hold the dispatch to ``family``, and solve with ``auto`` and ``names``: by default every solver that must."""
    takers = accepting(problem)
    # Preprocessing stands in front of the interior point, under its name.
    general = {"Consensus"} if "Preprocessing" in family.takers else {"Consensus", "InteriorPoint"}
    assert set(takers.values()) == general | set(family.takers)
    runs = {name: run(problem, name) for name in ("auto", *(takers if names is None else names))}
    assert runs["auto"].kind == family.auto
    for name, (solution, kind, hand_overs) in runs.items():
        passed_on = family.without_fields and kind == "WorkingSet" and solution.n_iter > 0  # a perfect fit takes none
        assert hand_overs == ({NO_FIELD} if passed_on else set()), name
        assert solution.certificate.certified, name
    return runs
