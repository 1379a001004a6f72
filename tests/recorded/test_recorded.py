"""Every estimator still gives the recorded answers: when fitted, saved and loaded, and from version 1 files."""

import json
import re
from pathlib import Path

import pytest

import svcqr_cvx as sv
from tests.recorded.fits import ANSWERS, CORRECTED, FITS, fitted, observe

RECORDED = json.loads(ANSWERS.read_text(encoding="utf-8"))
TODAY = RECORDED | json.loads(CORRECTED.read_text(encoding="utf-8"))
# A gap of ε pins coefficients only to about √ε, and folds and bootstraps are solved to a gap of 1e-4.
TOLERANCES = {"objective": 2e-6, "tuning": 1e-4, "estimates": 1e-3, "candidates": 1e-2, "errors": 1e-2}
TOLERANCES |= {"tests": 2e-3, "bands": 1e-2}


def keys(mapping):
    """A path is keyed by its levels, whose last digits are rounding."""
    return [f"{float(key):.10g}" if re.fullmatch(r"\d\.\d+(e-\d+)?", key) else key for key in mapping]


def differences(found, wanted, tolerance, place=""):
    if isinstance(wanted, dict) and isinstance(found, dict) and keys(found) == keys(wanted):
        pairs = zip(found.values(), wanted.items(), strict=True)
        return [d for own, (key, value) in pairs for d in differences(own, value, tolerance, f"{place}/{key}")]
    if isinstance(wanted, list) and isinstance(found, list) and len(found) == len(wanted):
        pairs = enumerate(zip(found, wanted, strict=True))
        return [d for k, pair in pairs for d in differences(*pair, tolerance, f"{place}/{k}")]
    relative = place.startswith(("objective", "tuning"))
    expected = pytest.approx(wanted, tolerance, 0 if relative else tolerance) if isinstance(wanted, float) else wanted
    return [] if found == expected else [f"{place}: {found!r:.200} for {wanted!r:.200}"]


def assert_same(found, wanted, scale=1.0):
    assert [d for k in found for d in differences(found[k], wanted[k], scale * TOLERANCES.get(k, 0), k)] == []


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_the_recorded_answers_and_keeps_them_in_its_file(name, tmp_path):
    model, found = fitted(name)
    assert_same(found, TODAY[name])
    model.save(tmp_path / "fit")
    assert_same(observe(name, sv.load(tmp_path / "fit")), found, 0.1)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_a_version_1_file_gives_the_recorded_answers(name, tmp_path):
    loaded = sv.load(Path(__file__).parents[1] / "fixtures" / "v1" / "recorded" / f"{name}.svcqr")
    assert_same(observe(name, loaded), RECORDED[name], 0.1)
    if loaded._fits.first.places:  # its bands are the bootstrap's, and need no naming
        assert loaded.bands().upper.equals(loaded.bands(method="bootstrap").upper)
    loaded.save(tmp_path / "again")
    assert_same(observe(name, sv.load(tmp_path / "again")), RECORDED[name], 0.1)
