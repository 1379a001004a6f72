"""From a fit to the files of its output folder, or to JSON."""

import contextlib
import io
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.local.base import LocalRegressor
from svcqr_cvx.estimators.local.report import local_report
from svcqr_cvx.estimators.placed import PlacedRegressor
from svcqr_cvx.inference.bands import has_bands
from svcqr_cvx.inference.errors import default_errors
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.io.archive import FILE_NAME
from svcqr_cvx.io.files import staged
from svcqr_cvx.io.writing import csv_text
from svcqr_cvx.report.html import report
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.report.tables import added_table, local_table

UNCERTIFIED = 3
PICTURES = {
    "selection": "selection",
    "effect": "effects",
    "deviation": "deviations",
    "residual": "residuals",
    "coefficient": "coefficients",
    "path": "path",
    "tuning": "tuning",
    "quantile": "quantiles",
}
"""The file stem for each kind of plot."""
TEXTS = ["summary.txt", "report.html", "coefficients.csv", "local_effects.csv", "local_effects.geojson", "tuning.csv"]
TEXTS += ["local_report.csv", "quantile_tests.csv", "curves_and_groups.csv"]
OUTPUT = [FILE_NAME, *TEXTS, *(f"{stem}.png" for stem in PICTURES.values())]
CHOSEN = ("alpha", "smoothness", "alpha_constant", "bandwidth", "n_neighbors", "neighbor_fraction")


def is_output(path: Path, folder: Path) -> bool:
    return any((folder / name).exists() and (folder / name).samefile(path) for name in OUTPUT)


def write_fit(estimator: CertifiedRegressor, summary: Summary, folder: Path, crs: str | None = None) -> None:
    pictures = dict(_pictures(estimator))
    texts = {f"{stem}.csv": csv_text(table) for stem, table in _tables(estimator, summary)} | {
        "summary.txt": f"{summary._text()}\n"
    }
    texts["report.html"] = report(
        summary, estimator.diagnostics(), {stem.capitalize(): png for stem, png in pictures.items()}
    )
    if isinstance(estimator, PlacedRegressor) and len(estimator._fits.schema.roles["coords"]) > 1:
        texts["local_effects.geojson"] = estimator.to_geojson(crs)
    # What an earlier fit left must not pass for part of this one.
    with staged(folder, OUTPUT if (folder / FILE_NAME).exists() else ()) as scratch:
        estimator.save(scratch / FILE_NAME)
        for name, text in texts.items():
            (scratch / name).write_text(text, encoding="utf-8")
        for stem, png in pictures.items():
            (scratch / f"{stem}.png").write_bytes(png)
        names = sorted(file.name for file in scratch.iterdir())
    click.echo(f"Wrote {', '.join(names)} to {folder}", err=True)


def _tables(estimator: CertifiedRegressor, summary: Summary) -> Iterator[tuple[str, pd.DataFrame]]:
    fits = estimator._fits
    yield "coefficients", summary.table.rename_axis([*summary.table.index.names[:-1], "effect"])
    searches = [pd.concat(fit.searches) if fit.searches else None for fit in fits.each]
    found = {"local_effects": list(map(local_table, fits.each)), "tuning": searches}
    found["curves_and_groups"] = list(map(added_table, fits.each))
    with contextlib.suppress(NoInterval):
        if isinstance(estimator, LocalRegressor):
            found["local_report"] = [local_report(fit).table for fit in fits.each]
    with contextlib.suppress(NoInterval):
        if len(fits.each) > 1 and "std err" in summary.table and default_errors(fits.first, True) != "bootstrap":
            yield "quantile_tests", estimator.quantile_tests().rename_axis("effect")
    for stem, tables in found.items():
        if all(table is not None for table in tables):
            table = fits.stacked(tables, 0)
            yield stem, table.droplevel(1) if fits.listed else table


def _pictures(estimator: CertifiedRegressor) -> Iterator[tuple[str, bytes]]:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    first = estimator._fits.first
    kinds = [kind for kind in first.method.plots if kind != "path" or first.cv_results is not None]
    kinds += ["effect"] * bool(first.added and "effect" not in kinds)
    kinds += ["quantile"] * (len(estimator._fits.each) > 1)
    for kind in kinds + ["tuning"] * all(fit.tuning_panels() for fit in estimator._fits.each):
        figure, stream = estimator.plot(kind, bands=has_bands(first) and kind != "quantile"), io.BytesIO()
        figure.savefig(stream, format="png", dpi=110)
        plt.close(figure)
        yield PICTURES[kind], stream.getvalue()


def as_json(estimator: CertifiedRegressor, summary: Summary) -> dict[str, Any]:
    certificate = estimator.certificate_
    shared = {"solver": estimator.solver_, "certificate": {**asdict(certificate), "certified": certificate.certified}}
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
    if added := fit._fits.first.details.get("added"):
        chosen["curves_and_groups"] = added
    if "P(varies)" in table:
        chosen["variation_p_values"] = table["P(varies)"].dropna().to_dict()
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
