"""The stored optima: they still certify, every fast solver reaches them, and the format is what the manual says."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import svcqr_cvx as sv
from svcqr_cvx.io.problems import read_problem
from tests.solvers import dispatch

FOLDER = Path(__file__).parents[1] / "reference" / "optima"
FILES = sorted(FOLDER.glob("*.json"))
each = pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
FAMILIES = {
    dispatch.GENERAL: """
        declared-bounds declared-monotone declared-space-time declared-variation declared-variation-smooth
        degenerate-constant degenerate-extreme degenerate-three-rows degenerate-ties degenerate-wide
        linear-elastic-net linear-group linear-joint linear-lasso linear-sample-weights linear-sparse-group
        linear-zero-weights time-check binomial-bounds formula-monotone multiscale-space-time poisson-multiscale
        gamma-bounds multiscale-kriged trend-linear trend-quadratic""",
    dispatch.PLAIN_QUANTILE: "degenerate-collinear degenerate-perfect degenerate-scales linear-none",
    dispatch.SMOOTH_COLUMNS: """
        linear-epanechnikov linear-gaussian linear-laplacian linear-logistic linear-scad-step linear-triangular
        linear-uniform poisson-plain binomial-yes-or-no negative-binomial-plain""",
    dispatch.SMOOTH_CURVES: """
        time-demeaned time-smoothed time-squared poisson-time formula-curves-and-groups formula-two-columns
        tweedie-multiscale""",
    dispatch.FIELDS: "spatial-islands spatial-no-selection spatial-paper spatial-second-order",
    dispatch.FIELDS_AND_LASSO: "spatial-zero-effects",
    dispatch.QUANTILE_STEPS: "additive-check",
    dispatch.SMOOTH_STEPS: "additive-smoothed additive-squared poisson-steps",
    dispatch.LOCAL_QUANTILE: "gw-plain gw-singular",
    dispatch.LOCAL_QUANTILE_NORMS: "gw-lasso local-lagr-check",
    dispatch.LOCAL_SQUARES: "local-gwr local-lagr poisson-local binomial-local",
}
FAMILY_OF = {name: family for family, names in FAMILIES.items() for name in names.split()}


def test_there_are_enough():
    assert len(FILES) >= 40
    assert set(FAMILY_OF) == {path.stem for path in FILES}


@each
@pytest.mark.slow
def test_every_fast_solver_reaches_the_stored_optimum(path):
    problem, stored = read_problem(path)
    best = problem.certify(*stored, 1e-8)
    assert best.certified
    for name, run in dispatch.certified_runs(problem, FAMILY_OF[path.stem]).items():
        found = run.solution.certificate
        assert found.objective == pytest.approx(best.objective, rel=1.1e-6, abs=1e-6 * problem.gap_floor()), name


@pytest.mark.parametrize(
    "name", ["linear-sparse-group", "spatial-paper", "additive-check", "declared-variation-smooth", "gw-lasso"]
)
def test_the_objective_can_be_read_without_this_library(name):
    state = json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))

    def matrix(m):
        return (
            sparse.coo_array((m["values"], (m["rows"], m["columns"])), m["shape"])
            if "rows" in m
            else np.reshape(m["values"], m["shape"])
        )

    residual, total = np.array(state["y"]), 0.0
    for term in state["terms"]:
        x = np.array(state["solution"]["coefficients"][term["name"]])
        residual = residual - matrix(term["design"]) @ x
        for p in term["penalties"]:
            total += p["level"] * (
                (np.abs(x) @ p["weights"] if "weights" in p else 0)
                + (np.sqrt(np.bincount(p["groups"], x**2)) @ p["group_weights"] if "groups" in p else 0)
                + (np.sum((matrix(p["root"]) @ x) ** 2) if "root" in p else 0)
                + (np.abs(matrix(p["differences"]) @ x).sum() if "differences" in p else 0)
                + (np.abs(np.diff(x)).sum() if p["kind"] == "fused" else 0)
            )
    total += state["weights"] @ (residual * (state["loss"]["quantile"] - (residual < 0)))
    assert total == pytest.approx(state["solution"]["certificate"]["objective"], rel=1e-12)


def test_cross_check_tabulates_the_solvers_that_apply():
    table = sv.cross_check(FOLDER / "linear-uniform.json")
    assert {"clarabel", "scs", "osqp", "lamm", "block_descent", "interior_point"} <= set(table.index)
    assert "admm" not in table.index
    assert table["certified"].all()
    assert np.ptp(table["objective"]) < 1e-6


def test_the_command_verifies_files(svcqr, tmp_path):
    path = FOLDER / "linear-lasso.json"
    values = pd.Series(np.concatenate(list(read_problem(path)[1][0].values())), ["(Intercept)", *"abcd"], name="x")
    values.to_csv(tmp_path / "named.csv")
    values.to_csv(tmp_path / "german.csv", sep=";", decimal=",")
    values.to_frame().T.to_csv(tmp_path / "row.csv", index=False)
    np.savetxt(tmp_path / "bare.txt", values)
    values.to_json(tmp_path / "named.json", double_precision=15)
    for name in ("named.csv", "german.csv", "row.csv", "bare.txt", "named.json", path):
        status, out, err = svcqr("verify", path, tmp_path / name, "--same-structure")
        assert (status, out[:6]) == (0, "PASSED"), err
    (values + 0.01).to_csv(tmp_path / "off.csv")
    status, out, _ = svcqr("verify", path, tmp_path / "off.csv", "--json")
    assert status == 3
    assert {row["part"] for row in json.loads(out)["differences"]} == set(values.index[values == 0])
    values[:-1].to_csv(tmp_path / "short.csv")
    status, _, err = svcqr("verify", path, tmp_path / "short.csv")
    assert (status, "nothing for 'd'" in err) == (1, True)
    assert "not a problem file" in svcqr("verify", tmp_path / "named.json", path)[2]


def test_a_violated_constraint_is_reported():
    verdict = sv.verify(FOLDER / "declared-bounds.json", [1, 2, -1, -0.5, -0.5])
    assert not verdict
    assert verdict.violation > 0.1


@pytest.mark.parametrize("name", ["poisson-plain", "binomial-yes-or-no"])
def test_a_family_can_be_read_without_this_library(name):
    state = json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
    y, trials, eta = (np.array(state[key]) for key in ("y", "trials", "offset"))
    for term in state["terms"]:
        design = np.reshape(term["design"]["values"], term["design"]["shape"])
        eta = eta + design @ state["solution"]["coefficients"][term["name"]]
    if state["loss"]["kind"] == "poisson":
        losses = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, np.exp(eta))
    else:
        losses = stats.binom.logpmf(y * trials, trials, y) - stats.binom.logpmf(y * trials, trials, special.expit(eta))
    assert state["weights"] @ losses == pytest.approx(state["solution"]["certificate"]["objective"], rel=1e-12)
