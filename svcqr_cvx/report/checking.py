"""The account of a model's checks, and the part of it that goes into the report."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.console import printable
from svcqr_cvx.drawing.grounds import Grounds
from svcqr_cvx.drawing.panels import MOST_PANELS, Panel, draw_panels
from svcqr_cvx.inference.bearings import bearings
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.running import has_checks, outcomes
from svcqr_cvx.report.cells import cell, html_account, p_in_brackets, text_table
from svcqr_cvx.report.check_panels import panel_of
from svcqr_cvx.report.check_words import MEASURES, finding, influential_rows
from svcqr_cvx.report.findings import has_alike_neighbours
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits

NOTHING_FOUND = "No check found a fault."
NONE_MADE = "No check could be made: the rows are too few, the fit passes through them, or the loss is a custom one."
LINE_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class ModelCheck:
    """What :meth:`check` returns. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    title : str
        The name of the model, with its quantile or loss.
    table : DataFrame
        A row for each check that could be made, with its ``measure`` in words, the ``value`` of that, its ``p_value``
        if it is a test, and whether it ``warns``. For several quantiles, the quantile is the outer label of the rows.
    findings : tuple of str
        Each fault in words, with what to do about it. It is empty if none was found.
    panels : tuple
        What :meth:`plot` draws.
    """

    title: str
    table: pd.DataFrame
    findings: tuple[str, ...]
    panels: tuple[Panel, ...]

    def plot(self) -> Any:
        """Draw a panel for each check. Grey bands hold 95% of the points of a model that is right.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which its ``savefig`` writes to a file.

        Raises
        ------
        ValueError
            If no check could be made.
        """
        if not self.panels:
            raise ValueError(NONE_MADE)
        return draw_panels(self.title, self.panels)

    def _shown(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """The table as it is printed, and the notes that follow the findings."""
        table = self.table.rename(columns={"p_value": "p-value"})
        table["value"] = [f"{value:z,.2f}" for value in table["value"]]
        table["warns"] = np.where(table["warns"], "yes", "no")
        if table.empty:
            return table, (NONE_MADE,)
        notes = [] if self.findings else [NOTHING_FOUND]
        if left_out := [name for name in MEASURES if name not in table.index.get_level_values("check")]:
            notes.append(f"Not made for this fit: {', '.join(left_out)}.")
        return table, tuple(notes)

    def __repr__(self) -> str:
        table, notes = self._shown()
        lines = [*text_table(table), ""] if len(table) else []
        items = [textwrap.fill(f"- {text}", LINE_WIDTH, subsequent_indent="  ") for text in self.findings]
        return printable("\n".join([self.title, *lines, *items, *notes]))

    def _repr_html_(self) -> str:
        table, notes = self._shown()
        account = html_account(self.title, {}, table, (*self.findings, *notes))
        return account.replace("<th>effect</th>", "<th>check</th>", 1)


def check(fits: Fits, coords: Any = None, time: Any = None) -> ModelCheck:
    grounds, n_fits = Grounds(fits.outlines), len(fits.each)
    tables, panels, findings = [], [], list[str]()
    for fit in fits.each:
        found = outcomes(fit, coords, time)
        warns = {name: outcome.fails(n_fits) for name, outcome in found.items()}
        findings += [_finding(fits, fit, name, found[name]) for name in found if warns[name]]
        if caps := _caps(fit):
            found.setdefault("basis", CheckOutcome(np.nan, None, True, {}))
            findings += [] if warns.get("basis") else caps
            warns["basis"] = True
        tables.append(_table(found, warns))
        for name, outcome in found.items():
            if panel := panel_of(name, outcome.facts, fit, grounds):
                title = panel.title + f", τ = {fit.quantile:g}" * fits.listed + ": warning" * warns[name]
                panels.append((not warns[name], replace(panel, title=title, caption=_caption(name, outcome))))
    if len(panels) > MOST_PANELS:
        panels = sorted(panels, key=lambda pair: pair[0])[:MOST_PANELS]
    drawn = tuple(panel for _, panel in panels)
    return ModelCheck(f"Checks: {fits.title}", fits.stacked(tables, 0), tuple(dict.fromkeys(findings)), drawn)


def keep_checks(fits: Fits) -> None:
    """Make those that a saved fit needs, also for the median that its quantiles are built on."""
    for fit in fits.each:
        for part in filter(has_checks, (fit, *fit.stages[:1])):
            outcomes(part)


def check_warnings(fits: Fits, given: Sequence[str] = ()) -> Iterator[str]:
    """The findings that the rest of the report does not give. ``given`` are the warnings of the fit itself."""
    for fit in filter(has_checks, fits.each):
        for name, outcome in outcomes(fit).items():
            if outcome.fails(len(fits.each)) and not _is_told(fit, name, outcome, given):
                yield _finding(fits, fit, name, outcome)


def _is_told(fit: Fit, name: str, outcome: CheckOutcome, given: Sequence[str]) -> bool:
    if name == "space":
        return has_alike_neighbours(fit)
    if name == "basis":
        return any(cap.startswith(f"{outcome.facts['name']} ") for cap in _caps(fit))
    if name == "influence":
        named = {label for labels in bearings(fit).rests_on.values() for label in labels}
        return named.issuperset(influential_rows(outcome))
    if name == "overlap":
        told = " ".join(warning for warning in given if "collinear" in warning)
        return all(repr(term) in told for term in outcome.facts["involved"])
    return False


def _caps(fit: Fit) -> list[str]:
    """What the fit itself said of bases that it used up."""
    return [limit for limit in fit.limits if "basis functions" in limit]


def _finding(fits: Fits, fit: Fit, name: str, outcome: CheckOutcome) -> str:
    at = f"At quantile {fit.quantile:g}: " * (fits.listed and name != "overlap")
    return at + finding(name, outcome, fit)


def _table(found: dict[str, CheckOutcome], warns: dict[str, bool]) -> pd.DataFrame:
    columns = {
        "measure": np.array([MEASURES[name] for name in found], dtype=object),
        "value": np.array([outcome.value for outcome in found.values()], dtype=float),
        "p_value": np.array([outcome.p_value for outcome in found.values()], dtype=float),
        "warns": np.array([warns[name] for name in found], dtype=bool),
    }
    return pd.DataFrame(columns, pd.Index(list(found), name="check"))


def _caption(name: str, outcome: CheckOutcome) -> str:
    tested = "" if outcome.p_value is None else f" {p_in_brackets(outcome.p_value)}"
    return f"{MEASURES[name]}: {cell(round(outcome.value, 2))}{tested}"
