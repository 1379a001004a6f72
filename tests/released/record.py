"""Adds today's public surface to the record. Run it at each release. It never removes an entry."""

import json
from pathlib import Path

from tests.released.surface import Entry, surface

RECORD = Path(__file__).with_name("signatures.jsonl")


def read(path=RECORD):
    rows = map(json.loads, path.read_text(encoding="utf-8").splitlines())
    return {Entry(name, kind, tuple(parts.split())) for name, kind, parts in rows}


def add(entries, path=RECORD):
    """Store the entries beside those that are there, and count the new ones. A name keeps every form that it had."""
    known = read(path) if path.exists() else set()
    lines = [json.dumps([name, kind, " ".join(parts)]) for name, kind, parts in sorted(known | entries)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return len(entries - known)


if __name__ == "__main__":
    print(f"Added {add(surface())} entries to {RECORD.name}.")
