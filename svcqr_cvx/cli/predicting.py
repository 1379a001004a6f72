"""From a saved fit and a file to predictions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

from svcqr_cvx.checks import free_name
from svcqr_cvx.cli.fitting import complete_rows, in_system, open_file
from svcqr_cvx.estimators.loading import load
from svcqr_cvx.inference.conformal import has_interval
from svcqr_cvx.io.archive import FILE_NAME
from svcqr_cvx.io.files import check_new_file, new_file
from svcqr_cvx.io.geo import GEOMETRY_COLUMNS
from svcqr_cvx.io.reading import DataFile
from svcqr_cvx.io.record import LABELS
from svcqr_cvx.io.shape_writing import write_shapes
from svcqr_cvx.io.systems import system_of
from svcqr_cvx.io.writing import check_format, csv_text, write_table
from svcqr_cvx.results.quantiles import Fits


def predict_file(
    fit: Path,
    data: Path,
    out: Path | None,
    keep: Sequence[str],
    coverage: float | None,
    link: bool,
    crs: str | None,
    force: bool,
    dialect: dict[str, Any],
) -> None:
    if out:
        check_format(out)
        check_new_file(out, force, "--force")
        if out.exists() and any(given.exists() and out.samefile(given) for given in (data, fit, fit / FILE_NAME)):
            raise ValueError(f"--out would replace the input file {out}.")
    estimator, file = load(fit), open_file(data, dialect)
    fits = estimator._fits
    if coverage is not None and not any(has_interval(each.stages[0], coverage) for each in fits.each):
        raise ValueError(f"The fit has no interval of that coverage. Fit it again with --coverage {coverage:g}.")
    if link and coverage is not None:
        raise ValueError("--link goes without --coverage: an interval is that of the response.")
    to_shapes = out is not None and out.suffix.lower() in (".gpkg", ".geojson", *[".parquet"] * bool(file.kind))
    if to_shapes and not file.kind:
        raise ValueError(f"--out {out} is a file of shapes, but {data} has none.")
    if crs and not file.kind:
        click.echo(f"Warning: --crs is for shapes, and {data} has none. Its coordinates are not converted.", err=True)
    shapes, kept = in_system(file, crs) if file.kind else None, {name: file.as_written(name) for name in keep}
    frame, rows = _rows(fits, file, shapes, with_trials=coverage is not None)
    if out:
        check_format(out, len(frame))

    names = [f"quantile {each.quantile:g}" for each in fits.each] if fits.listed else ["prediction"]
    predictions = pd.DataFrame(estimator.predict(rows, link=link), rows.index, names)
    if coverage is not None:
        predictions[["lower", "upper"]] = estimator.predict_interval(rows, coverage)
    columns = {free_name("line", kept): frame.index.to_series(), **kept}
    table = pd.DataFrame(columns).join(predictions.rename(columns=lambda name: free_name(name, kept)))
    if out is None:
        click.echo(csv_text(table), nl=False)
        return
    with new_file(out, force, "--force") as scratch:
        if to_shapes:
            write_shapes(scratch, shapes, predictions)
        else:
            write_table(scratch, table)
    click.echo(f"Wrote {len(rows)} predictions to {out}", err=True)


def _rows(fits: Fits, file: DataFile, shapes: Any, with_trials: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """All of the file's, read as the fit's were, and those that are complete."""
    schema = fits.schema
    names = [*schema.columns_to_predict, *(schema.roles.get("trials", ()) if with_trials else ())]
    on_shapes = any(name in GEOMETRY_COLUMNS and name not in file.names for name in names)
    if on_shapes and shapes is None:
        raise ValueError(f"The fit's coordinates came from shapes, but {file.path} has none.")
    if on_shapes and system_of(schema.crs) and not system_of(shapes.crs):
        raise ValueError(f"{file.path} does not state its coordinate system, and the fit had one. Give it with --crs.")
    names = [name for name in names if not (on_shapes and name in GEOMETRY_COLUMNS)]
    levels = _known_labels(fits)
    texts = {name for name, own in schema.record.readings.items() if own.kind == LABELS}
    plain, computed = _valued(fits)
    labels = ({*levels} - computed | texts) - plain
    frame = file.read(names if schema.has_names else file.names, labels, levels, schema.record.readings)
    return frame, complete_rows(frame, "No prediction for", shapes if on_shapes else None)


def _known_labels(fits: Fits) -> dict[str, list[str]]:
    """By column. Those of pairs, as in re(a:b), are taken apart."""
    levels = dict[str, list[str]]()
    for factor, labels in fits.labels.items():
        pieces = [label.split(":") for label in labels] if factor.crossed else [[label] for label in labels]
        for k, part in enumerate(parts := factor.crossed or [factor]):
            if not part.computed:
                own = (piece[k] for piece in pieces if len(piece) == len(parts))
                levels[part.text] = list(dict.fromkeys([*levels.get(part.text, ()), *own]))
    return levels


def _valued(fits: Fits) -> tuple[set[str], set[str]]:
    """The columns whose numbers or dates the fit takes as they are, and those in its expressions."""
    factors = [*fits.schema.encoder.factors, *fits.schema.offsets]
    factors += [factor for axes in fits.first.axes if axes.covariate is None for factor in axes.factors]
    labelled, plain, computed = fits.labels, set[str](), set[str]()
    for factor in factors:
        for part in factor.crossed or [factor]:
            if part.computed or factor not in labelled:
                (computed if part.computed else plain).update(part.columns)
    return plain, computed
