"""Responses on two scales: a far district that the fit should follow, and many far rows that it should not."""

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 240
    frame = pd.DataFrame({"x": rng.normal(size=n), "u": rng.random(n), "v": rng.random(n)})
    return frame.assign(y=1 + 2 * frame.x + rng.normal(size=n))


@pytest.mark.parametrize(
    ("kind", "shift"),
    [(sv.SpatialQuantileRegressor, 300), (sv.SpatialQuantileRegressor, 1e4), (sv.GWQuantileRegressor, 1000)],
)
@pytest.mark.slow
def test_tuning_keeps_a_far_district(data, kind, shift):
    far = data.u < 0.15
    model = kind.from_formula("y ~ x", coords=["u", "v"]).fit(data.assign(y=data.y + shift * far))
    assert model.certificate_.certified
    assert np.median(model.predict(data)[far]) > shift / 2


@pytest.mark.parametrize("shift", [300, 1000, 1e5])
def test_local_fits_of_a_far_district_are_certified(data, shift):
    model = sv.GWQuantileRegressor.from_formula("y ~ x", coords=["u", "v"], n_neighbors=80, alpha=0)
    assert model.fit(data.assign(y=data.y + shift * (data.u < 0.15))).certificate_.certified


@pytest.mark.filterwarnings("ignore:.*fill value")
@pytest.mark.parametrize(
    ("quantile", "count", "weight"), [(0.25, 65, 1), (0.1, 150, 1), (0.5, 100, 0.01), (0.5, 90, 1)]
)
def test_many_far_rows_beyond_the_quantile_do_not_move_the_fit(data, quantile, count, weight):
    is_far, fits = np.arange(len(data)) < count, []
    for size in (1e3, 1e9, 1e20):
        model = sv.Model([sv.Linear(["x"])], response="y", quantile=quantile)
        model.fit(data.assign(y=np.where(is_far, size, data.y)), sample_weight=np.where(is_far, weight, 1))
        assert model.certificate_.certified
        fits.append(model.predict(data))
    np.testing.assert_allclose(fits[1:], [fits[0]] * 2, atol=1e-2)
