"""The levels of a multiscale fit, as users see and give them, and as the mixed model has them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from svcqr_cvx.checks import check_count, check_number, check_option, listing
from svcqr_cvx.mixed import MixedFit, TermLevels
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.space_time import INTERACTION, SPACE, TIME, way_of

Levels = dict[str, Any]
"""By effect: "zero", or the numbers of its surface and its detail, beside which "time" and "interaction" may hold the
same for those ways of varying. A constant effect has no entry. A curve or random intercepts have one number."""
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


def checked(given: Any, names: tuple[str, ...], random: Collection[str], has_time: bool) -> Levels:
    if not isinstance(given, Mapping):
        raise ValueError(f"levels must be a dict by effect, such as the levels_ of a fit; got {given!r:.60}.")
    levels: Levels = {}
    for name, own in given.items():
        label = f"levels[{check_option('A key of levels', name, [*filter(None, names), *random])!r}]"
        if name in random:
            levels[name] = check_number(label, own, positive=True)
        elif isinstance(own, str) and own == "zero" and name != names[0]:
            levels[name] = own
        elif set(by_way := ways(own) or {SPACE: own}) - {SPACE} and not has_time:
            raise ValueError(f"{label} varies over time, but the estimator has no time.")
        else:
            levels[name] = entry({way: _numbers(numbers, way, label) for way, numbers in by_way.items()})
    return {name: levels[name] for name in (*names, *random) if name in levels}


def _numbers(given: Any, way: str, label: str) -> dict[str, Any]:
    label, zero = (label, ", or for a covariate 'zero'") if way == SPACE else (f"{label}[{way!r}]", "")
    if not isinstance(given, Mapping) or "surface" not in given:
        raise ValueError(f"{label} must be a dict with 'surface' and any of {listing(KEYS[way][1:])}{zero}.")
    numbers = {}
    for key, value in given.items():
        name = f"{label}[{check_option(f'A key of {label}', key, KEYS[way])!r}]"
        numbers[key] = check_count(name, value) if key == "n_basis" else check_number(name, value, positive=True)
    return numbers


def from_mixed(mixed: MixedFit, factor: float) -> Levels:
    """Those of the varying effects. A level is multiplied by ``factor`` in the problem."""
    by_effect = dict[str, dict[str, Any]]()
    for piece in (piece for piece in mixed.pieces if not piece.is_random):
        way, found = way_of(piece.term), mixed.levels[piece.name]
        numbers = found.level / factor, *found.shape, found.n_basis, *([found.detail / factor] if found.detail else [])
        by_effect.setdefault(str(piece.column), {})[way] = dict(zip(KEYS[way], numbers, strict=False))
    return {name: entry(by_way) for name, by_way in by_effect.items()}


def into_mixed(levels: Mapping[str, Any], pieces: Iterable[Piece], factor: float) -> dict[str, TermLevels]:
    """The inverse of :func:`from_mixed`, with the levels of curves and random intercepts too."""
    found = {}
    for piece in pieces:
        way = way_of(piece.term)
        if piece.is_random:
            found[piece.name] = TermLevels(levels[piece.name])
        elif own := ways(levels.get(str(piece.column))).get(way):
            surface, reach, second, n_basis = (own[key] for key in KEYS[way][:4])
            detail = factor * own["detail"] if "detail" in own else None
            found[piece.name] = TermLevels(factor * surface, (reach, second), n_basis, detail)
    return found
