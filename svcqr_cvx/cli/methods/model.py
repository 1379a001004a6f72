"""``svcqr fit model``."""

from typing import Any

import click

from svcqr_cvx.cli import options


@click.command(cls=options.ListCommand)
@click.option("--loss", default="check", show_default=True, help=f"Or smoothed, squared, {options.FAMILY_NAMES}.")
@options.trials_option
@options.quantile_option
@options.staged_option
@options.smoothing_options
@click.option("--cv", type=int, default=5, show_default=True, help="The number of folds, for the level of a trend.")
@options.fit_options
def command(**params: Any) -> int:
    """Constant effects, with smooth curves, random intercepts and trends.

    Besides plain terms, the formula takes s(x), re(group), trend(x, order=1), offset(x) and - 1.

    \b
    Example:
      svcqr fit model counties.csv --loss poisson --out fit/ \\
        --formula "deaths ~ income + s(age) + re(region) + offset(log(births))"
    """
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.declared.estimator import Model

    return fit_file(Model, **params)
