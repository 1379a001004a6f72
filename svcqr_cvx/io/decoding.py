"""From the bytes of a text file to rows of cells."""

import codecs
import contextlib
import csv
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from svcqr_cvx.checks import suggestion

Rows = dict[int, list[str]]
"""The rows that are not empty, by line number."""
LATIN, WIDE = ["cp1252", "cp1250", "cp1254"], ["cp932", "gb18030", "cp949", "cp950"]
CODE_PAGES = [*LATIN, "cp1251", "cp1253", "cp1255", "cp1256", *WIDE]
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(path: Path, raw: bytes, encoding: str | None) -> str:
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is damaged: {error}.") from None
    encoding = encoding or next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    check_encoding(encoding or "utf-8")
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or not (guess := guessed_encoding(path, raw, f" (line {line})")):
            raise ValueError(
                f"{path}, line {line}: the text is not {encoding or 'utf-8'}. Name its encoding with --encoding."
            ) from None
        text = raw.decode(guess, errors="replace")
    if "\0" in text.rstrip("\0\x1a"):
        raise ValueError(f"{path} is not a text file. Save it as CSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def guessed_encoding(path: Path, raw: bytes, place: str = "") -> str | None:
    """Of text that is not UTF-8. A code page almost never forms valid UTF-8 by chance, so text with much of that is
    UTF-8 with a fault, and gets None."""
    lossy = raw.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lossy)) >= lossy.count("\ufffd"):
        return None
    (guess, word), *ties = _code_pages(raw).items()
    others = ", ".join(f"{name} ({other!r})" for name, other in ties)
    warnings.warn(
        f"{path} is not UTF-8{place}, and was read as {guess} ({word!r}). "
        + f"It reads about as well as {others}. " * bool(ties)
        + "If that is wrong, use --encoding.",
        stacklevel=2,
    )
    return guess


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except LookupError:
        hint = suggestion(encoding, ["utf-8", "utf-16", *CODE_PAGES])
        raise ValueError(f"--encoding {encoding} is unknown. {hint}") from None


def _code_pages(raw: bytes) -> dict[str, str]:
    """The likeliest, and any that give other text which is about as clean. Each comes with a cell as it reads it."""
    from charset_normalizer.md import mess_ratio

    cells = list(dict.fromkeys(cell for cell in re.split(rb"[,;\t\r\n]", raw) if not cell.isascii()))[:500]
    texts = dict[str, list[str]]()
    for name in CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            if (own := [cell.decode(name) for cell in cells]) not in texts.values():
                texts[name] = own
    mess = {name: mess_ratio(" ".join(own), 1.0) for name, own in texts.items()}
    best = _likeliest(cells, texts)
    alike = WIDE if best in WIDE else LATIN if best in LATIN else set(CODE_PAGES) - {*WIDE, *LATIN}
    # Few runs of bytes are valid in a wide code page by chance, so any that takes them all is in the running.
    tied = [name for name in texts if name in alike and (name in WIDE or mess[name] <= mess.get(best, 1.0) + 0.1)]
    return {name: cells[0].decode(name, "replace")[:20] for name in (best, *tied)}


def _likeliest(cells: list[bytes], texts: dict[str, list[str]]) -> str:
    """Letters beyond ASCII stand mostly alone in Western text, and in runs in other scripts."""
    from charset_normalizer import from_bytes

    sample = b" ".join(cells)
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) <= 1.5 * len(runs) or not (best := from_bytes(sample, cp_isolation=CODE_PAGES).best()):
        return "cp1252"
    name = codecs.lookup(best.encoding).name
    # Korean has next to no Chinese characters, and Chinese that is read as Korean has many.
    korean = "".join(texts.get("cp949", ()))
    if name == "cp949" and "gb18030" in texts and 10 * len(re.findall("[\u4e00-\u9fff]", korean)) > len(runs):
        return "gb18030"
    return name


def text_rows(path: Path, text: str, delimiter: str | None) -> tuple[Rows, str]:
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}.")
    reader, rows, line = _reader(text, delimiter), {}, 1
    try:
        for row in reader:
            if any(cells := [cell.strip().strip("\u200b\ufeff") for cell in row]):
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from None
    if rows and text.count('"') % 2 and "\n" in rows[last := max(rows)][-1]:
        raise ValueError(f"{path}, line {last}: a quotation mark is never closed.")
    return rows, delimiter


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """The mark that splits the most lines alike. Decimal commas do that too, so the comma loses a tie."""

    def merit(mark: str) -> int:
        try:
            widths = Counter(len(row) for row in islice(_reader(text[:2_000_000], mark), 100) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max("\t;|,", key=merit)
    return best if merit(best) else ","
