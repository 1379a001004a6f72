"""Random intercepts where groups are few, nested or new, and counts whose exposures are very unequal."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svcqr_cvx as sv
from svcqr_cvx.evidence.dispersion import excess

formula = sv.Model.from_formula


def grouped(seed, n_groups, size, spread=1.0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    data = pd.DataFrame({"g": g, "treated": g % 2, "x": rng.normal(size=len(g))})
    return data.assign(y=spread * rng.normal(size=n_groups)[g] + rng.normal(size=len(g)))


def unequal(seed, n):
    """Negative binomial counts, with exposures from 1 to 3,000."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"e": np.exp(rng.uniform(0, 8, n)), "x": rng.normal(size=n), "z": rng.random(n)})
    return data.assign(
        g=rng.integers(40, size=n), y=rng.poisson(data.e * np.exp(0.3 * data.x) * rng.gamma(3, 1 / 3, n))
    )


def covers(interval, y):
    return (interval[:, 0] <= y) & (y <= interval[:, 1])


def test_a_balanced_design_gets_the_variances_of_anova_although_rounding_ties_some_rows():
    data = grouped(0, 6, 8).round({"y": 1})
    assert data.duplicated(["g", "y"]).any()
    within, means = data.groupby("g").y.var().mean(), data.groupby("g").y.mean()
    model = formula("y ~ re(g)", loss="squared").fit(data)
    assert model.levels_["re(g)"] == pytest.approx(within / (means.var() - within / 8), rel=0.01)


@pytest.mark.parametrize("n_groups", [4, 6, 10])
def test_an_effect_of_a_few_groups_gets_the_t_test_of_their_means(n_groups):
    data = grouped(1, n_groups, 30)
    means = data.groupby("g").y.mean()
    found = formula("y ~ treated + re(g)", loss="squared").fit(data).standard_errors().loc["treated"]
    interval = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    assert found["upper"] - found["lower"] == pytest.approx(interval.high - interval.low, rel=0.03)


def test_nested_groups_are_pairs_of_labels(tmp_path):
    data = grouped(2, 40, 5).assign(school=lambda d: d.g // 4 + 1, room=lambda d: d.g % 4 + 1)
    nested = formula("y ~ re(school/room)", loss="squared").fit(data)
    assert list(nested.levels_) == ["re(school)", "re(school:room)"]
    plain = formula("y ~ re(school) + re(g)", loss="squared").fit(data)
    nested.save(tmp_path / "nested.svcqr")
    assert sv.load(tmp_path / "nested.svcqr").predict(data) == pytest.approx(plain.predict(data), abs=1e-5)
    assert nested.coef_at(data)["re(school:room)"].nunique() == 40
    assert nested.plot(bands=True).axes


@pytest.mark.parametrize(
    ("text", "message"),
    [("re(g * x)", "crossed groups"), ("(1 | g)", r"Write re\(group\)"), ("s(treated)", "three distinct values")],
)
def test_terms_that_would_be_misread_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        formula(f"y ~ {text}", loss="squared").fit(grouped(0, 6, 5))


@pytest.mark.parametrize("loss", ["squared", "check"])
def test_prediction_intervals_hold_in_old_groups_and_in_new_ones(loss, tmp_path):
    data = grouped(3, 400, 8, spread=3.0)
    is_old, is_first = data.g < 150, data.index % 8 < 6
    model = formula("y ~ x + re(g)", loss=loss).fit(data[is_old & is_first])
    interval = model.predict_interval(data)
    for rows in (is_old & ~is_first, ~is_old):
        assert 0.84 < covers(interval, data.y)[rows].mean() < 0.97
    model.save(tmp_path / "fit.svcqr")
    assert sv.load(tmp_path / "fit.svcqr").predict_interval(data) == pytest.approx(interval)


def test_prediction_intervals_hold_at_every_exposure():
    data = unequal(4, 4000)
    model, new = formula("y ~ x + offset(log(e))", loss="poisson").fit(data[:2000]), data[2000:]
    assert (
        covers(model.predict_interval(new), new.y)
        .groupby(pd.qcut(new.e, 4), observed=True)
        .mean()
        .between(0.85, 0.96)
        .all()
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_overdispersion_of_large_counts_does_not_pass_for_groups(seed):
    data = unequal(seed, 400)
    model = formula("y ~ x + re(g) + s(z) + offset(log(e))", loss="poisson").fit(data)
    bands = model.bands(data)
    assert bands.estimate["re(g)"].std() < 0.1
    assert not bands.significant["re(g)"].any()


def test_the_excess_is_that_of_the_negative_binomial_and_none_for_an_even_dispersion():
    rng = np.random.default_rng(5)
    mean = np.exp(rng.uniform(0, 6, 5000))
    for counts, expected in ((rng.poisson(mean * rng.gamma(4, 1 / 4, 5000)), 0.25), (3 * rng.poisson(mean / 3), 0)):
        assert excess(mean, (counts - mean) ** 2 / mean, 1.0) == pytest.approx(expected, rel=0.3)


def test_an_intercept_for_each_row_takes_all_of_the_overdispersion():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"row": range(250), "y": rng.poisson(30 * np.exp(rng.normal(0, 0.5, 250)))})
    assert formula("y ~ re(row)", loss="poisson").fit(data).levels_["re(row)"] == pytest.approx(0.5 / 0.25, rel=0.25)


def test_the_unit_of_a_rate_changes_no_error():
    data = unequal(7, 300)
    errors = [formula("y ~ x + s(z)", loss="poisson").fit(data.assign(y=k * data.y / data.e)) for k in (1e-5, 1.0)]
    assert errors[0].standard_errors().loc["x"].to_numpy() == pytest.approx(
        errors[1].standard_errors().loc["x"], rel=0.02
    )


def test_shares_are_not_taken_for_successes():
    data = pd.DataFrame({"share": np.linspace(0.1, 0.9, 30), "n": 20, "x": np.arange(30) % 7})
    with pytest.raises(ValueError, match="holds shares"):
        formula("share ~ x", loss="binomial", trials="n").fit(data)
    with pytest.raises(ValueError, match="each new row's trials"):
        formula("share ~ x", loss="binomial").fit(data, sample_weight="n").predict_interval(data)


def test_a_two_by_two_table_gets_woolfs_error():
    table = pd.DataFrame({"k": [30, 50], "n": 100, "arm": [0, 1]})
    errors = formula("k ~ arm", loss="binomial", trials="n").fit(table).standard_errors("glm")
    assert errors.loc["arm", "std_error"] == pytest.approx(np.sqrt(1 / 30 + 1 / 70 + 2 / 50), rel=1e-4)


def test_all_the_levels_of_a_factor_keep_their_errors_beside_a_trend():
    data = grouped(8, 3, 100).assign(y=lambda d: d.y + 10 + d.x.abs())
    errors = formula("y ~ trend(x) + C(g) - 1", loss="squared").fit(data).standard_errors()
    assert errors["std_error"].to_numpy() == pytest.approx([0.1] * 3, rel=0.25)


def test_a_fit_with_computed_terms_can_be_pickled():
    data = unequal(9, 50)
    model = formula("y ~ sqrt(z) + offset(log(e))", loss="poisson").fit(data)
    assert pickle.loads(pickle.dumps(model)).predict(data) == pytest.approx(model.predict(data))


def test_intervals_of_log_odds_allow_for_the_pull_of_shrunken_groups():
    held = []
    for seed in range(12):
        rng, g = np.random.default_rng(seed), np.repeat(np.arange(250), 12)
        x = rng.normal(size=len(g))
        data = pd.DataFrame({"g": g, "x": x, "y": 1.5 * x + rng.normal(size=250)[g] + rng.logistic(size=len(g)) > 0})
        found = formula("y ~ x + re(g)", loss="binomial").fit(data).standard_errors().loc["x"]
        held.append(found["lower"] < 1.5 < found["upper"])
    assert sum(held) >= 10


def test_the_band_of_a_curve_that_weak_data_straighten_still_holds_its_bends():
    held = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"age": rng.uniform(0, 6, 200)})
        curve = 0.3 * (np.sin(data.age) - np.sin(data.age).mean())
        bands = formula("y ~ s(age)", loss="squared").fit(data.assign(y=curve + rng.normal(size=200))).bands(data)
        held.append(curve.between(bands.lower["s(age)"], bands.upper["s(age)"]).mean())
    assert np.mean(held) > 0.9
