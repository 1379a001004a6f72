import os
from pathlib import Path

import matplotlib
import pytest

from svcqr_cvx.cli.main import run
from svcqr_cvx.linalg.threads import serial_blas

matplotlib.use("agg")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked as slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with serial_blas():
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def shared_data():
    """The path of a data file that may not ship, from the folder that SVCQR_DATA names."""
    folder = Path(os.environ.get("SVCQR_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}; set SVCQR_DATA to the folder that has it")
        return folder / name

    return find


@pytest.fixture
def svcqr(capsys):
    """Runs the command, and returns its status, standard output and standard error."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return call
