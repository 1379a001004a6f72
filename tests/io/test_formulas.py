"""Formulas are read, never run."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.io.formula import parse_formula

DATA = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 3)), columns=["y", "a", "floor area"]).assign(
    g=list("pqr") * 10
)


def fit(formula, data=DATA):
    return sv.SmoothedQuantileRegressor.from_formula(formula, alpha=0).fit(data)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("log(y) ~ a + log(`floor area`)", ["a", "log(`floor area`)"]),
        ("y ~ a * g", ["a", "g[q]", "g[r]", "a:g[q]", "a:g[r]"]),
        ("y ~ . - C(`g`)", ["a", "floor area"]),
        ("y ~ . - g", ["a", "floor area"]),
        ("y ~ I(a ** 2) + I(g == 'p')", ["I(a ** 2)", "I(g == 'p')"]),
    ],
)
def test_terms(formula, names):
    assert fit(formula).structure_.index.tolist() == names


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lgo(a)", "'lgo'.*'log'"),
        ("a + y", "response ~ terms"),
        ("y ~ -1", "intercept"),
        ("y ~ log(a - 5)", "NaN"),
        ("y ~ I(a.mean())", "cannot compute"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


def test_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="2500 levels; the limit is 2000"):
        fit("y ~ C(k)", pd.DataFrame({"y": 1.0, "k": np.arange(2500)}))


def test_a_saved_formula_runs_no_code(tmp_path):
    fit("y ~ log(a)").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "changed", "w") as new:
        code = json.dumps(f"open({str(tmp_path / 'ran')!r}, 'w')").encode()
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"log(a)"', code))
    with pytest.raises(ValueError, match="no function 'open'"):
        sv.load(tmp_path / "changed").predict(DATA)
    assert not (tmp_path / "ran").exists()


NAMED = DATA.assign(
    **{"class": np.arange(30) % 2, "Area m²": DATA["a"] ** 2, "floor area 2": DATA["a"] + 1, "a.b": 1 / DATA["a"]}
)


@pytest.mark.parametrize(
    ("term", "name", "values"),
    [
        ("C(`class`)", "class[1]", NAMED["class"]),
        ("log(`Area m²`)", "log(`Area m²`)", np.log(NAMED["Area m²"])),
        (
            "I(`floor area 2`/`floor area`)",
            "I(`floor area 2` / `floor area`)",
            NAMED["floor area 2"] / NAMED["floor area"],
        ),
        ("{`a.b` * `class`}", "`a.b` * `class`", NAMED["a.b"] * NAMED["class"]),
        ("(`Area m²`):sqrt(`a.b`)", "Area m²:sqrt(`a.b`)", NAMED["Area m²"] * NAMED["a.b"] ** 0.5),
    ],
)
def test_any_name_can_stand_in_backticks_inside_a_function(term, name, values):
    model = fit(f"log(`y`) ~ {term}", NAMED.assign(y=np.exp(1 + 2 * values)))
    assert (model.structure_.index.tolist(), model.coef_[0]) == ([name], pytest.approx(2))


def test_taking_away_what_is_no_column_is_refused():
    with pytest.raises(ValueError, match=r"'floor_area'.*'floor area'"):
        fit("y ~ . - floor_area")


@pytest.mark.parametrize(
    ("right", "outcome"),
    [
        (". - sale_tax - note", ["Floor Area"]),
        (". - (`SALE TAX` + Note)", ["Floor Area"]),
        (". + floor_area - note", ["floor_area", "Sale Tax"]),
        (". - sales_taxes", "no column 'sales_taxes'"),
        ("floor_area + FloorArea", "both as 'floor_area' and as 'FloorArea'"),
    ],
)
def test_the_command_matches_names_loosely_on_both_sides_of_a_minus(right, outcome, svcqr, tmp_path):
    table = DATA.set_axis(["Price", "Floor Area", "Sale Tax", "Note"], axis=1).assign(Note="", W=1.5)
    table.to_csv(tmp_path / "data.csv", index=False)
    options = "--formula", f"price ~ {right}", "--weights", "w", "--alpha", 0, "--json"
    status, out, err = svcqr("fit", "linear", tmp_path / "data.csv", *options)
    assert (
        (status, outcome in err) == (1, True)
        if isinstance(outcome, str)
        else list(json.loads(out)["coefficients"]) == outcome
    )


def test_a_power_counts_its_distinct_terms():
    assert len(parse_formula("y ~ (a + b + c + d + e + f) ** 6", []).terms) == 63
