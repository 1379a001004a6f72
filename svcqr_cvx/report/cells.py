"""Numbers and tables as they are shown to people, in text and in HTML."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def cell(value: object, heading: object = "", digits: int = 4) -> str:
    """The ``heading`` tells whether it is a p-value."""
    if isinstance(value, tuple):
        return " · ".join(map(cell, value))
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return ""
    if str(heading).startswith(("P>", "P(")) or "p-value" in str(heading):
        return p_value(value)
    return f"{value:,.0f}" if 10**digits <= abs(round(value, 0)) < 1e12 else f"{value:z.{digits}g}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [[cell(*pair) for pair in zip(row, table.columns, strict=True)] for row in table.itertuples(index=False)]


def text_table(table: pd.DataFrame) -> list[str]:
    """Its lines, with two spaces between columns. An outer label is given only where it changes."""
    labels = table.index.to_frame().map(cell)
    for level in range(labels.shape[1] - 1):
        labels.iloc[:, level] = labels.iloc[:, level].where(labels.iloc[:, level] != labels.iloc[:, level].shift(), "")
    rows = [[*own, *cells] for own, cells in zip(labels.to_numpy().tolist(), _cells(table), strict=True)]
    rows.insert(0, [""] * labels.shape[1] + list(map(str, table.columns)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'<' if k < labels.shape[1] else '>'}{width}" for k, width in enumerate(widths)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]


def html_table(table: pd.DataFrame, corner: str = "effect") -> str:
    """A row's class is its structure, if the table has that column."""
    head, rows = "".join(f"<th>{escape(str(name))}</th>" for name in [corner, *table.columns]), []
    for name, kind, cells in zip(table.index, table.get("structure", [""] * len(table)), _cells(table), strict=True):
        own = "".join(f"<td>{escape(text)}</td>" for text in cells)
        rows.append(f'<tr class="{escape(kind)}"><th>{escape(cell(name))}</th>{own}</tr>')
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"


def html_facts(facts: Mapping[str, str]) -> str:
    left = 'style="text-align: left; white-space: pre-wrap"'
    rows = (f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>" for name, text in facts.items())
    return f'<table class="facts">{"".join(rows)}</table>'


def html_account(title: str, facts: Mapping[str, str], table: pd.DataFrame, notes: tuple[str, ...]) -> str:
    """For a notebook, whose own style it takes. Its MathJax is told to leave users' dollar signs alone."""
    parts = [f"<p><strong>{escape(title)}</strong></p>", html_facts(facts), html_table(table)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}{paragraphs(notes)}</div>'


def paragraphs(texts: tuple[str, ...]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def p_in_brackets(p: float) -> str:
    """For a sentence."""
    return f"(p {'' if p < 0.001 else '= '}{p_value(p)})".replace("<", "< ")
