"""The kinds of residual, their labels, and what a saved fit keeps of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svcqr_cvx as sv
from reference.replications.checks import OUTCOMES, draw, rows


def fitted(outcome, n=300, index=None, **params):
    data = rows(rng := np.random.default_rng(0), n)
    data["y"] = draw(rng, outcome, 0.4 * data["a"].to_numpy())
    data.index = data.index if index is None else index
    return sv.Model.from_formula("y ~ a + b", **OUTCOMES[outcome] | params).fit(data), data


@pytest.mark.parametrize("outcome", ["Poisson", "Yes or no", "Binomial", "Negative binomial", "Tweedie"])
def test_a_family_has_quantile_residuals_that_are_normal(outcome):
    model, data = fitted(outcome, 1000)
    found = model.residuals()
    assert found.name == "quantile"
    assert stats.kstest(found, "norm").pvalue > 0.01
    assert np.abs(data[["u", "v", "t", "x"]].corrwith(found)).max() < 0.12  # the data have the fit's seed


def test_the_kinds_follow_their_definitions():
    model, data = fitted("Binomial")
    mean, share = model.predict(data), data["y"] / data["trials"]
    assert np.allclose(model.residuals("response"), share - mean)
    assert np.allclose(model.residuals("pearson"), (share - mean) / np.sqrt(mean * (1 - mean) / data["trials"]))
    assert (model.residuals("deviance") ** 2).sum() == pytest.approx(model.diagnostics()["deviance"])
    assert (np.sign(model.residuals("deviance")) == np.sign(share - mean)).all()


def test_the_seed_sets_quantile_residuals():
    first, again, other = (fitted("Poisson", random_state=seed)[0].residuals() for seed in (1, 1, 2))
    assert first.equals(again)
    assert not np.allclose(first, other)


def test_rates_have_the_residuals_of_their_counts():
    rng = np.random.default_rng(0)
    data = rows(rng, 200).assign(exposure=rng.uniform(1, 9, 200))
    data["y"] = rng.poisson(data["exposure"])
    counts = sv.Model.from_formula("y ~ a + offset(log(exposure))", loss="poisson").fit(data)
    rates = sv.Model.from_formula("I(y / exposure) ~ a", loss="poisson").fit(data, sample_weight="exposure")
    for kind in ("pearson", "deviance", "quantile"):
        assert np.allclose(counts.residuals(kind), rates.residuals(kind), atol=1e-3)


def test_several_quantiles_have_a_column_each_and_no_row_of_weight_zero():
    model, data = fitted("Median", quantile=[0.25, 0.5, 0.75])
    found = model.fit(data, sample_weight=1.0 * (data.index > 0)).residuals()
    assert list(found.columns) == [0.25, 0.5, 0.75]
    assert found.index.equals(data.index[1:])
    assert np.allclose(found, data[["y"]][1:].to_numpy() - model.predict(data[1:]))


def test_kinds_that_do_not_apply_are_refused():
    model, data = fitted("Mean")
    with pytest.raises(ValueError, match="needs a family"):
        model.residuals("pearson")
    with pytest.raises(ValueError, match="kind"):
        model.residuals("student")
    model.set_params(loss="poisson").fit(data.assign(y=np.exp(data["y"])))
    assert model.residuals().name == "pearson"
    with pytest.raises(ValueError, match="needs whole counts"):
        model.residuals("quantile")


def test_changing_the_answer_changes_no_later_one():
    model, _ = fitted("Mean")
    found = model.residuals()
    found[:] = 0
    assert model.residuals().std() > 0.1


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 65),
        pd.Index(np.arange(60) // 2, name="id"),
        pd.Index([f"r{k}" for k in range(60)]),
        pd.date_range("2020-01-01", periods=60),
        pd.date_range("2020-01-01", periods=60, tz="Europe/Paris"),
        pd.MultiIndex.from_product([list("abc"), range(20)], names=["letter", "number"]),
    ],
    ids=["range", "numbers", "text", "dates", "zoned", "levels"],
)
def test_a_loaded_fit_has_what_was_asked_for(index, tmp_path):
    model, _ = fitted("Poisson", 60, index)
    found = model.residuals()
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    pd.testing.assert_series_equal(loaded.residuals(), found, check_freq=False)
    with pytest.raises(ValueError, match=r"Ask for residuals\('deviance'\) before saving"):
        loaded.residuals("deviance")
