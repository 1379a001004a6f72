"""The package installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def call(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_the_demo_runs_from_an_installed_copy(source, tmp_path):
    copy, site, pip = tmp_path / "source", tmp_path / "site", [sys.executable, "-m", "pip"]
    for name in ("svcqr_cvx", "docs"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        for arguments in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "copy"],
        ):
            call("git", *arguments, cwd=copy)
        package = f"git+{copy.as_uri()}"
    call(*pip, "install", "--no-deps", "--no-build-isolation", "--no-compile", "--target", site, package)
    environment = os.environ | {"PYTHONPATH": str(site)}
    if source == "wheel":
        # Permissions do not stop root, so a file also stands where each cache folder would go, the user's included.
        for folder in [site / "svcqr_cvx", *filter(Path.is_dir, (site / "svcqr_cvx").rglob("*"))]:
            (folder / "__pycache__").touch()
            folder.chmod(0o555)
        environment |= {"XDG_CACHE_HOME": str(site / "svcqr_cvx" / "__pycache__")}
        environment.pop("NUMBA_CACHE_DIR", None)
    run = {"cwd": tmp_path, "env": environment}
    assert str(site) in call(sys.executable, "-c", "import svcqr_cvx; print(svcqr_cvx.__file__)", **run)
    out = call(sys.executable, "-m", "svcqr_cvx", "demo", "--rows", 500, **run)
    assert "Certificate: certified" in out and "Held-out check loss" in out
    assert (tmp_path / "svcqr-demo" / "effects.png").exists()
    assert "Leaflet" in (tmp_path / "svcqr-demo" / "report.html").read_text(encoding="utf-8")
