"""``svcqr predict``."""

from pathlib import Path

import click

from svcqr_cvx.cli.options import EXISTING_FILE, force_option


@click.command()
@click.argument("fit", type=click.Path(exists=True, path_type=Path))
@click.argument("data", type=EXISTING_FILE)
@click.option("--out", type=click.Path(path_type=Path), help="The CSV file to write.  [default: standard output]")
@force_option
def predict(fit: Path, data: Path, out: Path | None, force: bool) -> None:
    """Predict the rows of DATA from a saved FIT.

    The output has one row for each row of DATA, in order: its line number there, and the prediction on the scale
    of the formula's response. Rows with missing values get an empty prediction.

    \b
    Example:
      svcqr predict fit/ new.csv --out predictions.csv
    """
    import pandas as pd

    from svcqr_cvx.cli.fitting import complete_rows
    from svcqr_cvx.estimators.loading import load
    from svcqr_cvx.io.files import check_new_file, staged
    from svcqr_cvx.io.reading import read_table

    if out:
        check_new_file(out, force, "--force")
        if out.exists() and out.samefile(data):
            raise ValueError(f"--out would replace the input file {data}.")
    estimator, frame = load(fit), read_table(data)
    rows = complete_rows(frame, estimator._columns_to_predict(frame), "No prediction for")
    predictions = pd.Series(estimator.predict(rows), rows.index, name="prediction").reindex(frame.index)
    if out is None:
        click.echo(predictions.to_csv(index_label="line", lineterminator="\n"), nl=False)
        return
    with staged(out.parent) as scratch:
        predictions.to_csv(scratch / out.name, index_label="line")
    click.echo(f"Wrote {len(rows)} predictions to {out}", err=True)
