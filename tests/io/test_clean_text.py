"""The quick way through a long file gives what the careful one does, or gives way to it."""

import warnings

import numpy as np
import pandas as pd
import pytest

from svcqr_cvx.io import clean_text, reading

LATE = 350


def lines():
    rng = np.random.default_rng(0)
    columns = {
        "x": rng.normal(size=400) * 10.0 ** rng.integers(-12, 12, 400),
        "rooms": rng.integers(1, 9, 400),
        "code": [f"{k:05d}" for k in rng.integers(2000, size=400)],
        "wall": rng.choice(["brick", "wood, painted", "stone"], 400),
        "day": pd.date_range("2020-01-01", periods=400).astype(str),
        "gappy": np.where(rng.random(400) < 0.1, np.nan, rng.random(400)),
    }
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n").splitlines()


def late(line):
    return lambda rows: [*rows[:LATE], line, *rows[LATE:]]


CLEAN = {
    "plain": list,
    "title": lambda rows: ["Sales of houses", "", *rows],
    "windows": lambda rows: [row + "\r" for row in rows],
    "blank lines at the end": lambda rows: [*rows, "", ""],
    "spaces": late("1.5, 3 ,00012, brick ,2020-01-01,NA"),
    "thousands or decimals": late("1.5,1.000,00012,brick,2020-01-01,0.5"),
    "a word among small numbers": late("1.5,many,00012,brick,2020-01-01,0.5"),
    "a number among words": late("1.5,3,12,7,2020-01-01,0.5"),
    "another spelling": late("1.5,3,00012,Brick,2020-01-01,0.5"),
    "a late decimal comma": lambda _: ["price\trate\tnote", *["1.500\t2\tx"] * LATE, *["1.500\t2,5\tx"] * 50],
    "no date": late("1.5,3,00012,brick,soon,0.5"),
}
UNCLEAN = {
    "blank line": late(""),
    "empty cells": late(",,,,,"),
    "short row": late("1.5,3"),
    "long row": late("1.5,3,00012,brick,2020-01-01,0.5,9"),
    "money": late("$1.5,3,00012,brick,2020-01-01,0.5"),
    "two lines in a cell": late('1.5,3,00012,"brick\nand wood",2020-01-01,0.5'),
    "a carriage return in a cell": late('1.5,3,00012,"brick\rand wood",2020-01-01,0.5'),
    "Microsoft's nan": late("-nan(ind),3,00012,brick,2020-01-01,0.5"),
    "open quote": late('1.5,3,00012,"brick,2020-01-01,0.5'),
    "quote after a space": late('1.5,3,00012, "brick",2020-01-01,0.5'),
    "totals": lambda rows: [*rows, "Total,3,12,,,0.5"],
    "note": lambda rows: [*rows, "Source: the county"],
}


def outcome(path):
    """Whether it was quick; and each column or its error, as numbers and as labels, with all warnings."""
    found = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            file = reading.DataFile(path)
        except ValueError as error:
            return False, str(error)
        for name, labels in [(own, given) for own in file.names for given in ((), [own])]:
            try:
                column = file.read([name], labels)[name]
                found.append((str(column.dtype), column.index.tolist(), list(map(repr, column))))
            except ValueError as error:
                found.append(str(error))
    return file._clean is not None, (found, [str(each.message) for each in caught])


@pytest.mark.parametrize("has_arrow", [True, False])
@pytest.mark.parametrize("name", CLEAN | UNCLEAN)
def test_both_ways_agree(name, has_arrow, tmp_path, monkeypatch):
    (path := tmp_path / "sales.csv").write_bytes(("\n".join((CLEAN | UNCLEAN)[name](lines())) + "\n").encode())
    was_quick, careful = outcome(path)
    assert not was_quick
    monkeypatch.setattr(reading, "FEWEST_BYTES", 0)
    if not has_arrow:
        monkeypatch.setattr(clean_text.CleanText, "_by_arrow", lambda *_: __import__("absent_arrow"))
    assert outcome(path) == (name in CLEAN, careful)
