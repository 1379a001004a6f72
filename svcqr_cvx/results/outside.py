"""What a fit has seen, and the one check of new rows against it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import listing, warn_user
from svcqr_cvx.geometry.interpolation import nearness
from svcqr_cvx.geometry.sites import Sites, embed
from svcqr_cvx.geometry.spectra import map_extent
from svcqr_cvx.io.matching import by_meaning, labelled, meaning
from svcqr_cvx.io.record import LABELS, Reading, Record, Span, readings_of, usual_values
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Axes, Places, Schema
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.terms.bases import Basis, FieldBasis

START = "Outside the data:"
"""Of every such warning, so that one filter can silence them."""


def with_record(fits: Fits) -> Fits:
    """Of fits that still have their rows."""
    data = fits.first.source.data
    readings = readings_of(data.table, fits.schema.columns_to_predict)
    usual = usual_values(data.table, fits.schema.columns_to_predict)
    record = Record(readings, spans_of(fits.first, data.places), _ranges(data.covariates), usual)
    return replace(fits, schema=replace(fits.schema, record=record))


def spans_of(fit: Fit, places: Places) -> dict[str, Span]:
    """Those of these places, on each axis that has ends."""
    ended = ended_axes(fit)
    return {axes.names[k]: Span.of(points[:, k]) for axes, points in places.items() for k in ended.get(axes, ())}


def ended_axes(fit: Fit) -> dict[Axes, list[int]]:
    """The positions of those beyond whose ends the fit's functions stay as they are there."""
    ended = {axes: list(range(len(axes.factors))) for axes in fit.places if not axes.labels}
    ended |= {basis.axes: [] for basis in _bases(fit)}
    for basis in _bases(fit):
        ended[basis.axes] = sorted({*ended[basis.axes], *basis.ended})
    coordinates = {name for axes, sites in maps_of(fit).items() for name in axes.names[: sites.coords.shape[1]]}
    idle = set(ended) - {basis.axes for basis in _bases(fit)}
    return {
        axes: [k for k in own if axes not in idle or axes.names[k] not in coordinates] for axes, own in ended.items()
    }


def warn_of_outsiders(fits: Fits, table: Table, places: Places, covariates: Matrix | None = None) -> None:
    """``places`` and ``covariates`` are those of the rows of the ``table``."""
    if not len(table):
        return
    fit, schema = max(fits.each, key=lambda fit: len(_bases(fit))), fits.schema
    beyond = dict(_beyond_ends(fit, schema.record, places))
    found = [*_far_sites(fit, places), *beyond.values(), *_new_groups(table, places)]
    if covariates is not None:
        found += [own for name, own in _remote_covariates(schema, covariates) if name not in beyond]
    for is_outside, what, consequence in found:
        rows = f"{is_outside.sum():,} of {len(table):,} rows"
        first = table.labels[is_outside][:1].tolist()[0]
        warn_user(f"{START} {rows} {what}. The first is row {first}. {consequence}")
    for message in _merged_codes(fits, table):
        warn_user(message)


Finding = tuple[Array, str, str]
"""Marks some rows, says what they have, and what follows from it."""


def _bases(fit: Fit) -> list[Basis]:
    return list(dict.fromkeys(filter(None, [fit.canvas, *(function.basis for function in fit.functions)])))


def maps_of(fit: Fit) -> dict[Axes, Sites]:
    """The sites on each set of coordinates. A time may follow those among the axes."""
    maps = dict[tuple[str, ...], tuple[Axes, Sites]]()
    for basis in _bases(fit):
        if isinstance(basis, FieldBasis) and 0 not in basis.ended:
            names = tuple(basis.axes.names[: basis.coords.shape[1]])
            if names not in maps:
                maps[names] = basis.axes, basis.sites
    return dict(maps.values())


def _far_sites(fit: Fit, places: Places) -> Iterator[Finding]:
    """Far is where a surface begins to fade."""
    for axes, sites in maps_of(fit).items():
        if axes not in places:
            continue
        coords = places[axes][:, : sites.coords.shape[1]]
        if not (is_far := nearness(sites, coords, map_extent(sites)) < 1).any():
            continue
        farthest = sites.distance(sites.tree.query(embed(coords[is_far], sites.lonlat))[0]).max()
        unit = "km" if sites.lonlat else "units of the coordinates"
        hint = " Are the coordinates in the same units, order and system as the fit's?" * bool(is_far.mean() > 0.5)
        what = f"lie far from every site of the fit, by up to {farthest:,.3g} {unit}"
        yield is_far, what, f"The fit knows nothing of how effects vary there.{hint}"


def _beyond_ends(fit: Fit, record: Record, places: Places) -> Iterator[tuple[str, Finding]]:
    spans = record.spans
    if record.ranges is None:  # an earlier release's fit knows only where it is drawn
        spans = spans_of(fit, {axes: own for view in fit.views.values() for axes, own in view.items()} | fit.places)
    done = set[str]()
    for axes, positions in ended_axes(fit).items():
        for k in positions if axes in places else ():
            if (name := axes.names[k]) in done or name not in spans:
                continue
            done.add(name)
            if (is_outside := spans[name].is_outside(places[axes][:, k])).any():
                what = f"have {name!r} beyond the fit's range, {_range_in_words(axes.part(k), *spans[name][:2])}"
                yield name, (is_outside, what, "Whatever changes with it is held at its value at the nearer end.")


def _remote_covariates(schema: Schema, covariates: Matrix) -> Iterator[tuple[str, Finding]]:
    """A straight line is meant to go on for a while. Remote is further outside than the range is wide."""
    if schema.record.ranges is None:
        return
    (low, high), (own_low, own_high) = schema.record.ranges, _ranges(covariates)
    lowest, highest = 2 * low - high, 2 * high - low
    for j in np.flatnonzero(((own_low < lowest) | (own_high > highest)) & (high > low))[:5]:
        values, covariate = dense(covariates[:, [j]])[:, 0], schema.encoder.covariates[j]
        factor, *others = (factor for factor, _ in covariate.parts)
        axes = Axes((factor,), not others and factor in schema.encoder.dates)
        what = f"have {covariate.name!r} far beyond the fit's range, {_range_in_words(axes, low[j], high[j])}"
        yield covariate.name, ((values < lowest[j]) | (values > highest[j]), what, "Is it in the same units?")


def _new_groups(table: Table, places: Places) -> Iterator[Finding]:
    for axes, points in {axes.part(0): points for axes, points in places.items() if axes.labels}.items():
        if (is_new := points[:, 0] < 0).any():
            labels = labelled(axes.factors[0].values(table)[is_new])[1]
            what = f"have a new {axes.names[0]!r}, such as {labels[0]!r}"
            yield is_new, what, "They are predicted at the groups' mean."


def _merged_codes(fits: Fits, table: Table) -> Iterator[str]:
    """Codes such as 250.1 and 250.10 cannot be told apart once they have been made numbers."""
    for factor, labels in fits.labels.items():
        is_text = fits.schema.record.readings.get(factor.text, Reading()).kind == LABELS
        if is_text and factor.text in table.names and (column := table.column(factor.text)).dtype.kind in "iuf":
            alike, given = by_meaning(labels), labelled(column.dropna())[1]
            if twins := next((own for label in given if len(own := alike.get(meaning(label), ())) > 1), None):
                codes = listing(labels[k] for k in twins)
                yield f"The column {factor.text!r} holds numbers, which cannot tell {codes} apart. Give it as text."


def _ranges(covariates: Matrix) -> Array:
    if not covariates.shape[1]:
        return np.empty((2, 0))
    return np.array([dense(end).ravel() for end in (covariates.min(axis=0), covariates.max(axis=0))])


def _range_in_words(axes: Axes, low: float, high: float) -> str:
    ends: pd.Series = axes.frame(np.array([[low], [high]])).iloc[:, 0]
    return " to ".join(ends.astype(str) if axes.dates else ends.map("{:.6g}".format))
