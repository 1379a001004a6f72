"""The mixed model's one entry and its result: what a fit keeps of it, and what it says of its limits."""

import json
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

import svcqr_cvx as sv
from svcqr_cvx.mixed import Plan, fit_mixed, reml
from tests.cases import CASES
from tests.recorded.mixed import FITS, fitted, rows

UV = ["u", "v"]


def test_one_call_gives_levels_freedom_covariance_tests_and_draws():
    fit = fitted("multiscale-terms")._fits.first
    mixed = fit_mixed(fit.source.data, fit.loss, fit.source.functions, Plan(significance=0.05))
    assert set(mixed.levels) == set(mixed.df) == {"s(t)", "re(g)", "surface[intercept]", "surface[a]"}
    assert mixed.levels["re(g)"].level == pytest.approx(fit.levels["re(g)"])
    assert mixed.converged and mixed.tests["surface[a]"].p_value < 0.001
    drawn = mixed.draws.of_constants(np.array([0, 0, 1 / mixed.rows.scaling.scale[1]]))
    assert drawn[0] == pytest.approx(mixed.errors.estimate[2], abs=1e-3)
    assert drawn[1:].std() == pytest.approx(mixed.errors.std[2], rel=0.1)
    with pytest.raises(FrozenInstanceError):
        mixed.quantile = 0.9


@pytest.mark.parametrize(
    "name", [name for name in FITS if name not in ("multiscale-given", "time-within", "binomial-plain")]
)
@pytest.mark.slow
def test_errors_and_bands_do_not_tune_again_and_change_nothing(name, monkeypatch):
    model = fitted(name)
    if name == "spatial-tested":
        assert model.structure_["a"] == "varying"
    monkeypatch.setattr(reml, "estimate", lambda *_, **__: pytest.fail("it was tuned again"))
    copy = pickle.loads(pickle.dumps(model))
    errors, bands = model.standard_errors(), model.bands()
    pd.testing.assert_frame_equal(copy.bands().upper, bands.upper, atol=1e-3)
    pd.testing.assert_frame_equal(copy.standard_errors(), errors, atol=1e-4)


def test_a_model_that_was_not_tuned_by_the_mixed_model_estimates_it_once(monkeypatch):
    model = CASES["gw"].model().fit(*CASES["gw"].data())
    model.standard_errors("posterior")
    monkeypatch.setattr(reml, "estimate", lambda *_, **__: pytest.fail("it was tuned again"))
    assert model.bands().upper.shape == (90, 4)


def at_stations(seed):
    """30 stations that differ without a pattern, with a trait of the station and a covariate of the row."""
    rng, station = np.random.default_rng(seed), np.arange(300) % 30
    data = pd.DataFrame(rng.random((30, 3))[station], columns=[*UV, "trait"]).assign(z=rng.random(300))
    return data.assign(k=np.arange(300) % 7 % 3, y=rng.normal(size=30)[station] + rng.normal(size=300))


@pytest.mark.parametrize("formula", ["y ~ trait", "y ~ trait + C(k) - 1"])
@pytest.mark.parametrize("jitter", [0, 0.05])
def test_an_idle_curve_changes_no_error(formula, jitter):
    data = at_stations(0)
    data[UV] += jitter * np.random.default_rng(1).random((300, 2))
    model = sv.Model([sv.Surface(UV, penalty=sv.Matern(0.1))], loss="squared")
    plain, curved = (model.set_params(formula=formula + more).fit(data).standard_errors() for more in ("", " + s(z)"))
    pd.testing.assert_series_equal(curved["std_error"], plain["std_error"], rtol=0.1)


def test_bands_hold_without_standardising_a_covariate_that_lies_far_from_zero():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((250, 2)), columns=UV).assign(a=rng.normal(20, 1, 250))
    truth = 1 + np.sin(5 * data.u) * np.cos(4 * data.v)
    y = np.sin(4 * data.u) + truth * (data.a - 20) + rng.normal(0, 0.5, 250)
    bands = sv.MultiscaleRegressor(UV, loss="squared", standardize=False, significance=1).fit(data, y).bands(data)
    assert truth.between(bands.lower["a"], bands.upper["a"]).mean() > 0.85


def test_a_curve_that_uses_all_of_its_basis_asks_for_more():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": (z := rng.random(400)), "y": np.sin(45 * z) + rng.normal(0, 0.2, 400)})
    with pytest.warns(ConvergenceWarning, match=r"s\(z\) uses all of its basis functions.*k=40"):
        assert not sv.Model.from_formula("y ~ s(z)", loss="squared").fit(data).converged_
    assert sv.Model.from_formula("y ~ s(z, k=40)", loss="squared").fit(data).converged_


def test_a_surface_that_uses_all_of_its_waves_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((600, 2)), columns=UV)
    y = np.sin(9 * data.u) * np.sin(9 * data.v) + rng.normal(0, 0.1, 600)
    monkeypatch.setattr("svcqr_cvx.mixed.locations.MOST_WAVES", 32)
    with pytest.warns(ConvergenceWarning, match="intercept over u, v needs more than the 32 basis functions"):
        assert not sv.MultiscaleRegressor(UV, loss="squared").fit(data, y).converged_


def test_an_undecided_selection_is_told_at_repeated_sites_too(monkeypatch):
    data = at_stations(2).assign(y=lambda d: 9 * d.u * (d.z - 0.5) + np.random.default_rng(3).normal(size=300))
    monkeypatch.setattr("svcqr_cvx.mixed.selection.MOST_PASSES", 1)
    with pytest.warns(ConvergenceWarning, match="still changed which effects vary"):
        assert not sv.MultiscaleRegressor(UV, formula="y ~ z").fit(data).converged_


LIMITS = {
    "REML": ("svcqr_cvx.mixed.reml.MOST_ROUNDS", 1, "had not settled after 1 steps of REML"),
    "selection": ("svcqr_cvx.mixed.selection.MOST_PASSES", 1, "still changed which effects vary"),
    "conjugate gradients": ("svcqr_cvx.linalg.mixed.MOST_STEPS", 1, "Conjugate gradients did not solve"),
    "basis": ("svcqr_cvx.mixed.locations.MOST_PRODUCTS", 8, "a over u, v, t needs more than the 8 basis functions"),
}


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.slow
def test_a_limit_that_binds_is_told_everywhere(limit, monkeypatch, tmp_path):
    name, value, words = LIMITS[limit]
    model = sv.MultiscaleRegressor(UV, time="t", loss="squared", cluster="g", formula="drifting ~ vary(a) + b")
    data = rows(400, 0)
    assert model.fit(data).converged_
    monkeypatch.setattr(name, value)
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(data).save(tmp_path / "fit")
    assert sum(words in str(warning.message) for warning in caught) == 1
    for fit in (model, sv.load(tmp_path / "fit")):
        assert not fit.converged_
        assert words in str(fit.summary())
        assert words in fit.to_html().partition('class="warnings"')[2].partition("</div>")[0]


@pytest.mark.parametrize("name", ["curve", "linear-terms", "spatial-tested", "multiscale-quantiles"])
def test_every_estimator_that_it_tunes_tells_of_its_limits(name, monkeypatch):
    monkeypatch.setattr(reml, "MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="had not settled"):
        assert not fitted(name).converged_


def test_a_limit_of_later_work_is_told_when_it_binds(monkeypatch):
    model = CASES["gw"].model().fit(*CASES["gw"].data())
    monkeypatch.setattr(reml, "MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="had not settled"):
        model.bands()
    assert model.converged_ and "had not settled" in str(model.summary())


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_the_command_says_whether_tuning_converged(svcqr, monkeypatch, tmp_path):
    rows(100, 0).to_csv(path := tmp_path / "rows.csv", index=False)
    command = "fit", "multiscale", path, "--formula", "y ~ a", "--coords", *UV, "--json"
    assert json.loads(svcqr(*command)[1])["converged"] is True
    monkeypatch.setattr(reml, "MOST_ROUNDS", 1)
    status, out, err = svcqr(*command)
    assert (status, json.loads(out)["converged"], "had not settled" in err) == (0, False, True)


def test_a_number_at_its_limit_is_not_made_up_for_by_the_others():
    information = np.array([[100.0, 90], [90, 100]]) - reml.DAMPING * np.eye(2)
    step = reml._within_limits(information, np.array([10.0, 20]), np.array([-5.0, -5]), np.array([5.0, 0]))
    np.testing.assert_allclose(step, [0.1, 0], atol=1e-9)  # the free step is (−0.42, 0.58)


def test_the_detail_of_a_slope_takes_the_shape_of_the_intercepts():
    fit = fitted("multiscale")._fits.first
    model = fit_mixed(fit.source.data, fit.loss, fit.source.functions, Plan(is_rough=True))._found.model
    for surface in model.surfaces[:2]:
        model.add_detail(surface, 0.1)
    of_intercept, of_slope = model.sparse
    assert of_slope.covariance is of_intercept.covariance and of_slope.shape == of_intercept.shape
    assert (len(of_intercept.logs), len(of_slope.logs)) == (3, 1)
