"""The fits that the mixed model tunes still give the recorded answers, and so do their files of version 4."""

import json
from pathlib import Path

import pytest

import svcqr_cvx as sv
from tests.recorded.mixed import ANSWERS, FITS, SAVED, fitted, observe
from tests.recorded.test_recorded import assert_same

SAVED_FITS = Path(__file__).parents[1] / "fixtures" / "v4" / "recorded"
RECORDED, IN_FILES = (json.loads(path.read_text(encoding="utf-8")) for path in (ANSWERS, SAVED))


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_the_recorded_answers_and_keeps_them_in_its_file(name, tmp_path):
    model = fitted(name)
    found = observe(name, model)
    assert_same(found, RECORDED[name])
    model.save(tmp_path / "fit")
    assert_same(observe(name, sv.load(tmp_path / "fit")), found, 0.1)


@pytest.mark.parametrize("name", IN_FILES)
def test_a_version_4_file_gives_the_answers_that_were_saved(name):
    loaded = sv.load(SAVED_FITS / f"{name}.svcqr")
    assert_same(observe(name, loaded), IN_FILES[name], 0.1)
