"""Writing files so that an interruption never leaves half of one, and nothing is replaced unasked."""

import itertools
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

OWN_PREFIX = ".svcqr-"
"""Of the names of scratch folders, and of the list of the files that we wrote."""


def check_new_file(path: Path, overwrite: bool, remedy: str) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or use {remedy} to replace it.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe, and not a file to replace.")
    check_closed(path)


def check_closed(path: Path) -> None:
    """A program that has a GeoPackage open keeps changes beside it, and would apply them to a new one."""
    for journal in (Path(f"{path}{end}") for end in ("-wal", "-journal") if path.suffix.lower() == ".gpkg"):
        if journal.exists():
            raise OSError(f"{path} is open in another program, as {journal.name} shows. Close it there first.")


def check_new_folder(path: Path, overwrite: bool, remedy: str) -> None:
    if next(folder for folder in (path, *path.absolute().parents) if folder.exists()).is_file():
        raise NotADirectoryError(f"{path} cannot be a folder: a file has that name, or that of a folder above it.")
    if path.exists() and not overwrite and any(not own.name.startswith(OWN_PREFIX) for own in path.iterdir()):
        raise FileExistsError(f"{path} is not empty. Choose another folder, or use {remedy} to write into it.")


def numbered(path: Path) -> Iterator[Path]:
    """The path, and then others with 2, 3 and so on before its suffix."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


def free_path(path: Path) -> Path:
    """The first of those that nothing has yet."""
    return next(own for own in numbered(path) if not os.path.lexists(own))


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
def scratch_in(folder: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=OWN_PREFIX, dir=folder, ignore_cleanup_errors=True) as scratch:
        yield Path(scratch)


@contextmanager
def new_file(path: Path, overwrite: bool, remedy: str) -> Iterator[Path]:
    """A scratch file of the same name, which takes its place once the block has written it. A link stays a link."""
    check_new_file(path, overwrite, remedy)
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    with scratch_in(target.parent) as scratch:
        yield scratch / path.name
        check_new_file(target, overwrite, remedy)
        with _uninterrupted():
            (os.replace if overwrite else _move_to_free)(scratch / path.name, target)


def _move_to_free(source: Path, target: Path) -> None:
    """The name is claimed first, so that a file which has just appeared there is not replaced."""
    target.touch(exist_ok=False)
    try:
        os.replace(source, target)
    except OSError:
        target.unlink()
        raise


def move_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """In this order, each to a name that is free by then. If one fails, those before it are undone."""
    done = list[tuple[Path, Path]]()
    with _uninterrupted():
        try:
            for source, target in moves:
                _move_to_free(source, target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                with suppress(OSError):
                    os.replace(target, source)
            raise
