"""The three levels of a model in which an effect may be zero, constant or varying."""

from typing import NamedTuple

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_grid
from svcqr_cvx.tuning.settings import Settings


class Levels(NamedTuple):
    alpha: float
    smoothness: float
    alpha_constant: float


def given_grids(settings: Settings) -> list[Array | None]:
    """The values to try for each, or None for one that is left to the rule."""
    return [check_grid(name, getattr(settings, name)) for name in Levels._fields]
