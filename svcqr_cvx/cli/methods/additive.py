"""``svcqr fit additive``."""

from typing import Any

import click

from svcqr_cvx.cli import options


@click.command(cls=options.ListCommand)
@click.option("--loss", default="smoothed", show_default=True, help="Or check or squared.")
@options.quantile_option
@options.alpha_option
@options.smoothing_options
@options.search_options(5, 20, ("min", "1se"))
@options.fit_options
def command(**params: Any) -> int:
    """A step function of each covariate.

    \b
    Example:
      svcqr fit additive data.csv --formula "y ~ a + b" --quantile 0.2 0.5 0.8 --out fit/
    """
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.additive.estimator import FusedAdditiveRegressor

    return fit_file(FusedAdditiveRegressor, **params)
