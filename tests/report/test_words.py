"""The findings, and how numbers and tables are shown."""

import io
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.io.writing import rounded_if_large
from svcqr_cvx.report.cells import cell, text_table
from tests.cases import CASES, sample


def opening(model):
    return unescape(re.sub(r"<[^>]+>", "", model.to_html().partition("<h2>Findings</h2>")[2].partition("<h2>")[0]))


def test_the_findings_say_what_varies_how_much_and_at_what_scale():
    X, y, _ = sv.datasets.make_spatial(500, random_state=0)
    model = sv.MultiscaleRegressor(["u", "v"], ["x1", "x2", "x3", "x4"], significance=0.01).fit(X, y)
    text, row = opening(model), model.summary().table.loc["x1"]
    assert "about the median of the response" in text
    assert "x1 varies over space (p < 0.001). The variation of x1 is there beyond any curve or product" in text
    assert f"Its global value is {row['coef']:.3g}" in text
    assert f"it lies between {row['5%']:.3g} and {row['95%']:.3g}" in text
    assert f"distances of about {row['scale']:.2g} units" in text
    assert re.search("without a test: [^.]*z", text) and "No effect was found for x2" in text
    assert "clearly above" not in text
    model.bands()
    assert "clearly above" in opening(model)


@pytest.mark.slow
def test_the_report_warns_of_a_missed_pattern_and_of_maps_that_no_test_chose():
    X, y, truth = sv.datasets.make_spatial(300, random_state=0)
    flat = sv.MultiscaleRegressor(["u", "v"], levels={}).fit(X, y + 5 * truth["x1"])
    assert "Neighbouring residuals are alike" in opening(flat) and "No effect was found to vary" in opening(flat)
    assert "No test chose" in opening(sv.LocalLassoRegressor(["u", "v"], n_neighbors=200, alpha=0).fit(X, y))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_loaded_fit_has_the_same_findings_and_a_summary_for_notebooks(name, tmp_path):
    X, y = sample(80, 0)
    model = CASES[name].model(formula="y ~ a + b").fit(X.assign(y=y))
    model.save(tmp_path / "fit")
    assert opening(sv.load(tmp_path / "fit")) == opening(model)
    assert re.findall(r"<tr class=\"\w+\"><th>(\w+)", model.summary()._repr_html_()) == ["intercept", "a", "b"]


def test_columns_stand_apart_and_small_p_values_are_bounded():
    table = pd.DataFrame(
        {"coef": [-1.234567e-8, 123456.7], "P>|t|": [1e-30, 0.0456], "5%": [np.nan, 0.0]}, ["a", "long"]
    )
    assert text_table(table) == [
        "            coef   P>|t|  5%",
        "a     -1.235e-08  <0.001",
        "long     123,457   0.046   0",
    ]
    assert [cell(value, "P(varies)") for value in (0.0005, 0.001, 1.0)] == ["<0.001", "0.001", "1.000"]


def test_only_large_tables_are_rounded_and_each_value_keeps_six_digits():
    values = np.random.default_rng(0).normal(size=(30_000, 2)) * [1e-7, 1e9]
    values[0], values[1] = (0, np.inf), (np.nan, 1e-320)
    table = pd.DataFrame(values)
    assert rounded_if_large(table[:100]).equals(table[:100])
    text = rounded_if_large(table).to_csv(index=False)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(text))[2:], values[2:], rtol=5e-6)
    np.testing.assert_array_equal(rounded_if_large(table)[:2], values[:2])
    assert len(text) < 0.65 * len(table.to_csv(index=False))


def test_the_local_report_has_tables_for_notebooks():
    X, y = sample(80, 0)
    found = (
        sv.LocalLassoRegressor(["u", "v"], formula="y ~ a", n_neighbors=60, alpha=0).fit(X.assign(y=y)).local_report()
    )
    assert found._repr_html_().count("<table>") == 2
    assert f"<td>{found.estimate['a'].median():.4g}</td>" in found._repr_html_()


def test_the_findings_name_an_offset_and_say_where_an_effect_was_selected():
    rows = sv.datasets.load_sids()
    formula, place = "deaths ~ offset(log(births))", {"coords": ["lon", "lat"], "lonlat": True}
    assert "deaths, less the offset log(births)" in opening(
        sv.MultiscaleRegressor(formula=formula, loss="poisson", **place).fit(rows)
    )
    X, y, _ = sv.datasets.make_spatial(200, random_state=0)
    model = sv.LocalLassoRegressor(["u", "v"], n_neighbors=100).fit(X[["u", "v", "x1", "x2"]], y)
    assert f"selected at {(model.coef_at(X)['x2'] != 0).mean():.0%} of the sites" in opening(model)
