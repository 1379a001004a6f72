"""Finding the names of the columns among the first rows of a file."""

import re
from collections import Counter
from itertools import accumulate, islice, pairwise

from svcqr_cvx.io.cells import MISSING
from svcqr_cvx.io.decoding import Rows


def header_line(rows: Rows) -> int:
    """The first row that is as full as most are. A title has fewer cells, and a column of row names no heading."""
    first = dict(islice(rows.items(), 100))
    filled = {line: sum(map(bool, cells)) for line, cells in first.items()}
    usual = Counter(filled.values()).most_common(1)[0][0]
    lines = [
        line
        for line, cells in first.items()
        if filled[line] >= usual - (not cells[0]) and not cells[0].startswith("# ")
    ]
    return next((line for line in lines if filled[line] > 1), lines[0] if lines else min(rows))


def join_headers(rows: Rows, line: int, is_given: bool) -> tuple[int, list[str], list[str]]:
    """The last line of the header found or given at ``line``, each column's name, and a longer name for it.

    A header may have two rows, with a heading over several columns. A name is then the lower cell where that is enough
    to tell the column from the others, and otherwise both cells, which is also the longer name.
    """
    lower = line + 1 if not is_given and _continues(rows, line) else line
    own, above = rows[lower], rows.get(lower - 1, [])
    own, above = ([" ".join(cell.split()) for cell in cells] for cells in (own, (above + [""] * len(own))[: len(own)]))
    counts = Counter(filter(None, own))
    is_open = any(counts[cell] > 1 if cell else heading for cell, heading in zip(own, above, strict=True))
    has_headings = sum(map(bool, above)) > 1 and not any(map(_has_value, above)) and (is_open or not above[0])
    if lower == line and not has_headings:
        return line, own, own
    spread: list[str] = list(accumulate(above, _latest))
    cells = zip(own, above, spread, strict=True)
    both = [f"{over} {cell}".strip() if cell not in ("", over) else cell or top for cell, top, over in cells]
    return lower, [cell if counts[cell] == 1 else longer for cell, longer in zip(own, both, strict=True)], both


def _latest(last: str, heading: str) -> str:
    return heading or last


def _continues(rows: Rows, line: int) -> bool:
    """Whether this row repeats a heading or is repeated below, and the next has words where later ones have values."""
    top, below, later = rows[line], rows.get(line + 1), [rows[k] for k in range(line + 2, line + 7) if k in rows]
    if not below or any(map(_has_value, below)):
        return False
    pairs = (pair for row in later for pair in zip(row, below, strict=False))
    if not any(_has_value(cell) and word.lower() not in MISSING for cell, word in pairs):
        return False
    spans = any(cell and cell == after for cell, after in pairwise(top))
    return spans or any(
        cell and (under == cell or not (under or all(top))) for cell, under in zip(top, below, strict=False)
    )


def _has_value(cell: str) -> bool:
    """A number or a date. A year may well be a heading."""
    return bool(re.fullmatch(r"\W{0,2}\d[\d\W_eET]*", cell)) and not re.fullmatch(r"(19|20)\d\d", cell)
