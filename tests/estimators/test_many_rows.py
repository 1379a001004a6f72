"""The shortcuts of large fits change the answer by no more than they should."""

import multiprocessing

import joblib
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import svcqr_cvx as sv
from svcqr_cvx.estimators.spatial import rule
from svcqr_cvx.linalg import gridded, threads
from svcqr_cvx.model.penalties import quadratic
from svcqr_cvx.terms import surfaces
from svcqr_cvx.tuning.parallel import thread_count

UV = ["u", "v"]
X, Y, TRUTH = sv.datasets.make_spatial(600, random_state=0)
ROUGH = {"intercept": {"surface": 1.0, "detail": 1.0}, "x1": {"surface": 0.5, "n_basis": 128}}


def test_neither_the_grid_nor_threads_change_a_tuned_fit(monkeypatch):
    plain = sv.MultiscaleRegressor(UV).fit(X, Y)
    for module, name in ((gridded, "FEWEST_ENTRIES"), (threads, "FEWEST_ROWS"), (threads, "FEWEST_COLUMNS")):
        monkeypatch.setattr(module, name, 0)
    model = sv.MultiscaleRegressor(UV, n_jobs=2).fit(X, Y)
    assert model.certificate_.certified
    assert model.variation_tests()["p_value"].to_numpy() == pytest.approx(plain.variation_tests()["p_value"], abs=2e-3)
    assert model.predict(X) == pytest.approx(plain.predict(X), abs=1e-3)


def test_detail_at_a_sample_of_the_sites_predicts_what_was_fitted_and_is_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(surfaces, "MOST_SITES", 200)
    with pytest.warns(ConvergenceWarning, match="Detail is held at a random 200 of the sites"):
        model = sv.MultiscaleRegressor(UV, levels=ROUGH, standardize=False).fit(X, Y)
    assert model.certificate_.certified and not model.converged_
    assert model.solution_.coefs["detail[intercept]"].shape == (200,)
    assert np.sort(Y - model.predict(X)) == pytest.approx(
        np.sort(model.problem_.residual(model.solution_.coefs)), abs=1e-8
    )
    model.save(tmp_path / "fit")
    assert sv.load(tmp_path / "fit").predict(X) == pytest.approx(model.predict(X))


def test_the_complex_factor_reaches_the_same_optimum(monkeypatch):
    model = sv.SpatialQuantileRegressor(UV, ["x1", "x2", "x3"], alpha=0.1, smoothness=1.0, adaptive=False)
    plain = model.fit(X, Y).objective_
    monkeypatch.setattr(quadratic, "FEWEST_SQUARED", 0)
    assert model.fit(X, Y).problem_.terms[1].quadratic.roughness.squared
    assert (model.solver_, model.certificate_.certified) == ("splitting", True)
    assert model.objective_ == pytest.approx(plain, rel=2e-6)


@pytest.mark.slow
def test_searching_one_level_at_a_time_predicts_as_well_with_fewer_fits(monkeypatch):
    model = sv.SpatialQuantileRegressor(UV, ["x1", "x2", "x3", "x4"])
    every = model.fit(X, Y).cv_results_
    monkeypatch.setattr(rule, "MANY_SITES", 0)
    few = model.fit(X, Y).cv_results_
    assert 2 * len(few) < len(every)
    assert few.loc[few["chosen"], "loss"].item() == pytest.approx(every["loss"].min(), rel=5e-3)
    assert few.loc[few["loss"].idxmin(), "std_error"] == 0
    assert (few["std_error"] > 0).sum() == len(few) - 1


def test_several_quantiles_store_no_table_of_waves(monkeypatch):
    model = sv.MultiscaleRegressor(UV, quantile=[0.49, 0.51], levels=ROUGH)
    stored = model.fit(X, Y).objective_
    monkeypatch.setattr(gridded, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(gridded.GriddedCosines, "values", property(lambda _: pytest.fail("the table was made")))
    assert model.fit(X, Y).certificate_.certified
    assert model.objective_ == pytest.approx(stored, rel=2e-6)


@pytest.mark.parametrize("n_jobs", ["2", 0, 1.5])
def test_a_bad_number_of_jobs_is_named(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        sv.MultiscaleRegressor(UV, n_jobs=n_jobs).fit(X, Y)


def test_a_daemon_process_has_its_threads(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert thread_count(2) == min(2, joblib.cpu_count())
