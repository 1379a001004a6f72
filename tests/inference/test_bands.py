"""Bands, their p-values and their plots. Their coverage is measured in reference/."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svcqr_cvx as sv
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.report.plots import effect_panels
from tests.cases import CASES

varying = pytest.mark.parametrize("method", [name for name in CASES if name != "linear"])


def peak(n, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"t": rng.random(n), "x": rng.normal(size=n)})
    return rows.assign(y=effect(rows.t) * rows.x + 0.5 * rng.normal(size=n))


def effect(t):
    return 2 * np.exp(-(((t - 0.5) / 0.1) ** 2))


@pytest.fixture(scope="module")
def oversmoothed():
    model = sv.TimeVaryingRegressor.from_formula("y ~ x", time="t", alpha=0, smoothness=1e-3, alpha_constant=0)
    return model.fit(peak(800, 0))


def test_bands_reach_a_peak_that_the_fit_flattened_and_the_bootstrap_misses(oversmoothed):
    times = np.linspace(0.02, 0.98, 49)
    found, resampled = (oversmoothed.bands(times, n_boot=20, method=name) for name in (None, "bootstrap"))
    covered = [np.mean((b.lower["x"] <= effect(times)) & (effect(times) <= b.upper["x"])) for b in (found, resampled)]
    assert found.estimate["x"].max() < 1.5
    assert covered[0] > 0.85 > 0.5 > covered[1]
    assert "bias" in resampled.note


def test_p_values_agree_with_the_bands_and_are_adjusted_by_benjamini_and_hochberg(oversmoothed):
    for level in (0.8, 0.99):
        found = oversmoothed.bands(level=level)
        assert found.excludes_zero.equals(found.p_value < 1 - level)
        assert found.significant.equals(found.adjusted_p_value <= 1 - level)
    np.testing.assert_allclose(found.adjusted_p_value["x"], stats.false_discovery_control(found.p_value["x"]))
    assert found.significant["x"][50]
    assert not found.significant["x"][:15].any()


def test_the_draws_have_the_textbook_posterior_covariance_under_equal_noise(oversmoothed):
    reference = reference_of(oversmoothed._fits.first)
    blocks = reference._found.blocks
    design = blocks.apply(np.eye(len(blocks.precision)))
    covariance = reference._found.noise * np.linalg.inv(design.T @ design + np.diag(blocks.precision))
    errors = design @ reference.draws.dense[:, 1:]
    assert not blocks.sparse
    assert np.mean(errors**2) == pytest.approx(np.mean(np.sum(design @ covariance * design, axis=1)), rel=0.15)


@varying
def test_simultaneous_bands_are_wider_and_all_are_saved(method, tmp_path):
    fit = CASES[method].model().fit(*CASES[method].data(150))
    estimate, lower, upper = pointwise = fit.bands()
    whole = fit.bands(simultaneous=True)
    assert ((whole.lower <= lower) & (lower <= estimate) & (estimate <= upper) & (upper <= whole.upper)).all(axis=None)
    assert (whole.upper - whole.lower).mean(axis=None) > 1.1 * (upper - lower).mean(axis=None)
    fit.save(tmp_path / "fit")
    loaded = sv.load(tmp_path / "fit")
    for asked in ({"simultaneous": True}, {"level": 0.8}):
        pd.testing.assert_frame_equal(loaded.bands(**asked).upper, fit.bands(**asked).upper)
    assert pickle.loads(pickle.dumps(pointwise)).p_value.equals(pointwise.p_value)
    with pytest.raises(ValueError, match="before saving"):
        loaded.bands(CASES[method].data(5)[0])


@varying
def test_bands_follow_the_units_and_not_the_order_of_the_rows(method):
    X, y = CASES[method].data(150)
    order = np.random.default_rng(0).permutation(len(y))
    fits = [CASES[method].model().fit(*rows) for rows in ((X, y), (X.iloc[order], 1000 * y[order]))]
    plain, other = (fit.bands(X[:20]) for fit in fits)
    np.testing.assert_allclose(other.upper / 1000, plain.upper, atol=0.02 * (plain.upper - plain.lower).max(axis=None))


def test_maps_are_marked_by_the_adjusted_p_values():
    X, y, _ = sv.datasets.make_spatial(400, random_state=0)
    fit = sv.MultiscaleRegressor(["u", "v"], ["x1"]).fit(X, y - 2 * X["x1"])  # so that the effect crosses zero
    (drawn,) = effect_panels(fit._fits.first, "x1", bands := fit.bands())
    assert drawn.marks["hatch"].sum() == (~bands.significant["x1"]).sum() > (~bands.excludes_zero["x1"]).sum()


def test_bands_widen_away_from_the_sites():
    X, y, _ = sv.datasets.make_spatial(400, random_state=0)
    found = sv.MultiscaleRegressor(["u", "v"], ["x1"]).fit(X, y).bands([[0.5, 0.5], [5, 5]])
    assert found.std_error["x1"][1] > 2 * found.std_error["x1"][0]
    assert found.upper["x1"][1] - found.lower["x1"][1] > 3 * found.std_error["x1"][1]


def test_the_bootstrap_stands_in_where_the_rows_are_too_few_for_a_posterior():
    fit = sv.TimeVaryingRegressor.from_formula("y ~ x", time="t", alpha=0, smoothness=1e-3).fit(peak(11, 0))
    assert "Bootstrap" in fit.bands(n_boot=10).note
    with pytest.raises(ValueError, match="no bands: 11 distinct rows are too few"):
        fit.bands(simultaneous=True)
    with pytest.raises(ValueError, match="need method='posterior'"):
        fit.bands(simultaneous=True, method="bootstrap")


def test_a_declared_model_with_functions_over_different_columns():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((600, 5)), columns=["u", "v", "t", "s", "x"])
    rows["y"] = np.sin(6 * rows.s) + 3 * rows.u * rows.x + 0.3 * rng.normal(size=600)
    terms = [sv.Linear(["x"]), sv.Curve("s", penalty=sv.Smooth(1e-3))]
    terms += [sv.Field(["u", "v"], "x", sv.Smooth(5)), sv.Curve("t", "x", penalty=sv.Smooth(1))]
    found = sv.Model(terms, "y", loss="squared").fit(rows).bands(rows)
    (own,) = found.lower.columns.difference(["x", "intercept"])
    for name, truth in {"x": 3 * rows.u, own: np.sin(6 * rows.s) - np.sin(6 * rows.s).mean()}.items():
        assert np.mean((found.lower[name] <= truth) & (truth <= found.upper[name])) > 0.8
        assert np.mean(found.upper[name] - found.lower[name]) < truth.std()


@pytest.mark.parametrize(
    ("method", "row"), [("multiscale", "Rough, with a jump | Multiscale"), ("additive", "Steps | Additive")]
)
def test_the_figures_that_are_printed_with_bands_are_the_manuals(method, row):
    manual = (Path(__file__).parents[2] / "docs" / "bands.md").read_text(encoding="utf-8")
    cells = next(line for line in manual.splitlines() if line.startswith(f"| {row} |")).split(" | ")
    fit = CASES[method].model().fit(*CASES[method].data(150))
    assert all(f" {float(cells[k].split()[0]):.0f}% of" in fit.bands().note for k in (3, 5))
    assert fit.bands().note in repr(fit.bands())
    assert fit.plot(bands=True).get_supxlabel().split() == fit.bands().note.split()
