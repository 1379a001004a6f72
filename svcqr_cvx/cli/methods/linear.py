"""``svcqr fit linear``."""

from typing import Any

import click

from svcqr_cvx.cli import options


@click.command(cls=options.ListCommand)
@options.quantile_option
@options.alpha_option
@options.smoothing_options
@click.option(
    "--penalty", default="lasso", show_default=True, help="Or elastic_net, group, sparse_group, scad, mcp, none."
)
@click.option("--l1-ratio", default=0.5, show_default=True, help="The lasso's share of the elastic net.")
@click.option("--groups", multiple=True, metavar="LABEL...", help="One for each term of the formula.")
@click.option("--adaptive/--no-adaptive", default=False, show_default=True, help="Weight the penalty by a pilot fit.")
@options.search_options(10, 50, ("min", "1se"))
@options.fit_options
def command(**params: Any) -> int:
    """Linear quantile regression, smoothed or exact, with a penalty that selects.

    \b
    Example:
      svcqr fit linear data.csv --formula "y ~ a + b" --alpha 0 --bandwidth 0 --json
    """
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.linear.estimator import SmoothedQuantileRegressor

    params["groups"] = list(params["groups"]) or None
    return fit_file(SmoothedQuantileRegressor, **params)
