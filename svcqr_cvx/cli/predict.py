"""``svcqr predict``."""

from pathlib import Path
from typing import Any

import click

from svcqr_cvx.cli.options import EXISTING_DATA, ListCommand, dialect_options, force_option


@click.command(cls=ListCommand)
@click.argument("fit", type=click.Path(exists=True, path_type=Path))
@click.argument("data", type=EXISTING_DATA, required=False)
@click.option("--out", type=click.Path(path_type=Path), help="The file to write.  [default: standard output]")
@click.option("--keep", multiple=True, metavar="COLUMN...", help="Columns of DATA to copy to the output, such as ids.")
@click.option("--grid", type=click.IntRange(2, 2000), help="In place of DATA, cells of the map: so many along it.")
@click.option("--at", multiple=True, metavar="COLUMN=VALUE...", help="The covariates of a grid.  [default: usual ones]")
@click.option("--bands", is_flag=True, help="Add the error and the band of each fitted mean or quantile.")
@click.option("--level", type=float, default=0.95, show_default=True, help="That of the bands.")
@click.option("--exceeds", type=float, multiple=True, metavar="NUMBER...", help="Add the chance that it exceeds this.")
@click.option("--draws", type=click.IntRange(1, 10_000), help="Add this many joint draws of it.")
@click.option("--totals", metavar="COLUMN", help="Give the total of each value of this column, with its band.")
@click.option("--weights", metavar="COLUMN", help="What each row counts for in a total, such as its population.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For the draws.")
@click.option("--coverage", type=float, help="Add the prediction interval that svcqr fit --coverage calibrated.")
@click.option("--link", is_flag=True, help="For counts and shares, give the linear predictor and not the mean.")
@click.option("--crs", help="The system of DATA's shapes, such as EPSG:2834, if the file does not state it.")
@force_option
@dialect_options
def predict(fit: Path, data: Path | None, out: Path | None, **options: Any) -> None:
    """Predict the rows of DATA from a saved FIT.

    The output has one row for each row of DATA, in order: its line number there, and the prediction on the scale
    of the formula's response. Rows with missing values get an empty prediction. The suffix of --out chooses the
    format: .csv, .tsv, .csv.gz, .xlsx or .parquet. If DATA has shapes, .gpkg, .geojson and .parquet get those too.
    Bands, chances, draws and totals need a fit that was made with --keep-draws.

    \b
    Examples:
      svcqr predict fit/ new.csv --keep id --out predictions.csv
      svcqr predict fit/ --grid 100 --bands --exceeds 0.2 --out map.gpkg
    """
    from svcqr_cvx.cli.predicting import predict_file

    if (data is None) == (options["grid"] is None):
        raise click.UsageError("Give either DATA or --grid.")
    predict_file(fit, data, out, **options)
