"""Writing files so that an interruption never leaves half of one, and nothing is replaced unasked."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_new_file(path: Path, overwrite: bool, remedy: str) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or use {remedy} to replace it.")


def check_new_folder(path: Path, overwrite: bool, remedy: str) -> None:
    if next(folder for folder in (path, *path.absolute().parents) if folder.exists()).is_file():
        raise NotADirectoryError(f"{path} cannot be a folder: a file has that name, or that of a folder above it.")
    if path.exists() and any(path.iterdir()) and not overwrite:
        raise FileExistsError(f"{path} is not empty. Choose another folder, or use {remedy} to write into it.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once the block has written them all."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".svcqr-", dir=folder) as scratch:
        yield Path(scratch)
        for file in sorted(Path(scratch).iterdir()):
            os.replace(file, folder / file.name)
