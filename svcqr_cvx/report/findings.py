"""What a fit found, and what to beware of, in plain sentences."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.geometry.variogram import half_distance
from svcqr_cvx.inference.bands import has_bands
from svcqr_cvx.inference.bearings import bearings
from svcqr_cvx.inference.calibration import share_warning
from svcqr_cvx.inference.checking.blocks import WEAK_CORRELATION
from svcqr_cvx.inference.checking.outcome import LEVEL
from svcqr_cvx.inference.diagnostics import diagnostics
from svcqr_cvx.inference.errors import caveat_of, standard_errors
from svcqr_cvx.io.systems import kilometres_in
from svcqr_cvx.io.training import Schema
from svcqr_cvx.mixed import SIGNIFICANCE
from svcqr_cvx.report.cells import cell, in_words, p_in_brackets
from svcqr_cvx.report.marks import BandOf, drawn_bands
from svcqr_cvx.report.shapes import formula_to_try, shape_notes, verdicts
from svcqr_cvx.results.fit import VERDICTS, Fit
from svcqr_cvx.results.solved import unbounded_note

MOST_NAMED, MOST_VARYING = 8, 20


def target_of(fit: Fit, schema: Schema) -> str:
    """What an effect changes."""
    offsets = " + ".join(factor.text for factor in schema.offsets)
    return _fitted(
        fit, schema.response.text if schema.response else "the response"
    ) + f", less the offset {offsets}" * bool(offsets)


def _fitted(fit: Fit, response: str) -> str:
    if (link := getattr(fit.loss, "link", None)) in ("log", "logit"):
        return f"the logarithm of the expected {response}" if link == "log" else f"the log odds of {response}"
    if (quantile := getattr(fit.loss, "quantile", None)) is None:
        return f"the {'mean' if fit.loss.built_in else 'fitted value'} of {response}"
    return f"the {'median' if quantile == 0.5 else f'{quantile:g} quantile'} of {response}"


def findings(fit: Fit, table: pd.DataFrame, facts: Mapping[str, str], crs: str | None) -> Iterator[tuple[str, str]]:
    """Each is a statement and its details. ``table`` and ``facts`` are those of this quantile's summary."""
    alone = [function.name for function in fit.standalone]
    effects = fit.shown_effects(fit.places) if fit.places else None
    varying = [name for name in fit.drawn if name not in alone and effects is not None and name in effects]
    varying = [name for name in varying if name in fit.varying or name not in fit.names]
    band_of, moves, judged = drawn_bands(fit, "", fit.places), bearings(fit).moves, verdicts(fit)
    varying.sort(key=lambda name: -moves.get(name, 0.0))
    for name in varying[:MOST_VARYING]:
        assert effects is not None
        row = table.loc[name] if name in table.index else pd.Series()
        is_doubted = name in judged and not judged[name].is_beyond
        statement, details = _varying(fit, name, effects[name].to_numpy(), row, crs, band_of, is_doubted)
        verdict = judged[name].sentence if name in judged else ""
        size = (
            f"Its variation moves the fit by {cell(moves[name], digits=2)} at a typical row." if name in moves else ""
        )
        yield statement, " ".join(filter(None, [verdict, size, details]))
    if rest := varying[MOST_VARYING:]:
        yield f"{len(rest):,} more effects vary:", f"{some_of(rest)}."
    if advice := formula_to_try(fit):
        yield "Some of this variation may be only the shape of an effect.", advice
    if fit.places and not varying and not alone:
        yield "No effect was found to vary.", ""
    for name in (name for name in alone if name in facts):
        yield f"{name}:", f"{facts[name]}."
    covariates = table.drop(index=fit.names[0], errors="ignore")
    constant = covariates[covariates["structure"] == "constant"]
    is_tested = constant.get("P(varies)", constant["coef"] * np.nan).notna()
    plain = "Effects that are constant:" if fit.places else "Effects:"
    if "P(varies)" in constant:
        plain = "Effects that were held constant, without a test:"
    for words, rows in (("Effects that showed no variation:", constant[is_tested]), (plain, constant[~is_tested])):
        if len(rows):
            clearest = rows.sort_values("P>|t|", kind="stable") if "P>|t|" in rows else rows
            yield words, f"{some_of([_constant(name, row) for name, row in clearest.iterrows()], '; ')}."
    if zero := covariates.index[covariates["structure"] == "zero"].tolist():
        yield "No effect was found for", f"{some_of(zero)}. A small one may have been missed."
    yield from _handfuls(fit, table)


def finding_notes(fit: Fit, table: pd.DataFrame) -> Iterator[str]:
    """What the summary's table does not say of the findings."""
    moves = bearings(fit).moves
    if len(moves) > 1:
        ranked = [
            f"{name} {cell(moves[name], digits=2)}" for name in sorted(moves, key=moves.__getitem__, reverse=True)
        ]
        yield f"In the response's units, variation moves a typical row's fit by: {some_of(ranked, where='')}."
    yield from shape_notes(fit)
    yield from (" ".join(words) for words in _handfuls(fit, table))


def _handfuls(fit: Fit, table: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Unless a test gave it its class, a constant effect that cannot be told from zero is no finding."""
    alone, rests_on = {function.name for function in fit.standalone}, bearings(fit).rests_on
    p_values = {} if VERDICTS in fit.details else table.get("P>|t|", {})
    names = [name for name in rests_on if name in fit.drawn or not p_values.get(name, 0) > SIGNIFICANCE]
    for name in names[:MOST_NAMED]:
        subject = name if name in alone else f"The {'variation' if name in fit.drawn else 'effect'} of {name}"
        rows = f"row{'s' * (len(rests_on[name]) > 1)} {in_words(rests_on[name])}"
        yield f"{subject} rests on a handful of rows.", f"Most of its evidence is in {rows}."
    if rest := names[MOST_NAMED:]:
        yield f"{len(rest):,} more effects rest on a handful of rows:", f"{some_of(rest, where='')}."


def _varying(
    fit: Fit, name: str, values: Any, row: pd.Series, crs: str | None, band_of: BandOf, is_doubted: bool
) -> tuple[str, str]:
    functions = [function for function in fit.functions if function.column == name]
    own = list(dict.fromkeys(axis for function in functions for axis in function.basis.axes.names))
    over = row.get("varies over") or ("space" if fit.sites is not None else " and ".join(own))
    low, high = (cell(float(end), digits=3) for end in np.quantile(values, [0.05, 0.95]))
    if functions and not functions[0].by and name != fit.names[0]:
        return f"The fit changes with {over}.", f"What it adds lies between {low} and {high} at nine points in ten."
    subject = f"The effect of {name}"
    if name == fit.names[0]:
        at = "the covariates' means" if fit.has_typical_intercept else "zero covariates"
        subject = "The intercept" + f", taken at {at}," * (len(fit.names) > 1)
    tested = "" if pd.isna(p := row.get("P(varies)")) else f" {p_in_brackets(p)}"
    points, mean = "sites" if over == "space" else "points", cell(fit.global_value(name), digits=3)
    details = [f"Its global value is {mean}, and it lies between {low} and {high} at nine {points} in ten."]
    scale = row.get("scale", np.nan)
    if fit.sites is not None and "scale" not in row and len(values) == len(fit.sites):
        scale = half_distance(fit.sites, values[:, None])[0]
    if fit.sites is not None and np.isfinite(scale):
        kilometres, unit = 1.0 if fit.sites.lonlat else kilometres_in(crs, fit.sites.coords), "units of the coordinates"
        if kilometres:
            scale, unit = (scale * kilometres, "km") if scale * kilometres >= 1 else (1000 * scale * kilometres, "m")
        details.append(f"Its values are alike over distances of about {_roughly(scale)} {unit}.")
    if np.isfinite(span := row.get("time scale", np.nan)):
        unit = "days" if fit.axes[1].dates else "units of time"
        details.append(f"Its values are alike over spans of about {_roughly(span)} {unit}.")
    if "selection" in fit.method.plots and not values.all():
        details.append(f"It was selected at {_share(np.mean(values != 0))} of the sites, and is zero at the rest.")
    if has_bands(fit) and (band := band_of(name)) and band.differs is not None:
        sides = {"above": values > fit.global_value(name), "below": values < fit.global_value(name)}
        shares = {side: np.mean(band.differs & flags) for side, flags in sides.items()}
        clear = [
            f"{side} its global value at {_share(share)} of the {points}" for side, share in shares.items() if share
        ]
        unclear = f"The data do not show at which {points} it differs from its global value."
        details.append(f"It is clearly {', and '.join(clear)}." if clear else unclear)
    return f"{subject} {'seems to vary' if is_doubted else 'varies'} over {over}{tested}.", " ".join(details)


def _constant(name: Any, row: pd.Series) -> str:
    value = cell(float(row["coef"]), digits=3)
    ends = [cell(float(row[key]), digits=3) for key in row.index if key[0] == "[" or key[-1] == "]"]
    if not (ends and all(ends)):
        return f"{name}, {value}"
    refit = f"refitted {cell(float(row['refit']), digits=3)}, " if "refit" in row else ""
    return f"{name}, {value} ({refit}from {ends[0]} to {ends[1]})"


def some_of(names: list[str], separator: str = ", ", where: str = " in the table") -> str:
    more = [f"and {len(names) - MOST_NAMED:,} more{where}"] * (len(names) > MOST_NAMED)
    return separator.join([*names[:MOST_NAMED], *more])


def _roughly(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"


def _share(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def has_alike_neighbours(fit: Fit) -> bool:
    measures = diagnostics(fit)
    return measures.get("p-value of Moran's I", 1) < LEVEL and measures["Moran's I"] > WEAK_CORRELATION


def cautions(fit: Fit, table: pd.DataFrame, at: str) -> Iterator[str]:
    """Those that the fit itself gives reason for. ``at`` names its quantile, if there are several."""
    if not fit.certificate.certified:
        yield f"The fit is not certified, so it may be far from the optimum. {fit.certificate.reason or ''}".strip()
    yield from fit.limits
    yield from filter(None, [share_warning(fit)])
    if unbounded := fit.details.get("unbounded"):
        yield unbounded_note(unbounded)
    if note := fit.details.get("note"):
        yield note
    with contextlib.suppress(NoInterval):
        if "std err" in table and (errors := standard_errors(fit)) and (caveat := caveat_of(errors, fit)):
            yield caveat
    if has_alike_neighbours(fit):
        value = diagnostics(fit)["Moran's I"]
        yield (
            f"Neighbouring residuals are alike (Moran's I is {value:.2f}{at}). The model misses some pattern in "
            "space, so its intervals may be too narrow."
        )
    if fit.sites is not None and fit.varying and "P(varies)" not in table:
        yield (
            "No test chose which effects vary, and a map of noise shows patterns too. "
            "Check them with variation_tests(), or fit the multiscale model."
        )
