"""Splitting on several quantiles at once, against Clarabel."""

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.model.joint import Joint
from tests.solvers import dispatch


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_joint_splitting_agrees_with_clarabel(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X, y, _ = sv.datasets.make_spatial(120, random_state=seed)
    X = X.round({"u": 1, "v": 1}) if seed % 2 else X
    weights, quantiles = (
        rng.integers(0, 4, len(y)) if seed > 2 else None,
        rng.uniform(0.2, 0.6) + 0.05 * np.arange(2 + seed % 3),
    )
    parts = [
        sv.SpatialQuantileRegressor(
            ["u", "v"], ["x1", "x2", "x3"], quantile=q, alpha=rng.uniform(0.1, 2), smoothness=rng.uniform(0.05, 0.5)
        ).fit(X, y, sample_weight=weights)
        for q in quantiles
    ]
    joint = Joint([part.problem_ for part in parts], [str(q) for q in quantiles])
    assert joint.stack([part.solution_ for part in parts], 1e-6).certificate.violation > 1e-4  # apart, they cross
    runs = dispatch.certified_runs(joint.problem, dispatch.FEW_JOINT_FIELDS, ("splitting", "clarabel"))
    fast, conic = runs["splitting"].solution, runs["clarabel"].solution
    assert fast.solver == "splitting" and fast.certificate.certified
    assert fast.certificate.objective == pytest.approx(conic.certificate.objective, rel=1e-6)
    assert fast.certificate.lower_bound <= conic.certificate.objective
    monkeypatch.setattr("svcqr_cvx.fast.fields.joint.FEWEST_DEVIATIONS", 1)
    dispatch.certified_runs(joint.problem, dispatch.JOINT_FIELDS, ())
