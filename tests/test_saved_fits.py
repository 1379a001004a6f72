"""Saving and loading every estimator, from Python and from the command."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import svcqr_cvx as sv
from svcqr_cvx.io.archive import VERSION
from tests.cases import CASES, sample

FIXTURES = Path(__file__).parent / "fixtures"
every = pytest.mark.parametrize("method", CASES)


@every
@pytest.mark.parametrize("tuned", [False, True], ids=["fixed", "tuned"])
def test_a_loaded_fit_is_the_fit(method, tuned, tmp_path):
    case = CASES[method]
    model, new = case.model(tuned).fit(*case.data()), case.data(40, seed=1)[0]
    model.save(tmp_path / "fit.svcqr")
    loaded = sv.load(tmp_path / "fit.svcqr")
    np.testing.assert_array_equal(loaded.predict(new), model.predict(new))
    assert str(loaded.summary()) == str(model.summary())
    assert loaded.certificate_ == model.certificate_
    assert loaded.get_params() == model.get_params()
    assert loaded.plot().axes


@every
@pytest.mark.slow
def test_the_command_fits_and_predicts_as_python_does(method, svcqr, tmp_path):
    case = CASES[method]
    X, y = case.data()
    frame = X.assign(y=y)
    frame.loc[5, "b"] = np.nan
    frame.to_csv(tmp_path / "data.csv", index=False)
    formula = "y ~ a + b + c"
    fit = ["fit", method, tmp_path / "data.csv", "--formula", formula, *case.flags.split(), "--out", tmp_path / "fit"]
    status, out, err = svcqr(*fit, "--json")
    model = case.model(formula=formula).fit(frame.dropna())
    assert status == 0, err
    assert "Dropped 1 of 90 rows" in err
    assert json.loads(out)["certificate"]["objective"] == pytest.approx(model.objective_, rel=1e-5)
    assert json.loads(out)["structure"] == model.structure_.to_dict()

    assert svcqr("predict", tmp_path / "fit", tmp_path / "data.csv", "--out", tmp_path / "p.csv")[0] == 0
    predictions = pd.read_csv(tmp_path / "p.csv")["prediction"]
    assert predictions.isna().tolist() == frame["b"].isna().tolist()
    np.testing.assert_allclose(predictions.dropna(), model.predict(frame.dropna()), atol=1e-2)

    status, _, err = svcqr(*fit)
    assert (status, "--force" in err) == (1, True)


def test_saving_replaces_nothing_unasked(tmp_path):
    case, path = CASES["spatial"], tmp_path / "fit.svcqr"
    model = case.model().fit(*case.data())
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        model.save(path)
    assert path.read_text() == "mine"
    with pytest.raises(ValueError, match="not a saved fit"):
        sv.load(path)
    model.save(path, overwrite=True)
    assert sv.load(path).objective_ == model.objective_


def test_a_later_format_is_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit.svcqr", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "svcqr-cvx fit", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sv.load(tmp_path)


def test_every_estimator_has_a_fixture_of_todays_version():
    assert {path.stem for path in (FIXTURES / f"v{VERSION}").glob("*.svcqr")} == {
        *CASES,
        "declared",
        "levels",
        "staged",
        "terms",
        "jump",
        "tweedie",
    }


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("v*/*.svcqr")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_files_of_every_version_open_whole(path):
    folder, name, new = path.parent, path.stem, sample(6, 1)[0]
    fit = sv.load(path)
    found = np.column_stack([fit.predict(new), fit.predict_interval(new, 0.8)])
    np.testing.assert_allclose(found, np.loadtxt(folder / f"{name}.txt"), atol=1e-4 if name == "local" else 1e-10)
    assert "Certificate: certified" in str(fit.summary())
    assert fit.plot().axes
