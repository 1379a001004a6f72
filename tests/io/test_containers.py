"""A row's prediction depends on that row alone, whatever holds it."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import svcqr_cvx as sv
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore:.*basis functions")
ZONE = "Europe/Berlin"
FORMULA = "y ~ vary(a) + wet + C(code) + town + I(kind == '07') + s(when, k=5) + re(day) + re(id)"
LEVELS = {"a": {"surface": 0.1, "n_basis": 9}}


def table(n=120, seed=0):
    """Every kind of column, with values that careless reading alters."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"u": rng.random(n), "v": rng.random(n), "a": rng.normal(2, 1, n).round(3)})
    columns = {
        "wet": [True, False],
        "code": ["250.1", "250.10", "0401"],
        "town": ["NA", "Köln", "None", "Decile 10"],
        "kind": ["07", "7", "x"],
        "day": pd.date_range("2022-01-01", periods=5),
        "id": 1234567890123456789 + np.arange(6),
    }
    y = rows["a"] * rows["u"] + 0.1 * rng.normal(size=n)
    for name, values in columns.items():
        rows[name] = pd.Series(values)[codes := rng.permutation(n) % len(values)].array
        y += rng.normal(size=len(values))[codes]
    hours = rng.permutation(n)  # across the start of summer time
    rows["when"] = pd.Timestamp("2023-03-24", tz=ZONE) + pd.to_timedelta(hours, "h")
    return rows.assign(y=y + np.sin(hours / 30))


ROWS = table()


@pytest.fixture(scope="module")
def model():
    return sv.MultiscaleRegressor(["u", "v"], formula=FORMULA, levels=LEVELS, loss="squared").fit(ROWS)


def as_arrow(rows):
    return pa.table(rows.assign(day=rows["day"].dt.date).reset_index(drop=True))


CONTAINERS = {
    "arrow": as_arrow,
    "polars": lambda rows: pl.from_arrow(as_arrow(rows)),
    "lazy polars": lambda rows: pl.from_arrow(as_arrow(rows)).lazy(),
    "arrow types": lambda rows: as_arrow(rows).to_pandas(types_mapper=pd.ArrowDtype),
    "nullable types": lambda rows: rows.convert_dtypes(),
    "categories": lambda rows: rows.astype(dict.fromkeys(["code", "town", "kind", "day", "id"], "category")),
    "dates as objects": lambda rows: rows.assign(day=rows["day"].dt.date, when=rows["when"].astype(object)),
    "text": lambda rows: rows.astype(dict.fromkeys(["day", "when", "id"], str)),
    "another zone": lambda rows: rows.assign(when=rows["when"].dt.tz_convert("Asia/Tokyo")),
}
FILES = {
    "rows.csv": lambda rows, path: rows.to_csv(path, index=False),
    "german.csv": lambda rows, path: rows.assign(day=rows["day"].dt.strftime("%d.%m.%Y"), a=rows["a"] + 1e-12).to_csv(
        path, index=False, sep=";", decimal=","
    ),
    "rows.parquet": lambda rows, path: rows.to_parquet(path, index=False),
    "text.parquet": lambda rows, path: rows.astype(str).to_parquet(path, index=False),
    "rows.xlsx": lambda rows, path: rows.astype({"when": str, "id": str}).to_excel(path, index=False),
}


def samples():
    """Some rows each, down to one, with the columns in any order."""
    rng = np.random.default_rng(1)
    for size in (1, 1, 2, 40):
        yield ROWS.iloc[rng.choice(len(ROWS), size, replace=False), rng.permutation(ROWS.shape[1])]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", CONTAINERS)
def test_a_prediction_is_the_same_from_any_table(name, model):
    wanted = model.predict(ROWS)
    for rows in samples():
        assert model.predict(CONTAINERS[name](rows)) == pytest.approx(wanted[rows.index], abs=1e-9)
        assert model.coef_at(CONTAINERS[name](rows)).to_numpy() == pytest.approx(model.coef_at(rows).to_numpy())


@pytest.mark.parametrize("name", ["arrow", "polars", "arrow types", "text"])
def test_a_fit_is_the_same_from_any_table(name, model):
    other = sv.MultiscaleRegressor(**model.get_params()).fit(CONTAINERS[name](ROWS))
    assert other.predict(ROWS) == pytest.approx(model.predict(ROWS), abs=1e-6)


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("name", FILES)
def test_a_prediction_is_the_same_from_any_file(name, model, svcqr, tmp_path):
    model.save(tmp_path / "fit")
    wanted = model.predict(ROWS)
    for rows in samples():
        FILES[name](rows, tmp_path / name)
        status, out, err = svcqr("predict", tmp_path / "fit", tmp_path / name)
        assert (status, err) == (0, "")
        assert pd.read_csv(io.StringIO(out))["prediction"].to_numpy() == pytest.approx(wanted[rows.index], abs=1e-9)


@pytest.mark.parametrize("method", CASES)
def test_every_estimator_reads_other_tables_by_name(method):
    X, y = CASES[method].data(60)
    model = CASES[method].model().fit(pl.from_pandas(X), pl.Series(y))
    assert list(model.feature_names_in_) == list(X)
    assert model.predict(pa.table(X[X.columns[::-1]])) == pytest.approx(model.predict(X))


def test_the_columns_of_other_tables_still_go_by_position_names():
    X, y = CASES["linear"].data(60)
    model = sv.SmoothedQuantileRegressor(alpha=0, formula="y ~ x0 + x1")
    assert model.fit(pl.from_pandas(X), y).coef_.tolist() == model.fit(X.to_numpy(), y).coef_.tolist()
    with pytest.raises(ValueError, match=r"'aa', which is not a column. Did you mean 'a'"):
        model.set_params(formula="y ~ aa").fit(pl.from_pandas(X), y)


def test_polars_needs_no_pyarrow(model, monkeypatch):
    rows = CONTAINERS["polars"](ROWS)
    monkeypatch.setattr(pl.DataFrame, "to_pandas", lambda *_, **__: __import__("no_pyarrow_here"))
    assert model.predict(rows) == pytest.approx(model.predict(ROWS))


def test_times_without_a_zone_get_that_of_the_fit(model, tmp_path):
    model.save(tmp_path / "fit")
    naive = ROWS["when"].dt.tz_localize(None)
    mixed = naive.astype(str).where(ROWS.index % 2 == 0, ROWS["when"].dt.tz_convert("UTC").astype(str))
    for times in (naive, naive.astype(str), mixed):
        with pytest.warns(UserWarning, match=f"taken to be in {ZONE}") as caught:
            assert sv.load(tmp_path / "fit").predict(ROWS.assign(when=times)) == pytest.approx(model.predict(ROWS))
        assert [own.filename for own in caught] == [__file__]


def test_a_zone_that_cannot_be_known_is_never_guessed_in_silence():
    plain = sv.Model.from_formula("y ~ s(when, k=5)", loss="squared")
    with pytest.raises(ValueError, match="several offsets from UTC"):
        plain.fit(ROWS.astype({"when": str})).predict(ROWS.assign(when=ROWS["when"].dt.tz_localize(None)))
    with pytest.warns(UserWarning, match="the fit's times had none"):
        plain.fit(ROWS.assign(when=ROWS["when"].dt.tz_convert(None))).predict(ROWS)


def test_times_keep_their_zone_in_jumps_and_tables(svcqr, tmp_path):
    days = pd.date_range("2020-03-01", periods=40, tz=datetime.timezone(datetime.timedelta(hours=9)))
    rows = pd.DataFrame({"t": days, "y": (np.arange(40) >= 15) + 0.01 * np.cos(np.arange(40) ** 2)})
    model = sv.Model.from_formula("y ~ s(t, jump='2020-03-16')", loss="squared").fit(rows)
    assert model.predict(rows) == pytest.approx(rows["y"], abs=0.03)
    with pytest.raises(ValueError, match="needs a date such as"):
        model.set_params(formula="y ~ s(t, jump='03/04/2020')").fit(rows)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert svcqr("fit", "model", tmp_path / "rows.csv", "--formula", "y ~ s(t)", "--out", tmp_path / "fit")[0] == 0
    assert "2020-03-01 00:00:00+09:00" in (tmp_path / "fit" / "local_effects.csv").read_text()


def test_numbers_cannot_stand_for_codes_that_differ_only_as_text(model):
    with pytest.warns(UserWarning, match="cannot tell '250.1', '250.10' apart"):
        model.predict(ROWS.astype({"code": float}))


def test_an_unseen_code_does_not_take_the_effect_of_another(model):
    with pytest.raises(ValueError, match=r"has the level '401\.0'"):
        model.predict(ROWS.assign(code="401.0"))


SPELLINGS = {
    "decimals": (["0.5", "1.5", "2"], ["0,5", "1,5", "2"]),
    "thousands": (["1000", "2000", "3000.5"], ["1,000", "2,000", "3,000.5"]),
    "whole": (["1", "2", "3"], ["1.0", "2.0", "3.0"]),
    "dates": (["2020-11-25", "2020-11-26", "2021-01-02"], ["25/11/2020", "26/11/2020", "02/01/2021"]),
}


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", SPELLINGS)
def test_labels_are_found_in_a_file_that_writes_them_otherwise(name, order, svcqr, tmp_path):
    paths = tmp_path / "first.csv", tmp_path / "second.csv"
    for path, labels in zip(paths, SPELLINGS[name][::order], strict=True):
        pd.DataFrame({"y": np.arange(30) % 3 + 0.01 * np.arange(30), "g": labels * 10}).to_csv(path, index=False)
    svcqr("fit", "linear", paths[0], "--formula", "y ~ C(g)", "--alpha", 0, "--out", tmp_path / "fit")
    own, other = (svcqr("predict", tmp_path / "fit", path) for path in paths)
    assert own == other and own[0] == 0
    if name == "dates":
        pd.DataFrame({"g": pd.to_datetime(SPELLINGS[name][0] * 10)}).to_parquet(tmp_path / "typed.parquet")
        typed = svcqr("predict", tmp_path / "fit", tmp_path / "typed.parquet")[1]
        assert [line.split(",")[1] for line in typed.split()] == [line.split(",")[1] for line in own[1].split()]


def test_whole_numbers_that_are_written_in_two_ways_are_named():
    with pytest.warns(UserWarning, match=r"look alike.*'1', '1\.0'"):
        sv.Model.from_formula("y ~ C(g)", loss="squared").fit(ROWS.assign(g=["1", "1.0", "2"] * 40))
