"""``svcqr predict``."""

from pathlib import Path
from typing import Any

import click

from svcqr_cvx.cli.options import EXISTING_FILE, dialect_options, force_option


@click.command()
@click.argument("fit", type=click.Path(exists=True, path_type=Path))
@click.argument("data", type=EXISTING_FILE)
@click.option("--out", type=click.Path(path_type=Path), help="The file to write.  [default: standard output]")
@click.option("--coverage", type=float, help="Add the prediction interval that svcqr fit --coverage calibrated.")
@click.option("--link", is_flag=True, help="For counts and shares, give the linear predictor and not the mean.")
@click.option("--crs", help="The system of DATA's shapes, such as EPSG:2834, if the file does not state it.")
@force_option
@dialect_options
def predict(
    fit: Path,
    data: Path,
    out: Path | None,
    coverage: float | None,
    link: bool,
    crs: str | None,
    force: bool,
    **dialect: Any,
) -> None:
    """Predict the rows of DATA from a saved FIT.

    The output has one row for each row of DATA, in order: its line number there, and the prediction on the scale
    of the formula's response. Rows with missing values get an empty prediction. If DATA has shapes and --out ends
    in .gpkg, .geojson or .parquet, the predictions are written onto them.

    \b
    Example:
      svcqr predict fit/ new.csv --out predictions.csv
    """
    import pandas as pd

    from svcqr_cvx.cli.fitting import complete_rows, in_system, open_file
    from svcqr_cvx.estimators.loading import load
    from svcqr_cvx.inference.conformal import has_interval
    from svcqr_cvx.io.archive import FILE_NAME
    from svcqr_cvx.io.files import check_new_file, staged
    from svcqr_cvx.io.geo import GEOMETRY_COLUMNS
    from svcqr_cvx.io.shapes import write_shapes
    from svcqr_cvx.io.table import Table
    from svcqr_cvx.io.writing import csv_text

    if out:
        if out.suffix.lower() in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
            raise ValueError(f"--out {out} would be part of a shapefile, which is not written. Use .gpkg or .csv.")
        check_new_file(out, force, "--force")
        if out.exists() and any(given.exists() and out.samefile(given) for given in (data, fit, fit / FILE_NAME)):
            raise ValueError(f"--out would replace the input file {out}.")
    estimator, file = load(fit), open_file(data, dialect)
    fits = estimator._fits
    if coverage is not None and not any(has_interval(each.stages[0], coverage) for each in fits.each):
        raise ValueError(f"The fit has no interval of that coverage. Fit it again with --coverage {coverage:g}.")
    if link and coverage is not None:
        raise ValueError("--link goes without --coverage: an interval is that of the response.")
    schema = fits.schema
    known = schema.encoder.levels | {axes.factors[0]: list(axes.labels) for axes in fits.first.axes if axes.labels}
    labels = [name for factor in known for name in factor.columns]
    levels = {factor.text: own for factor, own in known.items() if not factor.computed}
    names = [*schema.columns_to_predict, *(schema.roles.get("trials", ()) if coverage else ())]
    on_shapes = any(name in GEOMETRY_COLUMNS and name not in file.names for name in names)
    to_shapes = out is not None and out.suffix.lower() in (".gpkg", ".geojson", *[".parquet"] * bool(file.kind))
    if file.shapes is None and (on_shapes or to_shapes):
        need = "The fit's coordinates came from shapes" if on_shapes else f"--out {out} is a file of shapes"
        raise ValueError(f"{need}, but {data} has none.")
    shapes = in_system(file, crs) if file.kind else None
    if on_shapes and schema.crs and not file.shapes.crs and not crs:
        raise ValueError(f"{data} does not state its coordinate system, and the fit had one. Give it with --crs.")
    names = [name for name in names if not (on_shapes and name in GEOMETRY_COLUMNS)]
    frame = file.read(names if schema.has_names else file.names, labels, levels)
    rows = complete_rows(frame, "No prediction for", shapes if on_shapes else None)
    for axes in dict.fromkeys(axes.part(0) for axes in fits.first.axes if axes.labels):
        if count := int((axes.read(Table(rows)) < 0).sum()):
            click.echo(f"{count} rows have a new {axes.names[0]!r}, and are predicted at the groups' mean.", err=True)
    names = [f"quantile {each.quantile:g}" for each in fits.each] if fits.listed else ["prediction"]
    predictions = pd.DataFrame(estimator.predict(rows, link=link), rows.index, names)
    if coverage is not None:
        predictions[["lower", "upper"]] = estimator.predict_interval(rows, coverage)
    text = csv_text(predictions.reindex(frame.index).rename_axis("line"))
    if out is None:
        click.echo(text, nl=False)
        return
    with staged(out.parent) as scratch:
        if to_shapes:
            write_shapes(scratch / out.name, shapes, predictions)
        else:
            (scratch / out.name).write_text(text, encoding="utf-8")
    click.echo(f"Wrote {len(rows)} predictions to {out}", err=True)
