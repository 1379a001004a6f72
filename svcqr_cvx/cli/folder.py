"""The output folder. A list of the files that we wrote there decides what may be replaced or removed."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Collection
from pathlib import Path

import click

from svcqr_cvx.checks import listing
from svcqr_cvx.io.archive import FILE_NAME
from svcqr_cvx.io.files import OWN_PREFIX, check_closed, check_new_folder, free_path, move_all, numbered

LIST = f"{OWN_PREFIX}files.json"
"""It has the SHA-256 of each file, by its name."""
KEPT = "replaced"
"""The folder for files that we once wrote, and that may have been changed since."""


class Folder:
    """``names`` are all that our output can have."""

    def __init__(self, path: Path, force: bool, names: Collection[str]) -> None:
        self.path, self._force, self._names = path, force, names

    def check(self) -> None:
        """Refuse now what would be refused after the work."""
        check_new_folder(self.path, self._force, "--force")
        for name in self._listed():
            check_closed(self.path / name)

    def _listed(self) -> dict[str, str | None]:
        """Our files that are still there. Beside a fit that has no list, any of our names may be ours."""
        present = {own.name for own in self.path.iterdir() if not own.is_dir()} if self.path.exists() else set()
        try:
            listed = dict(json.loads((self.path / LIST).read_bytes()))
        except (OSError, ValueError, TypeError):
            listed = dict.fromkeys(self._names) if FILE_NAME in present else {}
        return {name: digest for name, digest in ({FILE_NAME: None} | listed).items() if name in present}

    def take(self, scratch: Path) -> list[str]:
        """Move in all the files of a scratch folder, or none. Returns the names that they got."""
        listed, new = self._listed(), sorted(scratch.iterdir())
        if not self._force and (taken := [own.name for own in new if os.path.lexists(self.path / own.name)]):
            raise FileExistsError(f"{listing(taken)} appeared in {self.path} during the run. Nothing was replaced.")
        listed = listed if self._force else {}
        targets = {file: self._target(file.name, listed) for file in new}
        names = [target.name for target in targets.values()]
        unchanged = [name for name, digest in listed.items() if digest and digest == _digest(self.path / name)]
        doubtful = [name for name in listed if name not in unchanged]
        displaced = [name for name in doubtful if name in names]
        for name in (*names, *unchanged):
            check_closed(self.path / name)
        (scratch / LIST).write_text(json.dumps({own.name: _digest(file) for file, own in targets.items()}, indent=1))

        # Old files wait outside the scratch folder, so that they outlast a move that cannot be undone.
        old = Path(tempfile.mkdtemp(prefix=f"{OWN_PREFIX}old-", dir=self.path))
        kept = free_path(self.path / KEPT)
        leaving = [*unchanged, *[LIST] * (self.path / LIST).exists()]
        moves = [(self.path / name, old / name) for name in leaving]
        moves += [(self.path / name, kept / name) for name in displaced]
        try:
            kept.mkdir()
            move_all([*moves, *targets.items(), (scratch / LIST, self.path / LIST)])
            for name in leaving:
                with contextlib.suppress(OSError):
                    (old / name).unlink()
        finally:
            for folder in (old, kept):
                with contextlib.suppress(OSError):
                    folder.rmdir()
        _tell({file.name: own.name for file, own in targets.items()}, displaced, doubtful, kept)
        return names

    def _target(self, name: str, listed: Collection[str]) -> Path:
        """The first path of that name, or of a numbered one, that is ours or free."""
        if name == FILE_NAME and (self.path / name).is_dir():
            raise IsADirectoryError(f"{self.path / name} is a folder, and the fit needs that name.")
        return next(own for own in numbered(self.path / name) if own.name in listed or not os.path.lexists(own))


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _tell(names: dict[str, str], displaced: list[str], doubtful: list[str], kept: Path) -> None:
    for wanted, name in names.items():
        if name != wanted:
            click.echo(f"Warning: svcqr did not write {wanted}, so it stays. This fit's is {name}.", err=True)
    if displaced:
        click.echo(f"Warning: The earlier {listing(displaced)} may have your changes, and went to {kept}.", err=True)
    if left := [name for name in doubtful if name not in displaced]:
        click.echo(f"Warning: {listing(left)} may be yours and stayed, but belong to no part of this fit.", err=True)
