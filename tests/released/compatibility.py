"""Whether every use that a released surface allowed is still allowed."""

from typing import NamedTuple


def breaks(released, current):
    """A sentence for each way in which the ``current`` entries fail a program written for the ``released`` ones."""
    today = {(entry.name, entry.kind): entry.parts for entry in current}
    return sorted({f"{entry.name}: {fault}" for entry in released for fault in faults(entry, today)})


def faults(entry, today):
    now = today.get((entry.name, entry.kind))
    if now is None and entry.kind == "method":
        now = today.get((entry.name, "call"))  # a class method can be called on an instance too
    if now is not None:
        return CHECKS[entry.kind](entry.parts, now)
    if entry.kind in ("choices", "needs"):  # a limit was lifted, or another entry reports the loss
        return []
    return [f"the {entry.kind} is gone"]


class Parameters(NamedTuple):
    positions: list[str]
    keywords: set[str]
    required: set[str]
    stars: set[str]

    @classmethod
    def of(cls, parts):
        found = cls([], set(), set(), set())
        is_positional = True
        for part in parts:
            if part == "/":
                found.keywords.clear()
            elif part.startswith("*"):
                is_positional = False
                if part != "*":
                    found.stars.add("keyword" if part.startswith("**") else "positional")
            else:
                name = part.removesuffix("=")
                found.keywords.add(name)
                if is_positional:
                    found.positions.append(name)
                if name == part:
                    found.required.add(name)
        return found


def signature_faults(before, after):
    then, now = Parameters.of(before), Parameters.of(after)
    for name in then.keywords - now.keywords:
        yield f"{name} is no longer taken by name"
    renamed = {}
    for position, name in enumerate(then.positions):
        successor = now.positions[position] if position < len(now.positions) else None
        if name not in then.keywords and successor:  # no caller could have used its name
            renamed[successor] = name
        elif successor != name and (successor or name in then.keywords or "positional" not in now.stars):
            yield f"{name} is no longer at position {position + 1}"
    for name in now.required:
        if renamed.get(name, name) not in then.required:
            yield f"{name} is now required"
    for star in then.stars - now.stars:
        yield f"further {star} arguments are no longer taken"


def tuple_faults(before, after):
    if before != after:
        yield f"it no longer unpacks into {', '.join(before)}"


def needs_faults(before, after):
    required = {flag for spellings in before for flag in spellings.split("|")}
    for spellings in after:
        if required.isdisjoint(spellings.split("|")):
            yield f"{spellings} is now required"


def flag_faults(before, after):
    if before[0] != after[0]:
        yield f"it takes {after[0]} values and not {before[0]}"
    if "repeats" in before and "repeats" not in after:
        yield "it can no longer be repeated"


def choices_faults(before, after):
    for choice in set(before) - set(after):
        yield f"{choice} is no longer a choice"


CHECKS = {
    "call": signature_faults,
    "method": signature_faults,
    "attribute": lambda before, after: [],
    "tuple": tuple_faults,
    "command": signature_faults,
    "needs": needs_faults,
    "flag": flag_faults,
    "choices": choices_faults,
}
