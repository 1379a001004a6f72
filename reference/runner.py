"""Runs the scripts of one folder, and puts their tables into the manual.

A script is a module with a function ``run(settings)`` that yields ``(name, table)`` pairs. A full run replaces what
stands between ``<!-- name -->`` and ``<!-- end -->`` on whichever page of docs/ has that marker. A table whose name
ends in ``.csv`` is written to that file in docs/results/ instead. A quick run only prints.
"""

import argparse
import importlib
import pkgutil
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import pandas as pd

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    runs: int | None = None
    n_jobs: int = 1
    folder: Path = ROOT.parent / "shared" / "data"
    only: str = ""
    cache: Path | None = None

    def count(self, quick: int, full: int) -> int:
        """How many runs to make."""
        return self.runs or (quick if self.quick else full)

    def wants(self, name: str) -> bool:
        """Whether the table of this name was asked for."""
        return self.only in name

    def data(self, name: str) -> Path | None:
        """A data file that does not ship, or None after saying that it is missing."""
        if (self.folder / name).exists():
            return self.folder / name
        print(f"Skipped: {name} is not in {self.folder}. Name its folder with --data.", file=sys.stderr)
        return None


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def publish(name: str, text: str) -> None:
    block = re.compile(rf"(?<=<!-- {re.escape(name)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in sorted((ROOT / "docs").glob("*.md")):
        if block.search(old := page.read_text(encoding="utf-8")):
            page.write_text(block.sub(lambda _: f"{text}\n", old, count=1), encoding="utf-8")
            return
    print(f"No page of docs/ has the marker <!-- {name} -->.", file=sys.stderr)


def write_results(name: str, table: pd.DataFrame) -> None:
    (folder := ROOT / "docs" / "results").mkdir(exist_ok=True)
    table.to_csv(folder / name, index=False, float_format="%.5g", lineterminator="\n")


def main(package: ModuleType) -> None:
    folder = Path(package.__path__[0])
    names = [m.name for m in pkgutil.iter_modules([folder]) if "\ndef run(" in (folder / f"{m.name}.py").read_text()]
    parser = argparse.ArgumentParser(f"python -m {package.__name__}", description=package.__doc__)
    parser.add_argument("scripts", nargs="*", metavar="SCRIPT", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes and few runs; the docs stay as they are")
    parser.add_argument("--only", default="", help="only the tables whose names contain this")
    parser.add_argument("--runs", type=int, help="the number of Monte Carlo runs")
    parser.add_argument("--jobs", type=int, default=1, help="Monte Carlo runs at once")
    parser.add_argument("--data", type=Path, default=Settings.folder, help="the folder of data that does not ship")
    parser.add_argument("--cache", type=Path, help="a folder that keeps each finished run of the long studies")
    given = parser.parse_args()
    if unknown := set(given.scripts) - set(names):
        parser.error(f"no script {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    settings = Settings(given.quick, given.runs, given.jobs, given.data, given.only, given.cache)
    for script in given.scripts or names:
        for name, table in importlib.import_module(f"{package.__name__}.{script}").run(settings):
            text = table if isinstance(table, str) else markdown(table)
            print(f"\n{name}\n{text}", flush=True)
            if settings.quick:
                continue
            if name.endswith(".csv"):
                write_results(name, table)
            else:
                publish(name, text)
