"""Every Python example in the README and the manual runs. The blocks of a page share one namespace."""

import re
from pathlib import Path

import pytest

from reference import runner
from reference.manual import examples, run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_page(page)) > 2
    if page.name == "tutorial.md":  # the table that the page shows and discusses
        shown, printed = (
            re.findall(r"^(\S+) +(varying|constant|zero) +(\S+)", path.read_text(encoding="utf-8"), re.MULTILINE)
            for path in (page, Path("fit/summary.txt"))
        )
        assert [row[:2] for row in shown] == [row[:2] for row in printed] != []
        assert [float(row[2]) for row in shown] == pytest.approx([float(row[2]) for row in printed], rel=0.05)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    """Those that its headings get."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_find_their_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#([^)\s]+)\)", page.read_text(encoding="utf-8"))
    assert [(name, anchor) for name, anchor in links if anchor not in anchors(page.parent / (name or page.name))] == []


def test_a_study_fills_only_its_own_place(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "ROOT", tmp_path)
    (tmp_path / "docs").mkdir()
    page = tmp_path / "docs" / "page.md"
    page.write_text("<!-- a -->\n<!-- end -->\nProse.\n<!-- b -->\n<!-- end -->\n")
    for table in ("first", "second"):
        runner.publish("a", table)
        assert page.read_text() == f"<!-- a -->\n{table}\n<!-- end -->\nProse.\n<!-- b -->\n<!-- end -->\n"
