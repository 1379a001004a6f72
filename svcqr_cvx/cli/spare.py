"""A spare copy of a finished fit, which lasts until its output is in place."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.io.archive import write_archive
from svcqr_cvx.io.files import free_path


@contextlib.contextmanager
def spared(estimator: CertifiedRegressor, out: Path | None) -> Iterator[None]:
    """The fit is saved beside ``out`` before the block, so that it outlasts even a process that is killed."""
    spare = out and _saved_near(estimator, out)
    try:
        yield
    except BaseException as error:
        if spare:
            if isinstance(error, Exception):  # with all that a summary needs, and any bands
                with contextlib.suppress(Exception):
                    estimator.save(spare, overwrite=True)
            click.echo(f"The output was not written, but the fit is saved as {spare}.", err=True)
        raise
    if spare:
        spare.unlink(missing_ok=True)


def _saved_near(estimator: CertifiedRegressor, out: Path) -> Path | None:
    """In the first place that takes it."""
    whole = Path(os.path.abspath(out))
    beside = [] if Path.cwd().is_relative_to(whole) else [out / os.pardir]
    for folder in (*beside, out, Path(tempfile.gettempdir())):
        path = free_path(Path(os.path.normpath(folder)) / f"{whole.name}-spare.svcqr")
        with contextlib.suppress(OSError):
            write_archive(path, estimator._state(), overwrite=False)
            return path
    return None
