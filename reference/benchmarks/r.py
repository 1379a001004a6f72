"""Runs a peer in R, on the same arrays, and times it there."""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from reference.benchmarks.harness import Timed


@cache
def has_r(*packages: str) -> bool:
    loads = "; ".join(f"library({name})" for name in packages)
    if shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", loads], capture_output=True).returncode:
        return True
    print(f"Skipped: needs R with {', '.join(packages)}.", file=sys.stderr)
    return False


def in_r(packages: str, code: str, **arrays: np.ndarray) -> Timed:
    """The value of ``code`` as a vector. Starting R, reading the arrays and loading the packages are not timed."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({name}))" for name in packages.split()]
        for name, values in arrays.items():
            np.asarray(values, dtype=float).ravel(order="F").tofile(Path(folder) / name)
            read = f"readBin('{name}', 'double', {np.size(values)})"
            lines.append(f"{name} <- {f'matrix({read}, {len(values)})' if np.ndim(values) == 2 else read}")
        lines += [
            "before <- sum(gc(reset = TRUE)[, 2]); start <- Sys.time()",
            f"answer <- suppressWarnings({{ {code} }})",
            "seconds <- as.numeric(Sys.time() - start, units = 'secs')",
            "writeBin(c(seconds, sum(gc()[, 6]) - before, as.numeric(answer)), 'answer')",
        ]
        (Path(folder) / "peer.R").write_text("\n".join(lines))
        subprocess.run(["Rscript", "peer.R"], cwd=folder, check=True)
        seconds, megabytes, *answer = np.fromfile(Path(folder) / "answer")
    return Timed(np.array(answer), seconds, megabytes)
