"""One self-contained page about a fit. It loads nothing and runs nothing, and all text in it is escaped."""

import base64
from collections.abc import Mapping
from html import escape

import pandas as pd

from svcqr_cvx.report.summary import Summary

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2329; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: .15rem .8rem .15rem 0; text-align: right; vertical-align: top }
th:first-child, .facts td { text-align: left } .facts td { white-space: pre-wrap }
thead th { border-bottom: 1px solid #1d2329 } tbody th { font-weight: normal } .facts th { color: #59636e }
tr.varying { background: #fff3d6 } tr.zero { color: #7a848e } img { max-width: 100% }
.verdict { padding: .6rem .9rem; border-left: 4px solid #1a7f37; background: #eefaf0 }
.verdict.failed { border-color: #c62828; background: #fdeeee }
"""


def report(summary: Summary, diagnostics: pd.Series, pictures: Mapping[str, bytes]) -> str:
    """``pictures`` holds PNG images by their headings."""
    (table, notes), certificate = summary._shown(), summary.certificate
    proof = {
        "Objective": f"{certificate.objective:.10g}",
        "Lower bound on the optimum": f"{certificate.lower_bound:.10g}",
        "Relative gap": f"{certificate.relative_gap:.2e}",
        "Constraint violation": f"{certificate.violation:.2e}",
        "Tolerance": f"{certificate.tol:g}",
    }
    encoded = {escape(name): base64.b64encode(png).decode() for name, png in pictures.items()}
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>{escape(summary.title)}</title><style>{STYLE}</style><h1>{escape(summary.title)}</h1>",
        f'<p class="verdict{"" if certificate.certified else " failed"}">{escape(str(certificate))}</p>',
        _facts(summary.facts),
        f"<h2>Structure</h2>{_table(table)}",
        *(f"<p>{escape(note)}</p>" for note in notes),
        *(f'<h2>{name}</h2><img alt="{name}" src="data:image/png;base64,{data}">' for name, data in encoded.items()),
        f"<h2>Diagnostics</h2>{_facts({_cell(name): _cell(value) for name, value in diagnostics.items()})}",
        f"<h2>Certificate</h2>{_facts(proof)}</html>",
    ]
    return "\n".join(parts) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return " · ".join(map(_cell, value))
    return ("" if value != value else f"{value:z.4g}") if isinstance(value, float) else str(value)


def _facts(facts: Mapping[str, str]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in facts.items())
    return f'<table class="facts">{rows}</table>'


def _table(table: pd.DataFrame) -> str:
    head, rows = "".join(f"<th>{escape(str(name))}</th>" for name in ["effect", *table.columns]), []
    for name, row in table.iterrows():
        cells = "".join(f"<td>{escape(_cell(value))}</td>" for value in row)
        rows.append(f'<tr class="{escape(row["structure"])}"><th>{escape(_cell(name))}</th>{cells}</tr>')
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
