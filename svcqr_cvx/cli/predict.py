"""``svcqr predict``."""

from pathlib import Path
from typing import Any

import click

from svcqr_cvx.cli.options import EXISTING_DATA, ListCommand, dialect_options, force_option


@click.command(cls=ListCommand)
@click.argument("fit", type=click.Path(exists=True, path_type=Path))
@click.argument("data", type=EXISTING_DATA)
@click.option("--out", type=click.Path(path_type=Path), help="The file to write.  [default: standard output]")
@click.option("--keep", multiple=True, metavar="COLUMN...", help="Columns of DATA to copy to the output, such as ids.")
@click.option("--coverage", type=float, help="Add the prediction interval that svcqr fit --coverage calibrated.")
@click.option("--link", is_flag=True, help="For counts and shares, give the linear predictor and not the mean.")
@click.option("--crs", help="The system of DATA's shapes, such as EPSG:2834, if the file does not state it.")
@force_option
@dialect_options
def predict(
    fit: Path,
    data: Path,
    out: Path | None,
    keep: tuple[str, ...],
    coverage: float | None,
    link: bool,
    crs: str | None,
    force: bool,
    **dialect: Any,
) -> None:
    """Predict the rows of DATA from a saved FIT.

    The output has one row for each row of DATA, in order: its line number there, and the prediction on the scale
    of the formula's response. Rows with missing values get an empty prediction. The suffix of --out chooses the
    format: .csv, .tsv, .csv.gz, .xlsx or .parquet. If DATA has shapes, .gpkg, .geojson and .parquet get those too.

    \b
    Example:
      svcqr predict fit/ new.csv --keep id --out predictions.csv
    """
    from svcqr_cvx.cli.predicting import predict_file

    predict_file(fit, data, out, keep, coverage, link, crs, force, dialect)
