"""Problems and solutions as JSON, which R and Julia can read. docs/verifying.md describes the format."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns, Design, Indexed
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.losses import FAMILIES, LOSSES
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.custom import UnsavedLoss
from svcqr_cvx.model.losses.dispersed import Dispersed
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.stacked import StackedLoss
from svcqr_cvx.model.penalties.base import Penalty
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm, SparseGroup
from svcqr_cvx.model.penalties.variation import Fused, Variation
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs, Dual, Solution
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows

FORMAT, VERSION = "svcqr-cvx problem", 1
MOST_ENTRIES = 20_000_000


def export_loss(loss: Any) -> dict[str, Any]:
    if isinstance(loss, StackedLoss):
        return {"kind": "stacked", "losses": [export_loss(part) for part in loss.losses], "n_rows": loss.n_rows}
    if not loss.built_in:
        return {"kind": "own", "name": str(loss), "link": loss.link}
    if isinstance(loss, Family):
        return {"kind": loss.name, **(loss.parameters if isinstance(loss, Dispersed) else {})}
    return {"kind": next(name for name, kind in LOSSES.items() if type(loss) is kind), **asdict(loss)}


def restore_loss(state: dict[str, Any]) -> Loss:
    if state["kind"] == "stacked":
        return StackedLoss(tuple(map(restore_loss, state["losses"])), state["n_rows"])
    if state["kind"] in FAMILIES:
        family = FAMILIES[state["kind"]]
        return family.restored(state) if isinstance(family, Dispersed) else family
    kind = UnsavedLoss if state["kind"] == "own" else LOSSES[state["kind"]]
    return kind(**{name: value for name, value in state.items() if name != "kind"})


def problem_text(problem: Problem, solution: Solution | None = None, title: str = "") -> str:
    if not problem.is_built_in:
        raise ValueError(
            "A problem with a loss or penalty of your own cannot be written to a file, which holds no code."
        )
    if (entries := sum(term.design.nnz for term in problem.terms)) > MOST_ENTRIES:
        raise ValueError(f"The problem has {entries:,} entries; the limit for a file is {MOST_ENTRIES:,}.")
    state = {
        "format": FORMAT,
        "version": VERSION,
        "title": title,
        "y": problem.y,
        "weights": problem.weights,
        "loss": export_loss(problem.loss),
        "terms": [_term(term) for term in problem.terms],
        "couplings": [_constraint(constraint) for constraint in problem.couplings],
    }
    if isinstance(loss := problem.loss, Family):
        state |= {"y": loss.observed, "offset": loss.anchor - problem.y, "trials": loss.trials}
    if problem.legend:
        state["legend"] = problem.legend
    if solution:
        dual = {"rows": solution.dual.rows, "links": solution.dual.links, "anchors": solution.dual.anchors}
        state["solution"] = {"coefficients": solution.coefs, "dual": dual, "certificate": asdict(solution.certificate)}
    return json.dumps(state, default=lambda value: value.tolist(), allow_nan=False, separators=(",", ":")) + "\n"


def read_problem(path: Path) -> tuple[Problem, tuple[Coefs, Dual] | None]:
    """The problem in a file, and the solution that came with it, if any did."""
    try:
        state = json.loads(path.read_text(encoding="utf-8-sig"))
        if state["format"] != FORMAT:
            raise ValueError(f"its format is not {FORMAT!r}")
        if 1 <= (version := int(state["version"])) <= VERSION:
            terms, couplings = map(_Reader().term, state["terms"]), map(_read_constraint, state.get("couplings", []))
            problem = Problem(*_read_rows(state), terms, state.get("weights"), couplings)
            problem.legend = state.get("legend")
            if not (found := state.get("solution")):
                return problem, None
            rows, links, anchors = (found["dual"].get(name) for name in ("rows", "links", "anchors"))
            dual = Dual(_floats(rows), _arrays(anchors or {}), _floats(links) if links else None)
            return problem, (_arrays(found["coefficients"]), dual)
    except (KeyError, TypeError, IndexError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is not a problem file, or is damaged ({type(error).__name__}: {error}).") from None
    raise ValueError(f"{path} has format version {version}; this release reads up to {VERSION}. Upgrade svcqr-cvx.")


def _read_rows(state: dict[str, Any]) -> tuple[Array, Loss]:
    y, loss = _floats(state["y"]), restore_loss(state["loss"])
    if not isinstance(loss, Family):
        return y - _floats(state.get("offset", 0.0)), loss
    trials = _floats(state.get("trials", 1.0))
    if y.min() < 0 or y.max() > loss.highest or trials.min() <= 0 or not (loss.takes_zeros or y.all()):
        raise ValueError(f"a response or a number of trials is outside the range of the {loss.name} loss")
    loss = loss.at(y, trials)
    return loss.anchor - _floats(state.get("offset", 0.0)), loss


def _floats(values: Any) -> Array:
    if not np.isfinite(array := np.array(values, dtype=float, ndmin=1)).all():
        raise ValueError("a value is missing or infinite")
    return array


def _arrays(lists: dict[str, Any]) -> Coefs:
    return {name: _floats(values) for name, values in lists.items()}


def _indices(values: Any, limit: int) -> Array:
    array = np.array(values, dtype=np.intp, ndmin=1)
    if array.min(initial=0) < 0 or array.max(initial=-1) >= limit:
        raise ValueError(f"an index is outside 0 to {limit - 1}")
    return array


def _matrix(matrix: Matrix) -> dict[str, Any]:
    if not sparse.issparse(matrix):
        return {"shape": matrix.shape, "values": matrix.ravel()}
    entries = sparse.coo_array(matrix)
    return {"shape": matrix.shape, "rows": entries.row, "columns": entries.col, "values": entries.data}


def _read_matrix(state: dict[str, Any]) -> Matrix:
    if "rows" not in state:
        return _floats(state["values"]).reshape(state["shape"])
    places = [_indices(state[name], size) for name, size in zip(("rows", "columns"), state["shape"], strict=True)]
    return sparse.csr_array((_floats(state["values"]), tuple(places)), shape=tuple(state["shape"]))


def _constraint(constraint: LinearConstraint) -> dict[str, Any]:
    kind, matrices = (
        "equal" if np.isinf(constraint.low) else "at_least",
        {k: _matrix(m) for k, m in constraint.matrices.items()},
    )
    return {"kind": kind, "label": constraint.label, "matrices": matrices, "target": constraint.target}


def _read_constraint(state: dict[str, Any]) -> LinearConstraint:
    matrices = {name: sparse.csr_array(_read_matrix(matrix)) for name, matrix in state["matrices"].items()}
    return LinearConstraint(
        matrices,
        _floats(state["target"]),
        {"equal": -np.inf, "at_least": 0.0}[state["kind"]],
        label=state.get("label", ""),
    )


def _penalty(penalty: Penalty, size: int) -> dict[str, Any]:
    shape: dict[str, Any] = {"kind": "fused"}
    if isinstance(penalty, L1):
        shape = {"kind": "lasso", "weights": penalty.parts(size).single}
    elif isinstance(penalty, GroupNorm | SparseGroup):
        single, groups, joint = penalty.parts(size)
        shape = {"kind": "group", "groups": groups, "group_weights": joint}
        shape |= {"kind": "sparse_group", "weights": single} if isinstance(penalty, SparseGroup) else {}
    elif isinstance(penalty, Quadratic):
        form = penalty.roughness
        shape = {
            "kind": "quadratic",
            "root": _matrix(form.root),
            "null_space": _matrix(form.null_space),
            "symbol": form.symbol,
        }
    elif isinstance(penalty, Variation):
        shape = {"kind": "variation", "differences": _matrix(penalty.differences)}
    return shape | {"level": penalty.level}


def _term(term: Term) -> dict[str, Any]:
    design, centred = term.design, term.constraint
    state: dict[str, Any] = {"name": term.name, "labels": term.labels, "design": _matrix(design.matrix())}
    state["penalties"] = [_penalty(p, term.size) for p in term.penalties if p.level > 0 or isinstance(p, GroupNorm)]
    state["centred"] = centred and {"weights": centred.normal, "parts": centred.parts}
    state["limits"] = [_constraint(constraint) for constraint in term.limits]
    if isinstance(design, Windows):
        state["windows"] = {
            "x": _matrix(design.x),
            "starts": design.starts,
            "rows": design.rows,
            "basis": _matrix(design.basis),
        }
    return state


class _Reader:
    """Equal pieces of different terms become one object, so that fields on one graph share its factors."""

    def __init__(self) -> None:
        self._seen: dict[str, Any] = {}

    def _once(self, state: Any, value: Any) -> Any:
        return self._seen.setdefault(json.dumps(state), value)

    def term(self, state: dict[str, Any]) -> Term:
        design = self._design(state)
        size, centred = design.shape[1], state.get("centred")
        centring = centred and self._once(
            centred, Centred(_floats(centred["weights"]), _indices(centred["parts"], size))
        )
        penalties = tuple(self._penalty(penalty, size) for penalty in state.get("penalties", []))
        limits, labels = tuple(map(_read_constraint, state.get("limits", []))), state.get("labels")
        return Term(state["name"], design, penalties, centring, limits, tuple(labels) if labels else None)

    def _design(self, state: dict[str, Any]) -> Design:
        matrix = _read_matrix(state["design"])
        if windows := state.get("windows"):
            x, basis = _read_matrix(windows["x"]), _read_matrix(windows["basis"])
            starts, rows = _indices(windows["starts"], len(basis) + 1), _indices(windows["rows"], len(x))
            if starts[0] or starts[-1] != len(basis) or (np.diff(starts) <= 0).any() or len(rows) != len(basis):
                raise ValueError("the windows do not cover their rows")
            if abs((design := Windows(x, starts, rows, basis)).matrix() - matrix).max() > 1e-12 * abs(matrix).max():
                raise ValueError("the windows do not give the design")
            return design
        if sparse.issparse(matrix) and (np.diff(matrix.indptr) == 1).all() and state.get("centred"):
            return Indexed(
                matrix.data, self._once(matrix.indices.tolist(), matrix.indices.astype(np.intp)), matrix.shape[1]
            )
        return Columns(matrix)

    def _penalty(self, state: dict[str, Any], size: int) -> Penalty:
        kind, level = state["kind"], state["level"]
        if kind in ("group", "sparse_group"):
            groups, joint = _indices(state["groups"], size).reshape(size), _floats(state["group_weights"])
            if kind == "sparse_group":
                return SparseGroup(level, _floats(state["weights"]).reshape(size), groups, joint)
            return GroupNorm(level, groups if groups.any() else None, joint)
        if kind == "quadratic":
            null_space = _read_matrix(state["null_space"]) if state.get("null_space") else None
            roughness = Roughness(_read_matrix(state["root"]), null_space, state.get("symbol", "B"))
            return Quadratic(level, self._once(state["root"], roughness))
        if kind == "variation":
            return Variation(level, _read_matrix(state["differences"]))
        return {"lasso": lambda: L1(level, _floats(state["weights"]).reshape(size)), "fused": lambda: Fused(level)}[
            kind
        ]()
