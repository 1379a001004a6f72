"""``svcqr fit local``."""

from typing import Any

import click

from svcqr_cvx.cli import options


@click.command(cls=options.ListCommand)
@options.window_options
@click.option("--loss", default="squared", show_default=True, help=f"Or check, {options.FAMILY_NAMES}.")
@options.trials_option
@options.quantile_option
@options.alpha_option
@click.option("--gamma", default=2.0, show_default=True, help="The power of the adaptive weights.")
@options.search_options(None, 25)
@options.fit_options
def command(**params: Any) -> int:
    """Geographically weighted regression that selects covariates at every site.

    \b
    Example:
      svcqr fit local tracts.csv --formula "value ~ crime + rooms" --coords lon lat --lonlat --out fit/
    """
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.local.lagr import LocalLassoRegressor

    return fit_file(LocalLassoRegressor, **params)
