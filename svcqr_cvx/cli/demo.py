"""``svcqr demo``."""

import sys
from pathlib import Path
from typing import Any

import click

from svcqr_cvx.cli.options import force_option, jobs_option


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="svcqr-demo",
    show_default=True,
    help="The output folder.",
)
@click.option("--quantile", type=float, default=0.5, show_default=True)
@click.option("--rows", type=click.IntRange(500, 25_357), help="Use only this many sales, for a quick look.")
@click.option("--bands/--no-bands", default=True, help="Intervals for the maps, which take a good part of the time.")
@force_option
@jobs_option
def demo(out: Path, quantile: float, rows: int | None, bands: bool, force: bool, n_jobs: int) -> int:
    """Tune and fit the multiscale model on 25,357 house sales in Lucas County, Ohio.

    The formula gains the curves and products that the data support.
    A fifth of the sales is held out to measure the check loss.

    \b
    Example:
      svcqr demo --rows 2000 --out quick-look/
    """
    from svcqr_cvx.cli.output import UNCERTIFIED, Extras, output_folder, write_fit
    from svcqr_cvx.cli.spare import spared
    from svcqr_cvx.datasets.bundled import LUCAS_FORMULA, lucas_split
    from svcqr_cvx.estimators.multiscale.estimator import MultiscaleRegressor

    folder = output_folder(out, force)
    train, test = lucas_split(rows=rows)
    click.echo(f"{LUCAS_FORMULA}\nTuning on {len(train):,} sales; {len(test):,} are held out.\n", err=True)
    shared: dict[str, Any] = {"formula": LUCAS_FORMULA, "coords": ["x", "y"], "quantile": quantile}
    model = MultiscaleRegressor(shape="auto", n_jobs=n_jobs, verbose=sys.stderr.isatty(), **shared).fit(train)
    with spared(model, out):
        constant = MultiscaleRegressor(levels={}, **shared).fit(train)
        click.echo(model.summary())
        losses = -model.score(test), -constant.score(test)
        click.echo(f"Held-out check loss: {losses[0]:.4f} (with constant effects: {losses[1]:.4f})")
        write_fit(model, model.summary(), folder, Extras(varying_only=True, bands_for_maps=bands))
    return 0 if model.certificate_.certified else UNCERTIFIED
