"""From a file to a fit, and from a fit to its output."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import pandas as pd

from svcqr_cvx.checks import listing
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.io.archive import FILE_NAME
from svcqr_cvx.io.files import check_new_folder, staged
from svcqr_cvx.io.reading import read_table
from svcqr_cvx.io.table import Table, as_numbers

UNCERTIFIED = 3


def fit_file(
    kind: type[CertifiedRegressor],
    data: Path,
    weights: str | None,
    out: Path | None,
    force: bool,
    as_json: bool,
    **params: Any,
) -> int:
    """Fit ``kind(**params)`` to the complete rows of a file, report it, and return the exit status."""
    if out:
        check_new_folder(out, force, "--force")
    estimator, frame = kind(verbose=sys.stderr.isatty(), **params), read_table(data)
    weight_column = Table(frame).resolve("--weights", weights) if weights else []
    roles, formula = estimator._layout(Table(frame.drop(columns=weight_column)))
    used = [*formula.columns, *(formula.response.columns if formula.response else []), *weight_column]
    frame = complete_rows(frame, used + [name for names in roles.values() for name in names], "Dropped")
    sample_weight = as_numbers(frame[weights]) if weights else None
    estimator.fit(frame.drop(columns=weight_column), sample_weight=sample_weight)
    click.echo(json.dumps(_as_json(estimator), indent=2) if as_json else estimator.summary())
    if out:
        write_fit(estimator, out)
    return 0 if estimator.certificate_.certified else UNCERTIFIED


def complete_rows(frame: pd.DataFrame, used: list[str], verb: str) -> pd.DataFrame:
    """The rows with no missing value in a used column. The user is told how many others there were."""
    missing = frame[Table(frame).resolve("The model", dict.fromkeys(used))].isna()
    incomplete, columns = missing.any(axis=1), listing(missing.columns[missing.any()])
    if incomplete.all():
        raise ValueError(f"Every row has a missing value in {columns}.")
    if incomplete.any():
        click.echo(f"{verb} {incomplete.sum()} of {len(frame)} rows for missing values in {columns}.", err=True)
    return frame[~incomplete]


def write_fit(estimator: CertifiedRegressor, folder: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    with staged(folder) as scratch:
        estimator.save(scratch / FILE_NAME)
        (scratch / "summary.txt").write_text(f"{estimator.summary()}\n", encoding="utf-8")
        for stem, table in estimator._tables().items():
            table.to_csv(scratch / f"{stem}.csv", index=table.index.name is not None)
        for stem, figure in estimator._figures().items():
            figure.savefig(scratch / f"{stem}.png", dpi=130)
            plt.close(figure)
        names = sorted(file.name for file in scratch.iterdir())
    click.echo(f"Wrote {', '.join(names)} to {folder}", err=True)


def _as_json(estimator: CertifiedRegressor) -> dict[str, Any]:
    names, certificate = estimator.structure_.index, estimator.certificate_
    chosen = [name for name in ("alpha", "smoothness", "bandwidth") if hasattr(estimator, f"{name}_")]
    return {
        "intercept": estimator.intercept_,
        "coefficients": dict(zip(names, estimator.coef_.tolist(), strict=True)),
        "structure": estimator.structure_.to_dict(),
        **{name: value for name in chosen if isinstance(value := getattr(estimator, f"{name}_"), float)},
        "solver": estimator.solver_,
        "certificate": {**asdict(certificate), "certified": certificate.certified},
    }
