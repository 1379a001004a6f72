"""The levels of a multiscale fit, as users see and give them, and as the variances of the working model."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from svcqr_cvx.checks import check_count, check_number, check_option, listing
from svcqr_cvx.inference.mixed.domain import INTERACTION, SPACE, TIME
from svcqr_cvx.inference.mixed.parts import Part

Levels = dict[str, Any]
"""By effect: "zero", or the numbers of its surface and its detail, beside which "time" and "interaction" may hold the
same for those ways of varying. A constant effect has no entry. A term that a formula added has one number."""
KEYS = {
    SPACE: ("surface", "reach", "order", "n_basis", "detail"),
    TIME: ("surface", "reach", "order", "n_basis", "detail"),
    INTERACTION: ("surface", "reach", "time_reach", "n_basis"),
}


def ways(own: Any) -> dict[str, dict[str, Any]]:
    """The numbers of each way in which an effect varies, from its entry of the levels."""
    if not isinstance(own, Mapping):
        return {}
    in_space = {key: value for key, value in own.items() if key not in (TIME, INTERACTION)}
    return ({SPACE: in_space} if in_space else {}) | {way: own[way] for way in (TIME, INTERACTION) if way in own}


def entry(by_way: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The inverse of :func:`ways`."""
    return {**by_way.get(SPACE, {}), **{way: by_way[way] for way in (TIME, INTERACTION) if way in by_way}}


def checked(given: Any, names: tuple[str, ...], added: Collection[str], has_time: bool) -> Levels:
    if not isinstance(given, Mapping):
        raise ValueError(f"levels must be a dict by effect, such as the levels_ of a fit; got {given!r:.60}.")
    levels: Levels = {}
    for name, own in given.items():
        label = f"levels[{check_option('A key of levels', name, [*filter(None, names), *added])!r}]"
        if name in added:
            levels[name] = check_number(label, own, positive=True)
        elif isinstance(own, str) and own == "zero" and name != names[0]:
            levels[name] = own
        elif set(by_way := ways(own) or {SPACE: own}) - {SPACE} and not has_time:
            raise ValueError(f"{label} varies over time, but the estimator has no time.")
        else:
            levels[name] = entry({way: _numbers(numbers, way, label) for way, numbers in by_way.items()})
    return {name: levels[name] for name in (*names, *added) if name in levels}


def _numbers(given: Any, way: str, label: str) -> dict[str, Any]:
    label, zero = (label, ", or for a covariate 'zero'") if way == SPACE else (f"{label}[{way!r}]", "")
    if not isinstance(given, Mapping) or "surface" not in given:
        raise ValueError(f"{label} must be a dict with 'surface' and any of {listing(KEYS[way][1:])}{zero}.")
    numbers = {}
    for key, value in given.items():
        name = f"{label}[{check_option(f'A key of {label}', key, KEYS[way])!r}]"
        numbers[key] = check_count(name, value) if key == "n_basis" else check_number(name, value, positive=True)
    return numbers


def way_of(part: Part) -> str:
    return part.domain.name or SPACE


def of_part(part: Part, unit: float) -> dict[str, Any]:
    """``unit`` is the level that stands for a variance of 1."""
    variance, *shape = np.exp(part.shape).tolist()
    levels = dict(zip(KEYS[way_of(part)], (unit / variance, *shape, part.size), strict=False))
    return levels | ({"detail": float(unit / part.detail)} if part.detail else {})


def into_part(levels: Mapping[str, Any], part: Part, unit: float) -> None:
    """The inverse of :func:`of_part`."""
    surface, reach, second, part.size = (levels[key] for key in KEYS[way_of(part)][:4])
    part.shape, part.detail = np.log([unit / surface, reach, second]), unit / levels.get("detail", np.inf)
