"""One self-contained page about a fit. It loads nothing, runs only its own map, and all text in it is escaped."""

import base64
import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from svcqr_cvx.drawing.grounds import Grounds
from svcqr_cvx.inference.bands import has_bands, shown_bands
from svcqr_cvx.inference.diagnostics import diagnostics
from svcqr_cvx.report.cells import cell, html_facts, html_table, paragraphs
from svcqr_cvx.report.changes import changes_in_words
from svcqr_cvx.report.checking import check_warnings
from svcqr_cvx.report.findings import cautions, findings, target_of
from svcqr_cvx.report.pictures import pictures, small_png
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.report.web_map import data_url, map_data
from svcqr_cvx.results.quantiles import Fits

MAP = """<h2>Map</h2><noscript>The map needs JavaScript. The plots below show the same.</noscript>
<div class="controls"><label>Show <select id="effect"></select></label>
<label id="quantiles">at quantile <select id="quantile"></select></label>
<label id="marking"><input type="checkbox" id="marks" checked> Mark significance</label></div>
<div id="map" role="application" aria-label="Map of the chosen effect"></div>
<p id="reading" aria-live="polite"></p><div id="legend"></div>"""
NO_BANDS = "The map has no intervals. To get them, call bands() first, or give the command --bands."
MARKS = "The marks allow for testing many sites at once, at a false discovery rate of 5%."
FOLDED = ("deviations", "residuals", "effects")
"""Pictures that the map repeats."""


def report(
    fits: Fits,
    summary: Summary,
    warnings: Sequence[str] = (),
    drawn: Mapping[str, bytes] | None = None,
    grounds: Grounds | None = None,
) -> str:
    """``warnings`` are those that reading and fitting gave, and ``drawn`` the pictures if they are at hand."""
    grounds, (table, notes) = grounds or Grounds(fits.outlines), summary._shown()
    drawn, data = drawn or dict(pictures(fits, grounds)), map_data(fits, grounds)
    scripts = [_asset("leaflet/leaflet.js").partition("//# sourceMappingURL")[0], _asset("map.js")] if data else []
    allowed = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in scripts)
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'" + f"; script-src {allowed}" * bool(data)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"><title>{escape(summary.title)}</title>',
        f"<style>{_asset('leaflet/leaflet.css') * bool(data)}{_asset('page.css')}</style>",
        f"<h1>{escape(summary.title)}</h1>{_findings(fits, summary)}{_warnings(fits, summary, warnings)}",
        *([MAP, f'<p class="note">{escape(_band_note(fits))}</p>'] if data else []),
        f"<h2>Structure</h2>{html_table(table)}<div class='note'>{paragraphs(notes)}</div>",
        *(_picture(name, png, bool(data)) for name, png in drawn.items() if not (data and name == FOLDED[0])),
        f"<h2>The fit</h2>{html_facts({name: text for name, text in summary.facts.items() if name[:3] != 'Fit'})}",
        f"<h2>Diagnostics</h2>{_diagnostics(fits)}<h2>Certificate</h2>{_certificate(summary)}",
        *(
            [_embedded(data), f"<!-- Leaflet is included under this licence.\n{_asset('leaflet/LICENSE')}-->"]
            if data
            else []
        ),
        *(f"<script>{script}</script>" for script in scripts),
    ]
    return "\n".join(parts) + "</html>\n"


def _asset(name: str) -> str:
    return (files("svcqr_cvx.report") / "assets" / name).read_text(encoding="utf-8")


def _embedded(data: dict[str, Any]) -> str:
    """No text of the user's can end the element, since it holds no angle bracket."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" id="data">{text}</script>'


def _findings(fits: Fits, summary: Summary) -> str:
    parts = ['<h2>Findings</h2><div id="findings">']
    if changes := _items(changes_in_words(fits)):
        parts.append(f"<h3>From the median to the tails</h3><ul>{changes}</ul>")
    for fit in fits.each:
        ending = f" at {fit.quantile:g}" * fits.listed
        facts = {name.removesuffix(ending): text for name, text in summary.facts.items() if name.endswith(ending)}
        items = _items(findings(fit, _own_table(fits, summary, fit), facts, fits.schema.crs))
        lead = f"This is about {target_of(fit, fits.schema)}. An effect is its change for one more unit of a covariate."
        parts += [
            f"<h3>Quantile {fit.quantile:g}</h3>" * bool(fits.listed or changes),
            f"<p>{escape(lead)}</p><ul>{items}</ul>",
        ]
    covariates = summary.table[summary.table.index.get_level_values(-1) != fits.first.names[0]]
    if "std err" in covariates and (covariates["structure"] == "constant").any():
        parts.append('<p class="note">Ranges in brackets are 95% confidence intervals.</p>')
    return "".join(parts) + "</div>"


def _items(found: Iterable[tuple[str, str]]) -> str:
    return "".join(f"<li><strong>{escape(first)}</strong> {escape(rest)}</li>" for first, rest in found)


def _own_table(fits: Fits, summary: Summary, fit: Any) -> Any:
    return summary.table.loc[fit.quantile] if fits.listed else summary.table


def _warnings(fits: Fits, summary: Summary, given: Sequence[str]) -> str:
    each = {fit: f" at quantile {fit.quantile:g}" * fits.listed for fit in fits.each}
    own = [text for fit, at in each.items() for text in cautions(fit, _own_table(fits, summary, fit), at)]
    own += check_warnings(fits, given)
    items = "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys([*own, *given]))
    return f'<div class="warnings"><strong>Warnings</strong><ul>{items}</ul></div>' if items else ""


def _band_note(fits: Fits) -> str:
    if not any(fit.drawn for fit in fits.each):
        return ""
    return f"{MARKS} {shown_bands(fits.first).note}" if all(map(has_bands, fits.each)) else NO_BANDS


def _picture(name: str, png: bytes, has_map: bool) -> str:
    image = f'<div class="picture"><img alt="{name}" src="{data_url(small_png(png))}"></div>'
    if not (has_map and name in FOLDED):
        return f"<h2>{name.capitalize()}</h2>{image}"
    return f"<details{' open' * (name == 'effects')}><summary>{name.capitalize()}</summary>{image}</details>"


def _diagnostics(fits: Fits) -> str:
    each = {f" at {fit.quantile:g}" * fits.listed: diagnostics(fit) for fit in fits.each}
    return html_facts({name + at: cell(value, name) for at, own in each.items() for name, value in own.items()})


def _certificate(summary: Summary) -> str:
    certificate = summary.certificate
    proof = {
        "Objective": f"{certificate.objective:.10g}",
        "Lower bound on the optimum": f"{certificate.lower_bound:.10g}",
        "Relative gap": f"{certificate.relative_gap:.2e}",
        "Constraint violation": f"{certificate.violation:.2e}",
        "Tolerance": f"{certificate.tol:g}",
    }
    verdict = f'<p class="verdict{"" if certificate.certified else " failed"}">{escape(str(certificate))}</p>'
    limit = "A certificate proves that the objective was minimised. It does not say that the model suits the data."
    return f'{verdict}{html_facts(proof)}<p class="note">{limit}</p>'
