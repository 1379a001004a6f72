"""Options that the fitting commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class ListCommand(click.Command):
    """A command whose ``multiple`` options take several values at once, as in ``--coords x y``."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {name for p in self.params if isinstance(p, click.Option) and p.multiple for name in p.opts}
        spread: list[str] = []
        flag = None
        for word in args:
            if re.match(r"--|-[a-zA-Z]", word):
                flag = word.partition("=")[0]
            elif flag in lists and spread[-1] != flag and Path(word).suffix.lower() not in (".csv", ".tsv", ".txt"):
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


def grid_option(name: str, text: str, default: str = "tuned") -> Callable[[Any], Any]:
    """A penalty level: one number, several to search, or none for the method's own tuning."""

    def value(ctx: click.Context, param: click.Parameter, levels: tuple[float, ...]) -> Any:
        return levels[0] if len(levels) == 1 else list(levels) or None

    help_text = f"{text}: one value, or several to search.  [default: {default}]"
    return click.option(name, type=float, multiple=True, callback=value, metavar="NUMBER...", help=help_text)


jobs_option = click.option("--jobs", "n_jobs", type=int, default=-1, help="Tasks at once.  [default: all cores]")
force_option = click.option("--force", is_flag=True, help="Replace earlier output.")


def fit_options(command: Any) -> Any:
    """The arguments of :func:`svcqr_cvx.cli.fitting.fit_file`, and the parameters that every estimator has."""
    options = [
        click.argument("data", type=EXISTING_FILE),
        click.option("--formula", required=True, help='Such as "log(y) ~ a + C(b) + vary(c)".'),
        click.option("--weights", metavar="COLUMN", help="The column of sample weights."),
        click.option("--out", type=click.Path(path_type=Path), help="A folder for the saved fit, tables and plots."),
        force_option,
        click.option("--json", "as_json", is_flag=True, help="Print coefficients and certificate as JSON."),
        click.option("--solver", default="auto", show_default=True, help="Or clarabel, scs, osqp, or a fast solver."),
        click.option("--tol", type=float, default=1e-6, show_default=True, help="The relative gap to certify."),
        click.option("--max-iter", type=int, help="The solver's iteration limit."),
        click.option(
            "--standardize/--no-standardize",
            default=True,
            show_default=True,
            help="Penalise in standard units.",
        ),
        click.option("--seed", "random_state", type=int, default=0, show_default=True, help="For random folds."),
        jobs_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command
