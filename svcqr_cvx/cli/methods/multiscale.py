"""``svcqr fit multiscale``."""

from pathlib import Path
from typing import Any

import click

from svcqr_cvx.cli.options import (
    FAMILY_NAMES,
    ListCommand,
    fit_options,
    place_options,
    quantile_option,
    significance_option,
    smoothing_options,
    staged_option,
    trials_option,
)


@click.command(cls=ListCommand)
@place_options
@click.option("--time", metavar="COLUMN", help="Numbers or dates. Effects may then vary over time too.")
@click.option("--loss", default="check", show_default=True, help=f"Or smoothed, squared, {FAMILY_NAMES}.")
@trials_option
@quantile_option
@staged_option
@significance_option
@click.option(
    "--shape",
    type=click.Choice(["auto"]),
    help="Add to the formula the curves and products of its covariates that the data support.",
)
@click.option("--varying-intercept/--no-varying-intercept", default=True, show_default=True)
@click.option(
    "--levels",
    type=click.Path(exists=True, path_type=Path),
    help="Skip tuning, and take the levels of an earlier fit: its output folder, its saved fit, or a JSON file. "
    "Give its other options again.",
)
@click.option("--neighbors", "k", type=int, help="Let effects spread only along the graph of this many neighbours.")
@smoothing_options
@fit_options
def command(levels: Path | None, k: int | None, **params: Any) -> int:
    """Effects that are zero, constant, or vary over space at their own scales. Start here for spatial data.

    Terms inside vary() are the candidates. If there is none, every term is.

    \b
    Example:
      svcqr fit multiscale houses.csv --coords x y --quantile 0.5 --out fit/ \\
        --formula "log(price) ~ baths + C(wall) + vary(age) + vary(log(TLA))"
    """
    from dataclasses import replace

    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.multiscale.estimator import MultiscaleRegressor
    from svcqr_cvx.geometry.graphs import default_graph

    graph = None if k is None else replace(default_graph(), k=k)
    given, earlier_graph = _read_levels(levels) if levels else (None, None)
    return fit_file(MultiscaleRegressor, levels=given, graph=graph or earlier_graph, **params)


def _read_levels(path: Path) -> tuple[Any, Any]:
    """From a saved fit, the output of ``--json``, or a JSON file of just the levels. The first has its graph too."""
    import json

    from svcqr_cvx.estimators.loading import load
    from svcqr_cvx.estimators.multiscale.estimator import MultiscaleRegressor

    if path.suffix.lower() != ".json":
        if not isinstance(earlier := load(path), MultiscaleRegressor):
            raise ValueError(f"--levels needs a multiscale fit, but {path} holds a {type(earlier).__name__}.")
        return earlier.levels_, earlier.graph
    try:
        state = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}.") from None
    if isinstance(state, dict) and "certificate" in state:
        return [part.get("levels") or {} for part in state.get("quantiles", [state])], None
    return state, None
