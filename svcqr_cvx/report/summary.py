"""The printed account of a fit."""

from dataclasses import dataclass

import pandas as pd

from svcqr_cvx.model.solution import Certificate

MOST_ZEROS = 12
"""More zero effects than this are counted and not listed."""


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Prints as text. ``table`` holds the effects, one to a row; a cell that does not apply to its row is empty."""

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
        width, (shown, notes) = max(map(len, self.facts), default=0), self._shown()
        facts = [
            f"{name:<{width}}  {value}".replace("\n", "\n" + " " * (width + 2)) for name, value in self.facts.items()
        ]
        table = shown.to_string(float_format=lambda value: f"{value:z.4g}", na_rep="", index_names=False)
        rows = [row.rstrip() for row in table.splitlines()]
        return "\n".join([self.title, *facts, "", *rows, "", *notes, f"Certificate: {self.certificate}"])
