"""Options that the fitting commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
EXISTING_DATA = click.Path(exists=True, path_type=Path)
"""A file geodatabase is a folder."""
SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".xlsx",
    ".parquet",
    ".gpkg",
    ".shp",
    ".zip",
    ".geojson",
    ".json",
    ".geoparquet",
    ".fgb",
    ".gdb",
    ".tab",
    ".mif",
    ".kml",
    ".kmz",
    ".gml",
    ".geojsonl",
)


class ListCommand(click.Command):
    """A command whose ``multiple`` options take several values at once, as in ``--coords x y``."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {name for p in self.params if isinstance(p, click.Option) and p.multiple for name in p.opts}
        spread: list[str] = []
        flag = None
        for word in args:
            if re.match(r"--|-[a-zA-Z]", word):
                flag = word.partition("=")[0]
            elif flag in lists and spread[-1] != flag and Path(word).suffix.lower() not in SUFFIXES:
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


def _widths(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> Any:
    widths = [] if words == ("auto",) else [click.FLOAT(word, param, ctx) for word in words]
    return widths[0] if len(widths) == 1 else widths or next(iter(words), None)


def grid_option(
    flag: str,
    text: str,
    default: str = "tuned",
    several: str = "to search",
    fallback: Any = None,
    kind: type = float,
    name: str = "",
) -> Callable[[Any], Any]:
    """A penalty level: one number, several to search, or none for the method's own tuning."""

    def value(ctx: click.Context, param: click.Parameter, levels: tuple[float, ...]) -> Any:
        return levels[0] if len(levels) == 1 else list(levels) or fallback

    help_text = f"{text}: one value, or several {several}.  [default: {default}]"
    return click.option(
        flag, *filter(None, [name]), type=kind, multiple=True, callback=value, metavar="NUMBER...", help=help_text
    )


jobs_option = click.option("--jobs", "n_jobs", type=int, default=-1, help="Tasks at once.  [default: all cores]")
force_option = click.option("--force", is_flag=True, help="Replace earlier output.")


quantile_option = grid_option("--quantile", "The level", default="0.5", several="to fit together", fallback=0.5)
staged_option = click.option(
    "--staged/--no-staged", default=True, show_default=True, help="Build a quantile on the median, or fit it directly."
)
significance_option = click.option(
    "--significance", type=float, default=0.05, show_default=True, help="Of the tests; 1 keeps every effect varying."
)
alpha_option = grid_option("--alpha", "The selection penalty")


def stacked(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several options as one decorator, in the order given."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


dialect_options = stacked(
    click.option("--encoding", help="Of a text file, such as cp1252.  [default: detected]"),
    click.option("--delimiter", help="One character, tab or space.  [default: detected]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.  [default: detected]"),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "my"]), help="Of dates like 03/04/2020 or Jan-20."),
    click.option("--sheet", "--layer", "sheet", help="Of a workbook or a file of shapes that has several."),
    click.option("--header-line", type=click.IntRange(1), help="The line with the names.  [default: detected]"),
    click.option("--exact-labels", is_flag=True, help="Keep labels apart that differ only in case, width or spaces."),
)
place_options = stacked(
    click.option(
        "--coords", multiple=True, metavar="COLUMN...", help="The coordinate columns.  [default: the file's shapes]"
    ),
    click.option("--lonlat", is_flag=True, help="The coordinates are longitude and latitude."),
    click.option("--crs", help="Their system, such as EPSG:2834, for distances on the ground and GeoJSON in degrees."),
)
window_options = stacked(
    place_options,
    click.option("--kernel", default="epanechnikov", show_default=True, help="Or gaussian or bisquare."),
    click.option(
        "--bandwidth", multiple=True, callback=_widths, metavar="NUMBER...", help="A fixed width, several, or auto."
    ),
    grid_option("--neighbors", "The width as a number of sites", kind=int, name="n_neighbors"),
    grid_option("--neighbor-fraction", "The width as a share of the rows", default="not used"),
    click.option("--degree", type=int, default=1, show_default=True, help="Local linear (1) or constant (0) fits."),
)
smoothing_options = stacked(
    click.option(
        "--kernel",
        default="gaussian",
        show_default=True,
        help="Or logistic, laplacian, uniform, triangular, epanechnikov.",
    ),
    click.option(
        "--bandwidth",
        callback=lambda ctx, param, word: word if word in (None, "paper") else click.FLOAT(word, param, ctx),
        help="Of the smoothing: a number, 0 for the exact check loss, or paper.  [default: by rule]",
    ),
)


FAMILY_NAMES = "poisson, binomial, negative_binomial, tweedie or gamma"

trials_option = click.option(
    "--trials", metavar="COLUMN", help="For the binomial loss. The response then counts the successes."
)


def search_options(folds: int | None, n_alphas: int, selection: tuple[str, str] | None = None) -> Callable[[Any], Any]:
    options = [
        click.option(
            "--n-alphas", type=int, default=n_alphas, show_default=True, help="The length of the automatic grid."
        )
    ]
    if folds and selection:
        options.append(click.option("--cv", type=int, default=folds, show_default=True, help="The number of folds."))
        options.append(click.option("--selection", default=selection[0], show_default=True, help=f"Or {selection[1]}."))
    return stacked(*options)


fit_options = stacked(
    click.argument("data", type=EXISTING_DATA),
    click.option("--formula", required=True, help='Such as "log(y) ~ a + C(b) + vary(c) + s(d) + re(e)".'),
    click.option("--weights", metavar="COLUMN", help="The column of sample weights."),
    click.option(
        "--weighting", default="auto", show_default=True, help="Or counts of equal rows, or sampling, as in a survey."
    ),
    click.option(
        "--out", type=click.Path(path_type=Path), help="A folder for the saved fit, tables, plots and report."
    ),
    click.option("--problem", type=click.Path(path_type=Path), help="A JSON file for the problem and its solution."),
    force_option,
    click.option("--json", "as_json", is_flag=True, help="Print coefficients and certificate as JSON."),
    click.option("--errors", help="The method for standard errors, such as bootstrap, or none."),
    click.option("--cluster", metavar="COLUMN", help="Rows that share its value are not independent."),
    click.option(
        "--bands/--no-bands",
        default=None,
        help="Bands and adjusted p-values for the plots and the local effects.  [default: only for the maps of --out]",
    ),
    click.option("--varying-only", is_flag=True, help="Leave constant effects out of the files of local effects."),
    click.option("--simultaneous", is_flag=True, help="Bands that hold each effect at all points at once."),
    click.option("--band-method", type=click.Choice(["posterior", "bootstrap"]), help="[default: posterior]"),
    click.option("--n-boot", type=click.IntRange(10), help="The draws of a bootstrap.  [default: 100]"),
    click.option("--coverage", type=float, help="Calibrate prediction intervals, such as 0.9, for svcqr predict."),
    click.option("--keep-draws", is_flag=True, help="Save what svcqr predict needs for bands, chances and totals."),
    click.option("--solver", default="auto", show_default=True, help="Or clarabel, scs, osqp, or a fast solver."),
    click.option("--tol", type=float, default=1e-6, show_default=True, help="The relative gap to certify."),
    click.option("--max-iter", type=int, help="The solver's iteration limit."),
    click.option("--standardize/--no-standardize", default=True, show_default=True, help="Penalise in standard units."),
    click.option(
        "--seed", "random_state", type=click.IntRange(0), default=0, show_default=True, help="For folds and bootstraps."
    ),
    jobs_option,
    click.option("--scheduler", metavar="ADDRESS", help="Run the tasks on this Dask cluster."),
    dialect_options,
)
