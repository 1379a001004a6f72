"""The entry point, which turns every warning and error into one line."""

import importlib
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from svcqr_cvx import __version__
from svcqr_cvx.cli import methods
from svcqr_cvx.cli.demo import demo
from svcqr_cvx.cli.predict import predict
from svcqr_cvx.cli.verify import verify


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def svcqr() -> None:
    """Regression with effects that vary over space or time, at any quantile, with certified optima.

    \b
    Examples:
      svcqr demo
      svcqr fit multiscale houses.csv --formula "log(price) ~ baths + vary(age)" --coords x y --out fit/
      svcqr predict fit/ new.csv --out predictions.csv
      svcqr verify problem.json their_coefficients.csv
    """


@svcqr.group()
def fit() -> None:
    """Fit a model to a file. The status is 3 if the fit could not be certified.

    \b
    Example:
      svcqr fit linear data.csv --formula "y ~ a + b" --alpha 0 --json
    """


svcqr.add_command(demo)
svcqr.add_command(predict)
svcqr.add_command(verify)
for _module in pkgutil.iter_modules(methods.__path__):
    fit.add_command(importlib.import_module(f"{methods.__name__}.{_module.name}").command, _module.name)


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0, 1 for bad input, 2 for bad usage, 3 if not certified or verified, 130 after Ctrl-C."""
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_once, set())
        try:
            return svcqr.main(list(arguments), "svcqr", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            return 2
        except click.ClickException as error:
            return _fail(error.format_message(), error.exit_code)
        except click.Abort:
            return _fail("Interrupted.", 130)
        except (ValueError, OSError, MemoryError) as error:
            return _fail(str(error) or type(error).__name__, 1)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console that lacks a symbol must not lose a finished fit
    if (status := run(sys.argv[1:])) == 130:
        sys.stderr.flush()
        os._exit(status)  # without waiting for the tasks that are still running
    sys.exit(status)


def _show_once(shown: set[str], message: Any, *details: Any, **more: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        click.echo(f"Warning: {message}", err=True)


def _fail(message: str, status: int) -> int:
    click.echo(f"Error: {' '.join(message.splitlines())}", err=True)
    return status
