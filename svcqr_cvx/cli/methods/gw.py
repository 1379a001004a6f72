"""``svcqr fit gw``."""

from typing import Any

import click

from svcqr_cvx.cli import options


@click.command(cls=options.ListCommand)
@options.window_options
@options.quantile_option
@options.alpha_option
@click.option(
    "--adaptive/--no-adaptive", default=True, show_default=True, help="Weight the penalties by the unpenalised fit."
)
@click.option("--reweight", is_flag=True, help="Take those weights again from a lightly penalised fit.")
@click.option("--threshold", default=0.0, show_default=True, help="The paper's threshold for zero.")
@click.option("--criterion", default="bic", show_default=True, help="Or paper: its (15) as printed.")
@options.search_options(None, 16)
@options.fit_options
def command(**params: Any) -> int:
    """Geographically weighted quantile regression, and with alpha above 0 its lasso.

    \b
    Example:
      svcqr fit gw voters.csv --formula "turnout ~ unemployed + renters" --coords X Y --out fit/
    """
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.local.gw import GWQuantileRegressor

    return fit_file(GWQuantileRegressor, **params)
