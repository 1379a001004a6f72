"""The levels of a multiscale fit, as users see and give them, and as the variances of the working model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from svcqr_cvx.checks import check_count, check_number, check_option, listing
from svcqr_cvx.inference.mixed.working import Part

Levels = dict[str, Any]
"""By effect: "zero", or the numbers of its surface and its detail. A constant effect has no entry."""
SURFACE_KEYS = ("surface", "reach", "order", "n_basis")


def checked(given: Any, names: tuple[str, ...]) -> Levels:
    if not isinstance(given, Mapping):
        raise ValueError(f"levels must be a dict by effect, such as the levels_ of a fit; got {given!r:.60}.")
    levels: Levels = {}
    for name, own in given.items():
        check_option("A key of levels", name, names)
        if isinstance(own, str) and own == "zero" and name != names[0]:
            levels[name] = own
            continue
        if not isinstance(own, Mapping) or "surface" not in own:
            keys = listing([*SURFACE_KEYS[1:], "detail"])
            raise ValueError(
                f"levels[{name!r}] must be a dict with 'surface' and any of {keys}, or for a covariate 'zero'."
            )
        levels[name] = {}
        for key, value in own.items():
            label = f"levels[{name!r}][{check_option(f'A key of levels[{name!r}]', key, [*SURFACE_KEYS, 'detail'])!r}]"
            levels[name][key] = (
                check_count(label, value) if key == "n_basis" else check_number(label, value, positive=True)
            )
    return {name: levels[name] for name in names if name in levels}


def of_part(part: Part, unit: float) -> dict[str, Any]:
    """``unit`` is the level that stands for a variance of 1."""
    variance, reach, order = np.exp(part.shape).tolist()
    levels = {"surface": unit / variance, "reach": reach, "order": order, "n_basis": part.size}
    return levels | ({"detail": float(unit / part.detail)} if part.detail else {})


def into_part(levels: Mapping[str, Any], part: Part, unit: float) -> None:
    """The inverse of :func:`of_part`."""
    part.size, part.detail = levels["n_basis"], unit / levels["detail"] if "detail" in levels else 0.0
    part.shape = np.log([unit / levels["surface"], levels["reach"], levels["order"]])
