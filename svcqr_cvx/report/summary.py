"""The printed account of a fit."""

from dataclasses import dataclass

import pandas as pd

from svcqr_cvx.model.solution import Certificate


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Prints as text. ``table`` holds the effects, one to a row."""

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    certificate: Certificate
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        table = self.table.to_string(float_format=lambda value: f"{value:.4g}", na_rep="", index_names=False)
        rows = [row.rstrip() for row in table.splitlines()]
        return "\n".join([self.title, *facts, "", *rows, "", *self.notes, f"Certificate: {self.certificate}"])
