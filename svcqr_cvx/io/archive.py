"""The saved-fit format: a zip of ``fit.json`` and the NumPy arrays that it refers to. No pickle, no code."""

import json
import math
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from svcqr_cvx.io.files import new_file
from svcqr_cvx.io.migrations import MIGRATIONS

FORMAT, VERSION = "svcqr-cvx fit", 5
FILE_NAME = "fit.svcqr"
"""What the saved fit is called inside an output folder."""
MOST_PACKED = 1100
"""We store files as they are, and a program that zips one again cannot shrink it by more than this."""
FAULTS = LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError
"""What a state raises if it is not as we wrote it."""


def write_archive(path: Path, state: dict[str, Any], overwrite: bool) -> None:
    """``state`` holds what JSON can, and numeric arrays."""
    with new_file(path, overwrite, "overwrite=True") as scratch, zipfile.ZipFile(scratch, "w") as archive:

        def stored(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                raise TypeError(f"A {type(value).__name__} cannot be saved.")
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return {"$array": name}

        text = json.dumps({"format": FORMAT, "version": VERSION, **state}, default=stored, indent=1)
        archive.writestr(zipfile.ZipInfo("fit.json"), text)


def read_archive(path: Path) -> dict[str, Any]:
    """The state in a saved fit, given as the file or as the folder that holds it, in the form of today's version."""
    path = path / FILE_NAME if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"There is no saved fit at {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_PACKED * path.stat().st_size:
                raise ValueError("it claims to hold far more than it can")
            state = json.loads(archive.read("fit.json"), object_hook=partial(_loaded, archive))
        version = int(state["version"]) if state["format"] == FORMAT else 0
        for earlier in range(version, VERSION) if version > 0 else ():
            state = MIGRATIONS[earlier](state)
    except (zipfile.BadZipFile, zlib.error, EOFError, *FAULTS) as error:
        raise ValueError(f"{path} is not a saved fit, or is damaged ({error}).") from None
    if not 1 <= version <= VERSION:
        raise ValueError(f"{path} has format version {version}; this release reads up to {VERSION}. Upgrade svcqr-cvx.")
    return state


def _loaded(archive: zipfile.ZipFile, entry: dict[str, Any]) -> Any:
    """NumPy sets aside the memory that a header claims before it reads, so the claim is checked first."""
    if set(entry) != {"$array"}:
        return entry
    with archive.open(name := entry["$array"]) as member:
        is_short = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        shape, _, kind = read_header(member)
        if math.prod(shape) * max(kind.itemsize, 1) > archive.getinfo(name).file_size:
            raise ValueError(f"{name} claims more numbers than it holds")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
