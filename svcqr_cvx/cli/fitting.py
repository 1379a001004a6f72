"""From a file to a fit."""

import json
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click
import pandas as pd
from joblib import parallel_config

from svcqr_cvx.checks import check_option, check_quantile, listing
from svcqr_cvx.cli.output import OUTPUT, UNCERTIFIED, Extras, as_json, is_output, output_folder, write_fit
from svcqr_cvx.cli.spare import spared
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.memory import check_draws
from svcqr_cvx.io.files import check_new_file
from svcqr_cvx.io.formula import names_in, parse_formula
from svcqr_cvx.io.reading import DataFile, Dialect
from svcqr_cvx.io.shape_writing import suffix_for
from svcqr_cvx.io.systems import DEGREES, contradicted, is_in_degrees, known_system, stretch_warning, system_of
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import GROUPING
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
    bands: bool | None,
    varying_only: bool,
    band_method: str | None,
    simultaneous: bool,
    n_boot: int | None,
    coverage: float | None,
    keep_draws: bool,
    scheduler: str | None,
    crs: str | None = None,
    **params: Any,
) -> int:
    """Fit ``kind(**params)`` to the complete rows of a file, report it, and return the exit status."""
    # Whatever can be refused is refused before the work.
    folder = out and output_folder(out, force)
    if problem:
        check_new_file(problem, force, "--force")
    if (problem and problem.exists() and problem.samefile(data)) or (out and is_output(data, out)):
        raise ValueError(f"The output would replace the input file {data}.")
    if problem and out and problem.name in OUTPUT and problem.resolve().parent == out.resolve():
        raise ValueError(f"--problem {problem} would replace a file of --out. Give it another name.")
    has_calls = bool(parse_formula(params["formula"], ["_"]).calls)
    check_option(
        "--errors", errors or "none", dict.fromkeys([*kind._method.errors, *["posterior"] * has_calls, "none"])
    )
    if coverage is not None:
        check_quantile(coverage, "--coverage")
    if n_boot is not None:
        check_draws(n_boot, "--n-boot")
    if simultaneous and band_method == "bootstrap":
        raise ValueError("--simultaneous needs --band-method posterior.")
    if crs and not is_in_degrees(crs) and params["lonlat"]:
        raise ValueError(f"--lonlat says that the coordinates are degrees, and --crs {crs} that they are not.")
    if keep_draws and not out:
        raise ValueError("--keep-draws needs --out, where the fit is saved.")
    if bands is False and (band_method or simultaneous):
        raise ValueError("--no-bands goes without --band-method and --simultaneous.")
    wants_json = params.pop("as_json")
    with _noting_warnings() as noted, _cluster(scheduler):
        file = open_file(data, params)
        shapes = shapes_to_fit(file, params, crs)
        estimator = kind(verbose=sys.stderr.isatty(), **params)
        frame = _used_columns(file, estimator, weights)
        frame = complete_rows(frame, "Dropped", shapes if params.get("coords", ()) is None else None, noted)
        system = _system_of_columns(frame, params.get("coords"), crs)
        estimator.fit(frame, sample_weight=weights)
        estimator._keep(estimator._fits.read_as(file.readings, system))
        with spared(estimator, out):
            summary = estimator.summary(errors, n_boot=n_boot)
            try:
                if keep_draws:
                    estimator.predict_bands(frame[:1])
                if coverage:
                    estimator.predict_interval(frame[:1], coverage)
                if (bands or band_method or simultaneous) and estimator._fits.first.places:
                    found = estimator.bands(n_boot=n_boot, method=band_method, simultaneous=simultaneous)
                    summary = replace(summary, notes=(*summary.notes, *filter(None, [found.note])))
            except NoInterval as reason:
                click.echo(f"Warning: {reason}", err=True)
            click.echo(json.dumps(as_json(estimator, summary), indent=2) if wants_json else summary)
            if folder:
                if shapes is not None:
                    estimator._keep(estimator._fits.drawn_on(shapes, shapes.index.get_indexer(frame.index)))
                noted = [text.replace(str(data), data.name) for text in noted]  # a report is shared
                own = None if shapes is None else (shapes, suffix_for(file.kind))
                extras = Extras(crs if params.get("coords") else None, varying_only, bands is None, noted, own)
                write_fit(estimator, summary, folder, extras)
    if problem:
        if not hasattr(estimator, "problem_"):
            raise ValueError("Separate fits at several quantiles are no one problem. Give one quantile with --problem.")
        save_problem(estimator.problem_, problem, estimator.solution_, overwrite=force)
    return 0 if estimator.certificate_.certified else UNCERTIFIED


def _used_columns(file: DataFile, estimator: CertifiedRegressor, weights: str | None) -> pd.DataFrame:
    """The columns that the model reads, under the names that the user gave them."""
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
    groups = [roles[role] for role in GROUPING if roles.get(role)]
    valued = {*response.columns, *formula.valued, *(Counter(named) - Counter(groups))}
    frame = file.read([*response.columns, *formula.columns, *named], {*formula.labelled, *groups} - valued)
    # A column that the formula only takes away need not be readable or complete.
    return frame.assign(**{name: 0.0 for name in formula.removed if name not in frame})


def shapes_to_fit(file: DataFile, params: dict[str, Any], crs: str | None) -> Any:
    """The file's, if the method has coordinates. Without ``--coords`` they stand for those, and ``params`` says so."""
    if "coords" not in params:
        return None
    params["coords"], shapes = params["coords"] or None, file.shapes
    if params["coords"]:
        return shapes
    if shapes is None:
        raise click.UsageError(f"Missing option '--coords': {file.path} has no shapes to take the coordinates from.")
    shapes = in_system(file, crs or (DEGREES if params["lonlat"] and not system_of(shapes.crs) else None))
    if params["lonlat"] and not shapes.crs.is_geographic:
        raise ValueError(f"--lonlat says that the coordinates are degrees, but {file.path} is in {shapes.crs.name}.")
    return shapes


def in_system(file: DataFile, crs: str | None) -> Any:
    """The file's shapes, with the system that the user states for them."""
    if not crs:
        return file.shapes
    if own := contradicted(file.shapes.crs, crs):
        raise ValueError(f"{file.path} says that it is in {own.name}, and --crs that it is in {crs}.")
    return file.shapes if system_of(file.shapes.crs) else file.shapes.set_crs(crs, allow_override=True)


def _system_of_columns(frame: pd.DataFrame, coords: Sequence[str] | None, crs: str | None) -> str | None:
    """The well-known text of the one that the user states for coordinates in columns."""
    if not (crs and coords and len(coords) > 1):
        return None
    if doubt := stretch_warning(crs, Table(frame).numbers(coords[:2])):
        warnings.warn(doubt, stacklevel=2)
    return str(known_system(crs).to_wkt())


def complete_rows(frame: pd.DataFrame, verb: str, shapes: Any = None, noted: list[str] | None = None) -> pd.DataFrame:
    """The rows with no missing value, with their ``shapes`` if any. The user is told how many others there were."""
    missing = frame.isna()
    if shapes is not None:
        missing[shapes.active_geometry_name] = shapes.geometry.isna() | shapes.geometry.is_empty
        frame = shapes[[shapes.active_geometry_name]].join(frame)
    incomplete, columns = missing.any(axis=1), listing(missing.columns[missing.any()])
    if incomplete.all():
        raise ValueError(f"Every row has a missing value in {columns}.")
    if incomplete.any():
        click.echo(text := f"{verb} {incomplete.sum()} of {len(frame)} rows for missing values in {columns}.", err=True)
        if noted is not None:
            noted.append(text)
    return frame[~incomplete]


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """They are still shown at once."""
    noted, show = list[str](), warnings.showwarning

    def note(message: Any, *details: Any, **more: Any) -> None:
        noted.append(str(message))
        show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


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
