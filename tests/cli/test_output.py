"""A finished fit is never lost to a later step, and no file of the user's is replaced or removed."""

import itertools
import os
import sqlite3
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.cli import fitting, folder, output
from tests.cases import sample

X, Y = sample(40, 0)
FIT = "fit", "linear", "data.csv", "--formula", "y ~ a", "--out", "out", "--alpha"
STEPS = {
    "summary": (sv.SmoothedQuantileRegressor, "summary"),
    "saving": (sv.SmoothedQuantileRegressor, "save"),
    "tables": (output, "csv_text"),
    "plots": (output, "pictures"),
    "report": (output, "report"),
    "list": (folder, "_digest"),
    "text": (Path, "write_text"),
    "bytes": (Path, "write_bytes"),
    "printing": (fitting, "as_json"),
}


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(output, "pictures", lambda *_: [("coefficients", b"png")])  # they take most of the time
    monkeypatch.setattr(output, "report", lambda *_: "html")
    X.assign(y=Y).to_csv("data.csv", index=False)


@pytest.fixture
def before(svcqr):
    """Earlier output, and a file of the user's under a name that a fit can have."""
    assert svcqr(*FIT, 0)[0] == 0
    Path("out/tuning.csv").write_text("mine")
    return contents()


def contents():
    return {path.relative_to("out").as_posix(): path.is_dir() or path.read_bytes() for path in Path("out").rglob("*")}


def assert_spared(err, before):
    assert contents() == before
    spare = err.partition("the fit is saved as ")[2].partition(".\n")[0]
    assert sv.load(spare).predict(X) == pytest.approx(np.median(Y), abs=0.5)  # the new fit, which has no effect
    Path(spare).unlink()


@pytest.mark.parametrize("fault", [OSError("No space left"), MemoryError(), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("step", STEPS)
def test_a_failure_at_any_step_leaves_the_old_output_and_the_new_fit(step, fault, before, svcqr, monkeypatch):
    def fail(*arguments, **options):
        raise fault

    monkeypatch.setattr(*STEPS[step], fail)
    status, _, err = svcqr(*FIT, 1000, "--force", "--json")
    if status:
        assert_spared(err, before)
    else:
        assert "could not be written" in err and not sv.load("out").coef_.any()
    assert Path("out/tuning.csv").read_text() == "mine"


def test_a_failure_of_any_move_is_undone(before, svcqr, monkeypatch):
    replace = os.replace
    for failing in itertools.count():
        calls = itertools.count()

        def locked(source, target, calls=calls, failing=failing):
            if "spare" not in str(target) and next(calls) == failing:
                raise PermissionError(13, "Access is denied", str(target))
            replace(source, target)

        monkeypatch.setattr(os, "replace", locked)
        status, _, err = svcqr(*FIT, 1000, "--force")
        if not status:
            break
        assert_spared(err, before)
    assert failing > 10 and sorted(os.listdir()) == ["data.csv", "out"]


def test_the_fit_is_on_disk_before_anything_else_is_done(svcqr, monkeypatch):
    seen, summary = [], sv.SmoothedQuantileRegressor.summary
    spy = lambda *arguments, **options: seen.append(os.listdir()) or summary(*arguments, **options)  # noqa: E731
    monkeypatch.setattr(sv.SmoothedQuantileRegressor, "summary", spy)
    Path("out-spare.svcqr").write_text("mine")
    assert svcqr(*FIT, 0)[0] == 0
    assert "out-spare-2.svcqr" in seen[0] and sorted(os.listdir()) == ["data.csv", "out", "out-spare.svcqr"]


def test_force_takes_other_names_than_the_users_and_removes_only_its_own(before, svcqr):
    for _ in range(2):
        assert "This fit's is tuning-2.csv" in svcqr(*FIT, 0.1, 0.2, "--force")[2]
    assert set(contents()) == {*before, "tuning-2.csv"}
    svcqr(*FIT, 0, "--force")
    assert contents() == before


def test_a_file_that_was_changed_is_kept(before, svcqr):
    Path("out/coefficients.csv").write_text("with my notes")
    assert "went to out/replaced" in svcqr(*FIT, 0, "--force")[2].replace(os.sep, "/")
    assert contents() == before | {"replaced": True, "replaced/coefficients.csv": b"with my notes"}


def test_output_without_a_list_is_replaced_and_nothing_is_lost(before, svcqr):
    Path("out", folder.LIST).unlink()
    assert "'tuning.csv' may be yours" in svcqr(*FIT, 1000, "--force")[2]
    assert not sv.load("out").coef_.any() and sv.load("out/replaced").coef_.any()
    assert set(before.values()) - set(contents().values()) == {before[folder.LIST]}


def test_a_folder_that_was_emptied_needs_no_force(before, svcqr):
    for path in Path("out").glob("[!.]*"):
        path.unlink()
    assert svcqr(*FIT, 0)[0] == 0


def test_what_appears_during_the_run_is_left_alone(svcqr, monkeypatch):
    def meanwhile(*arguments):
        Path("out/summary.txt").write_text("another run's")
        return "html"

    monkeypatch.setattr(output, "report", meanwhile)
    status, _, err = svcqr(*FIT, 1000)
    assert status == 1 and "'summary.txt' appeared" in err
    assert_spared(err, {"summary.txt": b"another run's"})
    model = sv.SmoothedQuantileRegressor(alpha=0).fit(X, Y)
    monkeypatch.setattr(model, "summary", lambda: Path("late").write_text("another run's"))
    with pytest.raises(FileExistsError):
        model.save("late")
    assert Path("late").read_text() == "another run's"


def test_a_geopackage_that_is_open_elsewhere_is_not_replaced(svcqr):
    gpd.GeoDataFrame(X.assign(y=Y), geometry=gpd.points_from_xy(X["u"], X["v"]), crs=2834).to_file("data.gpkg")
    fit = "fit", "spatial", "data.gpkg", "--formula", "y ~ a", "--alpha", 1, "--smoothness", 1, "--no-bands"
    assert svcqr(*fit, "--out", "out")[0] == 0
    viewer = sqlite3.connect(path := "out/effects_on_shapes.gpkg")
    viewer.executescript("pragma journal_mode = wal; create table notes (note)")
    for command in ([*fit, "--out", "out"], ["predict", "out", "data.gpkg", "--out", path]):
        assert "is open in another program" in svcqr(*command, "--force")[2]
    viewer.close()
    assert svcqr(*fit, "--out", "out", "--force")[0] == 0
    assert len(gpd.read_file(path)) == len(X) and Path("out/replaced/effects_on_shapes.gpkg").exists()


@pytest.mark.skipif(os.name == "nt", reason="links need rights there")
def test_a_link_stays_a_link_and_no_output_replaces_another(before, svcqr):
    Path("real.csv").write_text("old")
    Path("link.csv").symlink_to("real.csv")
    assert svcqr("predict", "out", "data.csv", "--out", "link.csv", "--force")[0] == 0
    assert Path("link.csv").is_symlink() and Path("real.csv").read_text().startswith("line,prediction")
    assert "would replace a file of --out" in svcqr(*FIT, 0, "--force", "--problem", "out/summary.txt")[2]
