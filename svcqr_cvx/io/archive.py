"""The saved-fit format: a zip of ``fit.json`` and the NumPy arrays that it refers to. No pickle, no code."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from svcqr_cvx.io.files import staged
from svcqr_cvx.io.migrations import MIGRATIONS

FORMAT, VERSION = "svcqr-cvx fit", 5
FILE_NAME = "fit.svcqr"
"""What the saved fit is called inside an output folder."""


def write_archive(path: Path, state: dict[str, Any]) -> None:
    """``state`` holds what JSON can, and numeric arrays."""
    with staged(path.parent) as scratch, zipfile.ZipFile(scratch / path.name, "w") as archive:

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

            def loaded(entry: dict[str, Any]) -> Any:
                if set(entry) != {"$array"}:
                    return entry
                with archive.open(entry["$array"]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            state = json.loads(archive.read("fit.json"), object_hook=loaded)
        version = int(state["version"]) if state["format"] == FORMAT else 0
        for earlier in range(version, VERSION) if version > 0 else ():
            state = MIGRATIONS[earlier](state)
    except (zipfile.BadZipFile, LookupError, TypeError, ValueError, AttributeError, EOFError) as error:
        raise ValueError(f"{path} is not a saved fit, or is damaged ({error}).") from None
    if not 1 <= version <= VERSION:
        raise ValueError(f"{path} has format version {version}; this release reads up to {VERSION}. Upgrade svcqr-cvx.")
    return state
