"""Cached machine code is never stale, and a broken cache never ends a run."""

import ast
import gc
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numba import njit
from numba.core import event

from svcqr_cvx.linalg import compiling, linking, small
from svcqr_cvx.linalg.compiling import PACKAGE, compiled_sources

CALLEE = "from svcqr_cvx.linalg.compiling import compiled\n@compiled\ndef inner(): return {}\n"
CALLER = """from svcqr_cvx.linalg.callee import inner
from svcqr_cvx.linalg.compiling import compiled
@compiled
def outer(): return inner()
"""


@pytest.fixture
def copy(tmp_path):
    """A package in which one compiled function calls another in a second file, and a way to run the first."""
    folder = tmp_path / "svcqr_cvx" / "linalg"
    folder.mkdir(parents=True)
    for name in ("compiling.py", "linking.py"):
        shutil.copy(PACKAGE / "linalg" / name, folder)
    for name, text in {"../__init__": "", "__init__": "", "callee": CALLEE.format(1), "caller": CALLER}.items():
        (folder / f"{name}.py").write_text(text)

    def run(first=""):
        code = f"{first}\nfrom svcqr_cvx.linalg.caller import outer\nprint(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": "", "PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return tuple(map(int, done.stdout.split()))

    return folder, run


@pytest.mark.slow
def test_a_change_in_another_file_is_compiled(copy):
    folder, run = copy
    assert [run(), run()] == [(1, 0), (1, 1)]
    old = {path: path.read_bytes() for path in folder.rglob("*.nbc")}
    (folder / "callee.py").write_text(CALLEE.format(2))
    assert run() == (2, 0)
    for path, code in old.items():  # as if the run had died between writing the index and the code
        path.write_bytes(code)
    assert run() == (2, 0)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.slow
def test_a_damaged_cache_is_made_again(copy, pattern):
    folder, run = copy
    run()
    for path in folder.rglob(pattern):
        path.write_bytes(b"")
    assert [run(), run()] == [(1, 0), (1, 1)]


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_full_disk_does_not_end_the_run(copy):
    assert copy[1]("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == (1, 0)


def test_compiled_code_reads_no_name_from_a_file_that_the_key_leaves_out():
    keyed = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in compiled_sources()}
    checked = 0
    for path, text in compiled_sources().items():
        tree = ast.parse(text)
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and "svcqr_cvx" in node.module]
        foreign = {alias.asname or alias.name for node in imports if node.module not in keyed for alias in node.names}
        for function in (node for node in tree.body if isinstance(node, ast.FunctionDef) and node.decorator_list):
            used = {node.id for line in function.body for node in ast.walk(line) if isinstance(node, ast.Name)}
            assert not used & foreign, (path.name, function.name)
            checked += 1
    assert checked > 50


def test_a_long_compilation_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(compiling, "PATIENCE", 0.0)
    with event.install_listener("numba:compile", compiling._Notice()):
        assert njit(lambda: 1)() == 1
        assert not caplog.records  # the user's own code is not ours to announce
        assert njit(getattr(small.dot, "py_func", small.dot))(np.ones(2), np.ones(2), 2) == 2
        assert njit(getattr(small.longest_run, "py_func", small.longest_run))(np.array([0, 3, 4])) == 3
    assert 1 <= sum("is compiling" in record.message for record in caplog.records) <= 2  # with the package's listener


@pytest.mark.parametrize("is_tested", {False, linking.IS_TESTED})
def test_helpers_run_alike_under_any_release_of_numba_and_from_python(is_tested, monkeypatch):
    monkeypatch.setattr(linking, "IS_TESTED", is_tested)

    @compiling.helper
    def twice(values, place):
        return 2 * values[place]

    assert njit(lambda values: twice(values, 0) + twice(values, 1))(np.array([1.0, 3.0])) == 8
    assert twice([4], 0) == 8


def test_compiling_leaves_the_garbage_collector_as_it_was():
    njit(getattr(small.fill, "py_func", small.fill))(np.ones(2), 0.0, 2)
    assert gc.isenabled()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["IndexDataCacheFile", "_cache", "_impl", "_cache_file"])
def test_a_release_of_numba_that_renames_its_cache_only_costs_time(name, copy):
    """Renaming it on our side has the same effect."""
    folder, run = copy
    source = folder / "compiling.py"
    source.write_text(re.sub(rf"\b{name}\b", f"{name}_renamed", source.read_text(encoding="utf-8")), encoding="utf-8")
    assert run()[0] == 1
    (folder / "callee.py").write_text(CALLEE.format(2))
    assert run() == (2, 0)
