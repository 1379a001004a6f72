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
        mixed.zeros = (1,)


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
