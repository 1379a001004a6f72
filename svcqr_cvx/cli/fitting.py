"""From a file to a fit."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click
import pandas as pd
from joblib import parallel_config

from svcqr_cvx.checks import check_option, check_quantile, listing
from svcqr_cvx.cli.output import UNCERTIFIED, as_json, is_output, write_fit
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.io.files import check_new_file, check_new_folder
from svcqr_cvx.io.formula import names_in, parse_formula
from svcqr_cvx.io.geo import is_in_degrees
from svcqr_cvx.io.reading import DataFile, Dialect
from svcqr_cvx.verifying import save_problem


def open_file(path: Path, params: dict[str, Any]) -> DataFile:
    """Takes the options that describe the file out of ``params``."""
    return DataFile(path, Dialect(**{field.name: params.pop(field.name) for field in fields(Dialect)}))


def fit_file(
    kind: type[CertifiedRegressor],
    data: Path,
    weights: str | None,
    out: Path | None,
    problem: Path | None,
    force: bool,
    errors: str | None,
    bands: bool,
    band_method: str | None,
    simultaneous: bool,
    n_boot: int | None,
    coverage: float | None,
    scheduler: str | None,
    crs: str | None = None,
    **params: Any,
) -> int:
    """Fit ``kind(**params)`` to the complete rows of a file, report it, and return the exit status."""
    # Whatever can be refused is refused before the work.
    if out:
        check_new_folder(out, force, "--force")
    if problem:
        check_new_file(problem, force, "--force")
    if (problem and problem.exists() and problem.samefile(data)) or (out and is_output(data, out)):
        raise ValueError(f"The output would replace the input file {data}.")
    has_calls = bool(parse_formula(params["formula"], ["_"]).calls)
    check_option(
        "--errors", errors or "none", dict.fromkeys([*kind._method.errors, *["posterior"] * has_calls, "none"])
    )
    if coverage is not None:
        check_quantile(coverage, "--coverage")
    if simultaneous and band_method == "bootstrap":
        raise ValueError("--simultaneous needs --band-method posterior.")
    if crs and not is_in_degrees(crs) and params["lonlat"]:
        raise ValueError(f"--lonlat says that the coordinates are degrees, and --crs {crs} that they are not.")
    wants_json, file = params.pop("as_json"), open_file(data, params)
    estimator = kind(verbose=sys.stderr.isatty(), **params)
    frame = _used_columns(file, estimator, weights)
    with _cluster(scheduler):
        estimator.fit(frame, sample_weight=weights)
        summary = estimator.summary(errors, n_boot=n_boot)
        try:
            if coverage:
                estimator.predict_interval(frame[:1], coverage)
            if (bands or band_method or simultaneous) and estimator._fits.first.places:
                found = estimator.bands(n_boot=n_boot, method=band_method, simultaneous=simultaneous)
                summary = replace(summary, notes=(*summary.notes, *filter(None, [found.note])))
        except NoInterval as reason:
            click.echo(f"Warning: {reason}", err=True)
    click.echo(json.dumps(as_json(estimator, summary), indent=2) if wants_json else summary)
    if out:
        write_fit(estimator, summary, out, crs)
    if problem:
        if not hasattr(estimator, "problem_"):
            raise ValueError("Separate fits at several quantiles are no one problem. Give one quantile with --problem.")
        save_problem(estimator.problem_, problem, estimator.solution_, overwrite=force)
    return 0 if estimator.certificate_.certified else UNCERTIFIED


def _used_columns(file: DataFile, estimator: CertifiedRegressor, weights: str | None) -> pd.DataFrame:
    """The complete rows of the columns that the model reads, under the names that the user gave them."""
    roles = {argument: getattr(estimator, argument) for argument in (*estimator._roles, "cluster", "trials")}
    named = [
        name for value in (*roles.values(), weights) if value for name in ([value] if isinstance(value, str) else value)
    ]
    response = parse_formula(str(estimator.formula), ["_"]).response
    assert response is not None
    # The user's own spelling stands for a column throughout, so that a dot and a minus see the same name.
    spellings = dict[int, str]()
    for name in names_in(str(estimator.formula)):
        if (other := spellings.setdefault(file.find(name), name)) != name:
            raise ValueError(f"The formula spells one column both as {other!r} and as {name!r}.")
    taken = {file.find(name) for name in (*named, *response.columns)}
    others = [spellings.get(position, name) for position, name in file.columns.items() if position not in taken]
    formula = parse_formula(str(estimator.formula), others)
    labels = formula.labelled
    frame = file.read(
        [*response.columns, *formula.columns, *named], {*labels, roles.get("subject", ""), roles["cluster"]}
    )
    # A column that the formula only takes away need not be readable or complete.
    return complete_rows(frame, "Dropped").assign(**{name: 0.0 for name in formula.removed if name not in frame})


def complete_rows(frame: pd.DataFrame, verb: str) -> pd.DataFrame:
    """The rows with no missing value. The user is told how many others there were."""
    missing = frame.isna()
    incomplete, columns = missing.any(axis=1), listing(missing.columns[missing.any()])
    if incomplete.all():
        raise ValueError(f"Every row has a missing value in {columns}.")
    if incomplete.any():
        click.echo(f"{verb} {incomplete.sum()} of {len(frame)} rows for missing values in {columns}.", err=True)
    return frame[~incomplete]


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install svcqr-cvx with the extra 'dask'.") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError):
        raise ValueError(f"No Dask scheduler answers at {address}.") from None
    with client, parallel_config(backend="dask"):
        yield
