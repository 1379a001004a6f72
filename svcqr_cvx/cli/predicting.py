"""From a saved fit and a file to predictions."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from svcqr_cvx.checks import free_name
from svcqr_cvx.cli.answers import Asked
from svcqr_cvx.cli.fitting import complete_rows, in_system, open_file
from svcqr_cvx.cli.grid import NEW_GROUP, Grid
from svcqr_cvx.estimators.loading import load
from svcqr_cvx.io.archive import FILE_NAME
from svcqr_cvx.io.files import check_new_file, new_file
from svcqr_cvx.io.geo import GEOMETRY_COLUMNS
from svcqr_cvx.io.reading import DataFile
from svcqr_cvx.io.record import LABELS
from svcqr_cvx.io.shape_writing import SUFFIXES, write_shapes
from svcqr_cvx.io.systems import system_of
from svcqr_cvx.io.writing import check_format, csv_text, write_table
from svcqr_cvx.results.outside import START
from svcqr_cvx.results.quantiles import Fits


class _Rows(NamedTuple):
    """The ``complete`` rows, and for all rows the ``first`` columns of the output and any ``shapes``."""

    complete: pd.DataFrame
    first: pd.DataFrame
    shapes: Any
    areas: pd.DataFrame | None = None


def predict_file(
    fit: Path, data: Path | None, out: Path | None, grid: int | None, at: Sequence[str], force: bool, **options: Any
) -> None:
    asked = Asked(**{field.name: options.pop(field.name) for field in fields(Asked)})
    if out:
        check_format(out)
        check_new_file(out, force, "--force")
        if out.exists() and any(own and own.exists() and out.samefile(own) for own in (data, fit, fit / FILE_NAME)):
            raise ValueError(f"--out would replace the input file {out}.")
    if (at and data) or (grid and (options["keep"] or asked.totals)) or (options["keep"] and asked.totals):
        raise click.UsageError("--at goes with --grid, and one of --keep and --totals goes with DATA.")
    estimator, suffix = load(fit), out.suffix.lower() if out else ""
    asked.check(estimator)
    needs_shapes = suffix in (".gpkg", ".geojson")
    if data:
        rows = _of_file(estimator._fits, data, asked, **options)
    else:
        cells = Grid.of(estimator._fits, grid or 0, at, options["crs"], with_trials=asked.coverage is not None)
        warnings.filterwarnings("ignore", f"{START}.*{re.escape(NEW_GROUP)}")
        rows = _Rows(cells.rows, cells.rows[cells.names], cells.cells() if needs_shapes else None)
    if needs_shapes and (rows.shapes is None or asked.totals):
        lacking = "totals have" if asked.totals else f"{data} has"
        raise ValueError(f"--out {out} is a file of shapes, but {lacking} none.")
    if out and not asked.totals:
        check_format(out, len(rows.first))

    if rows.areas is not None:
        found = table = asked.by_area(estimator, rows.complete, rows.areas)
    else:
        found = asked.by_row(estimator, rows.complete)
        table = rows.first.join(found.rename(columns=lambda name: free_name(name, rows.first.columns)))
    if out is None:
        click.echo(csv_text(table), nl=False)
        return
    with new_file(out, force, "--force") as scratch:
        if suffix in SUFFIXES and rows.shapes is not None and not asked.totals:
            write_shapes(scratch, rows.shapes, found)
        else:
            write_table(scratch, table)
    click.echo(f"Wrote {len(found)} {'totals' if asked.totals else 'predictions'} to {out}", err=True)


def _of_file(fits: Fits, data: Path, asked: Asked, keep: Sequence[str], crs: str | None, **dialect: Any) -> _Rows:
    file = open_file(data, dialect)
    if crs and not file.kind:
        click.echo(f"Warning: --crs is for shapes, and {data} has none. Its coordinates are not converted.", err=True)
    shapes, kept = in_system(file, crs) if file.kind else None, {name: file.as_written(name) for name in keep}
    frame, complete = _rows(fits, file, shapes, with_trials=asked.coverage is not None)
    first = pd.DataFrame({free_name("line", kept): frame.index.to_series(), **kept})
    if not asked.totals:
        return _Rows(complete, first, shapes)
    if len(complete) < len(frame):
        raise ValueError("A total would lack the rows that have no prediction. Complete them, or remove them.")
    weights = [asked.weights] if asked.weights else fits.schema.roles.get("trials", [])  # shares add up to successes
    return _Rows(complete, first, shapes, file.read([asked.totals, *weights], [asked.totals]))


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
