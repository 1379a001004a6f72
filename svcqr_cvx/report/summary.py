"""The printed account of a fit."""

from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from svcqr_cvx.checks import listing
from svcqr_cvx.console import in_plain_symbols, printable
from svcqr_cvx.evidence.errors import Errors
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.calibration import share_warning
from svcqr_cvx.inference.diagnostics import diagnostics
from svcqr_cvx.inference.errors import caveat_of, standard_errors
from svcqr_cvx.inference.variation import BEYOND_SHAPE
from svcqr_cvx.io.systems import kilometres_in
from svcqr_cvx.model.solution import Certificate
from svcqr_cvx.report.cells import cell, html_account, in_words, text_table
from svcqr_cvx.report.changes import changes_in_words
from svcqr_cvx.report.findings import finding_notes
from svcqr_cvx.results.fit import FORMULA, TERM_FACTS, Fit
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.results.solved import unbounded_note
from svcqr_cvx.terms.estimates import FittedFunction

MOST_ZEROS = 12
"""More zero effects than this are counted and not listed."""
REFIT_NOTE = (
    "They belong to 'refit', the selected model without its selection penalty, and take the selection as given."
)
STAGES_NOTE = (
    "A quantile is the median plus a departure that was fitted to held-out residuals. It is meant for new rows "
    "like the fit's own, so fewer of those may lie beyond it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The account of a fit that :meth:`summary` returns. It prints as text, and shows as tables in a notebook.

    Attributes
    ----------
    title : str
        The name of the model, with its quantile or loss.
    facts : dict of str
        The rows, the tuning, the solver and the measures of fit.
    table : DataFrame
        The effects, one to a row, at full precision. A cell that does not apply to its row is NaN.
    certificate : Certificate
        How far the fit can be from its optimum.
    notes : tuple of str
        How the standard errors were made, and what limits them.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    certificate: Certificate
    notes: tuple[str, ...] = ()

    def _shown(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """The rows worth printing, and the notes that go with them."""
        zero = self.table["structure"] == "zero"
        if zero.sum() <= MOST_ZEROS:
            return self.table, self.notes
        return self.table[~zero], (f"{zero.sum():,} more effects are zero.", *self.notes)

    def __repr__(self) -> str:
        return printable(self._text())

    def _text(self) -> str:
        """A model's mathematics is spelt out, so that the text can be written in a Windows code page too."""
        width, (shown, notes) = max(map(len, self.facts), default=0), self._shown()
        values = {
            name: in_plain_symbols(text) if name.startswith("Model") else text for name, text in self.facts.items()
        }
        facts = [f"{name:<{width}}  {text}".replace("\n", "\n" + " " * (width + 2)) for name, text in values.items()]
        return "\n".join([self.title, *facts, "", *text_table(shown), "", *notes, f"Certificate: {self.certificate}"])

    def _repr_html_(self) -> str:
        shown, notes = self._shown()
        return html_account(self.title, self.facts, shown, (*notes, f"Certificate: {self.certificate}"))


def summarise(fits: Fits, errors: str | None, confidence: float, n_boot: int | None) -> Summary:
    found = [_with_ground_unit(_summary(fit, errors, confidence, n_boot), fits) for fit in fits.each]
    told = tuple(" ".join(filter(None, words)) for words in changes_in_words(fits)) if errors != "none" else ()
    if not fits.listed:
        return replace(found[0], notes=(*told, *finding_notes(fits.first, found[0].table), *found[0].notes))
    facts = {name: text for name, text in found[0].facts.items() if name in ("Formula", "Rows", "Solver")}
    for fit, summary in zip(fits.each, found, strict=True):
        facts |= {f"{name} at {fit.quantile:g}": text for name, text in summary.facts.items() if name not in facts}
    how = "fitted jointly without crossing" if fits.first.method.joins_quantiles else "fitted separately"
    title = f"{fits.title}, {'built on the median' if fits.staged else how}"
    quantiles = dict[str, list[str]]()
    for fit, summary in zip(fits.each, found, strict=True):
        for note in finding_notes(fit, summary.table):
            quantiles.setdefault(note, []).append(f"{fit.quantile:g}")
    told += tuple(f"At {in_words(own)}: {note}" for note, own in quantiles.items())
    notes = (*told, *dict.fromkeys(note for summary in found for note in summary.notes))
    table = fits.stacked([summary.table for summary in found], 0)
    return replace(found[0], title=title, facts=facts, table=table, certificate=fits.certificate, notes=notes)


def _with_ground_unit(summary: Summary, fits: Fits) -> Summary:
    sites = fits.first.sites
    if "scale" not in summary.table or not sites or not (kilometres := kilometres_in(fits.schema.crs, sites.coords)):
        return summary
    note = f"One unit of the coordinates is {1000 * kilometres:,.3g} m on the ground."
    return summary if abs(1000 * kilometres - 1) < 0.005 else replace(summary, notes=(*summary.notes, note))


def _summary(fit: Fit, errors: str | None, confidence: float, n_boot: int | None) -> Summary:
    table = pd.DataFrame({"structure": list(fit.structure), "coef": fit.coef}, index=list(fit.names))
    own, columns, notes = fit.method.describe(fit)
    try:
        found = standard_errors(fit, errors, n_boot)
    except NoInterval as reason:
        found, notes = None, (*notes, f"No standard errors: {reason}.")
    if found:
        names = ["refit", "std err", "P>|t|", f"[{(1 - confidence) / 2:g}", f"{(1 + confidence) / 2:g}]"]
        table = table.join(
            found.table(fit.names, confidence).set_axis(names, axis=1).iloc[:, 0 if found.refitted else 1 :]
        )
        notes = (*notes, f"Standard errors: {found.method}.", *[REFIT_NOTE] * found.refitted)
        notes += tuple(filter(None, [caveat_of(found, fit), _lacking(fit, found)]))
    facts = {"Formula": fit.details[FORMULA]} if FORMULA in fit.details else {}
    facts |= {"Rows": f"{fit.n_rows:,}"} | own
    facts |= {function.name: _term_fact(fit, function) for function in fit.standalone}
    notes = (*notes, *[STAGES_NOTE] * (len(fit.stages) > 1), *fit.limits, *filter(None, [share_warning(fit)]))
    if unbounded := fit.details.get("unbounded"):
        notes = (*notes, unbounded_note(unbounded))
    if (results := fit.cv_results) is not None:
        best = results[results["chosen"]].iloc[0]
        score = f"held-out loss {best['loss']:.4g}" if "loss" in best else f"criterion {best['criterion']:.4g}"
        facts["Tuning"] = f"{score}, chosen among {len(results)} candidates"
    facts["Solver"] = f"{fit.solver}, {fit.n_iter} iterations"
    facts["Fit"] = ", ".join(f"{name} {cell(value, name, 3)}" for name, value in diagnostics(fit).items())
    table = (table if columns is None else table.join(columns)).iloc[int(not fit.has_intercept) :]
    return Summary(fit.title, facts, table, fit.certificate, notes)


def _term_fact(fit: Fit, function: FittedFunction) -> str:
    words, found = [cast(Any, function.basis).describe(function.coefs)], fit.details[TERM_FACTS][function.name]
    if "std" in found:
        words.append(f"standard deviation {found['std']:.3g}")
    if "df" in found:
        words.append(f"{found['df']:.1f} degrees of freedom")
    return ", ".join(words)


def _lacking(fit: Fit, found: Errors) -> str | None:
    told, shown = fit.details.get("removed", ()), set(found.positions.tolist())
    names = [
        name for j, name in enumerate(fit.names) if j not in shown and fit.structure[j] != "zero" and name not in told
    ]
    names = [name for name in names if name != fit.names[0] or (fit.has_intercept and not told)]
    names = [name for name in names if name not in fit.details.get("unbounded", ())]
    return f"There is no error for {listing(names)}: the data do not separate it from other effects." if names else None


def penalties_fact(fit: Fit) -> dict[str, str]:
    return {"Penalties": ", ".join(f"{name} {level:.4g}" for name, level in fit.levels.items())}


def spread_columns(fit: Fit) -> pd.DataFrame | None:
    """The range of each varying effect over the fit's places."""
    if not fit.varying:
        return None
    return fit.effects(fit.places)[fit.varying].quantile([0.05, 0.5, 0.95]).T.set_axis(["5%", "50%", "95%"], axis=1)


def variation_column(tests: Any) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The p-values of the tests that chose a fit's structure, if any did, and the note that explains them."""
    if not isinstance(tests, dict) or not len(tests["effects"]):
        return pd.DataFrame(), ()
    note = "P(varies) is the p-value of the test that the effect is the same everywhere."
    columns = {"P(varies)": tests["p_value"]}
    if BEYOND_SHAPE in tests:
        columns["P(beyond shape)"] = tests[BEYOND_SHAPE]
        note += " P(beyond shape) is the same once covariates may act through curves and products."
    return pd.DataFrame(columns, pd.Index(tests["effects"], dtype=object)), (note,)
