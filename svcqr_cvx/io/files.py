"""Writing files so that an interruption never leaves half of one, and nothing is replaced unasked."""

import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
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
def _uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C, which only the main thread gets."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    earlier = signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)
    if caught:
        raise KeyboardInterrupt


@contextmanager
def staged(folder: Path, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once the block has written them all.

    Files named in ``replaces`` belong to the output that this one supersedes, and go even if it has none like them.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".svcqr-", dir=folder) as scratch:
        yield Path(scratch)
        written = {file.name for file in Path(scratch).iterdir()}
        for name in written:
            check_new_file(folder / name, True, "")
        with _uninterrupted():
            for name in sorted(written):
                os.replace(Path(scratch) / name, folder / name)
            for name in (name for name in replaces if name not in written and (folder / name).is_file()):
                (folder / name).unlink()
