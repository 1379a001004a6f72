"""Labels that are spelt in more than one way, or that may be no labels at all."""

import re
import unicodedata
from collections.abc import Collection, Iterator

import pandas as pd

from svcqr_cvx.checks import listing
from svcqr_cvx.io.matching import by_meaning
from svcqr_cvx.io.training import Training


def plain(label: str) -> str:
    """Without what differs between two typings of one word: case, width and spaces."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def merged(labels: pd.Series, known: Collection[str] = ()) -> tuple[pd.Series, str | None]:
    """Labels that are the same when :func:`plain` get one spelling: a ``known`` one, or else the commonest.

    The second value says which were changed, if any were.
    """
    counts, spelling = labels.value_counts(), dict[str, str]()
    for label in (*known, *sorted(counts.index, key=lambda label: (-counts[label], label))):
        spelling.setdefault(plain(label), label)
    changes = {label: to for label in counts.index if label not in known and (to := spelling[plain(label)]) != label}
    if not changes:
        return labels, None
    said = [f"{label!r} as {to!r}" for label, to in changes.items()]
    rest = f" and {len(said) - 5} more" * (len(said) > 5)
    return labels.map(changes).fillna(labels), ", ".join(said[:5]) + rest


def twin_warnings(data: Training) -> Iterator[str]:
    """One for each factor with levels that may be one."""
    for factor, levels in data.schema.encoder.levels.items():
        alike = ([levels[k] for k in own[:2]] for own in by_meaning(levels).values() if len(own) > 1)
        numbers = [(first, second) for first, second in alike if first.endswith(".0") or second.endswith(".0")]
        if twins := near_twins(levels, factor.values(data.table).astype(str).value_counts()) + numbers:
            yield (
                f"The column {factor.text!r} has levels that look alike, and that each get an effect: "
                f"{'; '.join(listing(pair) for pair in twins[:5])}. If they are one, spell them one way."
            )


def date_warnings(data: Training) -> Iterator[str]:
    """One for each column of text that holds only dates, and that the formula does not ask to have as labels."""
    for factor, levels in data.schema.encoder.levels.items():
        is_text = not factor.as_labels and factor.values(data.table).dtype.name != "category"
        if is_text and all(re.match(r"\d{4}-\d\d-\d\d", level) for level in levels):
            yield (
                f"The column {factor.text!r} is taken as labels, so each of its {len(levels):,} dates gets an effect. "
                "For one effect by the day, convert it with pandas.to_datetime. To keep the labels, wrap it in C()."
            )


def near_twins(levels: list[str], counts: pd.Series) -> list[tuple[str, str]]:
    """Words that differ only in case, spaces, accents or stops, or a rare one that is a long one less a letter."""
    words, twins = dict[str, str](), []
    for level in levels:
        key = re.sub(r"[\u0300-\u036f]|[.,;:'’`_-](?!\d|$)|[.,;:]$", "", unicodedata.normalize("NFKD", plain(level)))
        if len(re.findall(r"[^\W\d]", key)) > 2 and (other := words.setdefault(key, level)) != level:
            twins.append((other, level))
    for key, level in words.items():
        shortened = {key[:k] + key[k + 1 :] for k in range(1, len(key) - 1) if key[k].isalpha() and len(key) > 6}
        for shorter in sorted(shortened & words.keys()):
            sizes = counts.get(level, 0), counts.get(words[shorter], 0)
            if 5 * min(sizes) <= max(sizes):
                twins.append((level, words[shorter]))
    return twins
