"""The null fits that need no solver are those that a solver finds."""

import numpy as np
import pytest

from svcqr_cvx.model.designs import Columns, Indexed
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.penalties.separable import L1
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.terms import Term
from svcqr_cvx.solving import solve
from svcqr_cvx.tuning.pilots import null_fit


@pytest.mark.parametrize(("loss", "width"), [(SquaredLoss(), 3), (SmoothedLoss(0.2, "logistic", 0.3), 1)])
def test_a_direct_null_fit_is_the_optimum(loss, width):
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=60), rng.random(60)
    free = Term("free", Columns(np.c_[np.ones(60), rng.normal(size=(60, width - 1))]))
    steps = Term("steps", Indexed(np.ones(60), np.arange(60) % 5, 5), (L1(1.0, np.ones(5)),))
    found = null_fit(Problem(y, loss, [free, steps], weights))
    assert found.solver == "direct"
    assert not found.coefs["steps"].any()
    assert found.coefs["free"] == pytest.approx(solve(Problem(y, loss, [free], weights), tol=1e-11).coefs["free"])
