"""However people type and save a table with a text column and dates, the command gives one fit or names the cause."""

import json

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from tests.cases import sample

X, Y = sample(60, 0)
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta((400 * X["t"]).round(), unit="D")
TOWNS = np.array(["Riverside", "Old Town", "Hill"])[np.arange(60) % 3]
TABLE = pd.DataFrame({"y": (Y + (TOWNS == "Hill")).round(4), "a": X["a"].round(4), "town": TOWNS, "day": DAYS})
TYPINGS = {
    "Riverside": ["riverside", "RIVERSIDE ", "Ｒｉｖｅｒｓｉｄｅ"],
    "Old Town": ["Old  Town", "old\xa0town", "OldTown"],
}


def typed():
    towns = [TYPINGS.get(town, [town] * 3)[k // 3] if k < 9 else town for k, town in enumerate(TOWNS)]
    return TABLE.assign(town=towns)


def mixed_dates(table):
    """As in a sheet where some dates were typed as text."""
    forms = [lambda day: day, lambda day: f"{day:%Y-%m-%d}", lambda day: f"{day:%d %b %Y}"]
    return table.assign(day=pd.Series([forms[k % 3](day) for k, day in enumerate(DAYS)], dtype=object))


SAVINGS = {
    "typed.csv": lambda path: typed().to_csv(path, index=False),
    "german.csv": lambda path: typed().to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"),
    "american.csv": lambda path: TABLE.to_csv(path, index=False, date_format="%m/%d/%Y %I:%M %p"),
    "typed.xlsx": lambda path: typed().to_excel(path, index=False),
    "text.xlsx": lambda path: mixed_dates(typed()).astype({"a": str}).to_excel(path, startrow=2, startcol=1),
    "typed.parquet": lambda path: typed().to_parquet(path),
}


def fit(svcqr, path, *more):
    levels = "--alpha", 0.01, "--smoothness", 1e-4, "--alpha-constant", 0
    status, out, err = svcqr(
        "fit", "time", path, "--formula", "y ~ vary(a) + town", "--time", "day", *levels, "--json", *more
    )
    assert status == 0, err
    return json.loads(out)["coefficients"], err


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("name", SAVINGS)
def test_every_way_of_saving_gives_the_same_fit_and_predictions(name, svcqr, tmp_path):
    TABLE.to_csv(tmp_path / "clean.csv", index=False)
    SAVINGS[name](tmp_path / name)
    (wanted, _), (found, err) = (
        fit(svcqr, tmp_path / "clean.csv", "--out", tmp_path / "fit"),
        fit(svcqr, tmp_path / name),
    )
    assert found == pytest.approx(wanted, abs=1e-9)
    assert ("'riverside' as 'Riverside'" in err or "as 'Old Town'" in err) == (name != "american.csv")
    clean, other = (svcqr("predict", tmp_path / "fit", tmp_path / file)[1] for file in ("clean.csv", name))
    assert [line.partition(",")[2] for line in other.split()] == [line.partition(",")[2] for line in clean.split()]


@pytest.mark.filterwarnings("always::UserWarning")
def test_labels_can_be_kept_apart_and_near_twins_are_only_named(svcqr, tmp_path):
    TABLE.assign(town=["Riverside.", "Old Twn", "hill", *TOWNS[3:]]).to_csv(tmp_path / "data.csv", index=False)
    found, err = fit(svcqr, tmp_path / "data.csv")
    assert len(found) == 5 and "'Riverside', 'Riverside.'" in err and "'Old Town', 'Old Twn'" in err
    found, err = fit(svcqr, tmp_path / "data.csv", "--exact-labels")
    assert len(found) == 6 and "'Hill', 'hill'" in err


@pytest.mark.filterwarnings("error")
def test_labels_that_are_meant_to_be_alike_draw_no_warning():
    for levels in (
        ["A+", "A-", "A"],
        ["Type A", "Type B", "Type AB"],
        ["<5 km", ">5 km", "5 km"],
        ["zone 1.5", "zone 15", "x"],
    ):
        sv.SmoothedQuantileRegressor(alpha=0).fit(X[["a"]].assign(g=levels * 20), Y)


def test_codes_that_differ_in_leading_zeros_stay_apart_in_new_files_too(svcqr, tmp_path):
    codes = np.array(["01234", "1234", "77"])[np.arange(60) % 3]
    pd.DataFrame({"zip": codes, "y": 5.0 * (codes == "01234") + Y / 100}).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "new.csv").write_text("zip,other\n01234,1\n77,2\n")
    svcqr("fit", "linear", tmp_path / "data.csv", "--formula", "y ~ C(zip)", "--alpha", 0, "--out", tmp_path / "fit")
    lines = svcqr("predict", tmp_path / "fit", tmp_path / "new.csv")[1].split()[1:]
    assert [round(float(line.split(",")[1])) for line in lines] == [5, 0]


def test_one_column_may_be_both_the_time_and_the_cluster(svcqr, tmp_path):
    found = []
    for form in ("%Y-%m-%d", "%d.%m.%Y"):
        TABLE.to_csv(tmp_path / "data.csv", index=False, date_format=form)
        found.append(fit(svcqr, tmp_path / "data.csv", "--cluster", "day")[0])
    assert found[0] == found[1]
