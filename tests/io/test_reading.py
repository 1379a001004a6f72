"""Files as people save them give the table that a clean file gives, or an error that names the cause."""

import datetime
import gzip
from decimal import Decimal

import numpy as np
import openpyxl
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


def test_parquet_keeps_its_types(tmp_path):
    amounts, days = [Decimal("1.50"), None, Decimal("2")], [datetime.date(2020, 1, k) for k in (1, 2, 3)]
    table = pd.DataFrame({"region": ["NA", "EU", None], "code": ["01234", "1234", "7"], "amount": amounts, "day": days})
    table.to_parquet(path := tmp_path / "data.parquet")
    with pytest.warns(UserWarning, match="'code' as text"):
        found = read(path, None, table.columns)
    assert found["region"].isna().tolist() == [False, False, True]
    assert (found["code"].tolist(), found["code"].dtype) == (["01234", "1234", "7"], "category")
    assert (found["amount"].sum(), found["day"].dtype.kind) == (3.5, "M")


def workbook(path, rows, merges=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    book.save(path)
    return path


BODY = [["p", 1, 2, 3], [None, 4, 5, 6], [None, 7, 8, 9], ["q", 1.5, 2, 2]]


@pytest.mark.parametrize(
    ("top", "merges"),
    [
        ([["town", "Price", None, "area"], [None, "low", "high", None]], ["A1:A2", "B1:C1", "D1:D2", "A3:A5"]),
        ([["town", "Price", None, "area"], [None, "low", "high", None]], ["B1:C1", "A3:A5"]),
        ([[None, "Price", None, "Size"], ["town", "low", "high", "area"]], ["B1:C1", "A3:A5"]),
        ([["Sales"], ["town", "Price", None, "area"], [None, "low", "high", None]], ["A1:D1", "B2:C2", "A4:A6"]),
    ],
)
def test_merged_cells_fill_their_range_and_a_header_may_have_two_rows(top, merges, tmp_path):
    file = DataFile(workbook(tmp_path / "data.xlsx", [*top, *BODY], merges))
    assert file.names == ["town", "low", "high", "area"]
    assert file.read(["town", "price_low", "area"]).to_numpy().T.tolist() == [[*"pppq"], [1, 4, 7, 1.5], [3, 6, 9, 2]]


def test_headings_tell_equal_names_apart(tmp_path):
    top = [["town", 2019, None, 2020], [None, "low", "high", "low"]]
    path = workbook(tmp_path / "data.xlsx", [*top, *BODY], ["A1:A2", "B1:C1"])
    (tmp_path / "data.csv").write_text("town,2019,,2020\n,low,high,low\np,1,2,3\nq,4,5,6\nr,7,8,9\n")
    assert DataFile(path).names == DataFile(tmp_path / "data.csv").names == ["town", "2019 low", "high", "2020 low"]


def test_a_formula_without_a_result_is_named_only_if_its_column_is_used(tmp_path):
    path = workbook(tmp_path / "data.xlsx", [["a", "b", "c"], [1, 2, 5], [2, "=A3*2", 6], [3, "=A4*2", 7]])
    assert read(path, None, "ac")["c"].sum() == 18
    with pytest.raises(ValueError, match=r"line 3, column 'b'.*never calculated"):
        read(path, None, "b")


@pytest.mark.parametrize("kind", ["csv.gz", "xlsx", "parquet"])
def test_a_damaged_file_is_named_wherever_the_damage_is(kind, tmp_path):
    path, table = tmp_path / f"data.{kind}", pd.DataFrame({"a": np.arange(300) ** 2, "b": 1.5})
    {"csv.gz": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}[kind](path)
    raw, refused = path.read_bytes(), 0
    for place in range(10, len(raw), len(raw) // 40):
        try:
            read(path, raw[:place] + b"\xff" * 9 + raw[place + 9 :], "ab")
        except ValueError as error:
            refused += 1
            assert path.name in str(error)
    assert refused > 3


def test_code_pages_that_tie_are_listed(tmp_path):
    text = "城市,价格\n北京,1\n北京,2\n天津,3\n南京,4\n"
    with pytest.warns(UserWarning, match=r"read as gb18030 \('城市'\).*cp949"):
        assert read(tmp_path / "data.csv", text.encode("gbk"), ["价格"])["价格"].sum() == 10
    with pytest.warns(UserWarning, match=r"read as cp949 \('도시'\)"):
        read(tmp_path / "data.csv", "도시,가격\n서울,1\n부산,2\n대구,3\n".encode("cp949"), ["가격"])
    with pytest.warns(UserWarning, match=r"cp1250 \('Plzeň'\)"):
        read(tmp_path / "data.csv", "town,a\nPlzeň,1\nBrno,2\n".encode("cp1250"), ["a"])


@pytest.mark.parametrize("line", [None, 1])
@pytest.mark.parametrize("first", ["2001,1950,", "2001,,1950"])
def test_a_first_row_of_years_and_blanks_is_no_header(first, line, tmp_path):
    text = f"year,price,size\n{first}\n" + "".join(f"{2002 + k},{2100 + 37 * k},{k}\n" for k in range(20))
    assert read(tmp_path / "a.csv", text.encode(), ["year"], header_line=line)["year"].tolist() == [*range(2001, 2022)]


def column(tmp_path, cells, delimiter=",", fit=None, labels=(), **dialect):
    """The values of these cells, and how they were read. ``fit`` has the cells that a fit was given."""
    earlier = fit and {"a": column(tmp_path, fit, delimiter, **dialect)[1]}
    (path := tmp_path / "data.csv").write_text(f"a{delimiter}b\n" + "".join(f'"{own}"{delimiter}1\n' for own in cells))
    file = DataFile(path, Dialect(**({} if fit else dialect)))
    return [str(own).removesuffix(" 00:00:00") for own in file.read("a", labels, None, earlier)["a"]], file.readings[
        "a"
    ]


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["Jan-20", "Feb-20", "Dec-21"], ["2020-01-01", "2020-02-01", "2021-12-01"]),
        (["Jan-99", "Jan-00", "March '05"], ["1999-01-01", "2000-01-01", "2005-03-01"]),
        (["Jan 2020", "Sept. 2021"], ["2020-01-01", "2021-09-01"]),
        (["25-Nov-70", "1 Feb 68", "Nov 3rd, 20"], ["1970-11-25", "2068-02-01", "2020-11-03"]),
        (["Decile 10", "Market 12", "Marion 20"], ["Decile 10", "Market 12", "Marion 20"]),
        (["Jan 5 10:30", "Jan 6 11:30"], ["Jan 5 10:30", "Jan 6 11:30"]),
    ],
)
def test_months_and_short_years(cells, wanted, tmp_path):
    assert column(tmp_path, cells)[0] == wanted


def test_what_may_be_days_without_a_year_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'Jan-06'.*a day without its year.*--date-order my"):
        column(tmp_path, days := ["Jan-06", "Jan-13", "Feb-03"])
    assert column(tmp_path, days, fit=days, date_order="my")[0] == ["2006-01-01", "2013-01-01", "2003-02-01"]


@pytest.mark.parametrize(
    ("fit", "cell", "wanted", "contrary"),
    [
        (["25/11/2020", "01/02/2020"], "03/04/2020", "2020-04-03", "04/25/2020"),
        (["11/25/2020", "01/02/2020"], "03/04/2020", "2020-03-04", "25/04/2020"),
        (["1.234,5", "7"], "1.234", "1234", "2.5"),
        (["1,234.5", "7"], "1,234", "1234", "2,5"),
        (["0,5", "7"], "1,234", "1.234", "2,345.5"),
    ],
)
def test_a_cell_to_predict_is_read_as_the_fits_were(fit, cell, wanted, contrary, tmp_path):
    assert column(tmp_path, [cell], ";", fit)[0] == [wanted]
    with pytest.raises(ValueError, match=r"the fit's.*--d"):
        column(tmp_path, [cell, contrary], ";", fit)


def test_labels_keep_their_text_and_the_order_of_their_numbers(tmp_path):
    codes = ["10", "250.10", "9", "250.1", "01234", "1234567890123456789"]
    assert column(tmp_path, codes, labels="a")[0] == codes
    found = DataFile(tmp_path / "data.csv").read("a", "a")["a"]
    assert found.cat.categories.tolist() == ["9", "10", "250.1", "250.10", "01234", "1234567890123456789"]
    assert column(tmp_path, ["0,5", "1,25"], labels="a")[0] == ["0.5", "1.25"]
    for texts in (["250,1", "250,10"], ["2.234.567", "1.234.567"], ["12%", "5%"]):
        assert column(tmp_path, texts, labels="a")[0] == texts
