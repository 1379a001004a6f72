"""Whether an effect's variation is there beyond any curve or product of the covariates, in plain sentences."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from svcqr_cvx.inference.variation import BEYOND_SHAPE, SHAPES, known_tests
from svcqr_cvx.report.cells import in_words, p_in_brackets
from svcqr_cvx.results.fit import Fit

ANY_SHAPE = "any curve or product of the covariates"
WAYS = {"interaction": "space and time together"}


class ShapeVerdict(NamedTuple):
    """``caption`` is short enough for a map. ``terms`` explain the variation, or a part of it."""

    sentence: str
    caption: str
    is_beyond: bool
    terms: list[str]


def verdicts(fit: Fit) -> dict[str, ShapeVerdict]:
    """For each effect that is drawn and passed its test, if the tests are at hand. That the intercept varies beyond any
    shape goes without saying."""
    if SHAPES not in (tests := known_tests(fit)):
        return {}
    level, found = tests[SHAPES]["significance"], {}
    for name, plain, beyond in zip(tests["effects"], tests["p_value"], tests[BEYOND_SHAPE], strict=True):
        explained = tests[SHAPES]["explained"].get(name, {})
        if plain <= level < beyond:
            found[name] = _doubted(f"the {'effect of ' * (name in fit.names[1:])}{name}", beyond, explained)
        elif plain <= level and name != fit.names[0]:
            found[name] = _beyond(name, beyond, explained if "p_time" in tests else {})
    return {name: verdict for name, verdict in found.items() if name in fit.drawn}


def _beyond(name: str, p_value: float, explained: dict[str, Any]) -> ShapeVerdict:
    """With a time, one way of varying may be ``explained`` and another not."""
    words = f"variation of {name} is there beyond {ANY_SHAPE} {p_in_brackets(p_value)}"
    if not explained:
        return ShapeVerdict(f"The {words}.", "varies beyond any curve or product", True, [])
    ways = in_words([WAYS.get(way, way) for way in explained["ways"]])
    doubt = f"over {ways} may be only {in_words(explained['terms'])}"
    return ShapeVerdict(f"Some {words}, but that {doubt}.", f"its variation {doubt}", False, explained["terms"])


def _doubted(subject: str, p_value: float, explained: dict[str, Any]) -> ShapeVerdict:
    terms = explained.get("terms", [])
    named, ending = in_words(terms) or "a curve or a product", "s" * (len(terms) < 2)
    tested = f"Once curves and products are allowed for, the variation is no longer clear {p_in_brackets(p_value)}."
    if explained.get("is_supported"):
        sentence = f"{subject[0].upper()}{subject[1:]} seems to vary, but {named} explain{ending} that as well."
        return ShapeVerdict(f"{sentence} {tested}", f"{named} explain{ending} this as well", False, terms)
    sentence = f"The data cannot tell whether {subject} varies, or whether {named} only make{ending} it seem so."
    return ShapeVerdict(f"{sentence} {tested}", f"cannot be told from {named}", False, terms)


def captions_of(fit: Fit) -> dict[str, str]:
    return {name: verdict.caption for name, verdict in verdicts(fit).items()}


def shape_notes(fit: Fit) -> Iterator[str]:
    """For the summary."""
    found = verdicts(fit)
    if beyond := [name for name, verdict in found.items() if verdict.is_beyond]:
        yield f"The variation of {in_words(beyond)} is there beyond {ANY_SHAPE}."
    yield from (verdict.sentence for verdict in found.values() if not verdict.is_beyond)
    yield from filter(None, [formula_to_try(fit)])
    yield from known_tests(fit)[SHAPES]["limits"] if found else ()


def formula_to_try(fit: Fit) -> str:
    if not any(verdict.terms for verdict in verdicts(fit).values()):
        return ""
    where = "" if "s" in fit.method.calls else " in the multiscale model"
    return f"Try this formula{where}: {known_tests(fit)[SHAPES]['formula']}"
