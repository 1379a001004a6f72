"""The option of the two local commands that writes their gradients."""

from pathlib import Path
from typing import Any

import click

gradients_option = click.option(
    "--gradients",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A CSV file for the gradient of each effect at each site. Needs --out.",
)


def fit_with_gradients(kind: Any, gradients: Path | None, **params: Any) -> int:
    """Fit as every command does, and then write the gradients of the saved fit if they were asked for."""
    from svcqr_cvx.cli.fitting import fit_file
    from svcqr_cvx.cli.output import OUTPUT
    from svcqr_cvx.io.files import check_new_file

    if gradients is None:
        return fit_file(kind, **params)
    out = params["out"]
    if not out:
        raise ValueError("--gradients needs --out, since they are read from the saved fit.")
    if params["degree"] == 0:
        raise ValueError("--gradients needs --degree 1. A local constant fit has none.")
    if gradients.resolve() in [path.resolve() for path in (params["data"], params["problem"]) if path]:
        raise ValueError(f"--gradients would replace {gradients}, which this command reads or writes.")
    if gradients.resolve() in [out.resolve(), *(out.resolve() / name for name in OUTPUT)]:
        raise ValueError(f"--gradients would replace {gradients}, which --out writes.")
    check_new_file(gradients, params["force"], "--force")
    status = fit_file(kind, **params)
    _write(out, gradients)
    return status


def _write(folder: Path, path: Path) -> None:
    import pandas as pd

    from svcqr_cvx.estimators.loading import load
    from svcqr_cvx.io.files import staged
    from svcqr_cvx.io.writing import csv_text

    estimator: Any = load(folder)
    ((axes, coords),) = estimator._fits.first.places.items()
    sites = axes.frame(coords)
    table = estimator.gradient_at(sites)
    table.columns = [f"{effect} along {axis}" + "".join(f" @{q:g}" for q in level) for *level, effect, axis in table]
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(csv_text(pd.concat([sites, table], axis=1)), encoding="utf-8")
    click.echo(f"Wrote {path}", err=True)
