"""``svcqr fit spatial``."""

from typing import Any

import click

from svcqr_cvx.cli.options import (
    ListCommand,
    alpha_option,
    fit_options,
    grid_option,
    place_options,
    quantile_option,
    search_options,
    significance_option,
)


@click.command(cls=ListCommand)
@place_options
@quantile_option
@alpha_option
@grid_option("--smoothness", "The roughness penalty")
@click.option("--select-zeros", is_flag=True, help="Tune a lasso on the global effects, so that they can be zero.")
@grid_option("--alpha-constant", "That lasso's penalty", default="0")
@click.option("--adaptive/--no-adaptive", default=True, show_default=True, help="Weight fields by a pilot fit.")
@click.option("--gamma", type=float, default=2.0, show_default=True, help="The power of the adaptive weights.")
@click.option("--varying-intercept/--no-varying-intercept", default=True, show_default=True)
@grid_option("--neighbors", "Neighbours of a site in the graph", default="10", kind=int, name="k")
@click.option("--edge-weights", help="self-tuning (default) or gaussian.")
@click.option("--sigma", type=float, help="The width of gaussian edge weights, which it implies.  [default: by rule]")
@click.option("--laplacian", help="combinatorial (default) or normalized.")
@click.option("--order", type=int, help="The power of the Laplacian: 1 or 2 (default).")
@click.option("--folds", default="random", show_default=True, help="Or blocks: contiguous regions.")
@search_options(5, 8, ("test", "sparse or min"))
@significance_option
@click.option(
    "--threshold", default=0.0, show_default=True, help="Class an effect as constant if its deviation is this small."
)
@fit_options
def command(
    k: Any, edge_weights: str | None, sigma: float | None, laplacian: str | None, order: int | None, **params: Any
) -> int:
    """Quantile regression with effects that may vary over space.

    Terms inside vary() are the candidates. If there is none, every term is.

    \b
    Example:
      svcqr fit spatial houses.csv --coords x y --quantile 0.5 --out fit/ \\
        --formula "log(price) ~ baths + C(wall) + vary(age) + vary(log(TLA))"
    """
    from dataclasses import replace

    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.spatial.estimator import SpatialQuantileRegressor
    from svcqr_cvx.geometry.graphs import default_graph

    if not params.pop("select_zeros") and params["alpha_constant"] is None:
        params["alpha_constant"] = 0.0
    if isinstance(k, list):
        params["n_neighbors"], k = k, None
    if sigma is not None:
        edge_weights = edge_weights or "gaussian"
    asked: dict[str, Any] = {"k": k, "weights": edge_weights, "sigma": sigma, "laplacian": laplacian, "order": order}
    changes = {name: value for name, value in asked.items() if value is not None}
    return fit_file(
        SpatialQuantileRegressor, graph=replace(default_graph(order=2), **changes) if changes else None, **params
    )
