"""From a fit to the files of its output folder, or to JSON."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from svcqr_cvx.cli.folder import Folder
from svcqr_cvx.drawing.grounds import Grounds
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.local.base import LocalRegressor
from svcqr_cvx.estimators.local.gradients import gradient_table
from svcqr_cvx.estimators.local.report import local_report
from svcqr_cvx.estimators.placed import PlacedRegressor
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.bands import has_bands
from svcqr_cvx.inference.errors import default_errors
from svcqr_cvx.io.archive import FILE_NAME
from svcqr_cvx.io.files import scratch_in
from svcqr_cvx.io.shape_writing import SUFFIXES, write_shapes
from svcqr_cvx.io.writing import csv_text
from svcqr_cvx.report.html import report
from svcqr_cvx.report.pictures import PICTURES, pictures
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.report.tables import effects_by_row, local_table, standalone_table
from svcqr_cvx.results.fit import FORMULA, TERM_FACTS

UNCERTIFIED = 3
TEXTS = ["summary.txt", "report.html", "coefficients.csv", "local_effects.csv", "local_effects.geojson", "tuning.csv"]
TEXTS += ["local_report.csv", "quantile_tests.csv", "curves_and_groups.csv", "local_gradients.csv"]
SHAPES = "effects_on_shapes"
OUTPUT = [FILE_NAME, *TEXTS, *(f"{stem}.png" for stem in PICTURES.values()), *(SHAPES + s for s in SUFFIXES)]
MOST_ROWS_UNASKED = 100_000
"""Bands take about as long as the fit, so a larger one gets them only on request."""
CHOSEN = ("alpha", "smoothness", "alpha_constant", "bandwidth", "n_neighbors", "neighbor_fraction")


def is_output(path: Path, folder: Path) -> bool:
    return any((folder / name).exists() and (folder / name).samefile(path) for name in OUTPUT)


class Extras(NamedTuple):
    """``warnings`` go into the report. ``shapes`` has the input's GeoDataFrame, and the suffix to write it with."""

    crs: str | None = None
    varying_only: bool = False
    bands_for_maps: bool = True
    warnings: Sequence[str] = ()
    shapes: tuple[Any, str] | None = None


def output_folder(path: Path, force: bool) -> Folder:
    """Whatever can be refused is refused before the work."""
    folder = Folder(path, force, OUTPUT)
    folder.check()
    return folder


def write_fit(estimator: CertifiedRegressor, summary: Summary, folder: Folder, extras: Extras) -> None:
    import matplotlib

    matplotlib.use("agg")
    fits, grounds = estimator._fits, Grounds(estimator._fits.outlines)
    with scratch_in(folder.path) as scratch:
        (scratch / "summary.txt").write_text(f"{summary._text()}\n", encoding="utf-8")
        for stem, table in _tables(estimator, summary, extras.varying_only):
            (scratch / f"{stem}.csv").write_text(csv_text(table), encoding="utf-8")
        if isinstance(estimator, PlacedRegressor) and len(fits.schema.roles["coords"]) > 1:
            with _sparing_the_rest("The GeoJSON", path := scratch / "local_effects.geojson"):
                path.write_text(estimator.to_geojson(extras.crs, varying_only=extras.varying_only), encoding="utf-8")
        if extras.shapes:
            with _sparing_the_rest("The effects on the shapes", path := scratch / (SHAPES + extras.shapes[1])):
                write_shapes(path, extras.shapes[0], effects_by_row(fits, extras.varying_only))
        if extras.bands_for_maps:  # after the tables, which have them only on request
            _add_bands(estimator)
        with _sparing_the_rest("The plots and the report", path := scratch / "report.html"):
            for stem, png in (drawn := dict(pictures(fits, grounds))).items():
                (scratch / f"{stem}.png").write_bytes(png)
            path.write_text(report(fits, summary, extras.warnings, drawn, grounds), encoding="utf-8")
        estimator.save(scratch / FILE_NAME)
        names = folder.take(scratch)
    start = ". Start with report.html." * ("report.html" in names)
    click.echo(f"Wrote {', '.join(names)} to {folder.path}{start}", err=True)


@contextlib.contextmanager
def _sparing_the_rest(what: str, unfinished: Path) -> Iterator[None]:
    """A fault in one of these must not cost the user the other files. A failing disk still stops all."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        click.echo(f"Warning: {what} could not be written ({error}). The rest is.", err=True)
        unfinished.unlink(missing_ok=True)


def _add_bands(estimator: CertifiedRegressor) -> None:
    first = estimator._fits.first
    if first.sites is None or has_bands(first) or first.n_rows > MOST_ROWS_UNASKED:
        return
    if first.n_rows > 5000:
        click.echo("Working out the intervals for the maps. --no-bands skips this.", err=True)
    try:
        estimator.bands(method="posterior")
    except NoInterval as reason:
        click.echo(f"Warning: {reason}", err=True)


def _tables(estimator: CertifiedRegressor, summary: Summary, varying_only: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    fits = estimator._fits
    yield "coefficients", summary.table.rename_axis([*summary.table.index.names[:-1], "effect"])
    searches = [pd.concat(fit.searches) if fit.searches else None for fit in fits.each]
    found = {"local_effects": [local_table(fit, varying_only) for fit in fits.each], "tuning": searches}
    found["curves_and_groups"] = list(map(standalone_table, fits.each))
    if isinstance(estimator, LocalRegressor) and fits.first.details["windows"]["degree"]:
        found["local_gradients"] = list(map(gradient_table, fits.each))
    with contextlib.suppress(NoInterval):
        if isinstance(estimator, LocalRegressor):
            found["local_report"] = [local_report(fit).table for fit in fits.each]
    with contextlib.suppress(NoInterval):
        has_several = len(fits.each) > 1 or fits.staged
        if has_several and "std err" in summary.table and default_errors(fits.first, True) != "bootstrap":
            yield "quantile_tests", estimator.quantile_tests().rename_axis("effect")
    for stem, tables in found.items():
        if all(table is not None for table in tables):
            table = fits.stacked(tables, 0)
            yield stem, table.droplevel(1) if fits.listed else table


def as_json(estimator: CertifiedRegressor, summary: Summary) -> dict[str, Any]:
    certificate = estimator.certificate_
    proof = {**asdict(certificate), "certified": certificate.certified}
    shared = {"solver": estimator.solver_, "converged": estimator.converged_, "certificate": proof}
    if not estimator._fits.listed:
        return _quantile_json(estimator, summary.table) | {"notes": list(summary.notes)} | shared
    parts = [
        {"quantile": part.quantile} | _quantile_json(part, summary.table.loc[part.quantile])
        for part in estimator.estimators_
    ]
    return {"quantiles": parts, "notes": list(summary.notes)} | shared


def _quantile_json(fit: CertifiedRegressor, table: pd.DataFrame) -> dict[str, Any]:
    chosen = {name: value for name in CHOSEN if np.isscalar(value := vars(fit).get(f"{name}_"))}
    if hasattr(fit, "levels_"):
        chosen["levels"] = fit.levels_
    if getattr(fit, "time", None) is not None and hasattr(fit, "varies_over_"):
        chosen["varies_over"] = fit.varies_over_.to_dict()
    if facts := fit._fits.first.details.get(TERM_FACTS):
        chosen["curves_and_groups"] = facts
    if "P(varies)" in table:
        chosen["variation_p_values"] = table["P(varies)"].dropna().to_dict()
    if "P(beyond shape)" in table:
        chosen["beyond_shape_p_values"] = table["P(beyond shape)"].dropna().to_dict()
    if formula := fit._fits.first.details.get(FORMULA):
        chosen["formula"] = formula
    errors = {}
    if "std err" in table:
        last = table.columns.get_loc("std err") + 4
        known = table.iloc[:, last - 4 : last].set_axis(["std_error", "p_value", "lower", "upper"], axis=1)
        errors = known.assign(estimate=table.get("refit", table["coef"])).dropna().to_dict("index")
    return {
        "intercept": fit.intercept_,
        "coefficients": dict(zip(fit.structure_.index, fit.coef_.tolist(), strict=True)),
        "structure": fit.structure_.to_dict(),
        "errors": errors,
        "diagnostics": fit.diagnostics().to_dict(),
        **chosen,
    }
