"""What one check found."""

from typing import Any, NamedTuple

LEVEL = 0.01
"""Of each test, as for the report's warning of Moran's I. At most six are made, so chance fails at most 6% of fits."""


class CheckOutcome(NamedTuple):
    """It holds only what a saved fit can.

    Attributes
    ----------
    value, p_value : the measure of the fault, and its test. A check that only measures has no p-value.
    is_large : whether the fault is large enough to matter. With many rows, tests also see those that are not.
    facts : what its words and its panel need
    """

    value: float
    p_value: float | None
    is_large: bool
    facts: dict[str, Any]

    def fails(self, n_fits: int = 1) -> bool:
        """The fits of several quantiles share the level."""
        return self.is_large and (self.p_value is None or self.p_value < LEVEL / n_fits)
