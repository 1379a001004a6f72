"""``check()`` finds planted faults, leaves sound fits alone, and goes into the report and the saved fit."""

from html import escape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import svcqr_cvx as sv
from reference.replications import checks as study
from svcqr_cvx.estimators import ESTIMATORS
from svcqr_cvx.inference.checking.blocks import likeness
from svcqr_cvx.inference.checking.running import CHECKS
from tests.test_docstrings import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")


def sample(n=400, seed=0):
    data = study.rows(rng := np.random.default_rng(seed), n)
    return data.assign(y=data["a"] + rng.normal(size=n))


def mean_of(data, formula="y ~ a + b", **params):
    return sv.Model.from_formula(formula, **{"loss": "squared"} | params).fit(data)


def warned(found):
    return list(found.table.index[found.table["warns"]])


@pytest.mark.parametrize("fault", study.FAULTS)
def test_a_planted_fault_is_found(fault):
    assert study.planted(fault, "Poisson", 0)[study.FAULTS[fault][0]]


@pytest.mark.slow
@pytest.mark.parametrize("outcome", study.OUTCOMES)
def test_a_sound_fit_seldom_warns(outcome):
    assert sum(study.well_specified("`s()` and `re()`", outcome, seed)["any"] for seed in range(4)) <= 1


def test_the_test_of_blocks_keeps_its_level_under_skewed_and_unequal_noise():
    rng, blocks = np.random.default_rng(0), np.arange(200) // 25
    found = [likeness((rng.exponential(size=200) - 1) * (1 + blocks), blocks, None) for _ in range(1000)]
    assert 0.02 < np.mean([own.p_value < 0.05 for own in found]) < 0.08


def test_a_sound_fit_says_so():
    found = mean_of(sample()).check()
    assert list(found.table.index) == ["bend", "overlap", "influence"]
    assert found.findings == ()
    assert "No check found a fault." in repr(found)
    assert "<th>check</th>" in found._repr_html_()


def test_a_bend_at_a_quantile_is_told_as_the_share_below():
    data = sample().eval("y = y + a ** 2")
    found = mean_of(data, loss="check", quantile=[0.5, 0.8]).check()
    assert found.table.loc[(0.8, "bend"), "warns"]
    assert any(text.startswith("At quantile 0.8: The share of rows below") for text in found.findings)


def test_named_columns_are_checked_and_must_exist():
    data = sample().eval("y = y + sin(6 * u) + sin(20 * t)")
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(1000 * data["t"]), unit="D")
    model = mean_of(data)
    found = model.check(coords=["u", "v"], time="day")
    assert warned(found) == ["space", "time"]
    assert warned(model.check()) == []
    assert {"Space: warning", "Time: warning", "Bend"} <= {ax.get_title() for ax in found.plot().axes}
    plt.close("all")
    with pytest.raises(ValueError, match="not a column"):
        model.check(coords=["u", "w"])
    with pytest.raises(ValueError, match="one column"):
        model.check(time=["t", "x"])


def test_what_a_cluster_shares_is_no_pattern_in_time():
    data = sample().eval("t = group + t")
    data["y"] += np.random.default_rng(1).normal(size=study.N_GROUPS)[data["group"]]
    assert warned(mean_of(data).check(time="t")) == ["time"]
    assert warned(mean_of(data, cluster="group").check(time="t")) == []


def test_the_basis_of_an_effect_over_time_can_be_too_small():
    data = sample(600).eval("y = y + a * sin(30 * t)")
    model = sv.TimeVaryingRegressor.from_formula("y ~ a + b", time="t", n_basis=5, alpha=0, smoothness=1e-6)
    (finding,) = model.fit(data).check().findings
    assert "the curve of a" in finding
    assert "n_basis=10" in finding


def test_terms_of_one_column_are_not_held_against_each_other():
    data = sample().eval("x = x + 10").eval("twin = a + 0.1 * b")
    assert warned(mean_of(data, "y ~ a + x + I(x**2) + a:x + C(group)").check()) == []
    (finding,) = mean_of(data, "y ~ a + x + twin").check().findings
    assert finding.startswith("The effects of a and twin are")


def test_an_influential_row_is_named_with_the_move_of_a_refit():
    data = sample().rename(index="sale {}".format)
    data.loc["sale 7", ["a", "y"]] = 8.0, -4.0
    whole, without = mean_of(data), mean_of(data.drop(index="sale 7"))
    found = whole.check()
    assert any(text.startswith("Row sale 7 has great influence: it moves the effect of a") for text in found.findings)
    move = abs(whole.coef_[0] - without.coef_[0]) / without.standard_errors()["std_error"]["a"]
    assert found.table.loc["influence", "value"] == pytest.approx(move, rel=0.25)


def test_the_report_and_a_loaded_fit_have_the_findings(tmp_path):
    model = mean_of(sample().eval("y = y + a ** 2 / 2"))
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    assert repr(loaded.check()) == repr(model.check())
    assert len(loaded.check().plot().axes) == 3
    plt.close("all")
    assert loaded.to_html().count(escape(model.check().findings[0])) == 1
    with pytest.raises(ValueError, match="before saving"):
        loaded.check(time="t")
    del loaded._fits.first.known[CHECKS]  # as in the file of an earlier release
    assert "bend with the fitted value" not in loaded.to_html()


def test_the_report_tells_of_alike_neighbours_once():
    data = sample().eval("y = y + 2 * sin(9 * u)")
    model = sv.MultiscaleRegressor.from_formula("y ~ a", coords=["u", "v"], loss="squared", levels={}).fit(data)
    assert "space" in warned(model.check())
    assert model.to_html().count("Neighbouring residuals are alike") == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_is_checked(name, tmp_path):
    X, y, _ = sv.datasets.make_spatial(120, random_state=0)
    model = getattr(sv, name)(**QUICK[name]).fit(X[["u", "v", "x1", "x2"]], y)
    assert np.allclose(model.residuals(), y - model.predict(X))
    assert "influence" in model.check().table.index
    assert ("space" in model.check().table.index) == ("coords" in QUICK[name])
    model.save(tmp_path / "fit.svcqr")
    pd.testing.assert_frame_equal(sv.load(tmp_path / "fit.svcqr").check().table, model.check().table)


def degenerate(case):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 3)), rng.normal(size=60)
    lasso, terms = sv.SmoothedQuantileRegressor(alpha=0.01), [sv.Linear(["x0", "x1", "x2"])]
    return {
        "tiny": (sv.Model(terms, loss="squared"), X[:5], y[:5]),
        "perfect": (sv.Model(terms, loss="squared"), X, X[:, 0]),
        "constant": (sv.Model(terms), X, 0 * y),
        "tied": (sv.Model(terms), X, 1.0 * (y > 1)),
        "separated": (sv.Model(terms, loss="binomial"), X, 1.0 * (X[:, 0] > 0)),
        "no events": (sv.Model(terms, loss="poisson"), X, 0 * y),
        "wide": (lasso, rng.normal(size=(60, 200)), y),
        "sparse": (lasso, sparse.csr_array(X * (X > 0)), y),
    }[case]


@pytest.mark.parametrize("case", ["tiny", "perfect", "constant", "tied", "separated", "no events", "wide", "sparse"])
def test_degenerate_data_get_only_the_checks_that_they_allow(case, tmp_path):
    model, X, y = degenerate(case)
    found = model.fit(X, y).check()
    assert found.findings == ()
    assert ("bend" in found.table.index) == (case == "sparse")
    model.save(tmp_path / "fit.svcqr")
    assert repr(sv.load(tmp_path / "fit.svcqr").check()) == repr(found)


def test_a_custom_loss_gets_no_check_of_its_residuals():
    import cvxpy as cp

    data = sample(80)
    model = mean_of(data, loss=sv.CustomLoss(lambda r: cp.huber(r, 1.0), name="huber"))
    assert list(model.check(time="t").table.index) == ["overlap"]
    assert np.allclose(model.residuals(), data["y"] - model.predict(data))


def test_rounded_responses_are_no_heap():
    data = sample().round({"y": 1})
    model = mean_of(
        data.assign(group=np.arange(len(data)) // 4).eval("y = y + group % 7"), "y ~ a + C(group)", loss="check"
    )
    assert "bend" in model.check().table.index
