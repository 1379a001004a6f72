"""Formulas are read, never run."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv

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
        ("y ~ a - 1", "intercept"),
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
