"""The levels of a multiscale fit, as users see and give them, and as the mixed model has them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from svcqr_cvx.checks import check_count, check_flag, check_number, check_option, free_name, listing
from svcqr_cvx.mixed import MixedFit, TermLevels
from svcqr_cvx.results.fit import CLASSES
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.space_time import INTERACTION, SPACE, TIME, way_of
from svcqr_cvx.tuning.settings import Settings

Levels = dict[str, Any]
"""By effect: "zero" if it is left out, or the numbers of its surface and its detail, beside which "time" and
"interaction" may hold the same for those ways of varying. A constant effect has no entry. A curve or random intercepts
have one number.

Two keys hold verdicts, and change no fit: a way of varying may be ``"significant": False``, and an effect that is in
the fit may have ``"class": "zero"``."""
SIGNIFICANT, CLASS = "significant", "class"
KEYS = {
    SPACE: ("surface", "reach", "order", "n_basis", "detail", "range", "adaptivity", "shared"),
    TIME: ("surface", "reach", "order", "n_basis", "detail", "range", "adaptivity", "shared"),
    INTERACTION: ("surface", "reach", "time_reach", "n_basis", "detail", "range", "time_range", "adaptivity"),
}
DETAIL_SHAPE = ("range", "time_range", "adaptivity")
PENALTIES = ("surface", "detail", "shared")
RIDGE = "ridge"
"""The name of a penalty on the constants, and of its level. Only a departure has one."""


class StagedLevels(NamedTuple):
    """Users get them as the median's, with one more entry for the rest.

    Attributes
    ----------
    median, departure : the levels of each stage
    ridge : the level of the penalty on those of the departure's constants whose class is "zero"
    structure : the class of each effect of the sum
    """

    median: Any
    departure: Any = None
    ridge: Any = None
    structure: Sequence[str] | None = None

    @classmethod
    def of(cls, given: Any, names: Sequence[str]) -> "StagedLevels":
        """The levels of the stages are checked where those are fitted."""
        if not isinstance(given, Mapping) or (key := _departure_key(names)) not in given:
            return cls(given)
        own, label = given[key], f"levels[{key!r}]"
        if not (isinstance(own, Mapping) and isinstance(own.get("levels"), Mapping)):
            raise ValueError(f"{label} must be a dict with the departure's 'levels', as in the levels_ of a fit.")
        for name in own:
            check_option(f"A key of {label}", name, ["levels", RIDGE, "structure"])
        ridge = check_number(f"{label}[{RIDGE!r}]", own.get(RIDGE, 0.0))
        structure = _classes(own["structure"], names, f"{label}['structure']") if "structure" in own else None
        return cls({name: entry for name, entry in given.items() if name != key}, own["levels"], ridge, structure)

    def as_given(self, names: Sequence[str]) -> Levels:
        classes = dict(zip(names, self.structure or (), strict=True))
        own = {"levels": self.departure, RIDGE: self.ridge, "structure": classes}
        return {**self.median, _departure_key(names): own}


def _classes(given: Any, names: Sequence[str], label: str) -> list[str]:
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise ValueError(f"{label} must be a dict with a class for each of {listing(names)}.")
    return [check_option(f"{label}[{name!r}]", given[name], CLASSES) for name in names]


def _departure_key(names: Sequence[str]) -> str:
    return free_name("departure", names)


def own_levels(settings: Settings) -> Any:
    """Those that were given for this quantile, of perhaps several."""
    if not isinstance(levels := settings.levels, list | tuple):
        return levels
    position, count = settings.params.get("position", (0, 1))
    if len(levels) != count:
        raise ValueError(f"levels is a list of {len(levels)}, but there are {count} quantiles.")
    return levels[position]


def scaled(levels: Mapping[str, Any], factor: float) -> Levels:
    """With the level of every penalty multiplied."""
    found = dict(levels)
    for name, own in levels.items():
        if isinstance(own, float):
            found[name] = factor * own
        for way, numbers in (by_way := ways(own)).items():
            by_way[way] = numbers | {key: factor * numbers[key] for key in PENALTIES if key in numbers}
            found[name] = own | entry(by_way)
    return found


def ways(own: Any) -> dict[str, dict[str, Any]]:
    """The numbers of each way in which an effect varies, from its entry of the levels."""
    if not isinstance(own, Mapping):
        return {}
    in_space = {key: value for key, value in own.items() if key not in (TIME, INTERACTION, CLASS)}
    return ({SPACE: in_space} if in_space else {}) | {way: own[way] for way in (TIME, INTERACTION) if way in own}


def significant_ways(own: Any) -> set[str]:
    return {way for way, numbers in ways(own).items() if numbers.get(SIGNIFICANT, True)}


def verdicts(levels: Mapping[str, Any]) -> dict[str, str]:
    """The classes of those effects of which the fit holds more than the tests found."""
    found = {name: "constant" for name, own in levels.items() if ways(own) and not significant_ways(own)}
    return found | {name: own[CLASS] for name, own in levels.items() if isinstance(own, Mapping) and CLASS in own}


def entry(by_way: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The inverse of :func:`ways`."""
    return {**by_way.get(SPACE, {}), **{way: by_way[way] for way in (TIME, INTERACTION) if way in by_way}}


def checked(given: Any, names: tuple[str, ...], random: Collection[str], has_time: bool) -> Levels:
    if not isinstance(given, Mapping):
        raise ValueError(f"levels must be a dict by effect, such as the levels_ of a fit; got {given!r:.60}.")
    levels: Levels = {}
    for name, own in given.items():
        if name not in (*names, *random) and str(name).startswith(("s(", "re(")):
            raise ValueError(f"levels has {name}, and the formula does not. Give the fit's formula_, or shape='auto'.")
        label = f"levels[{check_option('A key of levels', name, [*filter(None, names), *random])!r}]"
        if name in random:
            levels[name] = check_number(label, own, positive=True)
        elif isinstance(own, str) and own == "zero" and name != names[0]:
            levels[name] = own
        else:
            levels[name] = _entry(own, label, has_time, may_be_zero=name != names[0])
    return {name: levels[name] for name in (*names, *random) if name in levels}


def _entry(given: Any, label: str, has_time: bool, may_be_zero: bool) -> dict[str, Any]:
    verdict = {}
    if may_be_zero and isinstance(given, Mapping) and CLASS in given:
        verdict[CLASS] = check_option(f"{label}[{CLASS!r}]", given[CLASS], ["zero"])
    by_way = ways(given) or ({} if verdict else {SPACE: given})
    if set(by_way) - {SPACE} and not has_time:
        raise ValueError(f"{label} varies over time, but the estimator has no time.")
    return entry({way: _numbers(numbers, way, label) for way, numbers in by_way.items()}) | verdict


def _numbers(given: Any, way: str, label: str) -> dict[str, Any]:
    label, zero = (label, ", or for a covariate 'zero'") if way == SPACE else (f"{label}[{way!r}]", "")
    if not isinstance(given, Mapping) or "surface" not in given:
        raise ValueError(f"{label} must be a dict with 'surface' and any of {listing(KEYS[way][1:])}{zero}.")
    numbers = dict[str, Any]()
    for key, value in given.items():
        if key == SIGNIFICANT:
            numbers[key] = check_flag(f"{label}[{key!r}]", value)
            continue
        name = f"{label}[{check_option(f'A key of {label}', key, KEYS[way])!r}]"
        is_positive = key != "adaptivity"
        numbers[key] = check_count(name, value) if key == "n_basis" else check_number(name, value, positive=is_positive)
    if any(key in numbers for key in DETAIL_SHAPE) or (way == INTERACTION and "detail" in numbers):
        needed = ["detail", *_detail_shape(way)[:-1]]
        if lacking := [key for key in needed if key not in numbers]:
            raise ValueError(f"{label} lacks {listing(lacking)}. A detail that knows distance needs {listing(needed)}.")
        numbers.setdefault("adaptivity", 0.0)
    return numbers


def _detail_shape(way: str) -> list[str]:
    return [key for key in DETAIL_SHAPE if key in KEYS[way]]


def from_mixed(mixed: MixedFit, factor: float, significance: float) -> Levels:
    """Those of the varying effects. A level is multiplied by ``factor`` in the problem."""
    by_effect = dict[str, dict[str, Any]]()
    for piece in (piece for piece in mixed.pieces if not piece.is_random):
        way, found = way_of(piece.term), mixed.levels[piece.name]
        own = dict(zip(KEYS[way], (found.level / factor, *found.shape, found.n_basis), strict=False))
        if found.detail:
            own |= {"detail": found.detail / factor, **dict(zip(_detail_shape(way), found.detail_shape, strict=False))}
        if shared := mixed.levels.get(label("shared", way, str(piece.column))):
            own["shared"] = shared.level / factor
        if mixed.tests[piece.name].p_value > significance:
            own[SIGNIFICANT] = False
        by_effect.setdefault(str(piece.column), {})[way] = own
    return {name: entry(by_way) for name, by_way in by_effect.items()}


def into_mixed(levels: Mapping[str, Any], pieces: Iterable[Piece], factor: float) -> dict[str, TermLevels]:
    """The inverse of :func:`from_mixed`, with the levels of curves and random intercepts too."""
    found = {}
    for piece in pieces:
        way = way_of(piece.term)
        if piece.fixed is not None:
            found[piece.name] = TermLevels(levels[piece.name])
        elif not piece.is_random and (own := ways(levels.get(str(piece.column))).get(way)):
            surface, reach, second, n_basis = (own[key] for key in KEYS[way][:4])
            detail = factor * own["detail"] if "detail" in own else None
            shape = tuple(own[key] for key in DETAIL_SHAPE if key in own)
            found[piece.name] = TermLevels(factor * surface, (reach, second), n_basis, detail, shape)
            if "shared" in own:
                found[label("shared", way, str(piece.column))] = TermLevels(factor * own["shared"])
    return found


def label(kind: str, way: str, name: str) -> str:
    """The name of a piece: the surface, the detail or the shared noise of an effect, in one way of varying."""
    return f"{kind}[{name}]" if way == SPACE else f"{way} {kind}[{name}]"
