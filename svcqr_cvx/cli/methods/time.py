"""``svcqr fit time``."""

from typing import Any

import click

from svcqr_cvx.cli import options


@click.command(cls=options.ListCommand)
@click.option("--time", required=True, metavar="COLUMN", help="Numbers or dates.")
@click.option("--subject", metavar="COLUMN", help="What tells subjects apart.")
@click.option("--loss", default="squared", show_default=True, help=f"Or check, smoothed, {options.FAMILY_NAMES}.")
@options.trials_option
@options.quantile_option
@options.alpha_option
@options.grid_option("--smoothness", "The roughness penalty")
@options.grid_option("--alpha-constant", "The lasso on constant effects")
@options.smoothing_options
@click.option("--n-basis", type=int, help="B-splines for each curve.  [default: by the data]")
@click.option("--knots", default="auto", show_default=True, help="Or even in time, or following the observed times.")
@click.option("--roughness", default="exact", show_default=True, help="Or differences.")
@click.option("--adaptive/--no-adaptive", default=True, show_default=True, help="Weight the penalties by a pilot fit.")
@click.option(
    "--varying-intercept/--no-varying-intercept", default=True, show_default=True, help="Give the intercept a curve."
)
@click.option("--demean/--no-demean", default=False, show_default=True, help="Subtract each subject's means.")
@click.option(
    "--refit/--no-refit", default=False, show_default=True, help="Refit the selected effects without selection."
)
@click.option("--criterion", default="cv", show_default=True, help="Or ebic.")
@click.option("--ebic-gamma", default=0.5, show_default=True, help="From 0 to 1: what EBIC adds for each curve.")
@options.search_options(5, 12, ("sparse", "min"))
@options.fit_options
def command(**params: Any) -> int:
    """Effects that may vary over time, in repeated measurements.

    Terms inside vary() are the candidates. If there is none, every term is.

    \b
    Example:
      svcqr fit time visits.csv --formula "y ~ sex + vary(dose)" --time date --subject id --out fit/
    """
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.estimators.time.estimator import TimeVaryingRegressor

    return fit_file(TimeVaryingRegressor, **params)
