"""Several quantiles at once."""

import numpy as np
import pytest

import svcqr_cvx as sv
from tests.cases import CASES
from tests.test_hard_inputs import quantile_params

LEVELS = [0.4, 0.5, 0.6]


@pytest.mark.parametrize("method", CASES)
def test_levels_are_certified_on_both_paths_and_never_cross(method, tmp_path):
    case = CASES[method]
    X, y = case.data(60)
    fast, conic = (
        case.model(solver=solver, **quantile_params(case, LEVELS)).fit(X, y) for solver in ("auto", "clarabel")
    )
    assert fast.certificate_.certified and conic.certificate_.certified
    assert fast.objective_ == pytest.approx(conic.objective_, rel=2e-6)
    if method not in ("gw", "local"):
        assert np.diff([part.predict(X) for part in fast.estimators_], axis=0).min() > -1e-6
    new = 5 * case.data(200, seed=1)[0]
    assert fast.predict(new).shape == (200, 3)
    assert (np.diff(fast.predict(new)) >= 0).all()
    assert fast.coef_.shape == (3, 3)
    assert fast.plot().axes
    fast.save(tmp_path / "fit")
    np.testing.assert_array_equal(sv.load(tmp_path / "fit").predict(new), fast.predict(new))
    assert str(sv.load(tmp_path / "fit").summary()) == str(fast.summary())


def test_smoothed_levels_and_a_later_single_one():
    X, y = CASES["linear"].data()
    model = sv.SmoothedQuantileRegressor([0.1, 0.5, 0.9], n_alphas=5).fit(X, y)
    assert model.certificate_.certified
    assert model.standard_errors().index.names == ["quantile", None]
    assert model.set_params(quantile=0.5).fit(X, y).predict(X).ndim == 1
    with pytest.raises(ValueError, match="rising order"):
        model.set_params(quantile=[0.5, 0.1]).fit(X, y)
