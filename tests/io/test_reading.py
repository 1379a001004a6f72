"""Files as people save them give the table that a clean file gives, or an error that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

from svcqr_cvx.io.reading import DataFile, Dialect

CLEAN = pd.DataFrame(
    {
        "Größe m2": [1234.5, 0.25, np.nan, 1234567.125],
        "count": [1200, 3, 45, 6],
        "town": ["Zürich", "Köln; Süd", "None", "Zürich"],
        "day": pd.to_datetime(["2020-03-04", "2020-11-25", "2021-01-02", "1999-12-31"]),
    }
)
CSV = CLEAN.to_csv(index=False)


def spelled(number, day, sep=","):
    table = CLEAN.assign(day=CLEAN["day"].dt.strftime(day))
    table["Größe m2"] = ["N/A" if value != value else number(f"{value:,}") for value in CLEAN["Größe m2"]]
    return table.assign(count=[number(f"{value:,}") for value in CLEAN["count"]]).to_csv(index=False, sep=sep).encode()


FILES = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "gzip": gzip.compress(CSV.encode()),
    "old line ends": CSV.replace("\n", "\r").encode(),
    "title and notes": f"Sales, by town\n,,,\nMarch,,,\n\n{CSV}\n,,,\nSource: our own\n".replace(
        "2020-11-25\n", "2020-11-25\n\n,,,\n"
    ).encode(),
    "declared separator": ("sep=|\n" + CLEAN.to_csv(index=False, sep="|")).encode(),
    "names": CSV.replace("Größe m2,count", " GROSSE_M2 ,Count").encode(),
    "row names": CLEAN.to_csv().encode(),
    "american": spelled(str, "%m/%d/%Y"),
    "german": spelled(lambda text: text.translate({44: 46, 46: 44}), "%d.%m.%Y", ";"),
    "french": spelled(lambda text: text.translate({44: 0x202F, 46: 44}) + " €", "%d/%m/%y", ";"),
    "swiss": spelled(lambda text: text.replace(",", "'"), "%d %b %Y", "\t"),
    "long dates": spelled(lambda text: f"${text}", "%B %d, %Y"),
}


def read(path, content, names=CLEAN.columns, **dialect):
    if content is not None:
        path.write_bytes(content)
    return DataFile(path, Dialect(**dialect)).read(names)


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), CLEAN, check_dtype=False)


@pytest.mark.parametrize("name", FILES)
def test_text_files(name, tmp_path):
    assert_clean(read(tmp_path / "data.csv", FILES[name]))


def test_code_pages_are_read_and_named(tmp_path):
    with pytest.warns(UserWarning, match=r"cp1252.*--encoding"):
        assert_clean(read(tmp_path / "data.csv", CSV.encode("cp1252")))
    russian = "город,цена\nМосква,1\nСанкт-Петербург,2\nНижний Новгород,3\n".encode("cp1251")
    assert read(tmp_path / "data.csv", russian, ["цена"], encoding="cp1251")["цена"].sum() == 6


def test_totals_and_stray_bytes_are_never_read_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="line 6 is a row of totals"):
        assert_clean(read(tmp_path / "data.csv", f"{CSV}Total,1254,,\n".encode()))
    with pytest.raises(ValueError, match=r"line 4.*--encoding"):
        read(tmp_path / "data.csv", CSV.encode().replace(b"None", b"N\xf6ne"))


def test_workbooks_and_parquet(tmp_path):
    CLEAN.to_parquet(tmp_path / "data.parquet")
    assert_clean(read(tmp_path / "data.parquet", None))
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="sales", startrow=2, startcol=1, index=False)
        book.sheets["sales"]["A1"] = "Sales by town"
        CLEAN.to_excel(book, sheet_name="copy")
    assert_clean(read(path, None, sheet="sales"))
    with pytest.raises(ValueError, match=r"'sales', 'copy'.*--sheet"):
        read(path, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n"1,234",1\n"5,678",2\n', r"line 2, column 'a': '1,234'.*--decimal"),
        ("a;b\n1.234;1\n5.678;2\n", "--decimal"),
        ("a,b\n03/04/2020,1\n05/06/2020,2\n", r"'03/04/2020'.*--date-order"),
        ("a,b\n13/04/2020,1\n05/16/2020,2\n", r"line 3.*not a date"),
        ("a,b\n1,1\n2,2\nabout 3,3\n", r"line 4, column 'a': 'about 3' is not a number"),
        ("a,b\n1,1\n2,2,2\n3,3\n", "line 3: 3 cells"),
        ("a,a\n1,1\n2,2\n", "more than one column"),
        ("aa,b\n1,1\n", r"no column 'a'.*'aa'"),
        ("a,b\n", "no header with rows"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "data.csv", text.encode(), ["a"])


def test_flags_settle_what_is_ambiguous(tmp_path):
    content, path = b"a;b\n1,234;03/04/2020\n5,678;05/06/2020\n", tmp_path / "data.csv"
    assert read(path, content, "ab", decimal=",", date_order="dmy").iloc[0].tolist() == [
        1.234,
        pd.Timestamp("2020-04-03"),
    ]
    assert read(path, content, "ab", decimal=".", date_order="mdy").iloc[0].tolist() == [
        1234,
        pd.Timestamp("2020-03-04"),
    ]


def test_the_2018_happiness_file_as_it_is(shared_data, svcqr):
    formula = "score ~ gdp_per_capita + `Perceptions of corruption`"
    status, out, err = svcqr("fit", "linear", shared_data("happiness_2018.csv"), "--formula", formula, "--alpha", "0")
    assert (status, "Dropped 1 of 156 rows" in err, "gdp_per_capita" in out) == (0, True, True)
